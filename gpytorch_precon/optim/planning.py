"""Choosing the next point: the run's data goes into scaled units, and a step comes back."""

from dataclasses import replace

import numpy as np

from .problem.arrays import norm
from .problem.evaluation import Evaluation
from .problem.polyhedron import Polyhedron
from .state import Run
from .step.curvature import Frame, quasi_newton_frame
from .step.domain import with_edge
from .step.local_model import LocalData, LocalModel, Surrogate
from .step.proposal import Caps, Proposal, Region, optimality_step, restoration_step

# Failures this frequent mark an edge of the function's domain, not bad luck.
_FAILURES, _AMONG_LATEST = 3, 8
# The edge is drawn from this many of the latest evaluations.
_EDGE_POINTS = 32
# An evaluation this many units away says nothing about the centre, and its squares could overflow.
_FAR = 1e50
# The merit is exact once the penalty exceeds the multipliers' norm. This factor is for their error.
_EXACT_PENALTY = 1.5
# Even where no multiplier asks for it, violation costs this share of the objective's slope.
_LEAST_PENALTY = 1e-6
# Where the constraints take up all of the gradient, this share of it sizes the first Hessian.
_LEAST_SLOPE = 1e-6
# A failure stiffens the metric along its step, which widens the region elsewhere. So no step may be
# longer, in the scaled variables, than this many radius vectors: after a failure, and a success.
_LONGEST_STEPS = (1.5, 2.0)


def local_data(run: Run, weights: np.ndarray, linear_slope: np.ndarray) -> LocalData:
    """The usable evaluations of the scaled functions, the first replaced by a weighted sum.

    ``weights`` apply to the scaled functions, and ``linear_slope`` is taken out of the sum.
    """
    history, centre, units = run.history, run.best, run.units.functions[:, None]
    kept = np.array(run.usable())
    steps = np.array([run.scaled_step(history[i]) for i in kept])
    values = np.array([history[i].values - centre.values for i in kept]).T / units
    errors = np.array([history[i].rounding for i in kept]).T / units
    gradients = np.stack([run.scaled_gradients(history[i]) for i in kept], 1) / units[..., None]
    near = (abs(np.r_[values, gradients.max(-1), gradients.min(-1), steps.T]) < _FAR).all(0)
    near |= kept == run.centre
    kept, steps, values, errors, gradients = (
        kept[near],
        steps[near],
        values[:, near],
        errors[:, near],
        gradients[:, near],
    )
    values[0] = weights @ values - steps @ linear_slope
    errors[0] = abs(weights) @ errors + abs(weights[0]) * run.state.value_error / units[0]
    gradients[0] = np.tensordot(weights, gradients, 1) - linear_slope
    position = {index: i for i, index in enumerate(kept.tolist())}
    pairs = [(position[o], position[i]) for i in position if (o := history[i].origin) in position]
    ends = np.array(pairs, int).reshape(-1, 2)
    return LocalData(steps, values, errors, gradients, position[run.centre], ends, kept, run.metric)


def scaled_constraints(run: Run, at: Evaluation) -> tuple[Polyhedron, np.ndarray]:
    """``Problem.linearized`` in scaled units, and the unit of each row."""
    steps = run.problem.linearized(at)
    rows, m = steps.rows * run.units.variables, len(at.values) - 1
    units = np.r_[run.units.functions[1:], norm(rows[m:])]
    units[units == 0] = 1
    return Polyhedron(rows / units[:, None], steps.lower / units, steps.upper / units), units


def region_around(run: Run, centre: Evaluation) -> Region:
    problem, scales = run.problem, run.units.variables
    steps = scaled_constraints(run, centre)[0]
    if sum(not each.finite for each in run.history[-_AMONG_LATEST:]) >= _FAILURES:
        recent = [*run.history[-_EDGE_POINTS:], run.best]
        failed = np.array([not each.finite for each in recent])
        steps = with_edge(steps, np.array([run.scaled_step(each) for each in recent]), failed)
    bounds = (np.array([problem.lower, problem.upper]) - centre.x)[:, problem.free] / scales
    m, longest = len(centre.values) - 1, _LONGEST_STEPS[run.history[-1] is run.best]
    caps = Caps(run.settings.max_step / scales, run.settings.moving_together, longest, run.metric)
    return Region(steps, m, bounds, radius_vector(run) / scales, caps)


def radius_vector(run: Run) -> np.ndarray:
    """The state's, or else the first step: one scaled unit downhill, or ``initial_radius`` long."""
    if run.state.radius_vector is not None:
        return np.array(run.state.radius_vector)
    slope, scales = run.scaled_gradients(run.best)[0], run.units.variables
    direction = slope / norm(slope) if slope.any() else np.eye(1, len(scales))[0]
    length = run.settings.initial_radius
    if run.metric is not None and slope.any():
        direction = run.metric.newton_step(slope / run.units.functions[0])
    return direction * scales * (1 if length is None else length / norm(direction * scales))


def scaled_multipliers(run: Run) -> np.ndarray:
    """For the rows of ``scaled_constraints``. Noisy ones would only add noise to the Lagrangian."""
    units = scaled_constraints(run, run.best)[1]
    return run.at_centre.multipliers * units / run.units.functions[0] * (not run.settings.noisy)


def fit_local_model(run: Run, surrogate: Surrogate) -> LocalModel:
    """Model the Lagrangian, and each nonlinear constraint."""
    multipliers, m = scaled_multipliers(run), len(run.best.values) - 1
    linear_slope = multipliers[m:] @ scaled_constraints(run, run.best)[0].rows[m:]
    data = local_data(run, run.lagrangian_weights(multipliers), linear_slope)
    # Without a better Hessian, one whose step is as long as the radius.
    objective = norm(run.scaled_gradients(run.best)[0]) / run.units.functions[0]
    slope = norm(data.gradients[0, data.centre]) + _LEAST_SLOPE * objective
    radius = norm(radius_vector(run) / run.units.variables)
    fallback = Frame.round(data.steps.shape[1], float((slope or 1.0) / radius))
    if (metric := run.metric) is not None:
        slope = norm(data.gradients[0, data.centre] @ metric.to_x) + _LEAST_SLOPE * norm(
            run.scaled_gradients(run.best)[0] @ metric.to_x / run.units.functions[0]
        )
        radius = norm(metric.to_z @ (radius_vector(run) / run.units.variables))
        fallback = Frame.round(data.steps.shape[1], float((slope or 1.0) / radius)).after(metric)
    if not data.steps.any():
        return LocalModel(fallback)
    return surrogate(data, fallback, run.state.warm_start)


def exact_penalty(run: Run, multipliers: np.ndarray) -> float:
    """A price on violation at which a constrained minimum is a minimum of the merit."""
    units = run.units.functions
    needed = _EXACT_PENALTY * norm(multipliers[: len(units) - 1] * units[1:])
    return float(max(needed, _LEAST_PENALTY * units[0]))


def propose(run: Run, centre: Evaluation, local: LocalModel) -> Proposal:
    """The step from ``centre``, the best evaluation or its estimate, with the user's penalty."""
    unit, multipliers = run.units.functions[0], scaled_multipliers(run)
    gradient = run.scaled_gradients(centre)[0] / unit
    region = region_around(run, centre)
    proposal = optimality_step(region, local, gradient, multipliers, run.settings.omega)
    exact = exact_penalty(run, run.at_centre.multipliers * (not run.settings.noisy))
    return replace(proposal, penalty=max(proposal.penalty * unit, exact))


def signed_violations(run: Run, at: Evaluation) -> np.ndarray:
    """By how much each scaled constraint lies above its limits."""
    values = at.values[1:]
    return (values - values.clip(*run.problem.nonlinear_limits)) / run.units.functions[1:]


def propose_restoration(run: Run, with_curvature: bool) -> Proposal:
    """The step that lowers the violation alone, with a quasi-Newton term for its curvature."""
    region, d = region_around(run, run.best), len(run.units.variables)
    data = local_data(run, np.r_[0, signed_violations(run, run.best)], np.zeros(d))
    start, end = data.pairs[data.indices[data.pairs[:, 1]] >= run.state.restoration].T
    secants = data.steps[end] - data.steps[start], data.gradients[0, end] - data.gradients[0, start]
    frame = (
        None
        if run.settings.noisy or not with_curvature
        else quasi_newton_frame(*secants, indefinite=True)
    )
    return restoration_step(region, frame or Frame.round(d, 1.0), float(frame is not None))
