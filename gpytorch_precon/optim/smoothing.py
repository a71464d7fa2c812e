"""Under noise, the model and not the raw values says which point is best."""

from dataclasses import replace

import numpy as np
import torch

from .acceptance import merit, next_reach
from .history import Evaluation, State
from .optimality import optimality_at
from .proposal import fit_local_model
from .run import Run
from .surrogates import LocalModel, Surrogate


def settle(run: Run, surrogate: Surrogate) -> State:
    """Fit the noise, and move the centre and the radius by the posterior mean."""
    state, history, latest = run.state, run.history, len(run.history) - 1
    local = fit_local_model(run, 0 * run.optimality[run.centre].multipliers, surrogate)
    assert local.window is not None
    candidates = [i for i in local.window.tolist() if run.problem.admits(history[i].x)]
    estimates, spreads = smoothed(run, local, candidates)
    chosen = int(merit(run, np.array([each.values for each in estimates]), state.penalty).argmin())
    optimality = optimality_at(run.problem, estimates[chosen])
    step = (history[latest].x - run.best.x)[run.problem.free]
    reach = (step / state.used).tolist()
    if _can_tell_apart(local, step):
        reach = next_reach(step, state.used, candidates[chosen] == latest)
    return replace(
        state,
        centre=candidates[chosen],
        reach=reach,
        last_progress=latest,
        # The estimate's own uncertainty counts against it.
        estimated_optimality=float(np.hypot(optimality.residual, spreads[chosen])),
        penalty=max(state.penalty, run.exact_penalty(optimality.multipliers)),
        warm_start=local.warm_start,
        unsettled=False,
    )


def _can_tell_apart(local: LocalModel, step: np.ndarray) -> bool:
    """Whether the step surely changed some function. If not, it says nothing about the radius."""
    assert local.model is not None
    normal = local.model.posterior(torch.from_numpy(np.array([0 * step, step]))).distribution
    contrast = normal.mean.new_tensor([-1, 1])
    variance = normal.covariance_matrix @ contrast @ contrast
    return bool(((normal.mean @ contrast) ** 2 > 4 * variance).any())


def smoothed(
    run: Run, local: LocalModel, indices: list[int]
) -> tuple[list[Evaluation], np.ndarray]:
    """The posterior means at these evaluations, and the deviation of each objective gradient."""
    assert local.model is not None
    centre, free = run.best, run.problem.free
    points = np.array([run.history[i].x for i in indices])
    steps, shape = (
        torch.from_numpy((points - centre.x)[:, free]),
        (len(centre.values), len(points), -1),
    )
    values = centre.values + local.model.posterior(steps).mean.numpy().reshape(shape)[..., 0].T
    posterior = local.model.gradient_posterior(steps)
    gradients = np.zeros((*shape[:2], len(centre.x)))
    gradients[..., free] = posterior.mean.numpy().reshape(shape)
    spreads = np.sqrt(posterior.variance.numpy().reshape(shape)[0].sum(-1))
    return list(map(Evaluation, points, values, gradients.swapaxes(0, 1))), spreads
