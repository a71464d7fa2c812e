"""The errors in the functions' values and gradients, and confirming a failure before it is given.

Values and gradients are two witnesses. A step's change of value can be compared with the integral
of the gradients along it, which shows the error of the values for free. Where that evidence is not
enough to go on, the best point is evaluated again, after a step away from it. A solver that was
warm-started, unconverged or down then gives another answer, and a wrong gradient gives the same.
"""

from dataclasses import replace

import numpy as np

from .problem.arrays import norm
from .problem.problem import Evaluation, Optimality
from .run import Run

# A defect that no slope explains is believed to be an error up to this share of the values' size.
_BELIEVED_AT_ONCE = 1e-6
# It is believed up to this share if a longer step from the same point had much the same. Beyond
# that it may be a cliff, which the run must not climb.
_BELIEVED_IF_REPEATED = 1e-3
_REFUTING_DEFECT = 1e-2  # A defect below this share of the supposed error shows that it has gone.
_AWAY = 0.1  # A step of this share of the problem's extent makes a warm-started solver work again.
_FRESH_RADIUS = 1e-2  # The share of that extent from which a run goes on after a false alarm.
# A gradient that changes by more than this share of the largest is a new function, and no noise.
_LARGEST_GRADIENT_ERROR = 1e-2
_LATEST = 5  # A failure among this many of the latest evaluations may be why the run is stuck.
ERROR_MARGIN = 4  # One sample of an error may be this many times smaller than the next.


def size_of_values(run: Run) -> float:
    return max(abs(run.best.values[0]), run.first.values[0] - run.best.values[0])


def _unexplained_defect(run: Run, new: Evaluation, weights: np.ndarray) -> float:
    """The defect of the step to ``new``, if none of its slopes could make it; else 0."""
    defect = abs(weights @ new.defects(run.best)[0])
    steepest = max(norm(weights @ run.scaled_gradients(end)) for end in (run.best, new))
    return float(defect) if steepest * norm(run.scaled_step(new)) < defect else 0.0


def estimate_value_error(run: Run, new: Evaluation) -> float:
    """Update the error of the Lagrangian's values by the step from the best point to ``new``."""
    centre, last, error = run.best, run.history[-1], run.state.value_error
    weights = run.centre_weights
    defect, share = _unexplained_defect(run, new, weights), _BELIEVED_AT_ONCE
    if defect and last.finite and last.origin == run.centre:
        # The defect of a wrong gradient would have shrunk in proportion to the step.
        shrinkage = norm(run.scaled_step(new)) / norm(run.scaled_step(last))
        if 0 < _unexplained_defect(run, last, weights) * shrinkage**0.5 < defect and shrinkage < 1:
            share = _BELIEVED_IF_REPEATED
    if 0 < defect < share * size_of_values(run):
        return max(defect, error / 2)
    change = abs(weights @ (new.values - centre.values))
    is_refuted = abs(weights @ new.defects(centre)[0]) < _REFUTING_DEFECT * min(error, change)
    return error / 4 if is_refuted else error


def measured_errors(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """By how much the latest repeated evaluation differed from the first at its point.

    That is ``1 + m`` for the values, and ``(1 + m) x d`` for the scaled gradients. They are zeros
    if there was none, or if the function has changed altogether.
    """
    if run.state.recheck is not None:
        for again in reversed(run.history):
            first = None if again.origin is None else run.history[again.origin]
            if first is not None and again.finite and np.array_equal(again.x, first.x):
                if _is_new_function(run, again, first):
                    break
                slopes = run.scaled_gradients(again) - run.scaled_gradients(first)
                return abs(again.values - first.values), abs(slopes)
    return 0 * run.best.values, 0 * run.scaled_gradients(run.best)


def _is_new_function(run: Run, again: Evaluation, first: Evaluation) -> bool:
    largest = np.max([norm(run.scaled_gradients(each)) for each in run.history if each.finite], 0)
    change = norm(run.scaled_gradients(again) - run.scaled_gradients(first))
    return bool((change > _LARGEST_GRADIENT_ERROR * largest).any())


# Confirming a failure


def has_dropped(run: Run) -> bool:
    """Whether the best value is far lower than the slopes on the way to it can explain."""
    if run.best.origin is None:
        return False
    weights = run.centre_weights
    defect = _unexplained_defect(run, run.history[run.best.origin], weights)
    return defect > _BELIEVED_IF_REPEATED * size_of_values(run)


def may_confirm(run: Run) -> bool:
    """Whether a verdict is worth two more evaluations: once, and again only after a real gain."""
    start = run.state.recheck
    if run.settings.noisy or run.state.centre is None or len(run.history) + 2 > run.settings.maxfev:
        return False
    if start is None:
        return True
    then = run.history[min(start + 1, len(run.history) - 1)]
    error = max(run.state.value_error, measured_errors(run)[0][0], run.best.rounding[0])
    return bool(run.best.values[0] < then.values[0] - ERROR_MARGIN * error)


def is_confirming(run: Run) -> bool:
    """Whether one of the two evaluations is still to come. A better point makes them needless."""
    start = run.state.recheck
    return start is not None and len(run.history) < start + 2 and run.centre < start


def confirming_point(run: Run) -> np.ndarray:
    """First a point away from the best, or one that has just failed; then the best itself."""
    if len(run.history) > (run.state.recheck or 0):
        return run.best.x
    failed = [each.x for each in run.history if not each.finite and (each.x != run.best.x).any()]
    if failed and not all(each.finite for each in run.recent(_LATEST)):
        return failed[-1]
    # Halfway to an earlier point, the bounds and the linear constraints hold.
    known = [
        each for each in run.history if each.finite and run.problem.admits(each.x, run.first_scales)
    ]
    away = min(
        known, key=lambda each: abs(np.log(norm(run.scaled_step(each)) / (2 * _AWAY * run.extent)))
    )
    return (run.best.x + away.x) / 2


def is_repeat(run: Run, new: Evaluation) -> bool:
    """Whether ``new`` is a confirming evaluation that worked, at a point that was tried before."""
    points = [run.best, *(each for each in run.history if not each.finite)]
    return is_confirming(run) and new.finite and any(np.array_equal(new.x, e.x) for e in points)


def record_repeat(run: Run, new: Evaluation, optimality: Optimality) -> Run:
    """Let the run go on if ``new`` differs from what its point gave before."""
    old, index, state = run.best, len(run.history), replace(run.state, pending=None)
    new = replace(new, origin=run.centre)
    radius = (run.units.variables * _FRESH_RADIUS * run.extent).tolist()
    fresh = replace(state, restart=index, last_progress=index, radius_vector=radius, probe=None)
    if not np.array_equal(new.x, old.x):
        # A point that failed works now, so its solver was only down.
        return run.record(new, optimality, replace(fresh, recheck=None))
    changes = abs(new.values - old.values)
    if (changes <= old.rounding).all() and np.array_equal(new.gradients, old.gradients):
        return run.record(replace(new, outlier=True), optimality, state)
    is_new = _is_new_function(run, new, old)
    history = tuple(replace(e, outlier=True) if is_new or e is old else e for e in run.history)
    error = float(abs(run.centre_weights) @ changes)
    fresh = replace(
        fresh, centre=index, value_error=0.0 if is_new else max(state.value_error, error)
    )
    return replace(run, history=history).record(new, optimality, fresh)
