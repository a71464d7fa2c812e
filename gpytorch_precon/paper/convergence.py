"""The paper's optimization runs: one loop, three models, saved as each run ends."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from ..optim.files import write_json
from ..optim.loop import Loop
from .plain_loop import RIVALS, paper_loop
from .rivals import factorized_condition
from .rosenbrock import rosenbrock

MAX_COND = 1e10
TOLERANCE = 1e-12
METHODS = (*RIVALS, "preconditioning")


def descend(optimizer: Loop, report: Callable[[float], None]) -> dict[str, Any]:
    """Run the optimizer on the Rosenbrock function, reporting each gradient norm."""
    conditions = []
    while (x := optimizer.ask()) is not None:
        if (model := optimizer.model()) is not None:
            conditions.append(factorized_condition(model))
        value, gradient = rosenbrock(x)
        optimizer.tell(x, value, gradient)
        report(float(np.linalg.norm(gradient)))
    result = optimizer.result()
    return {
        "optimality": result.history.optimality.tolist(),
        "conditions": conditions,
        "value": result.fun,
        "reason": result.reason,
        "message": result.message,
    }


@dataclass(frozen=True)
class Job:
    method: str
    index: int
    start: list[float]
    maxfev: int

    def path(self, folder: Path) -> Path:
        return folder / f"{self.method}-d{len(self.start)}-start{self.index}-max{self.maxfev}.json"

    def run(self) -> tuple["Job", dict[str, Any]]:
        optimizer = paper_loop(self.method, self.start, TOLERANCE, self.maxfev, MAX_COND)
        errors = []

        def note_gradient_error(_: float) -> None:
            """How far the mean's gradient is from the observed one at the best point."""
            if (model := optimizer.model()) is not None:
                observed = model.train_targets[0, 1:]
                mean = model.gradient_posterior(model.train_inputs[0][:1]).mean[0]
                errors.append(((mean - observed).norm() / observed.norm()).item())

        record = descend(optimizer, note_gradient_error)
        return self, {**asdict(self), **record, "gradient_errors": errors}

    def saved(self, folder: Path) -> dict[str, Any] | None:
        """The stored result of exactly this job, if there is one."""
        try:
            record = json.loads(self.path(folder).read_bytes())
            return record if asdict(self).items() <= record.items() else None
        except (FileNotFoundError, ValueError, AttributeError):
            return None


def run_all(
    jobs: list[Job], folder: Path, workers: int, scheduler: str | None
) -> list[dict[str, Any]]:
    """The result of each job, running only those that ``folder`` does not hold."""
    folder.mkdir(parents=True, exist_ok=True)
    records = [job.saved(folder) for job in jobs]
    missing = [job for job, record in zip(jobs, records, strict=True) if record is None]
    with (
        _backend(workers, scheduler),
        tqdm(total=len(jobs), initial=len(jobs) - len(missing), unit="run") as bar,
    ):
        tasks = [joblib.delayed(Job.run)(job) for job in missing]
        for job, record in joblib.Parallel(return_as="generator_unordered", batch_size=1)(tasks):
            write_json(job.path(folder), record)
            records[jobs.index(job)] = record
            bar.update()
    return [record for record in records if record is not None]


@contextmanager
def _backend(workers: int, scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        with joblib.parallel_config(backend="loky", n_jobs=workers, inner_max_num_threads=1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--dask needs Dask. Install this package with its [dask] extra.") from None
    with Client(scheduler) as client, joblib.parallel_config(backend="dask", n_jobs=-1):
        if sum(client.nthreads().values()) == 1:
            print("The cluster has only one thread, so joblib runs the jobs here.", file=sys.stderr)
        yield


def summarize(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """For each dimension and method: how deep each run got, and how fast."""

    def evaluations_to(record: dict[str, Any], level: float) -> int | None:
        return next((i + 1 for i, norm in enumerate(record["optimality"]) if norm <= level), None)

    groups: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for record in records:
        groups.setdefault((len(record["start"]), record["method"]), []).append(record)
    return [
        {
            "d": d,
            "method": method,
            "lowest_optimality": [min(run["optimality"]) for run in runs],
            "evaluations_to_1e-10": [evaluations_to(run, 1e-10) for run in runs],
            "evaluations_to_1e-12": [evaluations_to(run, 1e-12) for run in runs],
            "final_value": [run["value"] for run in runs],
            "median_gradient_error": float(
                np.median([e for run in runs for e in run["gradient_errors"]])
            ),
            "largest_condition": max(max(run["conditions"], default=1.0) for run in runs),
        }
        for (d, method), runs in groups.items()
    ]
