"""The step of a quadratic program in a ball, and the step that only lowers the violation.

Everything is in the frame's coordinates w, where the Hessian is the identity and the trust
region is a ball. The first m rows of a polyhedron are the nonlinear constraints, linearized, and
scaled so that their violations can be compared.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..problem.arrays import nonzero, norm
from ..problem.polyhedron import Polyhedron

# The share of the radius that a step may spend on feasibility (Byrd and Omojokun).
_FEASIBILITY_SHARE = 0.8
# A step that the region limits ends between this share of the radius and the edge, and
# the search aims for the second share.
_NEAR_EDGE, _AIM = 0.9, 0.99
_MOST_TRIALS = 30
# The search for the damping moves by at most this factor until it has a bracket.
_LARGEST_JUMP = 1e3
# Once a guess has fallen short, the next is at least this factor on. Within a bracket, a guess
# keeps this share of its logarithmic width from the ends.
_SMALLEST_JUMP, _SAFEGUARD = 1.25, 0.1
# A step that misses its rows by this share of its length has met them.
_EXACT = 1e-10

Solved = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class QuadraticStep:
    """``sides`` is as from ``Polyhedron.project``, on the ``relaxed`` constraints."""

    w: np.ndarray
    sides: np.ndarray
    relaxed: Polyhedron


def quadratic_step(
    gradient: np.ndarray, steps: Polyhedron, errors: np.ndarray, radius: float
) -> QuadraticStep:
    """Minimize gradient @ w + |w|²/2 in the ball, giving up what feasibility it cannot reach.

    ``errors`` (``m``) is the uncertainty of each nonlinear row. Rows may yield by that much, so
    that two which differ only by their errors act as one.
    """
    normal = feasibility_step(steps, errors, 0.0, _FEASIBILITY_SHARE * radius)
    relaxed = steps.relaxed_to(normal)

    def damped(damping: float) -> Solved | None:
        return _elastic_projection(relaxed, errors, -gradient / damping)

    found = _fit_into_ball(damped, 1.0, radius, float(norm(normal)))
    w, sides = found or (normal, (relaxed.lower == relaxed.upper).astype(int))
    return QuadraticStep(w, sides, relaxed)


def feasibility_step(
    steps: Polyhedron, errors: np.ndarray, curvature: float, radius: float
) -> np.ndarray:
    """Minimize the squared violation plus ``curvature`` |w|² in the ball (Levenberg-Marquardt)."""
    origin = np.zeros(steps.rows.shape[1])
    if not steps.violation(origin).any():
        return origin
    m = len(errors)
    least = max(curvature, float(errors.min()) ** 2 if m else 1.0)

    def damped(damping: float) -> Solved | None:
        return _elastic_projection(
            steps, np.hypot(errors, np.sqrt(max(damping - least, 0) + curvature)), origin
        )

    # No step that is damped by the violation's slope over the radius can leave the ball.
    enough = norm(steps.violation(origin)[:m] @ abs(steps.rows[:m])) / radius
    found = _fit_into_ball(damped, least, radius if m else np.inf, 0.0, enough)
    return origin if found is None else found[0]


def _elastic_projection(steps: Polyhedron, yields: np.ndarray, point: np.ndarray) -> Solved | None:
    """The projection, where missing row k by ``yields[k]`` costs as much as a unit of distance."""
    m, d = len(yields), len(point)
    slack = np.eye(len(steps.rows), m) * yields
    widened = Polyhedron(np.hstack([steps.rows, slack]), steps.lower, steps.upper)
    found = widened.project(np.r_[point, np.zeros(m)])
    if found is None:
        return None
    yielded = norm(yields * found[0][d:] / nonzero(norm(steps.rows[:m])))
    if point.any() and yielded > _EXACT * norm(found[0][:d]):
        # Starting from the slack that it took, a row yields only to one that contradicts it.
        found = widened.project(np.r_[point, -found[0][d:]]) or found
    return found[0][:d], found[1]


def _fit_into_ball(
    solve: Callable[[float], Solved | None],
    least: float,
    radius: float,
    shortest: float,
    guess: float = 0.0,
) -> Solved | None:
    """The solution with the least damping that keeps it in the ball.

    Its length falls with the damping, towards ``shortest``.
    """
    low, high, damping, best = least, np.inf, least, None
    room = np.sqrt(max(radius**2 - shortest**2, 0))
    for _ in range(_MOST_TRIALS):
        found = solve(damping)
        length = np.inf if found is None else float(norm(found[0]))
        if length <= radius:
            high, best = damping, found
            if damping == least or length >= _NEAR_EDGE * radius:
                break
        else:
            low = damping
        if high < low / _NEAR_EDGE:
            break
        # Where no constraint changes, the length beyond the shortest is inverse to the damping.
        ratio = np.sqrt(max(length**2 - shortest**2, 0)) / (_AIM * room)
        damping = damping * min(ratio, _LARGEST_JUMP)
        if high == np.inf:
            damping = max(damping, guess, low * (_SMALLEST_JUMP if low > least else 1))
        elif not low * (high / low) ** _SAFEGUARD < damping < high * (low / high) ** _SAFEGUARD:
            damping = np.sqrt(low) * np.sqrt(high)
    return best
