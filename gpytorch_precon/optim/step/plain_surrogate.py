"""The default GP on a window of the data, with no quadratic. It is the model of noisy data."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...fitting.profile_likelihood import ProfileLikelihood
from ...models.gp import GradientEnhancedGP
from ...models.roles import fit_problem
from ..problem.arrays import EPS
from .acquisition import MeanChange, TrustRegionAcquisition
from .curvature import Frame
from .local_model import LocalData, LocalModel, WarmStart, as_targets
from .window import select_window

# Noise averages out over many points, but the time grows with the cube of the matrix's rows.
_FEWEST_POINTS, _POINTS_PER_INPUT, _MOST_ROWS = 20, 6, 600
# Distant points raise the prior variance, and with it the nugget that blurs the values. So the
# window ends at this many times the distance of the nearest points that can fix a quadratic.
_WIDEST_WINDOW = 10
# In radii of the window; and as ratios for (value, gradient).
_LENGTHSCALE_GUESSES = (0.3, 1, 3, 10)
_NOISE_GUESSES = ((EPS, 1e-4), (1e-4, 1e-4), (EPS, 1.0))
# A short search is enough, since the next one goes on from it.
_SEARCH = {"maxiter": 15, "ftol": 1e-6}


@dataclass(frozen=True)
class NoisySurrogate:
    """``search=False`` keeps the hyperparameters of the warm start."""

    max_cond: float
    search: bool = True

    def __call__(self, data: LocalData, fallback: Frame, warm_start: WarmStart) -> LocalModel:
        steps, d = torch.from_numpy(data.steps), data.steps.shape[1]
        size = min(_FEWEST_POINTS + _POINTS_PER_INPUT * d, _MOST_ROWS // (d + 1))
        window = select_window(steps, data.centre, max(_FEWEST_POINTS, size))
        distances = steps[window].norm(dim=-1)
        core = distances[: 2 * d + 2].max()
        chosen = (window[distances <= _WIDEST_WINDOW * core] if core > 0 else window).numpy()
        Y = as_targets(data.values[:, chosen], data.gradients[:, chosen])
        model = GradientEnhancedGP(steps[chosen], Y, max_cond=self.max_cond)
        if warm_start and not self.search:
            likelihood = ProfileLikelihood(fit_problem(model))
            likelihood.finish(_resumed(model, likelihood, warm_start))
        else:
            search_briefly(model, warm_start)
            warm_start = warm_start_of(model)
        return local_model_of(model, fallback, data.indices[chosen], warm_start)


def local_model_of(
    model: GradientEnhancedGP, frame: Frame, window: np.ndarray, warm_start: WarmStart
) -> LocalModel:
    """The uncorrected posterior mean of ``model``, whose inputs are the steps themselves."""
    axes = torch.from_numpy(frame.semi_axes)
    change = MeanChange(model, 0 * axes)

    def mean(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(w).all():
            raise FloatingPointError("The step is not finite.")
        step = (axes * torch.from_numpy(w)).unsqueeze(0)
        return change(step).numpy().ravel(), (change.slope(step) * axes).numpy().reshape(-1, len(w))

    def best_step(radius: float, omega: float) -> np.ndarray:
        acquisition = TrustRegionAcquisition(model, 0 * axes, radius * axes, omega)
        return (acquisition.best_step() / axes).numpy()

    return LocalModel(frame, mean, best_step, lambda: model, window, warm_start)


def search_briefly(model: GradientEnhancedGP, warm_start: WarmStart) -> None:
    likelihood = ProfileLikelihood(fit_problem(model))
    points, losses = likelihood.ranked(first_guesses(model, likelihood, warm_start))
    likelihood.finish(likelihood.descend(points[0], losses[0], **_SEARCH)[0])  # type: ignore[arg-type]


def first_guesses(
    model: GradientEnhancedGP, likelihood: ProfileLikelihood, warm_start: WarmStart
) -> list[Tensor]:
    """A few equal lengthscales of the window's size, and the last solution."""
    data = likelihood.problem.data
    radius = (data.X - data.X[0]).norm(dim=-1).max().expand(*data.batch_shape, data.X.shape[-1])
    learns_noise = any(
        level and level.parameter.requires_grad for level in likelihood.problem.noise
    )
    guesses = [
        likelihood.space.guess(factor * radius, noise)
        for factor in _LENGTHSCALE_GUESSES
        for noise in (_NOISE_GUESSES if learns_noise else [None])
    ]
    return [*guesses, _resumed(model, likelihood, warm_start)] if warm_start else guesses


def warm_start_of(model: GradientEnhancedGP) -> WarmStart:
    """The searched parameters, all of which belong to the kernel or the likelihood."""
    searched = ((name, p) for name, p in model.named_parameters() if p.requires_grad)
    return {name: p.flatten().tolist() for name, p in searched if "." in name}


def _resumed(
    model: GradientEnhancedGP, likelihood: ProfileLikelihood, warm_start: WarmStart
) -> Tensor:
    for name, values in warm_start.items():
        parameter = model.get_parameter(name)
        last = parameter.new_tensor(values).view(*parameter.shape[:-1], -1)
        # The number of noise levels follows the size of the window.
        parameter.data.copy_(last if last.shape == parameter.shape else last.mean(-1, keepdim=True))
    return likelihood.space.current()
