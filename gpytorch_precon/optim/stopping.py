"""Why a run ends."""

from enum import Enum

import numpy as np

from .history import EPS, Evaluation


class Reason(Enum):
    """A status code and a message."""

    RUNNING = -1, "The run has not ended."
    CONVERGED = 0, "Converged: the optimality is within the tolerance."
    PRECISION = 0, "Converged as far as the precision of the function allows."
    MAXFEV = 1, "Reached the limit on evaluations. Raise maxfev to go on."
    STALLED = (
        2,
        "Stalled above the tolerance, at the precision of the function or where it is not "
        "smooth. Raise tol, or pass noisy=True if the function is noisy.",
    )
    WRONG_GRADIENT = (
        3,
        "The gradient is inconsistent with the values, so it may be wrong. Check it with "
        "scipy.optimize.check_grad, or pass noisy=True if it is only inexact.",
    )
    UNBOUNDED = 4, "The function seems unbounded below. Add bounds, or check its sign."
    NOT_FINITE = (
        5,
        "The function or its gradient is not finite (NaN or infinity) at the start, or just "
        "beyond the best point. Start elsewhere, or add bounds that keep to where it is defined.",
    )
    INFEASIBLE = (
        6,
        "The constraints remain violated and may be infeasible. Check them, or start elsewhere.",
    )
    CALLBACK = 99, "`callback` raised `StopIteration`."


def gradient_error(history: list[Evaluation]) -> float:
    """The error in the slopes that the values reveal, or zero if they reveal none.

    On a short step, the trapezoid rule misses by the cube of its length if all is well, by a
    constant if the values are noisy, and in proportion to it if the gradient is wrong.
    """
    errors = [0.0]
    for weights in np.eye(len(history[0].values)):
        lengths, misses = [], []
        for each in history[-40:]:
            if each.origin is None or not each.finite:
                continue
            origin = history[each.origin]
            defect, bend = each.defect(origin, weights)
            length = np.linalg.norm(each.x - origin.x)
            if length > 0 and abs(defect) > abs(bend) + 100 * weights @ each.rounding:
                lengths.append(length)
                misses.append(abs(defect))
        if len(lengths) >= 3 and max(lengths) > 30 * min(lengths):
            order = np.polyfit(np.log(lengths), np.log(misses), 1)[0]
            if 0.6 < order < 1.6:
                errors.append(float(np.median(np.divide(misses, lengths))))
    return max(errors)


def has_run_away(first: Evaluation, best: Evaluation, radius: float) -> bool:
    """Whether x or f has grown until the start is lost in its rounding."""
    extent = np.linalg.norm(first.x) + radius
    scale = abs(first.values[0]) + np.linalg.norm(first.gradients[0]) * extent
    fall = first.values[0] - best.values[0]
    return bool(np.linalg.norm(best.x) * EPS > extent or fall * EPS**2 > scale > 0)


def is_still_falling(
    first: Evaluation, previous: Evaluation, best: Evaluation, radius: float
) -> bool:
    """Whether a small gradient is only that of a long slope, such as -log x."""
    step = best.x - previous.x
    far = np.linalg.norm(step) > 1e3 * (np.linalg.norm(first.x) + radius)
    return bool(far and -best.gradients[0] @ step > 1e-3 * (first.values[0] - best.values[0]) > 0)
