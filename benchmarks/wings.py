"""Analyses to optimize OpenAeroStruct's wings: ours with no scalers, and SLSQP with and without."""

import contextlib
import io
import warnings

import numpy as np
import openmdao.api as om
from tables import header, row
from wing_models import WINGS

from gpytorch_precon.integrations.openmdao import GPDriver

BUDGET, TOLERANCE = 300, 1e-6


def slsqp() -> om.ScipyOptimizeDriver:
    return om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, maxiter=BUDGET, disp=False)


# Each driver, and whether it gets the scalers.
RUNS = {
    "Ours, no scalers": (lambda: GPDriver(maxiter=BUDGET, disp=False), False),
    "SLSQP with scalers": (slsqp, True),
    "SLSQP, no scalers": (slsqp, False),
}


def optimize(problem: om.Problem, driver) -> tuple[np.ndarray, bool]:
    """The objective at each analysis, infinite where it is infeasible; and the reported success."""
    problem.driver, values = driver, []
    problem.setup()
    problem.set_solver_print(-1)
    solve = problem.model.run_solve_nonlinear

    def recorded() -> None:
        values.append(np.inf)
        solve()
        violations = driver.get_constraint_values(driver_scaling=False, viol=True).values()
        if max(abs(each).max() for each in violations) <= TOLERANCE:
            (value,) = driver.get_objective_values(driver_scaling=False).values()
            values[-1] = value.item()

    problem.model.run_solve_nonlinear = recorded
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(om.AnalysisError, ValueError),
    ):
        problem.run_driver()
    return np.array(values), driver.result.success


def analyses_to(values: np.ndarray, best: float) -> int | str:
    solved = np.flatnonzero(values <= best + TOLERANCE * abs(best))
    return int(solved[0]) + 1 if len(solved) else "never"


if __name__ == "__main__":
    header("Wing", *RUNS, "Ours at its end")
    for name, wing in WINGS.items():
        found = [optimize(wing(scaled), driver()) for driver, scaled in RUNS.values()]
        (ours, success), target = found[0], found[1][0][-1]
        ending = (
            f"{'success' if success else 'failure'} after {len(ours)}, at "
            f"{ours[-1] / target:.6f} of the target"
        )
        row(name, *(analyses_to(values, target) for values, _ in found), ending)
