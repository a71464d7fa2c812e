"""The step under constraints: a quadratic program, then a search on the surrogates.

Everything is in the frame's coordinates w, where the Hessian is the identity and the trust
region is a ball. The first rows of a polyhedron are the nonlinear constraints, linearized.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.optimize
import torch

from .acquisition import MeanChange
from .polyhedron import Polyhedron, excess, solve_equalities

# The share of the radius that a step may spend on feasibility (Byrd and Omojokun).
_FEASIBILITY_SHARE = 0.8
_ATTEMPTS = 60


@dataclass(frozen=True)
class QuadraticStep:
    """``sides`` is as from ``Polyhedron.project``, on the ``relaxed`` constraints."""

    w: np.ndarray
    sides: np.ndarray
    relaxed: Polyhedron


def quadratic_step(
    gradient: np.ndarray, steps: Polyhedron, weights: np.ndarray, radius: float
) -> QuadraticStep:
    """Minimize gradient @ w + |w|²/2 in the ball, giving up what feasibility it cannot reach.

    ``weights`` put the violations of the nonlinear constraints on one scale.
    """
    normal, relaxed = _towards_feasibility(steps, weights, _FEASIBILITY_SHARE * radius)
    pull = 1.0
    for _ in range(_ATTEMPTS):
        projected = relaxed.project(-pull * gradient)
        if projected is None:
            break
        w, sides = projected
        if np.linalg.norm(w) <= radius or np.array_equal(w, normal):
            return QuadraticStep(w, sides, relaxed)
        room = np.sqrt(max(radius**2 - normal @ normal, 0))
        pull *= min(0.8, 0.99 * room / np.linalg.norm(w - normal))
    return QuadraticStep(normal, (relaxed.lower == relaxed.upper).astype(int), relaxed)


def _towards_feasibility(
    steps: Polyhedron, weights: np.ndarray, radius: float
) -> tuple[np.ndarray, Polyhedron]:
    """A short step that lowers the violation, and the constraints relaxed to what it achieves."""
    m, d = len(weights), steps.rows.shape[1]
    exact = steps.project(np.zeros(d))
    if exact is not None and (m == 0 or np.linalg.norm(exact[0]) <= radius):
        return exact[0], steps
    normal = np.zeros(d)
    # Slack variables join w, and get cheaper until the step fits.
    give = 1e-3 * (np.linalg.norm(weights[:, None] * steps.rows[:m]) or 1.0)
    for _ in range(_ATTEMPTS if m else 0):
        slack = np.eye(len(steps.rows), m) * (give / weights)
        widened = Polyhedron(np.hstack([steps.rows, slack]), steps.lower, steps.upper)
        projected = widened.project(np.zeros(d + m))
        length = np.inf if projected is None else np.linalg.norm(projected[0][:d])
        if projected is not None and length <= radius:
            normal = projected[0][:d]
            break
        give *= 4 if projected is None else float(np.clip(np.sqrt(length / radius), 1.3, 1e3))
    reached, equal = steps.rows @ normal, steps.lower == steps.upper
    lower = np.where(equal, reached, np.minimum(steps.lower, reached))
    upper = np.where(equal, reached, np.maximum(steps.upper, reached))
    return normal, Polyhedron(steps.rows, lower, upper)


def surrogate_step(
    change: MeanChange,
    stretch: np.ndarray,
    start: QuadraticStep,
    multipliers: np.ndarray,
    radius: float,
) -> np.ndarray:
    """Minimize the objective's surrogate subject to those of the constraints, by SLSQP.

    ``change`` models the Lagrangian and then each nonlinear constraint. Where the surrogates
    admit no such step, the quadratic program's step stands.
    """
    region, length = start.relaxed, np.linalg.norm(start.w)
    m = change.gradient.numel() // len(stretch) - 1
    norms = np.linalg.norm(region.rows, axis=1)
    norms[norms == 0] = 1
    # Holding the rows that are plainly active removes the objective's large slope across
    # them, in whose rounding the last small gains would be lost.
    targets = np.select([start.sides < 0, start.sides > 0], [region.upper, region.lower])
    held = (region.lower == region.upper) | (
        (start.sides * multipliers > 0) & (start.sides * targets > -0.5 * length * norms)
    )
    is_linear = np.arange(len(held)) >= m
    fixed = held & is_linear
    free = solve_equalities(region.rows[fixed] / norms[fixed, None], 0 * targets[fixed], start.w)[1]
    if length == 0 or free.shape[1] == 0:
        return start.w

    @lru_cache(maxsize=1)
    def model(point: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w; and the Lagrangian and each row there, with their gradients in the search space."""
        w = start.w + length * (free @ np.frombuffer(point))
        step = torch.from_numpy(stretch * w).unsqueeze(0)
        values = np.r_[change(step).numpy().ravel(), region.rows[m:] @ w]
        slopes = change.slope(step).numpy().reshape(1 + m, -1) * stretch
        return w, values, length * np.vstack([slopes @ free, linear_rows])

    linear_rows = region.rows[m:] @ free
    origin = np.zeros(free.shape[1])
    blend = np.r_[1, np.where(held, 0, multipliers)]
    # With this scale the objective's Hessian is near the identity, as SLSQP first assumes.
    blend /= max(length**2, np.linalg.norm(blend @ model(origin.tobytes())[2]))
    indices, signs, limits = region.one_sided()
    in_reach = ~is_linear[indices] | (limits > -radius * norms[indices])
    indices, signs, limits = (a[~held[indices] & in_reach] for a in (indices, signs, limits))
    equalities = np.flatnonzero(held & ~is_linear)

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
        lambda v: (blend @ model(v.tobytes())[1], blend @ model(v.tobytes())[2]),
        origin,
        jac=True,
        method="SLSQP",
        constraints=[
            rows("eq", equalities, np.ones(len(equalities)), targets[equalities]),
            rows("ineq", indices, signs, limits),
            ball,
        ],
        options={"ftol": 1e-9, "maxiter": 30},
    )
    if not np.isfinite(result.x).all():
        return start.w
    w, values, _ = model(result.x.tobytes())
    missed = excess(values[1:], region.lower, region.upper) / (length * norms)
    feasible = (missed <= np.where(is_linear, 1e-10, 1e-4)).all() and np.linalg.norm(
        w
    ) < 1.01 * radius
    return w if feasible else start.w
