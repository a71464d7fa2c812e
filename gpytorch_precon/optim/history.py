"""Evaluations, and the state that the loop carries from one to the next."""

from dataclasses import dataclass, field

import numpy as np

EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Evaluation:
    """The objective and then the m nonlinear constraints, at one point.

    ``values`` is ``1 + m`` and ``gradients`` is ``(1 + m) x d``. ``origin`` is the index of
    the best point at the time. A wild evaluation is too far off to help a local model.
    """

    x: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    origin: int | None = None
    wild: bool = False

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.gradients).all())

    @property
    def rounding(self) -> np.ndarray:
        """The uncertainty of each value from rounding it and x."""
        return 4 * EPS * (abs(self.values) + abs(self.gradients) @ abs(self.x))

    def defect(self, origin: "Evaluation", weights: np.ndarray) -> tuple[float, float]:
        """For a weighted sum of the functions on the step from ``origin``: by how much the
        values miss the trapezoid rule on the gradients, and the change of slope.

        A function that is convex or concave on the step misses by at most half that change.
        """
        step = self.x - origin.x
        before, after = weights @ origin.gradients @ step, weights @ self.gradients @ step
        return weights @ (self.values - origin.values) - (before + after) / 2, after - before


@dataclass
class State:
    """With the evaluations, all that decides the next point."""

    centre: int | None = None
    # A vector as long as the trust region's radius, so that it survives a change of metric.
    reach: list[float] | None = None
    # The point that was asked for, and the share of the radius that its step used.
    pending: list[float] | None = None
    used: float = 1.0
    penalty: float = 0.0
    value_error: float = 0.0
    last_progress: int = 0
    # The index of the evaluation that tested the silent variables, if there was one.
    probe: int | None = None
    # Under noise: whether the model has yet to judge the latest point, and its view of the best.
    unsettled: bool = False
    estimated_optimality: float | None = None
    warm_start: dict[str, list[float]] = field(default_factory=dict)
