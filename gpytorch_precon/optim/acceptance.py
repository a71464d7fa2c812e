"""Judging a new evaluation against the best one, and moving the trust region."""

from dataclasses import dataclass, replace

import numpy as np

from .history import Evaluation, State
from .optimality import Optimality
from .polyhedron import excess
from .run import Run
from .trust_region import TrustRegion

# Errors in the values are believed up to this share of their size or of the total fall.
_LARGEST_VALUE_ERROR = 1e-6
_TRIFLE = 1e-12


@dataclass(frozen=True)
class _Verdict:
    improved: bool
    # Whether the improvement is beyond what errors in the values could fake.
    clear: bool = False
    overshoot: float = 0.0
    wild: bool = False


def merit(run: Run, values: np.ndarray, penalty: float) -> np.ndarray:
    """The objective plus a penalty on violated nonlinear constraints, for ``... x (1 + m)``."""
    violation = excess(values[..., 1:], *run.problem.nonlinear_limits())
    return values[..., 0] + penalty * np.linalg.norm(run.violation_weights() * violation, axis=-1)


def next_reach(
    step: np.ndarray, used: float, improved: bool, overshoot: float = 0.0
) -> list[float]:
    """The trust region's rule, in units of a step that took the share ``used`` of the radius."""
    return (step * TrustRegion(1 / used).updated(1.0, improved, overshoot).radius).tolist()


def absorb(
    run: Run, new: Evaluation, at_new: Optimality, noisy: bool, tolerance: float
) -> tuple[Evaluation, State]:
    """The evaluation as it is stored, and the state after it."""
    problem, old, index = run.problem, run.state, len(run.history)
    state = replace(old, pending=None)
    admitted = new.finite and problem.admits(new.x)
    if old.centre is None:
        return new, replace(state, centre=index if admitted else None, last_progress=index)

    step = (new.x - run.best.x)[problem.free]
    # A simulator may round the point that it was asked for.
    asked = old.pending is not None and bool(
        np.linalg.norm(new.x - old.pending) <= 1e-2 * np.linalg.norm(step)
    )
    verdict = _Verdict(False)
    if new.finite:
        state.value_error = _value_error(run, new)
        penalty = old.penalty if asked else max(old.penalty, run.exact_penalty(at_new.multipliers))
        # A point that meets the tolerance is not turned down for a trifling rise.
        trifle = _TRIFLE * _size_of_values(run) * (at_new.residual <= tolerance)
        verdict = _judge(run, new, at_new, penalty, max(state.value_error, trifle))
    improved = verdict.improved and admitted
    new = replace(new, origin=old.centre, wild=verdict.wild and not noisy)
    if noisy and asked and admitted:
        return new, replace(state, unsettled=True)

    if step.any():
        state.reach = next_reach(step, old.used if asked else 1.0, improved, verdict.overshoot)
    lowest = np.nanmin([each.residual for each in run.optimality[old.last_progress :]] + [np.inf])
    if not asked or (improved and verdict.clear) or at_new.residual < 0.9 * lowest:
        state.last_progress = index
    if improved:
        state.centre, state.estimated_optimality = index, None
    return new, state


def _size_of_values(run: Run) -> float:
    return max(abs(run.best.values[0]), run.history[run.first].values[0] - run.best.values[0])


def _value_error(run: Run, new: Evaluation) -> float:
    """The error of the values, as steps too short for any other explanation have shown it."""
    centre = run.best
    blend, _ = run.lagrangian(run.optimality[run.centre].multipliers)
    defect, error = abs(new.defect(centre, blend)[0]), run.state.value_error
    steepest = max(np.linalg.norm(blend @ each.gradients) for each in (centre, new))
    if (
        steepest * np.linalg.norm(new.x - centre.x)
        < defect
        < _LARGEST_VALUE_ERROR * _size_of_values(run)
    ):
        return float(max(defect, error / 2))
    # A change of value that the gradients predict far better than that speaks against it.
    change = abs(blend @ (new.values - centre.values))
    return error / 4 if defect < 1e-2 * min(error, change) else error


def _judge(run: Run, new: Evaluation, at_new: Optimality, penalty: float, error: float) -> _Verdict:
    centre, at_centre = run.best, run.optimality[run.centre]
    step = new.x - centre.x
    blend, linear_slope = run.lagrangian(at_centre.multipliers)
    defect, bend = new.defect(centre, blend)
    first_order = centre.values + centre.gradients @ step
    before, after, expected = merit(
        run, np.array([centre.values, new.values, first_order]), penalty
    )
    rise, promised = after - before, before - expected
    if abs(rise) > 2 * centre.rounding @ np.r_[1, penalty * run.violation_weights()] + 4 * error:
        overshoot = float(rise / promised) if promised > 0 else 0.0
        # A steep rise is still a lesson if it looks like a polynomial of low degree.
        wild = overshoot > 100 and not abs(defect) < abs(bend) / 3
        return _Verdict(bool(rise < 0), bool(rise < 0), overshoot, bool(wild))

    # The values cannot tell, but the gradients still can.
    fall = linear_slope @ step[run.problem.free] - blend @ centre.gradients @ step - bend / 2
    as_feasible = at_new.violation <= max(at_centre.violation, at_new.residual / 2)
    return _Verdict(bool(at_new.residual < at_centre.residual or (fall > 0 and as_feasible)))
