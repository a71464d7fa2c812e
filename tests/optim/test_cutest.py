"""Problems of Hock and Schittkowski (1981) and Rosenbrock's, from S2MPJ in ``optiprofiler``."""

import numpy as np
import pytest
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from gpytorch_precon import minimize

MINIMA = {
    "HS43": -44.0,
    "HS53": 176 / 43,
    "HS96": 0.015619514,
    # The problem's file gives 7049.330923, which feasible points beat.
    "HS106": 7049.248,
    "HS109": 5362.06928,
    "HS118": 664.82045,
    "ROSENBR": 0.0,
}


def solve_in_units(source, decades):
    """Solve with each variable and function in a random unit, and return x in the natural ones."""
    generator = np.random.default_rng(0)
    unit, *others = (10 ** generator.uniform(-decades, decades, n) for n in (source.n, 1, 1, 1))

    def convert(function, jacobian, factor):
        return lambda x: factor * function(x / unit), lambda x: factor * jacobian(x / unit) / unit

    rules = [
        LinearConstraint(rows / unit, lower, upper)
        for rows, lower, upper in [
            (source.aeq, source.beq, source.beq),
            (source.aub, -np.inf, source.bub),
        ]
        if len(rows)
    ]
    for name, lower, factor in [("ceq", 0, others[1]), ("cub", -np.inf, others[2])]:
        if len(getattr(source, name)(source.x0)):
            fun, jac = convert(getattr(source, name), getattr(source, f"j{name}"), factor)
            rules.append(NonlinearConstraint(fun, lower, 0, jac))
    fun, jac = convert(source.fun, source.grad, others[0])
    bounds = Bounds(source.xl * unit, source.xu * unit)
    result = minimize(fun, source.x0 * unit, jac=jac, bounds=bounds, constraints=rules, maxfev=300)
    return result.reason, result.history.x[0] / unit, result.x / unit


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize("name", MINIMA)
def test_the_minimum_is_found_and_reported(name, decades):
    source, minimum = s2mpj_load(name), pytest.approx(MINIMA[name], rel=1e-5, abs=1e-12)
    reason, start, answer = solve_in_units(source, decades)
    assert source.fun(start) != minimum, "The start solves this problem, so it tests no step."
    assert reason in ("converged", "precision")
    assert source.fun(answer) == minimum and source.maxcv(answer) <= 1e-6
