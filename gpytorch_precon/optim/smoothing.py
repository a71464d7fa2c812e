"""Under noise, the model and not the raw values says which point is best."""

import numpy as np
import torch

from .acceptance import next_radius_vector
from .planning import exact_penalty, fit_local_model
from .problem.arrays import norm
from .problem.evaluation import Evaluation
from .problem.optimality import optimality_at
from .state import Run
from .step.local_model import LocalModel
from .step.plain_surrogate import NoisySurrogate

# A change is taken as real once it is this many standard deviations.
_SIGNIFICANT = 2


def estimated(run: Run) -> Run:
    """Fit the noise, and move the centre and the radius by the posterior mean."""
    state, history, latest = run.state, run.history, len(run.history) - 1
    local, scales = fit_local_model(run, NoisySurrogate(run.settings.max_cond)), run.units.variables
    if local.window is None:
        return run.with_state(awaits_estimate=False)
    candidates = [i for i in local.window.tolist() if run.problem.admits(history[i].x, scales)]
    estimates, deviations = smoothed(run, local, candidates)
    chosen = int(run.merit(np.array([each.values for each in estimates]), state.penalty).argmin())
    optimality = optimality_at(run.problem, estimates[chosen], scales)
    step = run.scaled_step(history[latest])
    radius = (scales * step / state.step_fraction).tolist()
    if _can_tell_apart(local, step):
        radius = next_radius_vector(
            scales * step, state.step_fraction, candidates[chosen] == latest
        )
    return run.with_state(
        centre=candidates[chosen],
        radius_vector=radius,
        last_progress=latest,
        # The estimate's own uncertainty counts against it.
        estimated_optimality=float(np.hypot(optimality.residual, deviations[chosen])),
        penalty=max(state.penalty, exact_penalty(run, optimality.multipliers)),
        warm_start=local.warm_start,
        awaits_estimate=False,
    )


def _can_tell_apart(local: LocalModel, step: np.ndarray) -> bool:
    """Whether the step surely changed some function. If not, it says nothing about the radius."""
    assert local.model is not None
    normal = local.model().posterior(torch.from_numpy(np.array([0 * step, step]))).distribution
    contrast = normal.mean.new_tensor([-1, 1])
    variance = normal.covariance_matrix @ contrast @ contrast
    return bool(((normal.mean @ contrast) ** 2 > _SIGNIFICANT**2 * variance).any())


def smoothed(
    run: Run, local: LocalModel, indices: list[int]
) -> tuple[list[Evaluation], np.ndarray]:
    """The posterior means at these evaluations, and the deviation of each objective gradient."""
    assert local.model is not None
    model, centre, units = local.model(), run.best, run.units
    evaluations = [run.history[i] for i in indices]
    steps = torch.from_numpy(np.array([run.scaled_step(each) for each in evaluations]))
    shape = (len(centre.values), len(indices), -1)
    changes = model.posterior(steps).mean.numpy().reshape(shape)[..., 0].T * units.functions
    posterior, slope_units = (
        model.gradient_posterior(steps),
        units.functions[:, None] / units.variables,
    )
    gradients = np.zeros((*shape[:2], len(centre.x)))
    gradients[..., run.problem.free] = posterior.mean.numpy().reshape(shape) * slope_units[:, None]
    deviations = norm(posterior.variance.sqrt().numpy().reshape(shape)[0] * slope_units[0])
    points = [each.x for each in evaluations]
    return list(
        map(Evaluation, points, centre.values + changes, gradients.swapaxes(0, 1))
    ), deviations
