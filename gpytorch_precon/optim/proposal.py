"""One iteration's work: from the evaluations so far to the next step."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from .acquisition import MeanChange, TrustRegionAcquisition
from .constrained_step import quadratic_step, surrogate_step
from .curvature import Frame
from .history import EPS, Evaluation
from .optimality import linearized
from .polyhedron import Polyhedron
from .problem import Problem
from .run import Run
from .surrogates import LocalData, LocalModel, Surrogate

# Failures this frequent mark an edge of the function's domain, not bad luck.
_FAILURES, _AMONG_LATEST = 3, 8
# In the user's units, as a multiple of the reach.
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Proposal:
    """A step of the free variables, the share of the radius it uses, and the penalty it needs."""

    step: np.ndarray
    used: float
    penalty: float


def fit_local_model(run: Run, multipliers: np.ndarray, surrogate: Surrogate) -> LocalModel:
    """Model the Lagrangian with these multipliers, and each nonlinear constraint."""
    history, centre, kept, free = run.history, run.best, run.usable(), run.problem.free
    position = {index: i for i, index in enumerate(kept)}
    steps = np.array([history[i].x - centre.x for i in kept])[:, free]
    values = np.array([history[i].values - centre.values for i in kept]).T
    errors = np.array([history[i].rounding for i in kept]).T
    gradients = np.stack([history[i].gradients[:, free] for i in kept], 1)
    blend, linear_slope = run.lagrangian(multipliers)
    values[0] = blend @ values - steps @ linear_slope
    errors[0] = abs(blend) @ errors + run.state.value_error
    gradients[0] = np.tensordot(blend, gradients, 1) - linear_slope

    # Without a better Hessian, one whose step is as long as the radius.
    slope = np.linalg.norm(gradients[0, position[run.centre]])
    slope += 1e-6 * np.linalg.norm(centre.gradients[0, free])
    fallback = Frame.round(
        free.sum(), float((slope or 1.0) / np.linalg.norm(run.state.reach or 1.0))
    )
    if not steps.any():
        return LocalModel(fallback)
    pairs = [(position[o], position[i]) for i in kept if (o := history[i].origin) in position]
    data = LocalData(
        steps, values, errors, gradients, position[run.centre], np.array(pairs, int).reshape(-1, 2)
    )
    local = surrogate(data, fallback, run.state.warm_start)
    return local if local.window is None else replace(local, window=np.array(kept)[local.window])


def propose(
    run: Run, centre: Evaluation, local: LocalModel, multipliers: np.ndarray, omega: float
) -> Proposal:
    """The step from ``centre``: the best evaluation or, under noise, its estimate."""
    frame, reach = local.frame, np.array(run.state.reach)
    region = _within_domain(linearized(run.problem, centre), run)
    region = replace(region, rows=region.rows @ frame.to_x)
    multipliers = np.r_[multipliers, np.zeros(len(region.rows) - len(multipliers))]
    gradient, weights = centre.gradients[0, run.problem.free] @ frame.to_x, run.violation_weights()
    origin = torch.zeros(len(reach), dtype=torch.float64)

    def within(radius: float) -> Proposal:
        w, penalty = None, 0.0
        if local.model is not None and not len(weights) and not multipliers.any():
            semi_axes = torch.from_numpy(radius * frame.stretch)
            acquisition = TrustRegionAcquisition(
                local.model, origin, semi_axes, omega, local.gradient, local.curvature
            )
            w = acquisition.best_step().numpy() / frame.stretch
        if w is None or region.violation(w).any():
            start = quadratic_step(gradient, region, weights, radius)
            w, penalty = start.w, _paying_penalty(gradient, region, start.w, weights)
            if local.model is not None:
                change = MeanChange(local.model, origin, local.gradient, local.curvature)
                w = surrogate_step(change, frame.stretch, start, multipliers, radius)
        step = _onto_bounds(run.problem, centre.x, frame, w, gradient)
        used = float(np.linalg.norm(w)) / radius
        return Proposal(step, used, max(penalty, run.exact_penalty(multipliers)))

    radius = float(np.linalg.norm(frame.to_w @ reach))
    proposal = within(radius)
    # A failure stiffens the metric along its step, which would widen the region elsewhere.
    overrun = float(np.linalg.norm(proposal.step) / (_LONGEST_STEP * np.linalg.norm(reach)))
    return within(radius * proposal.used / overrun) if overrun > 1 else proposal


def _onto_bounds(
    problem: Problem, x: np.ndarray, frame: Frame, w: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """The step for w, ending on each bound that only the rounding of the frame keeps it from."""
    step = frame.to_x @ w
    rounding = 1e-9 * np.linalg.norm(w) + 100 * EPS * np.linalg.norm(gradient)
    margin = np.linalg.norm(frame.to_x, axis=1) * rounding
    below, above = ((limit - x)[problem.free] for limit in (problem.lower, problem.upper))
    nearer = np.where(step - below < above - step, below, above)
    return np.where(abs(step - nearer) <= margin, nearer, step)


def _paying_penalty(
    gradient: np.ndarray, region: Polyhedron, w: np.ndarray, weights: np.ndarray
) -> float:
    """A price on violation at which the quadratic program's step pays."""
    before, after = (
        np.linalg.norm(weights * region.violation(p)[: len(weights)]) for p in (0 * w, w)
    )
    rise = gradient @ w + w @ w / 2
    return float(2 * rise / (before - after)) if before - after > 1e-3 * before else 0.0


def _within_domain(region: Polyhedron, run: Run) -> Polyhedron:
    """Add the plane that best parts recent failures from successes, so as to slide along it."""
    if sum(not each.finite for each in run.history[-_AMONG_LATEST:]) < _FAILURES:
        return region
    recent = [*run.history[-4 * _AMONG_LATEST :], run.best]
    steps = np.array([each.x - run.best.x for each in recent])[:, run.problem.free]
    failed = np.array([not each.finite for each in recent])
    distances = np.linalg.norm(steps, axis=1)
    scale = np.median(distances[failed])
    # The widest margin is the shortest (normal, offset) that is at least 1 on one side and at
    # most -1 on the other.
    sides = Polyhedron(
        np.c_[steps / scale, np.ones(len(steps))],
        np.where(failed, 1, -np.inf),
        np.where(failed, np.inf, -1),
    )
    plane = sides.project(np.zeros(steps.shape[1] + 1))
    if plane is None:
        return region
    normal, offset = plane[0][:-1] / scale, plane[0][-1]
    return Polyhedron(
        np.vstack([region.rows, normal]),
        np.r_[region.lower, -np.inf],
        np.r_[region.upper, -offset],
    )
