import json

import numpy as np
import pytest
from distributed import LocalCluster

from gpytorch_precon.paper.cli import main
from gpytorch_precon.paper.convergence import Job, run_all
from gpytorch_precon.paper.rosenbrock import latin_starts, rosenbrock


def test_the_demo_converges_and_reports(tmp_path, capsys):
    assert main(["rosenbrock", "--dim", "3", "--plot", str(tmp_path / "plot.png")]) == 0
    lines = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert float(lines["Gradient norm"]) <= 1e-12
    assert 1e3 < float(lines["Largest condition number"].split()[0]) <= 1e10
    assert "Converged" in lines["Why it stopped"]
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
