"""Combining unreliable hints at the variables' sizes.

Bounds may be loose, and a start or a slope may be near zero by chance. So the logarithms of all
hints are fitted together by robust least squares, after Curtis and Reid's scaling of matrices.
Deviations are in decades.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import nonzero

# Without any hint, a variable's size is that of the others, give or take this much. The first
# fit takes the second figure, so that a lone hint far from the rest gets a hearing.
_SPREAD, _FIRST_SPREAD = 2.0, 5.0
# Without any hint at the overall size, it is near 1. This weight only makes that solvable.
_LEVEL_WEIGHT = 1e-6
# The weight of a row whose sizes are absolute.
_ABSOLUTE = 1e3
_REWEIGHTINGS = 6


@dataclass(frozen=True, eq=False)
class Hints:
    """Rows of sizes (``k x d``), each proportional to the true ones up to its deviations.

    A size that is not positive and finite is no hint.

    Attributes:
        deviations: Broadcastable to the sizes.
        doubt: At this many deviations from the rest, a hint's weight is halved.
        level_weights: For each row, the inverse variance with which its factor is known to be 1.
            ``None`` if the sizes are absolute.
    """

    sizes: np.ndarray
    deviations: np.ndarray | float
    doubt: float
    level_weights: np.ndarray | float | None = None

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.sizes) & (self.sizes > 0)


def combined(*hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    """The decimal logarithms of the d sizes, and which of them any hint speaks of."""

    def stacked(part: str, default: float = 0.0) -> np.ndarray:
        found = [(getattr(each, part), np.atleast_2d(each.sizes).shape) for each in hints]
        return np.vstack([np.broadcast_to(default if v is None else v, s) for v, s in found])

    sizes, doubts, known = stacked("sizes"), stacked("doubt"), stacked("known")
    logarithms, d = np.log10(np.where(known, sizes, 1)), sizes.shape[1]
    weights = trusted = np.where(known, stacked("deviations") ** -2, 0)
    levels = firm = stacked("level_weights", _ABSOLUTE)[:, 0]
    pulls = np.full(d, _FIRST_SPREAD**-2)
    for _ in range(_REWEIGHTINGS):
        # Each row's factor is eliminated, which leaves d equations for the sizes.
        shares = trusted / nonzero(trusted.sum(1) + firm)[:, None]
        matrix = np.diag(trusted.sum(0) + pulls + _LEVEL_WEIGHT) - trusted.T @ shares
        matrix -= np.outer(pulls, pulls / pulls.sum())
        centred = logarithms - (shares * logarithms).sum(1, keepdims=True)
        estimate = np.linalg.solve(matrix, (trusted * centred).sum(0))
        factors = (shares * (logarithms - estimate)).sum(1)
        misses = logarithms - estimate - factors[:, None]
        trusted = weights / (1 + weights * (misses / doubts) ** 2)
        firm = np.where(levels < _ABSOLUTE, levels / (1 + levels * factors**2), levels)
        pulls = 1 / (_SPREAD**2 + (estimate - np.median(estimate)) ** 2 / 2)
    return estimate, np.asarray(known.any(0))
