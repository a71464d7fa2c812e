import json
import re
from pathlib import Path

import numpy as np
import pytest
from botorch.optim import optimize_acqf
from distributed import LocalCluster

from gpytorch_precon import GradientEnhancedGP
from gpytorch_precon.paper.cli import main
from gpytorch_precon.paper.rosenbrock import latin_starts, rosenbrock
from gpytorch_precon.paper.runs import Job, run_all


def summary(capsys):
    pairs = (line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    return {label: text.strip() for label, text in pairs}


def test_every_step_of_make_demo_is_optimize_acqfs_on_the_botorch_model(
    tmp_path, capsys, monkeypatch
):
    makefile = (Path(__file__).parents[2] / "Makefile").read_text()
    command = re.search(r"^demo:.*\n.*gpytorch-precon (.*)", makefile, re.MULTILINE)[1]
    command = command.replace("$(DIM)", re.search(r"DIM \?= (\d+)", makefile)[1])
    points, steps = [], {}

    def evaluate(x):
        points.append(x)
        return rosenbrock(x)

    def spy(acquisition, *args, **options):
        assert type(acquisition.model) is GradientEnhancedGP and "gen_candidates" not in options
        candidate, value = optimize_acqf(acquisition, *args, **options)
        steps[len(points)] = acquisition.to_step(candidate[0]).detach().numpy()
        return candidate, value

    monkeypatch.setattr("gpytorch_precon.paper.runs.rosenbrock", evaluate)
    monkeypatch.setattr("gpytorch_precon.optim.acquisition.optimize_acqf", spy)
    assert main([*command.split(), "--plot", str(tmp_path / "plot.png")]) == 0
    # One point fixes no model, so the first step is downhill.
    assert list(steps) == list(range(2, len(points)))
    for index, step in steps.items():
        misses = abs(np.array(points[:index]) + step - points[index]).max(1)
        assert misses.min() <= 4 * np.spacing(max(abs(points[index]).max(), abs(step).max()))
    assert min(np.linalg.norm(rosenbrock(x)[1]) for x in points) <= 1e-12
    lines = summary(capsys)
    assert lines["Method"].startswith("preconditioning") and lines["Tolerance"] == "1e-12, reached"
    assert lines["Steps from the model"].startswith(f"{len(steps)} of {len(points) - 1} ")


@pytest.mark.parametrize("method", ["rescaling", "baseline"])
def test_a_run_that_falls_short_says_so(tmp_path, capsys, method):
    command = ["rosenbrock", "--method", method, "--dim", "2", "--maxfev", "5"]
    assert main([*command, "--plot", str(tmp_path / "plot.png")]) == 1
    lines = summary(capsys)
    assert lines["Method"].startswith(method) and lines["Tolerance"] == "1e-12, not reached"
    expected = Job(method, 0, latin_starts(2)[0].tolist(), 5).run()[1]
    assert lines["Value"] == f"{expected['value']:.3g}"


def test_the_demo_converges_and_reports(tmp_path, capsys):
    assert main(["rosenbrock", "--dim", "3", "--plot", str(tmp_path / "plot.png")]) == 0
    lines = summary(capsys)
    assert float(lines["Gradient norm"]) <= 1e-12
    assert 1e3 < float(lines["Largest condition number"].split()[0]) <= 1e10
    assert "Converged" in lines["Why it stopped"]
    assert lines["Method"].split()[0] == "optimizer,"
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_mistakes_get_one_line_and_a_failing_status(capsys):
    assert main(["rosenbrock", "--max-cond", "0.5"]) == 2
    assert capsys.readouterr().err.startswith("gpytorch-precon: max_cond must be")
    with pytest.raises(SystemExit):
        main(["rosenbrock", "--dim", "1"])
    assert "at least 2; got 1" in capsys.readouterr().err


def test_the_starts_are_a_latin_hypercube_and_the_gradient_is_right():
    starts = latin_starts(4)
    assert (np.sort(starts, 0).T == [-8, -4, 0, 4, 8]).all()
    x, h = starts[0], 1e-5
    differences = [(rosenbrock(x + e)[0] - rosenbrock(x - e)[0]) / (2 * h) for e in h * np.eye(4)]
    assert rosenbrock(x)[1] == pytest.approx(differences, rel=1e-6)


def test_the_quick_paper_supports_the_claims_and_resumes(tmp_path, monkeypatch):
    def read(name):
        return json.loads((tmp_path / f"{name}.json").read_text(encoding="utf-8"))

    command = ["paper", "--out", str(tmp_path), "--quick", "--jobs", "1"]
    assert main(command) == 0
    assert len(list(tmp_path.glob("*.png"))) == 7
    for kernel in ("gaussian", "matern", "rq"):
        maps = read(f"maps_{kernel}")
        assert np.max(maps["preconditioning"]["condition"]) <= 1e10
        assert maps["baseline"]["condition_at_maximum"] > 1e10
    assert np.max(list(read("nuggets")["largest_eigenvalue"].values())) <= 10
    lowest = {row["method"]: row["lowest_optimality"][0] for row in read("convergence")["summary"]}
    assert lowest["preconditioning"] < 1e-11
    assert lowest["baseline"] > 1e4 * lowest["preconditioning"]
    table = read("table")
    assert [row["preconditioning"][0] for row in table.values()] == ["yes"] * 6
    assert [row["baseline"][0] for row in table.values()] == ["no", "no", "yes", "no", "no", "no"]

    before, ran, run = read("convergence"), [], Job.run
    next((tmp_path / "runs").glob("preconditioning*")).write_text("{ cut off")
    monkeypatch.setattr(Job, "run", lambda job: ran.append(job.method) or run(job))
    assert main([*command, "--parts", "convergence"]) == 0
    assert ran == ["preconditioning"]
    assert read("convergence") == before


def test_runs_on_a_dask_cluster_and_in_processes_equal_a_direct_run(tmp_path):
    jobs = [
        Job("preconditioning", i, start.tolist(), 4) for i, start in enumerate(latin_starts(2)[:2])
    ]
    expected = np.array([job.run()[1]["optimality"] for job in jobs])
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        remote = run_all(jobs, tmp_path / "dask", 1, cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= len(jobs)
    for records in (remote, run_all(jobs, tmp_path / "local", 2, None)):
        assert np.array([record["optimality"] for record in records]) == pytest.approx(expected)
