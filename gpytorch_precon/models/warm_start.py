"""Brief fits for a loop."""

from torch import Tensor

from ..fitting.profile_likelihood import ProfileLikelihood
from ..optim.problem.arrays import EPS
from .exact import GradientEnhancedGP
from .fit_problem import fit_problem

WarmStart = dict[str, list[float]]
# In radii of the window; and as ratios for (value, gradient).
_LENGTHSCALE_GUESSES = (0.3, 1, 3, 10)
_NOISE_GUESSES = ((EPS, 1e-4), (1e-4, 1e-4), (EPS, 1.0))
# A short search is enough, since the next one goes on from it.
_SEARCH = {"maxiter": 15, "ftol": 1e-6}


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


def adopt_warm_start(model: GradientEnhancedGP, warm_start: WarmStart) -> None:
    likelihood = ProfileLikelihood(fit_problem(model))
    likelihood.finish(_resumed(model, likelihood, warm_start))
