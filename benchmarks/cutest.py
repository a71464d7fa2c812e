"""The optimizer beside SciPy on CUTEst: as given, in random units, from afar, and inexact."""

import argparse
import csv
import json
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
from cutest_problems import BUDGET, OutOfEvaluations, Trial
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from tables import header, row

from gpytorch_precon import Optimizer, minimize
from gpytorch_precon.optim.optimizer import use_surrogate
from gpytorch_precon.optim.surrogates import QuasiNewtonSurrogate

RESULTS = Path(__file__).with_name("cutest_results.csv")
# A point solves a problem if it is this feasible and this near the best value.
TOLERANCE = 1e-6
# The best value comes from points this feasible, or a violation could buy one out of reach.
STRICTLY_FEASIBLE = 1e-10
# A success is false if SciPy, started from the answer, gains this many tolerances within this share
# of the answer's size.
FALSE_GAIN, NEARBY = 100, 0.1
# How each problem is posed, as arguments of ``Trial``. The natural way has an empty name.
WAYS = {
    "": {},
    "random units": {"seed": 5},
    "far start": {"farther": 1000.0},
    "loose solver": {"tolerance": 1e-5},
}
NATURAL = ("Ours", "Ours without its GP", "SciPy")
SOLVERS = (*NATURAL, *(f"{who}, {way}" for way in WAYS if way for who in ("Ours", "SciPy")))


@dataclass
class Record:
    values: np.ndarray
    violations: np.ndarray
    reason: str
    is_false: bool = False

    def best(self, feasible: float = STRICTLY_FEASIBLE) -> float:
        usable = (self.violations <= feasible) & np.isfinite(self.values)
        return self.values.min(where=usable, initial=np.inf)

    def evaluations(self, best: float, first: float) -> float:
        solved = (self.violations <= TOLERANCE) & (self.values <= best + tolerance(best, first))
        return solved.argmax() + 1 if solved.any() and best < np.inf else np.inf


def tolerance(best: float, first: float) -> float:
    """Relative to the value, or to the whole fall if that is less and is more than rounding."""
    fall = abs(first - best)
    return TOLERANCE * min(max(1, abs(best)), fall if fall > TOLERANCE * abs(best) else np.inf)


def by_scipy(trial: Trial, x0: np.ndarray, bounds: scipy.optimize.Bounds) -> None:
    """SLSQP or L-BFGS-B, until it can go no further."""
    method, options = ("SLSQP", {}) if trial.constraints else ("L-BFGS-B", {"gtol": 0})
    try:
        scipy.optimize.minimize(
            trial.fun,
            x0,
            jac=trial.jac,
            method=method,
            bounds=bounds,
            constraints=trial.constraints,
            options={"ftol": 1e-16, "maxiter": BUDGET, **options},
        )
    except OutOfEvaluations:
        return


def by_ours(trial: Trial, with_gp: bool) -> scipy.optimize.OptimizeResult:
    problem = {"bounds": trial.bounds, "constraints": trial.constraints, "maxfev": BUDGET}
    if with_gp:
        return minimize(trial.fun, trial.x0, jac=trial.jac, **problem)
    quadratic = QuasiNewtonSurrogate(max_cond=1e14, with_gp=False)
    optimizer = use_surrogate(Optimizer(trial.x0, **problem), quadratic)
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x, trial.fun(x), trial.jac(x))
    return optimizer.result()


def is_false_success(trial: Trial, answer: np.ndarray) -> bool:
    check, x = Trial(trial.name), answer / trial.x_unit
    value = check.fun(x)
    if check.violations[0] > TOLERANCE:
        return True
    reach = NEARBY * np.maximum(abs(x), abs(x).mean())
    limits = np.maximum(x - reach, check.bounds.lb), np.minimum(x + reach, check.bounds.ub)
    by_scipy(check, x, scipy.optimize.Bounds(np.minimum(*limits), limits[1]))
    best = Record(np.array(check.values), np.array(check.violations), "").best()
    return value - best > FALSE_GAIN * tolerance(value, trial.values[0])


def solve(name: str, solver: str, seed: int) -> Record:
    way = solver.partition(", ")[2]
    trial = Trial(name, **({"seed": seed} if "seed" in WAYS[way] else WAYS[way]))
    reason, is_false = "", False
    with warnings.catch_warnings(action="ignore"):
        if solver.startswith("SciPy"):
            by_scipy(trial, trial.x0, trial.bounds)
        else:
            result = by_ours(trial, with_gp="without" not in solver)
            reason = "breakdown" if "broke down" in result.message else result.reason
            # Every problem here has right gradients, and is feasible near its own start.
            is_false = (
                reason in ("wrong_gradient", "breakdown")
                or (reason == "infeasible" and way != "far start")
                or (result.success and is_false_success(trial, result.x))
            )
    return Record(np.array(trial.values), np.array(trial.violations), reason, is_false)


def counts_of(records: dict[str, Record]) -> dict[str, float]:
    """The evaluations that each solver needs, to the best value found the natural way."""
    natural = [records[solver] for solver in NATURAL]
    best = min(record.best() for record in natural)
    if best == np.inf:
        best = min(record.best(TOLERANCE) for record in natural)
    first = records["SciPy"].values[0]
    return {solver: record.evaluations(best, first) for solver, record in records.items()}


def ratio(counts: np.ndarray, other: np.ndarray) -> float:
    """The geometric mean over the problems that both solve."""
    both = np.isfinite(counts) & np.isfinite(other)
    return float(np.exp(np.log(counts[both] / other[both]).mean()))


def report(table: dict[str, np.ndarray], groups: dict[str, np.ndarray]) -> None:
    for title, members in groups.items():
        header(f"{title} ({members.sum()})", "Solved", "Over SciPy, same way", "Over ours")
        for solver, counts in table.items():
            rivals = "SciPy" + "".join(solver.partition(", ")[1:]), "Ours"
            ratios = (ratio(counts[members], table[key][members]) for key in rivals)
            row(solver, int(np.isfinite(counts[members]).sum()), *ratios)
    header("In random units", "Share still solved", "Evaluations over those in natural units")
    for solver in ("Ours", "SciPy"):
        natural, random = table[solver], table[f"{solver}, random units"]
        row(solver, float(np.isfinite(random[np.isfinite(natural)]).mean()), ratio(random, natural))


def draw_profiles(table: dict[str, np.ndarray], groups: dict[str, np.ndarray], path: Path) -> None:
    figure, factors = Figure(figsize=(9, 3.6), layout="constrained"), np.geomspace(1, 16, 400)
    table = {name: table[name] for name in (*NATURAL, "Ours, random units", "SciPy, random units")}
    fewest = np.min(list(table.values()), axis=0)
    for axes, (title, members) in zip(figure.subplots(1, 2), groups.items(), strict=True):
        for solver, counts in table.items():
            within = np.isfinite(counts)[:, None] & (counts[:, None] <= factors * fewest[:, None])
            colour = "grey" if "without" in solver else "C2" if "Ours" in solver else "C0"
            style = "-" if solver in NATURAL else "--"
            axes.step(factors, within[members].mean(0), style, color=colour, label=solver)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, 16), ylim=(0, 1.02), title=title, ylabel="share of problems solved")
        axes.set(xlabel="evaluations over those of the best solver")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=Path, help="a JSON object of lists of problems' names")
    parser.add_argument(
        "--seed", type=int, default=WAYS["random units"]["seed"], help="of the random units"
    )
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.problems is None:
        names = [line["problem"] for line in csv.DictReader(RESULTS.read_text().splitlines())]
    else:
        names = [n for kind in json.loads(arguments.problems.read_text()).values() for n in kind]
    jobs = (delayed(solve)(name, solver, arguments.seed) for name in names for solver in SOLVERS)
    finished = iter(Parallel(arguments.jobs)(jobs))
    records = {name: {solver: next(finished) for solver in SOLVERS} for name in names}
    counts = {name: counts_of(records[name]) for name in names}

    # Moving a start into the bounds and linear constraints can solve a problem, by no merit.
    counted = [name for name in names if min(counts[name][solver] for solver in NATURAL) > 1]
    print("Solved by their starts:", ", ".join(sorted({*names} - {*counted})))
    table = {solver: np.array([counts[name][solver] for name in counted]) for solver in SOLVERS}
    general = np.array([bool(Trial(name).constraints) for name in counted])
    groups = {"General constraints: SLSQP": general, "Bounds or none: L-BFGS-B": ~general}
    report(table, groups)
    header("Solver", "Verdicts", "False ones")
    for solver in (each for each in SOLVERS if each.partition(",")[0] == "Ours"):
        reasons = Counter(records[name][solver].reason for name in names)
        false = ", ".join(
            f"{name} ({records[name][solver].reason})"
            for name in names
            if records[name][solver].is_false
        )
        row(solver, ", ".join(f"{n} {reason}" for reason, n in reasons.most_common()), false)

    arguments.out.mkdir(parents=True, exist_ok=True)
    draw_profiles(table, groups, arguments.out / "profiles.png")
    with (arguments.out / RESULTS.name).open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["problem", *SOLVERS])
        writer.writerows([name, *(f"{n:g}" for n in counts[name].values())] for name in names)


if __name__ == "__main__":
    main()
