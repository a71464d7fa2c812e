"""Linear constraints, and the projection onto them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .history import EPS


@dataclass(frozen=True)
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

    def project(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The nearest point, and the side (+1 lower, -1 upper, 0 free) that holds each row.

        ``None`` if the polyhedron is empty.
        """
        norms = np.linalg.norm(self.rows, axis=1)
        norms[norms == 0] = 1
        rows, equal = self.rows / norms[:, None], self.lower == self.upper
        lower, upper = self.lower / norms, self.upper / norms
        start, free = solve_equalities(rows[equal], lower[equal], point)
        rounding = 1e3 * EPS * (np.linalg.norm(point) + np.linalg.norm(start))
        if (abs(rows[equal] @ start - lower[equal]) > 1e3 * rounding).any():
            return None
        sides = equal.astype(int)
        indices, signs, limits = Polyhedron(rows[~equal], lower[~equal], upper[~equal]).one_sided()
        indices = np.flatnonzero(~equal)[indices]
        normals = signs[:, None] * rows[indices]
        needed, reduced = limits - normals @ start, normals @ free
        # An inequality that the equalities decide may be off by their rounding.
        needed[(np.linalg.norm(reduced, axis=1) < 1e3 * EPS) & (needed < rounding)] = -1.0
        if not (needed > 0).any():
            return start, sides
        # Lawson and Hanson's least-distance programming.
        scale = needed.max()
        system = np.vstack([reduced.T, needed / scale])
        sizes = np.linalg.norm(system, axis=0)
        sizes[sizes == 0] = 1
        target = np.eye(1, len(system), len(system) - 1)[0]
        weights = nnls(system / sizes, target, maxiter=30 * sum(system.shape))[0] / sizes
        residual = system @ weights - target
        if -residual[-1] < 1e3 * EPS:
            return None
        held = weights > 0
        sides[indices[held]] = signs[held]
        # The active set is reliable; solving on it recovers the digits that NNLS loses.
        shift = np.linalg.lstsq(reduced[held], needed[held], rcond=None)[0]
        return start + free @ shift, sides


def excess(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(lower - values, values - upper), 0)


def solve_equalities(
    rows: np.ndarray, targets: np.ndarray, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest point with ``rows @ w = targets``, and a basis of the freedom that remains."""
    if not len(rows):
        return point, np.eye(len(point))
    left, sizes, right = np.linalg.svd(rows)
    rank = int((sizes > 1e3 * EPS * sizes[0]).sum())
    free = right[rank:].T
    least = right[:rank].T @ (left[:, :rank].T @ targets / sizes[:rank])
    return least + free @ (free.T @ point), free
