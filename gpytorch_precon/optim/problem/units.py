"""Finding the typical size of each variable and function, so that the user's units do not matter.

The deviations here, in decades, measured best on the CUTEst problems of the benchmark.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import nonzero, norm
from .evaluation import Evaluation
from .hints import Hints, combined
from .problem import Problem

# How far each kind of hint is off: bounds or a start; how far it has moved; one slope; all
# of a variable's slopes together; and a value over its slope, as a hint at the overall size.
_SIZE, _REACHED, _SLOPE, _ALL_SLOPES, _VALUE = 0.3, 0.7, 1.0, 0.6, 1.5
# The same for the curvature: if the variable is independent of the others, and what full coupling
# adds. Few steps can look independent by chance, so their number is set against this one.
_CURVATURE, _COUPLING, _FEW_STEPS = 0.1, 0.4, 4.0
# A variable's size is this share of its bounds' width, and a first step this share of its size.
_OF_WIDTH, _OF_SIZE = 0.25, 0.5
# Bounds this many times wider than the start's room or size are only there to be safe. The size is
# then this many times the start's.
_LOOSE, _OF_START = 30, 3
# Sizes with less than this deviation and range are taken as the user's own, even scaling.
_EVEN_DEVIATION, _EVEN_RANGE = 0.6, 2.5
# Of unevenness that only one kind of hint shows, this share is put down to chance, up to a limit.
_CHANCE_SHARE, _CHANCE_DECADES = 0.5, 0.8
# A unit step is absurd if the whole problem is smaller than the first of these, and would be lost
# in rounding beside a start larger than the second.
_TINY, _HUGE = 1e-2, 1e8
# The curvature is read from this many of the latest steps.
_STEPS = 12
# Under constraints a variable can lack curvature and still be held. Its scale grows by at most this
# factor, unless it has really moved further.
_MOST_GROWTH = 5
# A variable whose share of the steps is below this has moved by rounding alone.
_UNMOVED = 1e-9
# Slopes alone make a size at most this many decades larger than the median one.
_MOST_DECADES = 4
# Two hints at one variable that are this many decades apart cannot both be right.
_CONFLICT = 3
# A variable's slope times its value is negligible at this share of the largest such product.
_NEGLIGIBLE_TERM = 1e-6


@dataclass(frozen=True, eq=False)
class Units:
    """A typical step along each free variable, and each function's change over such a step."""

    variables: np.ndarray
    functions: np.ndarray


@np.errstate(all="ignore")
def first_scales(problem: Problem, first: Evaluation | None = None) -> np.ndarray:
    """The length of a first step along each free variable."""
    if not problem.free.any():
        return np.empty(0)
    slopes = _slope_hints(problem, [] if first is None else [first])
    # Where the other hints agree with the user's scaling, the origin has no say.
    estimate, hinted = combined(_size_hints(problem, use_origin=False), slopes)
    if hinted.all() and _is_even(estimate):
        return np.full(len(estimate), _even_length(problem, first))
    sizes, slopes = _reconciled(_size_hints(problem), slopes)
    estimate, hinted = combined(sizes, slopes)
    spread, by_slopes = (each - np.median(each) for each in (estimate, combined(slopes)[0]))
    # Good scaling also has starts and slopes that are small by chance, but seldom both at once.
    # Beside several known sizes, a small slope alone is no evidence at all.
    by_chance = (spread * _CHANCE_SHARE).clip(-_CHANCE_DECADES, _CHANCE_DECADES)
    spread = spread - by_chance * ~(sizes.known & (spread * by_slopes >= 0))
    if sizes.known.sum() > 1:
        hinted &= sizes.known | (estimate < np.median(estimate[sizes.known]))
    if _is_even(spread[hinted]):
        return np.full(len(estimate), _even_length(problem, first))
    return _OF_SIZE * 10 ** _without_rounding(estimate, sizes)


@np.errstate(all="ignore")
def adapted_scales(
    problem: Problem,
    first: np.ndarray,
    visited: list[Evaluation],
    steps: np.ndarray,
    changes: np.ndarray,
) -> np.ndarray:
    """The ``first`` scales, corrected by the points visited and the curvature seen.

    ``steps`` and ``changes`` (of the Lagrangian's gradient) are ``k x d``. The median scale stays.
    """
    points = np.array([each.x[problem.free] for each in visited])
    sizes = Hints(first, _SIZE, doubt=2)
    hints = [sizes]
    if np.ptp(first) > 0:
        sizes, slopes = _reconciled(_size_hints(problem), _slope_hints(problem, visited))
        moved = ~sizes.known * np.ptp([problem.x0[problem.free], *points], axis=0)
        hints = [sizes, slopes, Hints(moved, _REACHED, doubt=1, level_weights=0.0)]
    estimate = combined(*hints, *_curvature_hints(problem, first, steps, changes))[0]
    change = _without_rounding(estimate, _size_hints(problem)) - np.log10(first)
    change -= np.median(change)
    if problem.has_constraints:
        travel = np.ptp(points, axis=0) / first
        relative = travel * len(travel) ** 0.5 / norm(travel)
        change = np.minimum(change, np.log10(np.fmax(relative, _MOST_GROWTH)))
    return first * 10**change


def function_units(problem: Problem, recent: list[Evaluation], scales: np.ndarray) -> np.ndarray:
    """Each function's typical change over a scaled step of unit length."""
    slopes = norm(np.array([each.gradients[:, problem.free] for each in recent]) * scales)
    typical = np.median(slopes, 0)
    return nonzero(np.nan_to_num(np.where(typical > 0, typical, slopes.max(0))))


def _size_hints(problem: Problem, use_origin: bool = True) -> Hints:
    lower, upper, x0 = (a[problem.free] for a in (problem.lower, problem.upper, problem.x0))
    x = x0.clip(lower, upper)
    sizes, room = _OF_WIDTH * (upper - lower), np.minimum(x - lower, upper - x)
    is_boxed = np.isfinite(sizes)
    sizes = np.where(is_boxed & (room > 0), np.minimum(sizes, _LOOSE * room), sizes)
    if use_origin:
        own = np.where(x0 != 0, abs(x0), np.where(x != 0, abs(x), room))
        sizes = np.where((own > 0) & (sizes > _LOOSE * own), _OF_START * own, sizes)
        sizes = np.where(is_boxed, sizes, own)
    return Hints(sizes, _SIZE, doubt=2)


def _slope_hints(problem: Problem, evaluations: list[Evaluation]) -> Hints:
    """For each function, the step along each variable that would change it by its own size."""
    slopes = abs(problem.linear.rows)
    values = problem.linear.violation(problem.x0.clip(problem.lower, problem.upper))
    if evaluations:
        first = evaluations[0].values
        seen = [_telling_slopes(problem, each) for each in evaluations]
        slopes = np.vstack([np.max(seen, 0), slopes])
        values = np.r_[abs(first[0]), problem.violations(first), values]
    lengths = nonzero(values)[:, None] / slopes[:, problem.free]
    deviations = np.maximum(_SLOPE, _ALL_SLOPES * np.sqrt(np.isfinite(lengths).sum(0)))
    return Hints(lengths, deviations, doubt=1, level_weights=(values[:, None] > 0) / _VALUE**2)


def _telling_slopes(problem: Problem, at: Evaluation) -> np.ndarray:
    """The slopes' sizes, less any that is tiny because the projected start is barely off zero."""
    slopes = abs(at.gradients)
    terms, is_projected = slopes * abs(at.x), (problem.x0 == 0) & (problem.start != 0)
    return slopes * ~(is_projected & (terms < _NEGLIGIBLE_TERM * terms.max(1, keepdims=True)))


def _curvature_hints(
    problem: Problem, first: np.ndarray, steps: np.ndarray, changes: np.ndarray
) -> list[Hints]:
    """One over the root of each variable's curvature, trusted as far as the steps agree on it."""
    bends = np.einsum("kd,kd->k", steps, changes)
    convex = np.flatnonzero(bends > 0)[-_STEPS:]
    if len(convex) < 2:
        return []
    steps, changes = (each[convex] / np.sqrt(bends[convex, None]) for each in (steps, changes))
    moved, bent = norm(steps, 0), norm(changes, 0)
    if problem.has_constraints:
        moved[moved / first < _UNMOVED * norm(moved / first)] = 0
    agreement = (steps / moved * changes / bent).sum(0).clip(0, 1)
    coupling = np.sqrt((1 - agreement**2) * (1 + _FEW_STEPS / (len(convex) - 1)))
    sizes = np.sqrt(moved / bent)
    return [Hints(sizes, _CURVATURE + _COUPLING * coupling, doubt=10, level_weights=0.0)]


def _reconciled(sizes: Hints, slopes: Hints) -> tuple[Hints, Hints]:
    """Where a variable's size is far below what its slopes suggest, one of them is zero by chance.

    The one that makes the variable unlike the others is dropped.
    """
    by_slopes, has_slope = combined(slopes)
    by_size, both = np.log10(sizes.sizes), sizes.known & has_slope
    if not sizes.known.any():
        return sizes, slopes
    typical = np.quantile(by_size[sizes.known], 0.5, method="higher")
    shift = (
        np.median((by_size - by_slopes)[both]) if both.sum() > 2 else typical - np.median(by_slopes)
    )
    by_slopes = by_slopes + shift
    conflict = both & (by_slopes - by_size > _CONFLICT)
    is_odd = abs(by_size - typical) > abs(by_slopes - typical)
    # Without a slope to confirm it, a size that is far below any choice of units is chance too.
    chance = (conflict & is_odd) | (~has_slope & (typical - by_size > 2 * _CONFLICT))
    return (
        replace(sizes, sizes=np.where(chance, 0, sizes.sizes)),
        replace(slopes, sizes=np.where(conflict & ~is_odd, 0, slopes.sizes)),
    )


def _without_rounding(logarithms: np.ndarray, sizes: Hints) -> np.ndarray:
    """A slope that is zero but for rounding would make its variable's size absurdly large."""
    limit = np.quantile(logarithms, 0.5, method="higher") + _MOST_DECADES
    return np.where(sizes.known, logarithms, np.minimum(logarithms, limit))


def _is_even(logarithms: np.ndarray) -> bool:
    if not len(logarithms):
        return True
    return bool(logarithms.std() < _EVEN_DEVIATION and np.ptp(logarithms) < _EVEN_RANGE)


def _even_length(problem: Problem, first: Evaluation | None) -> float:
    """A unit step, as in L-BFGS-B, unless the problem shows that to be absurd."""
    size = float(norm(problem.start[problem.free]))
    diagonal = float(norm((problem.upper - problem.lower)[problem.free]))
    slope = 0.0 if first is None else float(norm(first.gradients[0, problem.free]))
    whole = max(size, abs(first.values[0]) / slope if first and slope else 0)
    if diagonal == np.inf and 0 < whole < _TINY:
        return whole
    return min(diagonal / 2, max(1.0, size / _HUGE))
