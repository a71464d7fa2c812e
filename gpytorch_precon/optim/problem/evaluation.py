"""The result of calling the user's functions at one point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import EPS

# A value is off by a few roundings of itself, and of what the rounding of x does to it.
_ROUNDINGS = 4


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective and then the m nonlinear constraints, at one point.

    ``values`` is ``1 + m`` and ``gradients`` is ``(1 + m) x d``. ``origin`` is the index of
    the best point at the time. An outlier is too far off to help a local model.
    """

    x: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    origin: int | None = None
    outlier: bool = False

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.gradients).all())

    @cached_property
    def rounding(self) -> np.ndarray:
        """The uncertainty of each value from rounding it and x."""
        return _ROUNDINGS * (EPS * abs(self.values) + EPS * abs(self.gradients) @ abs(self.x))

    def defects(self, origin: "Evaluation") -> tuple[np.ndarray, np.ndarray]:
        """For each function on the step from ``origin``: the defect and the bend.

        The defect is by how much the values miss the trapezoid rule on the gradients, and the bend
        is the change of slope times the step. If the function is convex or concave on the step,
        the defect is at most half the bend.
        """
        step = self.x - origin.x
        before, after = origin.gradients @ step, self.gradients @ step
        return self.values - origin.values - (before + after) / 2, after - before
