"""Judging a new evaluation against the best one, and moving the trust region."""

from dataclasses import dataclass, replace

import numpy as np

from .planning import exact_penalty
from .problem.arrays import EPS, norm
from .problem.evaluation import Evaluation
from .problem.optimality import UNKNOWN, optimality_at
from .problem.units import function_units
from .state import Run
from .step.trust_region import TrustRegion

# Errors in the values are believed up to this share of their size or of the total fall.
_LARGEST_VALUE_ERROR = 1e-6
# A point that meets the user's tolerance is not turned down for a rise below this share.
_NEGLIGIBLE_RISE = 1e-12
# A simulator may round the point that it was asked for, by up to this share of the step.
_ROUNDED_POINT = 1e-2
# An outlier rose by this many times the fall that its slope promised, and faster than a
# polynomial of low degree, whose defect stays below this share of its bend.
_OUTLIER_OVERSHOOT, _POLYNOMIAL_DEFECT = 100, 1 / 3
# The residual must fall below this share of its lowest value to count as progress.
_PROGRESS = 0.9
# A defect below this share of the supposed error shows that the error has gone.
_REFUTING_DEFECT = 1e-2
# A step is nearly straight if it gained what its slope promised, to this share. Until a step fails,
# the region may then grow by up to this factor, which repairs a first step that was too short.
_NEARLY_STRAIGHT, _FASTEST_GROWTH = 0.05, 30
# A second failure in a row is no bad luck, and shrinks the region as this overshoot would.
_REPEATED_FAILURE = 4.0
# In restoration, the violation must fall by this share to count as progress.
_CLEAR_FALL = 1e-4
# A step gained little if it got less than this share of what its slope promised.
_POOR_GAIN = 0.1
# A constraint that moves away by this share of the step's length was not modelled at all.
_LOST_CONSTRAINT = 0.5
# No run needs to pass through this many times its first violation.
_MOST_VIOLATION = 10


@dataclass(frozen=True)
class _Judgement:
    """``overshoot`` is the rise of the merit over the fall that its slope promised.

    An improvement is clear if errors in the values could not have faked it.
    """

    improved: bool
    clear: bool = False
    overshoot: float = 0.0
    outlier: bool = False


def next_radius_vector(
    step: np.ndarray,
    step_fraction: float,
    improved: bool,
    overshoot: float = 0.0,
    may_leap: bool = False,
) -> list[float]:
    """The trust region's rule, in units of a step that took ``step_fraction`` of the radius."""
    factor = TrustRegion(1 / max(step_fraction, EPS**2)).updated(1.0, improved, overshoot).radius
    # After a step along a nearly straight line, the region reaches halfway to where it turns.
    if may_leap and improved and abs(1 + overshoot) < _NEARLY_STRAIGHT:
        factor = max(factor, 1 / max(4 * abs(1 + overshoot), 1 / _FASTEST_GROWTH))
    return (step * factor).tolist()


def judged(run: Run) -> Run:
    """The run with its latest evaluation in the history, and the state that follows from it."""
    problem, old, index, new = run.problem, run.state, len(run.history), run.latest
    assert new is not None
    state = replace(old, pending=None)
    scales = run.first_scales
    if new.finite and not any(e.finite for e in run.history):
        scales = run.scales_from(new)
    at_new = optimality_at(problem, new, scales)
    admitted = new.finite and problem.admits(new.x, scales)

    def recorded(evaluation: Evaluation, **changes: object) -> Run:
        history, optimality = (*run.history, evaluation), (*run.optimality, at_new)
        return Run(problem, run.settings, history, optimality, replace(state, **changes))  # type: ignore[arg-type]

    if old.centre is None:
        return recorded(new, centre=index if admitted else None, last_progress=index)

    step = (new.x - run.best.x)[problem.free]
    asked = old.pending is not None and bool(
        norm((new.x - old.pending)[problem.free] / scales) <= _ROUNDED_POINT * norm(step / scales)
    )
    judgement = _Judgement(False, overshoot=0.0 if run.history[-1].finite else _REPEATED_FAILURE)
    if new.finite and old.restoration is not None:
        judgement = _judge_violation(run, new)
    elif new.finite:
        state = replace(state, value_error=_value_error(run, new))
        penalty = old.penalty if asked else max(old.penalty, exact_penalty(run, at_new.multipliers))
        meets_tol = at_new.residual <= (run.settings.tol or 0)
        error = max(state.value_error, _NEGLIGIBLE_RISE * _size_of_values(run) * meets_tol)
        judgement = _judge_merit(run, new, penalty, error)
    improved, noisy = judgement.improved and admitted, run.settings.noisy
    new = replace(new, origin=old.centre, outlier=judgement.outlier and not noisy)
    if noisy and asked and admitted and old.restoration is None:
        return recorded(new, awaits_estimate=True)

    if step.any():
        fraction = old.step_fraction if asked else 1.0
        # Restoration has no GP to bend its steps, so one that gained little was too long.
        may_leap = all(each.origin == i for i, each in enumerate(run.history[1:]))
        too_long = old.restoration is not None and judgement.overshoot > -_POOR_GAIN
        radius = next_radius_vector(
            step, fraction, improved and not too_long, judgement.overshoot, may_leap
        )
        state = replace(state, radius_vector=radius)
    since = [each.scaled_residual for each in run.optimality[old.last_progress :]]
    nearer = old.restoration is None and at_new.scaled_residual < _PROGRESS * np.nanmin(
        [*since, np.inf]
    )
    if not asked or (improved and judgement.clear) or nearer:
        state = replace(state, last_progress=index)
    return recorded(new, centre=index, estimated_optimality=None) if improved else recorded(new)


def set_aside(run: Run) -> Run:
    """The run with its latest evaluation kept as an outlier, since it could not be judged."""
    assert run.latest is not None
    history = (*run.history, replace(run.latest, origin=run.state.centre, outlier=True))
    return Run(
        run.problem,
        run.settings,
        history,
        (*run.optimality, UNKNOWN),
        replace(run.state, pending=None),
    )


def _size_of_values(run: Run) -> float:
    return max(abs(run.best.values[0]), run.first.values[0] - run.best.values[0])


def _value_error(run: Run, new: Evaluation) -> float:
    """The error of the values, as steps too short for any other explanation have shown it."""
    centre, error = run.best, run.state.value_error
    weights = run.lagrangian_weights(run.at_centre.multipliers)
    defect = abs(weights @ new.defects(centre)[0])
    steepest = max(norm(weights @ run.scaled_gradients(each)) for each in (centre, new))
    if steepest * norm(run.scaled_step(new)) < defect < _LARGEST_VALUE_ERROR * _size_of_values(run):
        return float(max(defect, error / 2))
    change = abs(weights @ (new.values - centre.values))
    return error / 4 if defect < _REFUTING_DEFECT * min(error, change) else error


def _by_values(run: Run, new: Evaluation, merits: np.ndarray, weights: np.ndarray) -> _Judgement:
    """From the merit before the step, after it, and as its slope promised."""
    before, after, expected = merits
    rise, promised = after - before, before - expected
    if not promised > 0:
        promised = abs(weights) @ abs(run.best.gradients @ (new.x - run.best.x))
    overshoot = float(np.nan_to_num(rise / promised, nan=np.inf)) if promised > 0 else 0.0
    defects, bends = new.defects(run.best)
    is_polynomial = abs(weights) @ abs(defects) < _POLYNOMIAL_DEFECT * abs(weights) @ abs(bends)
    outlier = overshoot > _OUTLIER_OVERSHOOT and not is_polynomial
    return _Judgement(bool(rise < 0), bool(rise < 0), overshoot, bool(outlier))


def _outcomes(run: Run, new: Evaluation) -> np.ndarray:
    centre = run.best
    first_order = centre.values + centre.gradients @ (new.x - centre.x)
    return np.array([centre.values, new.values, first_order])


def _judge_violation(run: Run, new: Evaluation) -> _Judgement:
    violations = run.violation(_outcomes(run, new))
    weights = np.r_[0, (run.problem.violations(new.values) > 0) / run.units.functions[1:]]
    if not abs(violations[1] - violations[0]) > 2 * weights @ run.best.rounding:
        return _Judgement(False)
    judgement = _by_values(run, new, violations, weights)
    return replace(judgement, clear=bool(violations[1] < (1 - _CLEAR_FALL) * violations[0]))


def _strays(run: Run, new: Evaluation) -> bool:
    """Whether the violation grew too far, which a penalty that is too low would reward."""
    before, m = run.violation(run.best.values), len(new.values) - 1
    limit = before + _LOST_CONSTRAINT * norm(run.scaled_step(new)) * m**0.5
    if run.state.funnel is not None:
        limit = min(limit, max(before, run.violation(run.history[run.state.funnel].values) / 2))
    # The present units grow with a constraint's slope, and so would hide a steep one's rise.
    units = function_units(run.problem, [run.first], run.first_scales)[1:]
    first, last, now = (
        norm(run.problem.violations(e.values) / units) for e in (run.first, run.best, new)
    )
    has_run_off = now > max(last, _MOST_VIOLATION * max(first, 1) + run.extent)
    return bool(run.violation(new.values) > limit or has_run_off)


def _judge_merit(run: Run, new: Evaluation, penalty: float, error: float) -> _Judgement:
    centre, at_centre, prices = run.best, run.at_centre, penalty / run.units.functions[1:]
    merits = run.merit(_outcomes(run, new), penalty)
    # A constraint that holds with room to spare adds no rounding to the merit.
    lower, upper = run.problem.nonlinear_limits
    room = np.minimum(centre.values[1:] - lower, upper - centre.values[1:])
    uncertainty = 2 * centre.rounding @ np.r_[1, prices * (room <= centre.rounding[1:])] + 4 * error
    if not abs(merits[1] - merits[0]) <= uncertainty:
        weights = np.r_[1, prices * (run.problem.violations(new.values) > 0)]
        judgement = _by_values(run, new, merits, weights)
        return _Judgement(False) if judgement.improved and _strays(run, new) else judgement

    # The values cannot tell, but the gradients still can.
    at_new = optimality_at(run.problem, new, run.units.variables)
    bend = run.lagrangian_weights(at_centre.multipliers) @ new.defects(centre)[1]
    falls = at_centre.gradient @ run.scaled_step(new) + bend / 2 < 0
    before, after = run.violation(centre.values), run.violation(new.values)
    slope = norm(run.scaled_gradients(new)[0])
    as_feasible = after <= before or after * slope <= at_new.scaled_residual / 2
    nearer = at_new.scaled_residual < at_centre.scaled_residual
    return _Judgement(bool(nearer or (falls and as_feasible)))
