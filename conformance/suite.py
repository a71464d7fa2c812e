"""Running one host's tests, and holding their outcomes to a list of expected differences."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import chdir
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest


@dataclass(frozen=True)
class Difference:
    """Tests that fail for one reason.

    Attributes:
        evidence: A pattern that each failure's report must match, so that a test which comes to
            fail in another way is not excused.
        tests: Their names, as ``module::Class::test``.
    """

    reason: str
    evidence: str
    tests: Sequence[str]


@dataclass(frozen=True)
class Suite:
    """What is particular to a host.

    Attributes:
        files: The host's installed test files.
        mention: A pattern. Only tests whose code, helpers or setup match it are run.
        swap_in: Puts our optimizer in the host's place, and has it call the given function at
            each use. A test that passes without it says nothing of us, and is not counted.
        keeps: Whether a test is worth running, judging by its full name and its parameters.
    """

    files: Sequence[Path]
    mention: str
    swap_in: Callable[[Callable[[], None]], None]
    differences: Sequence[Difference]
    keeps: Callable[[str, dict[str, object]], bool] = lambda name, parameters: True


def name_tests(scope: str, names: str) -> list[str]:
    """Spell out the names of tests in one module or class, given without their ``test_``."""
    return [f"{scope}::test_{name}" for name in names.split()]


class Ledger:
    """A pytest plugin that sorts the outcomes of a suite."""

    def __init__(self, suite: Suite) -> None:
        self._suite, self._uses = suite, 0
        self.expected = {name: each for each in suite.differences for name in each.tests}
        self.outcomes: dict[str, str] = {}
        self.reports: dict[str, str] = {}

    def count_use(self) -> None:
        self._uses += 1

    def pytest_collectreport(self, report: pytest.CollectReport) -> None:
        if report.failed:
            self.outcomes[report.nodeid] = "unexplained"
            self.reports[report.nodeid] = report.longreprtext

    def pytest_collection_modifyitems(self, items: list[pytest.Function]) -> None:
        items[:] = [
            item
            for item in items
            if item.originalname in _find_mentions(item.path, self._suite.mention)
            and self._suite.keeps(
                _name_of(item), item.callspec.params if hasattr(item, "callspec") else {}
            )
        ]

    def pytest_runtest_logstart(self) -> None:
        self._uses = 0

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(
        self, item: pytest.Item
    ) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        name = _name_of(item)
        if report.failed:
            difference = self.expected.get(name)
            is_explained = difference and re.search(difference.evidence, report.longreprtext)
            self.outcomes[name] = "expected" if is_explained else "unexplained"
            self.reports[name] = report.longreprtext
        elif self._uses and report.passed and report.when == "call":
            self.outcomes.setdefault(
                name, "listed, but passed" if name in self.expected else "passed"
            )
        return report


def run_suite(host: str, suite: Suite, pattern: str = "") -> bool:
    """Run the tests, or those that match pytest's ``-k pattern``. Say whether all is as listed."""
    ledger = Ledger(suite)
    suite.swap_in(ledger.count_use)
    with TemporaryDirectory() as folder, chdir(folder):
        # An empty configuration keeps this project's settings from the host's tests.
        Path("pytest.ini").touch()
        options = ["-c", "pytest.ini", "-qq", "--no-summary", "--tb=short", "-k", pattern]
        status = pytest.main([*options, *map(str, suite.files)], plugins=[ledger])
    outcomes = ledger.outcomes
    if not pattern:
        outcomes |= dict.fromkeys(ledger.expected.keys() - outcomes.keys(), "listed, but not run")

    for difference in suite.differences:
        if names := [name for name in difference.tests if outcomes.get(name) == "expected"]:
            print(f"\nExpected: {difference.reason}", *names, sep="\n    ")
    surprises = {
        name: kind for name, kind in outcomes.items() if kind not in ("passed", "expected")
    }
    for name, kind in sorted(surprises.items()):
        print(f"\n{kind.upper()}: {name}\n{ledger.reports.get(name, '')}")
    counts = Counter(outcomes.values())
    print(
        f"\n{host}: {counts['passed']} passed, {counts['expected']} expected differences, "
        f"{counts['unexplained']} unexplained, "
        f"{len(surprises) - counts['unexplained']} listed that did not fail"
    )
    has_finished = status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
    return has_finished and bool(outcomes) and not surprises


def _name_of(item: pytest.Item) -> str:
    return f"{item.path.stem}::{item.nodeid.partition('::')[2]}".replace(" ", "")


@cache
def _find_mentions(path: Path, pattern: str) -> set[str]:
    """Name a file's functions that match ``pattern``, or lead to one that does."""
    tree = ast.parse(path.read_bytes())
    codes = []
    for top in tree.body:
        members = top.body if isinstance(top, ast.ClassDef) else [top]
        functions = [each for each in members if isinstance(each, ast.FunctionDef)]
        setup = "".join(ast.unparse(f) for f in functions if f.name.lower().startswith("setup"))
        codes += [(each.name, setup + ast.unparse(each)) for each in functions]
    found: set[str] = set()
    while True:
        helpers = [rf"\b{name}\(" for name in found if not re.match(r"test|setup|__", name, re.I)]
        search = re.compile("|".join([pattern, *helpers])).search
        if not (new := {name for name, code in codes if name not in found and search(code)}):
            return found
        found |= new
