"""``python -m conformance HOST``. Each host needs a process, since its swap is not undone."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

from .suite import run_suite

# A host joins by a file here that defines SUITE.
HOSTS = sorted(path.stem.removeprefix("of_") for path in Path(__file__).parent.glob("of_*.py"))

parser = argparse.ArgumentParser(prog="python -m conformance")
parser.add_argument("host", choices=HOSTS)
parser.add_argument("-k", default="", help="run only the tests that match, as in pytest")
arguments = parser.parse_args()
suite = import_module(f".of_{arguments.host}", __package__).SUITE
sys.exit(not run_suite(arguments.host, suite, arguments.k))
