"""The rule for the trust region's radius."""

import math
from dataclasses import dataclass

# These measured best on the benchmark problems.
_GROWTH, _GROWTH_WHERE_LINEAR = 2.0, 4.0
# A short step that succeeds leaves this share of the radius.
_MEMORY = 0.5
# A step counts as linear if it gained this share of what its slope promised.
_LINEAR = 0.9
# The least and the most of a failed step that is kept.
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
            growth = _GROWTH_WHERE_LINEAR if overshoot < -_LINEAR else _GROWTH
            return TrustRegion(max(growth * step_length, _MEMORY * self.radius))
        # Twice the distance to the minimum of the parabola with that slope and rise.
        fraction = 1 / (1 + max(overshoot, 0.0))
        return TrustRegion(step_length * min(max(fraction, _SHRINKAGE[0]), _SHRINKAGE[1]))
