"""Why a run ends."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from . import convergence, noise_floor, restoration
from .gradient_check import probed_error, tolerated_error, worst_error
from .problem.arrays import EPS, norm
from .state import Run

# As a share of the first gradient: so little that going on would only lead towards underflow.
_NEGLIGIBLE = 1e-40
# A run is stuck after this many evaluations without progress, and half a one more for each input.
_PATIENCE = 20
# With this many steps as evidence, an error in a gradient ends a run after this many idle ones.
_STRONG_EVIDENCE, _SHORT_PATIENCE = 8, 3
# An error in a gradient is blamed for a stall if it is this share of what is left of it.
_BLAMED_SHARE = 0.1
# A stuck run is at the edge of the domain if this many of the latest evaluations failed.
_FAILURES, _AMONG_LATEST = 3, 10
# A step this many extents long that still gained this share of the fall is down an endless slope.
_ENDLESS_STEP, _ENDLESS_GAIN = 1e3, 1e-3
# Restoration that can go no further is at a minimum if the violation's relative slope is this low.
_NEARLY_STATIONARY = 1e-3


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
        "The gradient of {function} is inconsistent with its values, so it may be wrong. Check it "
        "with scipy.optimize.check_grad, or pass noisy=True if it is only inexact.",
    )
    UNBOUNDED = 4, "The function seems unbounded below. Add bounds, or check its sign."
    NOT_FINITE = (
        5,
        "The function or its gradient is not finite (NaN or infinity) at the start, or just "
        "beyond the best point. Start elsewhere, or add bounds that keep to where it is defined.",
    )
    INFEASIBLE = (
        6,
        "The constraints are violated at a local minimum of the violation, so they may be "
        "infeasible. Check them, or start elsewhere.",
    )
    CALLBACK = 99, "`callback` raised `StopIteration`."


@dataclass(frozen=True)
class Verdict:
    """``function`` names the one at fault, if any is, and ``detail`` is added to the message."""

    reason: Reason
    function: str = ""
    detail: str = ""

    @property
    def message(self) -> str:
        return self.reason.value[1].replace("{function}", self.function) + self.detail


def has_arrived(run: Run) -> bool:
    """Whether the best point meets the user's tolerance, or else the default test."""
    tol, state = run.settings.tol, run.state
    if run.settings.noisy:
        # The estimate counts its own uncertainty, which no other evidence can stand in for.
        limit = convergence.default_tolerance_under_noise(run) if tol is None else tol
        return state.estimated_optimality is not None and run.residual <= limit
    if tol is None:
        return convergence.has_converged(run)
    return run.residual <= tol and not _is_still_falling(run)


def on_arrival(run: Run) -> Verdict:
    """Success, unless the gradients that show it are wrong."""
    error, probed = worst_error(run, but_factors=True), probed_error(run)
    if max(error.size, probed) > 0 and max(error.size, probed) > tolerated_error(run):
        return _wrong_gradient(run, error.row if error.size > probed else 0)
    return Verdict(Reason.CONVERGED)


def before_arrival(run: Run) -> Verdict | None:
    """The verdict on a run that need not go on, though it has not converged."""
    if _has_run_away(run):
        return Verdict(Reason.UNBOUNDED)
    if run.settings.tol or run.settings.noisy or run.state.restoration is not None:
        return None
    slopes = [at.scaled_residual for at in run.optimality if np.isfinite(at.scaled_residual)]
    if (
        run.settings.tol == 0
        and run.optimality[run.centre].scaled_residual < _NEGLIGIBLE * slopes[0]
    ):
        return Verdict(Reason.PRECISION)
    return Verdict(Reason.PRECISION) if noise_floor.is_reached(run) else None


def is_stuck(run: Run) -> bool:
    idle = len(run.history) - run.state.last_progress
    if idle > _PATIENCE + run.problem.free.sum() // 2:
        return True
    if idle <= _SHORT_PATIENCE or not worst_error(run, _STRONG_EVIDENCE, but_factors=True).size:
        return False
    return when_stuck(run).reason in (Reason.WRONG_GRADIENT, Reason.PRECISION)


def when_stuck(run: Run) -> Verdict:
    latest, tol = run.history[-_AMONG_LATEST:], run.settings.tol
    if any(each.values[0] == -np.inf for each in latest):
        return Verdict(Reason.UNBOUNDED)
    restoring = run.state.restoration is not None
    error = worst_error(run)
    if error.size > 0 and error.size > _excusable_error(run):
        return _wrong_gradient(run, error.row)
    if sum(not each.finite for each in latest) >= _FAILURES:
        return Verdict(Reason.NOT_FINITE)
    if restoring and _is_nearly_stationary(run):
        return Verdict(Reason.INFEASIBLE)
    if not tol and convergence.is_as_precise_as_possible(run):
        return Verdict(Reason.PRECISION)
    return Verdict(Reason.STALLED)


def _excusable_error(run: Run) -> float:
    """The error in a gradient that is too small to have stalled the run, or that is its noise."""
    noise = norm(convergence.Slopes.of(run, convergence.TOLERATED_ERROR).noise())
    return max(run.at_centre.scaled_residual * _BLAMED_SHARE, tolerated_error(run), noise)


def _is_nearly_stationary(run: Run) -> bool:
    """Whether restoration has come to rest well short of the constraints."""
    is_short = not convergence.is_feasible(run, convergence.TOLERATED_ERROR)
    return is_short and restoration.relative_slope(run) <= _NEARLY_STATIONARY


def _wrong_gradient(run: Run, row: int) -> Verdict:
    if row == 0:
        return Verdict(Reason.WRONG_GRADIENT, "the objective")
    positions = run.problem.row_positions()
    siblings = np.flatnonzero(positions == positions[row - 1])
    which = f"row {row - 1 - siblings[0]} of " if len(siblings) > 1 else ""
    return Verdict(Reason.WRONG_GRADIENT, f"{which}constraint {positions[row - 1]}")


def _has_run_away(run: Run) -> bool:
    """Whether x or f has grown until the start is lost in its rounding."""
    first, scales, free = run.first, run.first_scales, run.problem.free
    extent = norm(first.x[free] / scales) + 1
    size = abs(first.values[0]) + norm(first.gradients[0, free] * scales) * extent
    fall = first.values[0] - run.best.values[0]
    is_far = norm(run.best.x[free] / scales) * EPS > extent or fall * EPS**2 > size > 0
    return bool(
        is_far
        and fall > 0
        and convergence.is_feasible(run, convergence.TOLERATED_ERROR * run.extent)
    )


def _is_still_falling(run: Run) -> bool:
    """Whether a small gradient is only that of a long slope, such as -log x."""
    best, free = run.best, run.problem.free
    if best.origin is None or run.optimality[run.centre].multipliers.any():
        return False
    step, fall = best.x - run.history[best.origin].x, run.first.values[0] - best.values[0]
    extent = norm(run.first.x[free] / run.first_scales) + 1
    is_long = norm(step[free] / run.first_scales) > _ENDLESS_STEP * extent
    return bool(is_long and -best.gradients[0] @ step > _ENDLESS_GAIN * fall > 0)
