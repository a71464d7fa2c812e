"""One iteration's work: from the evaluations so far to the next step."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from .acquisition import MeanChange, TrustRegionAcquisition
from .constrained_step import quadratic_step, surrogate_step
from .curvature import Frame
from .history import Evaluation, State
from .optimality import linearized
from .polyhedron import Polyhedron
from .problem import Problem
from .surrogates import LocalData, LocalModel, Surrogate

# Failures this frequent mark an edge of the function's domain, not bad luck.
_FAILURES, _AMONG_LATEST = 3, 8


@dataclass(frozen=True)
class Proposal:
    """A step of the free variables, the share of the radius it uses, and the penalty it needs."""

    step: np.ndarray
    used: float
    penalty: float


def usable(history: list[Evaluation]) -> list[int]:
    return [i for i, each in enumerate(history) if each.finite and not each.wild]


def lagrangian_weights(multipliers: np.ndarray, at: Evaluation) -> np.ndarray:
    """The weights on the objective and the nonlinear constraints."""
    return np.r_[1, -multipliers[: len(at.values) - 1]]


def violation_weights(history: list[Evaluation]) -> np.ndarray:
    """One over each nonlinear constraint's recent slope, which makes its violation a length."""
    slopes = [np.linalg.norm(history[i].gradients[1:], axis=1) for i in usable(history)[-10:]]
    typical = np.mean(slopes, axis=0)
    return 1 / np.where(typical > 0, typical, 1)


def exact_penalty(multipliers: np.ndarray, weights: np.ndarray) -> float:
    """A price on violation at which a constrained minimum is a minimum of the merit."""
    return 1.5 * float(np.linalg.norm(multipliers[: len(weights)] / weights))


def fit_local_model(
    problem: Problem,
    history: list[Evaluation],
    state: State,
    multipliers: np.ndarray,
    surrogate: Surrogate,
) -> LocalModel:
    assert state.centre is not None
    centre, kept, free = history[state.centre], usable(history), problem.free
    position = {index: i for i, index in enumerate(kept)}
    steps = np.array([history[i].x - centre.x for i in kept])[:, free]
    values = np.array([history[i].values - centre.values for i in kept]).T
    errors = np.array([history[i].rounding for i in kept]).T
    gradients = np.stack([history[i].gradients[:, free] for i in kept], 1)
    # The Lagrangian replaces the objective.
    weights = lagrangian_weights(multipliers, centre)
    linear_slope = multipliers[len(weights) - 1 :] @ problem.linear_steps(centre.x).rows
    objective_slope = np.linalg.norm(gradients[0, position[state.centre]])
    values[0] = weights @ values - steps @ linear_slope
    errors[0] = abs(weights) @ errors + state.value_error
    gradients[0] = np.tensordot(weights, gradients, 1) - linear_slope

    # Without a better Hessian, one whose step is just longer than the radius.
    slope = np.linalg.norm(gradients[0, position[state.centre]]) + 1e-6 * objective_slope
    fallback = Frame.round(free.sum(), (slope or 1.0) / np.linalg.norm(state.reach or 1.0))
    if not steps.any():
        return LocalModel(fallback)
    pairs = [(position[o], position[i]) for i in kept if (o := history[i].origin) in position]
    data = LocalData(
        steps,
        values,
        errors,
        gradients,
        position[state.centre],
        np.array(pairs, int).reshape(-1, 2),
    )
    local = surrogate(data, fallback, state.warm_start)
    return local if local.window is None else replace(local, window=np.array(kept)[local.window])


def propose(
    problem: Problem,
    history: list[Evaluation],
    centre: Evaluation,
    local: LocalModel,
    reach: np.ndarray,
    multipliers: np.ndarray,
    omega: float,
) -> Proposal:
    frame, weights = local.frame, violation_weights(history)
    radius = float(np.linalg.norm(frame.to_w @ reach))
    gradient = centre.gradients[0, problem.free] @ frame.to_x
    region = _within_domain(linearized(problem, centre), problem, history, centre)
    region = replace(region, rows=region.rows @ frame.to_x)
    multipliers = np.r_[multipliers, np.zeros(len(region.rows) - len(multipliers))]
    origin = torch.zeros(len(reach), dtype=torch.float64)

    w = None
    if local.model is not None and not len(weights) and not multipliers.any():
        semi_axes = torch.from_numpy(radius * frame.stretch)
        acquisition = TrustRegionAcquisition(
            local.model, origin, semi_axes, omega, local.gradient, local.curvature
        )
        w = acquisition.best_step().numpy() / frame.stretch
    if w is None or region.violation(w).any():
        start = quadratic_step(gradient, region, weights, radius)
        w = start.w
        if local.model is not None:
            change = MeanChange(local.model, origin, local.gradient, local.curvature)
            w = surrogate_step(change, frame.stretch, start, multipliers, radius)
        penalty = _penalty(gradient, region, start.w, weights, multipliers)
    else:
        penalty = 0.0
    return Proposal(frame.to_x @ w, float(np.linalg.norm(w)) / radius, penalty)


def _penalty(
    gradient: np.ndarray,
    region: Polyhedron,
    w: np.ndarray,
    weights: np.ndarray,
    multipliers: np.ndarray,
) -> float:
    """A price on violation that is exact, and at which the quadratic program's step pays."""
    m = len(weights)
    before, after = (np.linalg.norm(weights * region.violation(p)[:m]) for p in (0 * w, w))
    rise = gradient @ w + w @ w / 2
    pays = 2 * rise / (before - after) if before - after > 1e-3 * before else 0.0
    return max(exact_penalty(multipliers, weights), float(pays))


def _within_domain(
    region: Polyhedron, problem: Problem, history: list[Evaluation], centre: Evaluation
) -> Polyhedron:
    """Add the plane that best parts recent failures from successes, so as to slide along it."""
    if sum(not each.finite for each in history[-_AMONG_LATEST:]) < _FAILURES:
        return region
    recent = [*history[-4 * _AMONG_LATEST :], centre]
    steps = np.array([each.x - centre.x for each in recent])[:, problem.free]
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
        np.r_[region.upper, -1 - offset],
    )
