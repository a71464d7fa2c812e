"""One iteration, as a function from a run to the next point or to a verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..models.warm_start import WarmStart
from . import convergence, noise_floor, restoration, verdicts
from .convergence import TOLERATED_ERROR
from .gradient_check import silent_probe
from .planning import fit_local_model, propose, propose_restoration, radius_vector
from .smoothing import smoothed
from .state import Run
from .step.curvature import Frame
from .step.local_model import LocalData, LocalModel, Surrogate
from .step.proposal import Caps, Proposal
from .step.quasi_newton_surrogate import QuasiNewtonSurrogate
from .verdicts import Reason, Verdict

# What NumPy, SciPy, PyTorch and BoTorch raise on numbers that have overflowed.
BREAKDOWNS = (ArithmeticError, ValueError, RuntimeError)
# Enough to shrink any step below the rounding of its start.
_MOST_HALVINGS = 60
# The share of the problem's extent that a step tries after the Hessian has failed.
_FRESH_STEP = 1e-3
# The penalty rises at once and falls slowly, but is never more than this many times what is needed.
_LARGEST_SURPLUS = 10
_RUNNING = Verdict(Reason.RUNNING)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The run with a pending point, or else a verdict; and the model behind the step, if any."""

    run: Run
    verdict: Verdict = _RUNNING
    local: LocalModel | None = None


def verdict_on(run: Run) -> Verdict:
    """What can be said without planning a step."""
    if run.state.centre is None:
        if any(np.array_equal(each.x, run.problem.start) for each in run.history):
            return Verdict(Reason.NOT_FINITE)
    elif verdicts.has_arrived(run):
        return verdicts.on_arrival(run) if silent_probe(run) is None else _RUNNING
    elif verdict := verdicts.before_arrival(run):
        return verdict
    is_spent = run.state.centre is not None and len(run.history) >= run.settings.maxfev
    return Verdict(Reason.MAXFEV) if is_spent else _RUNNING


def planned(run: Run, surrogate: Surrogate) -> Outcome:
    if run.state.centre is None:
        return Outcome(run.with_state(pending=run.problem.start.tolist()))
    if not run.problem.free.any():
        feasible = convergence.is_feasible(run)
        return Outcome(run, Verdict(Reason.STALLED if feasible else Reason.INFEASIBLE))
    if (probe := silent_probe(run)) is not None and verdicts.has_arrived(run):
        return _probing(run, probe, len(run.history))
    run = restoration.ended_if_restored(run)
    if run.state.restoration is not None:
        return _restoring(run)
    is_stuck = verdicts.is_stuck(run)
    try:
        outcome = None if is_stuck else _optimizing(run, surrogate)
    except BREAKDOWNS:
        outcome = _with_a_simpler_model(run)
    return outcome or _without_a_step(run, is_stuck)


def _with_a_simpler_model(run: Run) -> Outcome | None:
    """The GP has met numbers beyond its range, which the quadratic or the gradient may not have."""
    try:
        return _optimizing(run, QuasiNewtonSurrogate(run.settings.max_cond, with_gp=False))
    except BREAKDOWNS:
        return _optimizing(run, _without_curvature)


def _without_a_step(run: Run, is_stuck: bool) -> Outcome:
    """The verdict, unless restoration or a fresh Hessian may still help."""
    verdict = verdicts.when_stuck(run)
    if verdict.reason is not Reason.STALLED or convergence.is_as_precise_as_possible(run):
        return Outcome(run, verdict)
    if not convergence.is_feasible(run, TOLERATED_ERROR):
        return _restoring(restoration.begun(run))
    # A Hessian that is far too stiff in one direction can hide the only step that is left.
    fresh = run.with_state(radius_vector=(run.units.variables * _FRESH_STEP * run.extent).tolist())
    return (None if is_stuck else _optimizing(fresh, _without_curvature)) or Outcome(run, verdict)


def _without_curvature(data: LocalData, fallback: Frame, warm_start: WarmStart) -> LocalModel:
    return LocalModel(fallback, warm_start=warm_start)


def _probing(run: Run, step: np.ndarray, first: int) -> Outcome:
    step = run.units.variables * step
    caps = Caps(run.settings.max_step, run.settings.moving_together, np.inf, None)
    x = run.problem.moved(run.best.x, step / max(caps.over_users(step), 1))
    return Outcome(run.with_state(pending=x.tolist(), step_fraction=1.0, probe=first))


def _optimizing(run: Run, surrogate: Surrogate) -> Outcome | None:
    local, centre = fit_local_model(run, surrogate), run.best
    if run.settings.noisy and local.model is not None:
        centre = smoothed(run, local, [run.centre])[0][0]
    found = _new_point(run, lambda trial: propose(trial, centre, local))
    if found is None:
        return None
    stepped, proposal = found
    is_short = proposal.is_relaxed and not convergence.is_feasible(run, TOLERATED_ERROR)
    if is_short and restoration.should_begin(run):
        return _restoring(restoration.begun(run))
    if noise_floor.needs_test(run):
        share = noise_floor.TEST_STEP
        test = replace(
            proposal, step=share * proposal.step, step_fraction=share * proposal.step_fraction
        )
        stepped = _pending(stepped, test) or stepped
    penalty = max(proposal.penalty, (proposal.penalty + run.state.penalty) / 2)
    # Under noise, a step knows no multipliers, and so too little of what is needed.
    if not run.settings.noisy:
        penalty = min(penalty, _LARGEST_SURPLUS * proposal.penalty)
    return Outcome(stepped.with_state(penalty=penalty, warm_start=local.warm_start), local=local)


def _restoring(run: Run) -> Outcome:
    first = run.state.probe if (run.state.probe or 0) > run.centre else None
    if first is None and not (restoration.is_stationary(run) or verdicts.is_stuck(run)):
        curved = restoration.needs_curvature(run)
        if found := _new_point(run, lambda trial: propose_restoration(trial, curved)):
            return Outcome(found[0])
    verdict = verdicts.when_stuck(run)
    if verdict.reason is Reason.INFEASIBLE and (probe := restoration.saddle_probe(run)) is not None:
        return _probing(run, probe, first or len(run.history))
    return Outcome(run, verdict)


def _new_point(run: Run, proposer: Callable[[Run], Proposal]) -> tuple[Run, Proposal] | None:
    """The run with a new point pending, and the proposal behind it."""
    for _ in range(_MOST_HALVINGS):
        proposal = proposer(run)
        if np.array_equal(_end_of(run, proposal), run.best.x):
            return None
        if (stepped := _pending(run, proposal)) is not None:
            return stepped, proposal
        # That point is known to be no better, or is of no use, so this counts as a failed step.
        shrunk = radius_vector(run) * np.fmin(proposal.step_fraction, 1.0) / 2
        run = run.with_state(radius_vector=shrunk.tolist())
    return None


def _end_of(run: Run, proposal: Proposal) -> np.ndarray:
    return run.problem.moved(run.best.x, run.units.variables * proposal.step)


def _pending(run: Run, proposal: Proposal) -> Run | None:
    """The run with the step's end pending, unless that was evaluated or may not be."""
    x = _end_of(run, proposal)
    is_known = any(np.array_equal(x, each.x) for each in run.history)
    if is_known or not np.isfinite(x).all() or not run.problem.admits(x, run.first_scales):
        return None
    radius = radius_vector(run).tolist()
    return run.with_state(
        pending=x.tolist(), step_fraction=proposal.step_fraction, radius_vector=radius
    )
