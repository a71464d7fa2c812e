"""Why a run ends."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from .history import EPS, Evaluation
from .run import Run

# As a share of a typical slope: the usual price of a solver's tolerance or of finite differences.
_TOLERATED_ERROR = 1e-6
# As a share of the first gradient: so little that going on would only lead towards underflow.
_NEGLIGIBLE = 1e-40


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


def gradient_error(history: list[Evaluation], evidence: int = 3) -> float:
    """The error in the slopes that values reveal, or zero if fewer than ``evidence`` steps do.

    On a short step, the trapezoid rule misses by the cube of its length if all is well, by a
    constant if the values are noisy, and in proportion to it if the gradient is wrong.
    """
    errors = [0.0]
    for weights in np.eye(len(history[0].values)):
        lengths, misses, agreements = [], [], 0
        for each in reversed(history):
            if each.origin is None or not each.finite:
                continue
            origin = history[each.origin]
            defect, bend = each.defect(origin, weights)
            length, rounding = np.linalg.norm(each.x - origin.x), 100 * weights @ each.rounding
            if length > 0 and abs(defect) > abs(bend) + rounding:
                lengths.append(length)
                misses.append(abs(defect))
            # Long steps early in a run can miss too, so only the last stretch is evidence.
            agreements += abs(bend) > max(abs(defect), rounding)
            if agreements > 3:
                break
        if len(lengths) >= evidence and max(lengths) > 30 * min(lengths):
            order = np.polyfit(np.log(lengths), np.log(misses), 1)[0]
            if 0.6 < order < 1.6:
                errors.append(float(np.median(np.divide(misses, lengths))))
    return max(errors)


def _tolerated_error(run: Run) -> float:
    """The error in a gradient that is too small to call it wrong.

    From a distant start, the first gradient overstates the slopes that matter near the end.
    """
    best, first = run.best, run.history[run.first]
    curvatures = [
        np.linalg.norm(each.gradients - best.gradients) / np.linalg.norm(each.x - best.x)
        for each in (run.history[i] for i in run.usable()[-6:])
        if (each.x != best.x).any()
    ]
    extent = max(np.linalg.norm(best.x), np.linalg.norm(best.x - first.x))
    local = float(np.median(curvatures) * extent) if curvatures else np.inf
    return _TOLERATED_ERROR * min(run.optimality[run.first].residual, local)


def _probed_slope(run: Run) -> float:
    """The slope that the probe met along variables whose derivative is still zero."""
    if run.state.probe is None or run.state.probe >= len(run.history):
        return 0.0
    probe = run.history[run.state.probe]
    origin = run.history[probe.origin or 0]
    moved = probe.x != origin.x
    if not probe.finite or not moved.any() or probe.gradients[0, moved].any():
        return 0.0
    change = (
        abs(probe.values[0] - origin.values[0])
        - 100 * probe.rounding[0]
        - 4 * run.state.value_error
    )
    return float(change / np.linalg.norm(probe.x - origin.x))


@dataclass(frozen=True)
class StoppingRule:
    tol: float | None
    maxfev: int
    initial_radius: float

    def tolerance(self, run: Run) -> float:
        if self.tol is not None:
            return self.tol
        if run.state.centre is None:
            return 0.0
        # Relative, but never looser than SciPy's default.
        return min(1e-8 * run.optimality[run.first].residual, 1e-5)

    def after_evaluation(self, run: Run, noisy: bool) -> Reason:
        history = run.history
        if run.state.centre is None:
            tried = any(np.array_equal(each.x, run.problem.start) for each in history)
            return Reason.NOT_FINITE if tried else Reason.RUNNING
        if self._has_run_away(run):
            return Reason.UNBOUNDED
        initial = run.optimality[run.first].residual
        trusted = not noisy or run.state.estimated_optimality is not None
        if trusted and run.residual <= self.tolerance(run) and not self._is_still_falling(run):
            if self.probe(run) is not None:
                return Reason.RUNNING
            allowed = max(self.tolerance(run), _tolerated_error(run))
            wrong = not noisy and max(gradient_error(history), _probed_slope(run)) > allowed
            return Reason.WRONG_GRADIENT if wrong else Reason.CONVERGED
        if run.residual < _NEGLIGIBLE * initial and self.tolerance(run) < _NEGLIGIBLE**2 * initial:
            return Reason.PRECISION
        idle = len(history) - run.state.last_progress
        misled = not noisy and gradient_error(history, evidence=8) > run.residual / 2
        if misled or idle > 20 + run.problem.free.sum() // 2:
            return self.when_stuck(run, noisy)
        return Reason.MAXFEV if len(history) >= self.maxfev else Reason.RUNNING

    def probe(self, run: Run) -> np.ndarray | None:
        """At convergence, a step that moves only the variables whose derivative was always zero.

        No ordinary step moves them, so nothing else would reveal a derivative that is missing.
        """
        problem, x = run.problem, run.best.x
        if (
            run.residual > self.tolerance(run)
            or run.state.probe is not None
            or not 1 < len(run.history) < self.maxfev
            or problem.nonlinear
            or len(problem.linear.rows)
            or not (silent := run.silent_variables()).any()
        ):
            return None
        inwards = np.where(problem.upper - x >= x - problem.lower, 1, -1)
        uneven = np.sqrt(np.arange(1, len(x) + 1)) / len(x)
        return (1e-2 * self.initial_radius * silent * inwards * uneven)[problem.free]

    def when_stuck(self, run: Run, noisy: bool) -> Reason:
        latest = run.history[-10:]
        if any(each.values[0] == -np.inf for each in latest):
            return Reason.UNBOUNDED
        error = 0.0 if noisy else gradient_error(run.history)
        if error > max(run.residual / 10, _tolerated_error(run)):
            return Reason.WRONG_GRADIENT
        resolved = run.best.rounding[1:].max(initial=0) / EPS**0.5
        if run.optimality[run.centre].violation > max(self.tolerance(run), resolved):
            return Reason.INFEASIBLE
        if sum(not each.finite for each in latest) >= 3:
            return Reason.NOT_FINITE
        largest = max(run.optimality[i].residual for i in run.usable())
        if self.tol is None and run.residual <= max(_tolerated_error(run), 1e-8 * largest):
            return Reason.PRECISION
        return Reason.STALLED

    def _extent(self, run: Run) -> float:
        return float(np.linalg.norm(run.history[run.first].x)) + self.initial_radius

    def _has_run_away(self, run: Run) -> bool:
        """Whether x or f has grown until the start is lost in its rounding."""
        first, extent = run.history[run.first], self._extent(run)
        scale = abs(first.values[0]) + np.linalg.norm(first.gradients[0]) * extent
        fall = first.values[0] - run.best.values[0]
        return bool(np.linalg.norm(run.best.x) * EPS > extent or fall * EPS**2 > scale > 0)

    def _is_still_falling(self, run: Run) -> bool:
        """Whether a small gradient is only that of a long slope, such as -log x."""
        best = run.best
        if best.origin is None or run.optimality[run.centre].multipliers.any():
            return False
        step = best.x - run.history[best.origin].x
        fall = run.history[run.first].values[0] - best.values[0]
        far = np.linalg.norm(step) > 1e3 * self._extent(run)
        return bool(far and -best.gradients[0] @ step > 1e-3 * fall > 0)
