"""``make conformance`` must not excuse what its lists do not explain."""

import subprocess
import sys
from pathlib import Path

import pytest

HOSTS_TESTS = """
import json

def test_passes():
    json.solve()

def test_fails():
    json.solve()
    raise ValueError("another path")

def test_passes_without_us():
    "This only speaks of solve."

def test_is_about_something_else():
    raise ValueError
"""
PROGRAM = """
import json, pathlib, sys
from conformance.suite import Difference, Suite, name_tests, run_suite

path, evidence, names = sys.argv[1:]
listed = [Difference("A reason.", evidence, name_tests("test_host", names))]
suite = Suite([pathlib.Path(path)], "solve", lambda use: setattr(json, "solve", use), listed)
sys.exit(not run_suite("host", suite))
"""


@pytest.mark.parametrize(
    ("evidence", "names", "status", "line"),
    [
        ("another path", "fails", 0, "host: 1 passed, 1 expected differences, 0 unexplained"),
        ("another path", "", 1, "UNEXPLAINED: test_host::test_fails"),
        ("another message", "fails", 1, "UNEXPLAINED: test_host::test_fails"),
        ("another path", "fails passes", 1, "LISTED, BUT PASSED: test_host::test_passes"),
        ("another path", "fails renamed", 1, "LISTED, BUT NOT RUN: test_host::test_renamed"),
    ],
)
def test_only_the_listed_failures_are_accepted(tmp_path, evidence, names, status, line):
    (path := tmp_path / "test_host.py").write_text(HOSTS_TESTS)
    command = sys.executable, "-c", PROGRAM, path, evidence, names
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert result.returncode == status and line in result.stdout
