import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from functions import Recorded, bowl, rosenbrock

from gpytorch_precon import Optimizer, minimize

DISK = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}
KILLED_RUN = """
import os, signal, sys, torch
from gpytorch_precon import minimize
from gpytorch_precon.experiments.rosenbrock import rosenbrock

torch.set_num_threads(1)
calls = []

def function(x):
    calls.append(x)
    if len(calls) == 8:
        os.kill(os.getpid(), signal.SIGKILL)
    return rosenbrock(x)

minimize(function, [-1.2, 1], jac=True, checkpoint=sys.argv[1])
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def test_a_killed_run_goes_on_exactly_and_repeats_nothing(path):
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, path]).returncode == -signal.SIGKILL
    function = Recorded(rosenbrock)
    resumed = minimize(function, [-1.2, 1], jac=True, checkpoint=path)
    unbroken = minimize(rosenbrock, [-1.2, 1], jac=True)
    assert np.array_equal(resumed.history.x, unbroken.history.x)
    assert np.array_equal(function.points, unbroken.history.x[7:])
    assert minimize(pytest.fail, [-1.2, 1], jac=True, checkpoint=path).success


@pytest.mark.parametrize(
    "options", [{}, {"noisy": True}, {"constraints": DISK, "bounds": [(-2, 0.7)] * 2}]
)
def test_a_new_process_for_every_ask_and_tell_changes_nothing(path, options):
    def function(x):
        return (np.inf, None) if 0 < x[0] < 0.3 else rosenbrock(x)

    def reopened():
        return Optimizer([-0.5, 0.6], maxfev=9, checkpoint=path, **options)

    while (x := reopened().ask()) is not None:
        reopened().tell(x, *function(x))
    unbroken, resumed = (
        minimize(function, [-0.5, 0.6], jac=True, maxfev=9, **options),
        reopened().result(),
    )
    assert np.array_equal(resumed.history.x, unbroken.history.x)
    assert np.array_equal(resumed.x, unbroken.x)
    json.loads(path.read_text(), parse_constant=pytest.fail)


def test_a_failed_write_leaves_the_last_checkpoint(path, monkeypatch):
    minimize(bowl, [3, 3], jac=True, maxfev=3, checkpoint=path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        minimize(bowl, [3, 3], jac=True, checkpoint=path)
    assert path.read_bytes() == before


def test_a_path_that_cannot_be_written_costs_no_evaluation(tmp_path):
    with pytest.raises(OSError, match="missing"):
        minimize(pytest.fail, [3, 3], jac=True, checkpoint=tmp_path / "missing" / "run.json")


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda text: text[: len(text) // 2], {}, "damaged"),
        (lambda text: "", {}, "damaged"),
        (lambda text: "[1, 2]", {}, "damaged"),
        (lambda text: text.replace('"origin": 0', '"origin": 1'), {}, "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), {}, "got 2. Upgrade"),
        (str, {"x0": [3, 3, 3]}, "another problem, with a different x0"),
        (str, {"bounds": [(0, 5)] * 2}, "different bounds"),
        (str, {"constraints": DISK}, "different nonlinear_constraints"),
        (str, {"args": (0.7,)}, "different problem_id or args"),
        (str, {"problem_id": "wing"}, "different problem_id"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left_alone(path, damage, options, message):
    minimize(bowl, [3, 3], jac=True, maxfev=2, checkpoint=path)
    path.write_text(text := damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        minimize(pytest.fail, **{"x0": [3, 3], "jac": True, "checkpoint": path, **options})
    assert path.read_text() == text


def test_a_file_saved_again_by_an_editor_still_opens(path):
    minimize(bowl, [3, 3], jac=True, maxfev=2, checkpoint=path)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), "utf-8-sig", newline="\r\n")
    assert Optimizer([3, 3], checkpoint=path).result().nfev == 2


@pytest.mark.parametrize("noisy", [False, True])
def test_format_1_opens_whole(path, noisy):
    name = "checkpoint_v1_noisy.json" if noisy else "checkpoint_v1.json"
    shutil.copy(Path(__file__).parents[1] / "fixtures" / name, path)
    stored = [each["x"] for each in json.loads(path.read_text())["run"]["evaluations"]]
    function = Recorded(bowl)
    options = {"constraints": DISK, "bounds": [(-2, 0.7), (None, None)], "noisy": noisy}
    result = minimize(
        function, [-0.5, 0.6], (2.0,), jac=True, maxfev=12, checkpoint=path, **options
    )
    assert result.history.x[:4].tolist() == stored
    assert len(function.points) == result.nfev - 4
    assert result.x @ result.x == pytest.approx(1, abs=1e-3)
