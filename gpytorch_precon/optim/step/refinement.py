"""Improving the quadratic program's step on the GP surrogates, under constraints."""

from functools import lru_cache

import numpy as np
import scipy.linalg
import scipy.optimize

from ..problem.arrays import nonzero, norm
from ..problem.optimality import JACOBIAN_ERROR
from ..problem.polyhedron import excess, solve_equalities
from .local_model import Mean
from .quadratic import QuadraticStep

# The result is only a trial step, so SLSQP need not finish.
_OPTIONS = {"ftol": 1e-9, "maxiter": 30}
# The shares of the step's length by which it may miss a linear row, a surrogate, and the ball.
_LINEAR_MISS, _SURROGATE_MISS, _BALL_MISS = 1e-10, 1e-4, 1e-2


def refined_step(
    mean: Mean, start: QuadraticStep, multipliers: np.ndarray, m: int, radius: float
) -> np.ndarray:
    """Minimize the objective's surrogate subject to those of the m constraints, by SLSQP.

    Where the surrogates admit no such step, the quadratic program's step stands.
    """
    region, length = start.relaxed, float(norm(start.w))
    norms = nonzero(norm(region.rows))
    normals, is_linear = region.rows / norms[:, None], np.arange(len(norms)) >= m
    # Holding the rows that are plainly active removes the objective's large slope across
    # them, in whose rounding the last small gains would be lost.
    targets = np.select([start.sides < 0, start.sides > 0], [region.upper, region.lower])
    held = (region.lower == region.upper) | (
        (start.sides * multipliers > 0) & (start.sides * targets > -0.5 * length * norms)
    )
    fixed = held & is_linear
    free = solve_equalities(normals[fixed], 0 * targets[fixed], start.w)[1]
    if length == 0 or free.shape[1] == 0:
        return start.w
    linear_rows = region.rows[m:] @ free

    @lru_cache(maxsize=1)
    def model(point: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w; and the Lagrangian and each row there, with their gradients in the search space."""
        w = start.w + length * (free @ np.frombuffer(point))
        changes, slopes = mean(w)
        values = np.r_[changes, region.rows[m:] @ w]
        return w, values, length * np.vstack([slopes @ free, linear_rows])

    origin = np.zeros(free.shape[1])
    weights = np.r_[1, np.where(held, 0, multipliers)]
    # With this scale the objective's Hessian is near the identity, as SLSQP first assumes.
    weights /= max(length**2, norm(weights @ model(origin.tobytes())[2]))
    # SLSQP fails on dependent equalities, and on rows that the held ones leave no freedom.
    equalities = np.flatnonzero(held & ~is_linear)
    equalities = equalities[_independent(normals[equalities] @ free)]
    tangents = free @ solve_equalities(normals[equalities] @ free, 0.0 * equalities, origin)[1]
    indices, signs, limits = region.one_sided()
    in_ball = ~is_linear[indices] | (limits > -radius * norms[indices])
    movable = norm(normals[indices] @ tangents) > JACOBIAN_ERROR
    indices, signs, limits = (
        a[~held[indices] & in_ball & movable] for a in (indices, signs, limits)
    )

    def rows(kind: str, chosen: np.ndarray, signs: np.ndarray, limits: np.ndarray) -> dict:
        units = length * norms[chosen]
        return {
            "type": kind,
            "fun": lambda v: (signs * model(v.tobytes())[1][1 + chosen] - limits) / units,
            "jac": lambda v: (signs / units)[:, None] * model(v.tobytes())[2][1 + chosen],
        }

    ball = {
        "type": "ineq",
        "fun": lambda v: (radius**2 - np.square(model(v.tobytes())[0]).sum()) / (radius * length),
        "jac": lambda v: -2 * model(v.tobytes())[0] @ free / radius,
    }
    result = scipy.optimize.minimize(
        lambda v: (weights @ model(v.tobytes())[1], weights @ model(v.tobytes())[2]),
        origin,
        jac=True,
        method="SLSQP",
        constraints=[
            rows("eq", equalities, np.ones(len(equalities)), targets[equalities]),
            rows("ineq", indices, signs, limits),
            ball,
        ],
        options=_OPTIONS,
    )
    w, values, _ = model(result.x.tobytes())
    missed = excess(values[1:], region.lower, region.upper) / (length * norms)
    feasible = (missed <= np.where(is_linear, _LINEAR_MISS, _SURROGATE_MISS)).all()
    return w if feasible and norm(w) < (1 + _BALL_MISS) * radius else start.w


def _independent(rows: np.ndarray) -> np.ndarray:
    """The indices of a largest set of independent rows, none of which is longer than 1."""
    if not rows.size:
        return np.empty(0, int)
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: (abs(triangle.diagonal()) > JACOBIAN_ERROR).sum()])
