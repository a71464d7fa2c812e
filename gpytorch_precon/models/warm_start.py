"""Brief fits for an optimizer's loop, each of which goes on from the last."""

import torch

from ..fitting.likelihood import Likelihood
from ..fitting.search import Budget, search
from ..inference.scales import Guess, NoiseRatios
from .exact import GradientEnhancedGP
from .fit_problem import make_problem

# The searched parameters by name. Checkpoints store it.
WarmStart = dict[str, list[float]]

_LENGTHSCALE_GUESSES = (0.3, 1, 3, 10)  # In radii of the points around the first.
_EXACT = torch.finfo(torch.float64).eps
# Slightly inexact gradients, noise in values too, and gradients that are mostly noise.
_NOISE_GUESSES = (NoiseRatios(_EXACT, 1e-4), NoiseRatios(1e-4, 1e-4), NoiseRatios(_EXACT, 1.0))
# A short search is enough, since the next one goes on from it.
_BUDGET = Budget(maxiter=15, allow_newton=False)


def search_briefly(model: GradientEnhancedGP, warm_start: WarmStart) -> None:
    """Descend a little from the best of ``local_guesses`` and the warm start, if there is one."""
    likelihood = Likelihood(make_problem(model, safeguarded=False))
    guesses, everyone = local_guesses(likelihood), torch.ones_like(likelihood.informative)
    load_warm_start(model, warm_start)
    search(likelihood, [guesses], _BUDGET, wanted=everyone, try_present=bool(warm_start))


def adopt_warm_start(model: GradientEnhancedGP, warm_start: WarmStart) -> None:
    """Take the warm start as it is, and fill in only what has a closed form."""
    likelihood = Likelihood(make_problem(model, safeguarded=False))
    load_warm_start(model, warm_start)
    likelihood.finish(likelihood.space.current())


def local_guesses(likelihood: Likelihood) -> list[Guess]:
    """A few equal lengthscales, of about the size of the points' neighbourhood."""
    data = likelihood.problem.data
    radius = (data.X - data.X[0]).norm(dim=-1).max().expand(*data.batch_shape, data.X.shape[-1])
    noises = _NOISE_GUESSES if likelihood.space.learns_noise else [None]
    return [Guess(factor * radius, noise) for factor in _LENGTHSCALE_GUESSES for noise in noises]


def warm_start_of(model: GradientEnhancedGP) -> WarmStart:
    """The searched parameters, all of which belong to the kernel or the likelihood."""
    searched = ((name, p) for name, p in model.named_parameters() if p.requires_grad)
    return {name: p.flatten().tolist() for name, p in searched if "." in name}


def load_warm_start(model: GradientEnhancedGP, warm_start: WarmStart) -> None:
    for name, values in warm_start.items():
        parameter = model.get_parameter(name)
        last = parameter.new_tensor(values).view(*parameter.shape[:-1], -1)
        # The number of noise levels follows the size of the window.
        parameter.data.copy_(last if last.shape == parameter.shape else last.mean(-1, keepdim=True))
