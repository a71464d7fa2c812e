"""Maximum likelihood from several starts."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood

# As multiples of the sizes in the data.
_LENGTHSCALE_GUESSES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# For (value, gradient): exact data, inexact gradients, and noise in both.
_NOISE_GUESSES = ((1e-7, 1e-7), (1e-5, 1e-2), (1e-2, 1e-2))
# How far each start goes, before only the best goes on.
_TRIAL_ITERATIONS, _TRIAL_FTOL = 25, 1e-6


def maximize_likelihood(problem: FitProblem, maxiter: int = 300, ftol: float = 1e-8) -> None:
    """Leave the problem's parameters at their best, for every batch member as if it were alone."""
    likelihood = ProfileLikelihood(problem)
    initial = best = likelihood.space.current()
    if initial.shape[-1]:
        starts = list(_starts(likelihood, initial))
        offset = likelihood.value(starts[0])
        iterations = min(maxiter, _TRIAL_ITERATIONS)
        trials = [likelihood.descend(start, offset, iterations, _TRIAL_FTOL) for start in starts]
        points, losses = (torch.stack(column) for column in zip(*trials, strict=True))
        best = points.take_along_dim(losses.argmin(0)[None, :, None], 0)[0]
        if maxiter > iterations:
            best = likelihood.descend(best, offset, maxiter - iterations, ftol)[0]
    likelihood.finish(likelihood.where_informative(best, initial))


def _starts(likelihood: ProfileLikelihood, initial: Tensor) -> Iterator[Tensor]:
    """Three starts: the best lengthscales for each kind of noise, or the three best."""
    problem, scales, space = likelihood.problem, likelihood.scales, likelihood.space
    shapes = [scales.from_spans, scales.from_slopes][: problem.data.layout.components]
    guesses = [factor * shape for shape in shapes for factor in _LENGTHSCALE_GUESSES]
    if problem.noise:
        groups = [[space.guess(guess, noise) for guess in guesses] for noise in _NOISE_GUESSES]
        groups[1].append(initial)
        yield from (likelihood.ranked(group)[0][0] for group in groups)
    else:
        yield from likelihood.ranked([initial, *map(space.guess, guesses)])[0][:3]
