"""The rule for the trust region's radius."""

import math
from dataclasses import dataclass

# Chosen on the tuning half of the benchmark problems.
_GROWTH, _GROWTH_WHERE_LINEAR = 2.0, 4.0
_MEMORY = 0.5
_SHRINKAGE = (0.1, 0.5)


@dataclass(frozen=True)
class TrustRegion:
    """A ball around the best point."""

    radius: float

    def __post_init__(self) -> None:
        if not 0 < self.radius < math.inf:
            raise ValueError(f"radius must be positive and finite; got {self.radius}.")

    def updated(self, step_length: float, improved: bool, overshoot: float = 0.0) -> "TrustRegion":
        """The region for the next step.

        ``overshoot`` is the step's change of value over the fall that its initial slope promised.
        Near -1 it grows the region faster, and far above 1 it shrinks it faster.
        """
        if improved:
            growth = _GROWTH_WHERE_LINEAR if overshoot < -0.9 else _GROWTH
            return TrustRegion(max(growth * step_length, _MEMORY * self.radius))
        # Twice the distance to the minimum of the parabola with that slope and rise.
        fraction = 1 / (1 + max(overshoot, 0.0))
        return TrustRegion(step_length * min(max(fraction, _SHRINKAGE[0]), _SHRINKAGE[1]))
