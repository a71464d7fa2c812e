"""Quadratic programs: the projection on a polyhedron, and the steps in a ball that it gives.

Steps are in a frame's coordinates w, where the Hessian is the identity and the trust region is a
ball. The first m rows of their polyhedron are the nonlinear constraints, linearized, and scaled so
that their violations can be compared.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .arrays import EPS, nonzero, norm

_ROUNDING = 1e3 * EPS  # The error of an orthogonal factorization of rows of unit length.
_CONTRADICTION = 1e3  # Equalities that disagree by this many roundings have no common point.
_MOST_PASSES = 30  # Over the columns, in Lawson and Hanson's method. It seldom needs over three.
_FEASIBILITY_SHARE = 0.8  # Of the radius, for the step towards feasibility (Byrd and Omojokun).
_EXACT = 1e-10  # A step that misses its rows by this share of its length has met them.

# The search for the damping that brings a step to the edge of the ball.
_NEAR_EDGE = 0.9  # It ends once _NEAR_EDGE * radius <= length <= radius.
_AIM = 0.99  # It aims at this share of the radius, so that small errors stay inside.
_MOST_TRIALS = 30
_LARGEST_JUMP = 1e3  # The most that one trial multiplies the damping by.
_SMALLEST_JUMP = 1.25  # The least, once a guess has fallen short.
_SAFEGUARD = 0.1  # A guess keeps this share of the bracket's logarithmic width from its ends.

# A point, and the side that holds each row: +1 for the lower, -1 for the upper, 0 for neither.
Projection = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The points w (``d``) with ``lower <= rows @ w <= upper``. ``rows`` is ``r x d``."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def one_sided(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Write each finite side as sign·row @ w >= limit; return the indices, signs and limits."""
        below, above = np.flatnonzero(self.lower > -np.inf), np.flatnonzero(self.upper < np.inf)
        signs = np.r_[np.ones(len(below)), -np.ones(len(above))]
        return np.r_[below, above], signs, np.r_[self.lower[below], -self.upper[above]]

    def violation(self, w: np.ndarray) -> np.ndarray:
        return excess(self.rows @ w, self.lower, self.upper)

    def through(self, matrix: np.ndarray) -> "Polyhedron":
        """The points v for which ``matrix @ v`` lies in this polyhedron."""
        return Polyhedron(self.rows @ matrix, self.lower, self.upper)

    def relax_to(self, point: np.ndarray) -> "Polyhedron":
        """Move each limit just far enough to admit ``point``."""
        reached, equal = self.rows @ point, self.lower == self.upper
        lower = np.where(equal, reached, np.minimum(self.lower, reached))
        return Polyhedron(
            self.rows, lower, np.where(equal, reached, np.maximum(self.upper, reached))
        )

    def project(self, point: np.ndarray) -> Projection | None:
        """Find the nearest point of the polyhedron, or ``None`` if it is empty."""
        norms = nonzero(norm(self.rows))
        rows, equal = self.rows / norms[:, None], self.lower == self.upper
        lower, upper = self.lower / norms, self.upper / norms
        start, free = solve_equalities(rows[equal], lower[equal], point)
        rounding = _ROUNDING * (norm(point) + norm(start))
        if (abs(rows[equal] @ start - lower[equal]) > _CONTRADICTION * rounding).any():
            return None
        sides = equal.astype(int)
        indices, signs, limits = Polyhedron(rows[~equal], lower[~equal], upper[~equal]).one_sided()
        indices = np.flatnonzero(~equal)[indices]
        normals = signs[:, None] * rows[indices]
        needed, reduced = limits - normals @ start, normals @ free
        # An inequality that the equalities decide may be off by their rounding.
        needed[(norm(reduced) < _ROUNDING) & (needed < rounding)] = -1.0
        if not (needed > 0).any():
            return start, sides
        # Lawson and Hanson's least-distance programming.
        scale = needed.max()
        system = np.vstack([reduced.T, needed / scale])
        target = np.eye(1, len(system), len(system) - 1)[0]
        weights = nonnegative_least_squares(system, target)
        residual = system @ weights - target
        if -residual[-1] < _ROUNDING:
            return None
        held = weights > 0
        sides[indices[held]] = signs[held]
        # The active set is reliable; solving on it recovers the digits that NNLS loses.
        active = sides != 0
        targets = np.where(sides[active] > 0, lower[active], upper[active])
        return solve_equalities(rows[active], targets, point)[0], sides


def nonnegative_least_squares(system: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The x >= 0 that brings ``system @ x`` nearest to ``target``, at any scale of either."""
    sizes, size = nonzero(norm(system, 0)), nonzero(norm(target))
    system, target = np.nan_to_num(system / sizes), np.nan_to_num(target / size)
    try:
        return nnls(system, target, maxiter=_MOST_PASSES * sum(system.shape))[0] * size / sizes
    except RuntimeError as error:
        raise np.linalg.LinAlgError(*error.args) from error


def excess(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The distance of each value beyond its limits, or 0 within them."""
    return np.maximum(np.maximum(lower - values, values - upper), 0)


def solve_equalities(
    rows: np.ndarray, targets: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest point with ``rows @ w = targets``, and a basis of the rows' null space."""
    if not len(rows):
        return point, np.eye(len(point))
    left, sizes, right = np.linalg.svd(rows)
    rank = int((sizes > _ROUNDING * sizes[0]).sum())
    free = right[rank:].T
    least = right[:rank].T @ (left[:, :rank].T @ targets / sizes[:rank])
    return least + free @ (free.T @ point), free


@dataclass(frozen=True, eq=False)
class QuadraticStep:
    """A step, the constraints as they were relaxed for it, and the side that holds each row."""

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
    relaxed = steps.relax_to(normal)

    def solve(damping: float) -> Projection | None:
        return _elastic_projection(relaxed, errors, -gradient / damping)

    found = _fit_into_ball(solve, 1.0, radius, float(norm(normal)))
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

    def solve(damping: float) -> Projection | None:
        return _elastic_projection(
            steps, np.hypot(errors, np.sqrt(max(damping - least, 0) + curvature)), origin
        )

    # No step that is damped by the violation's slope over the radius can leave the ball.
    enough = norm(steps.violation(origin)[:m] @ abs(steps.rows[:m])) / radius
    found = _fit_into_ball(solve, least, radius if m else np.inf, 0.0, enough)
    return origin if found is None else found[0]


def _elastic_projection(
    steps: Polyhedron, yields: np.ndarray, point: np.ndarray
) -> Projection | None:
    """Project ``point``, where missing row k by ``yields[k]`` costs a unit of distance."""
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
    solve: Callable[[float], Projection | None],
    least: float,
    radius: float,
    shortest: float,
    guess: float = 0.0,
) -> Projection | None:
    """Find the least damping, from ``least`` up, whose solution lies in the ball.

    The solution's length falls towards ``shortest`` as the damping grows.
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
