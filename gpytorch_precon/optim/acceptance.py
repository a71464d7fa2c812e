"""Judging a new evaluation against the best one."""

from dataclasses import dataclass

import numpy as np

from .history import Evaluation, State
from .optimality import Optimality
from .polyhedron import excess
from .problem import Problem
from .proposal import lagrangian_weights, violation_weights

# Errors in the values are believed up to this share of their size or of the total fall.
_LARGEST_VALUE_ERROR = 1e-6


@dataclass(frozen=True)
class Verdict:
    improved: bool
    # Whether the improvement is beyond what errors in the values could fake.
    clear: bool = False
    overshoot: float = 0.0
    wild: bool = False
    value_error: float = 0.0


def judge(
    problem: Problem,
    history: list[Evaluation],
    state: State,
    new: Evaluation,
    at_centre: Optimality,
    at_new: Optimality,
) -> Verdict:
    """Compare merits: the objective plus a penalty on the violation of nonlinear constraints."""
    assert state.centre is not None
    if not new.finite:
        return Verdict(False, value_error=state.value_error)
    centre = history[state.centre]
    step = new.x - centre.x
    blend, weights = lagrangian_weights(at_centre.multipliers, centre), violation_weights(history)

    defect, bend = new.defect(centre, blend)
    first = next(each for each in history if each.finite)
    size = max(abs(centre.values[0]), first.values[0] - centre.values[0])
    slope = blend @ centre.gradients @ step
    error = state.value_error
    if abs(bend) + abs(slope) / 2 < abs(defect) < _LARGEST_VALUE_ERROR * size:
        error = max(abs(defect), error / 2)

    def merit(values: np.ndarray) -> float:
        violation = excess(values[1:], *problem.nonlinear_limits())
        return values[0] + state.penalty * float(np.linalg.norm(weights * violation))

    rise = merit(new.values) - merit(centre.values)
    promised = merit(centre.values) - merit(centre.values + centre.gradients @ step)
    uncertainty = 2 * centre.rounding @ np.r_[1, state.penalty * weights] + 4 * error
    if abs(rise) > uncertainty:
        overshoot = rise / promised if promised > 0 else 0.0
        # A steep rise is still a lesson if it looks like a polynomial of low degree.
        wild = overshoot > 100 and not abs(defect) < abs(bend) / 3
        return Verdict(rise < 0, rise < 0, overshoot, wild, error)

    # The values cannot tell, but the gradients still can.
    linear_slope = at_centre.multipliers[len(weights) :] @ problem.linear_steps(centre.x).rows
    fall = linear_slope @ step[problem.free] - slope - bend / 2
    closer = at_new.residual < at_centre.residual
    improved = closer or (
        fall > 0 and at_new.violation <= max(at_centre.violation, at_new.residual / 2)
    )
    return Verdict(bool(improved), value_error=error)
