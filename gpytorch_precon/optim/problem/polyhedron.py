"""Linear constraints, and the projection onto them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .arrays import EPS, nonzero, norm

# What an orthogonal factorization of rows of unit length may be off by.
_ROUNDING = 1e3 * EPS
# Equalities that disagree by this many times their rounding have no common point.
_CONTRADICTION = 1e3
# Lawson and Hanson's method seldom needs more than three passes over the columns.
_MOST_PASSES = 30


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The points with ``lower <= rows @ w <= upper``."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def one_sided(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each finite side as sign·row @ w >= limit: the rows' indices, signs and limits."""
        below, above = np.flatnonzero(self.lower > -np.inf), np.flatnonzero(self.upper < np.inf)
        signs = np.r_[np.ones(len(below)), -np.ones(len(above))]
        return np.r_[below, above], signs, np.r_[self.lower[below], -self.upper[above]]

    def violation(self, w: np.ndarray) -> np.ndarray:
        return excess(self.rows @ w, self.lower, self.upper)

    def through(self, matrix: np.ndarray) -> "Polyhedron":
        """The points v for which ``matrix @ v`` lies in this polyhedron."""
        return Polyhedron(self.rows @ matrix, self.lower, self.upper)

    def relaxed_to(self, point: np.ndarray) -> "Polyhedron":
        """With each limit moved just far enough to admit ``point``."""
        reached, equal = self.rows @ point, self.lower == self.upper
        lower = np.where(equal, reached, np.minimum(self.lower, reached))
        return Polyhedron(
            self.rows, lower, np.where(equal, reached, np.maximum(self.upper, reached))
        )

    def project(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The nearest point, and the side (+1 lower, -1 upper, 0 free) that holds each row.

        ``None`` if the polyhedron is empty.
        """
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
    return np.maximum(np.maximum(lower - values, values - upper), 0)


def solve_equalities(
    rows: np.ndarray, targets: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest point with ``rows @ w = targets``, and a basis of the freedom that remains."""
    if not len(rows):
        return point, np.eye(len(point))
    left, sizes, right = np.linalg.svd(rows)
    rank = int((sizes > _ROUNDING * sizes[0]).sum())
    free = right[rank:].T
    least = right[:rank].T @ (left[:, :rank].T @ targets / sizes[:rank])
    return least + free @ (free.T @ point), free
