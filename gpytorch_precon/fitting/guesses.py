"""Where a search starts: guesses from the sizes in the data, and the best of each kind."""

import torch
from torch import Tensor

from .profile_likelihood import ProfileLikelihood
from .radial_likelihood import RadialLikelihood
from .search_space import Role

# Guesses, in groups that each give one start. A group's best is seldom in another's basin.
Groups = list[list[Tensor]]

# As multiples of the sizes in the data.
_LENGTHSCALE_GUESSES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# For (value, gradient): exact data, inexact gradients, and noise in both.
_NOISE_GUESSES = ((1e-7, 1e-7), (1e-5, 1e-2), (1e-2, 1e-2))
# The same where the slopes are mostly those of detail between the points.
_ROUGH_LENGTHSCALES, _ROUGH_NOISE = (0.3, 1.0), ((1e-2, 1.0), (1e-2, 30.0), (1e-2, 1e3))


def plain_guesses(likelihood: ProfileLikelihood) -> Groups:
    scales, space = likelihood.scales, likelihood.space
    has_gradients = likelihood.problem.data.layout.components > 1
    shapes = [scales.from_spans, scales.from_slopes][: 1 + has_gradients]
    if not {Role.VALUE_NOISE, Role.GRADIENT_NOISE} & space.slices.keys():
        pairs = zip(_LENGTHSCALE_GUESSES[::2], _LENGTHSCALE_GUESSES[1::2], strict=True)
        return [[space.guess(f * shape) for f in pair for shape in shapes] for pair in pairs]
    lengthscales = [factor * shape for shape in shapes for factor in _LENGTHSCALE_GUESSES]
    groups = [[space.guess(each, noise) for each in lengthscales] for noise in _NOISE_GUESSES]
    if has_gradients:
        rough = [factor * scales.from_spans for factor in _ROUGH_LENGTHSCALES]
        groups.append([space.guess(each, noise) for each in rough for noise in _ROUGH_NOISE])
    return groups


def best_of_each(
    profile: ProfileLikelihood, likelihood: RadialLikelihood, groups: Groups, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Each group's best guess (``k x b x p``), with a searched scale estimated, and its loss."""
    guesses = torch.stack([guess for group in groups for guess in group])
    jobs = wanted.expand(len(guesses), -1).flatten().nonzero().squeeze(-1)

    def spread(by_job: Tensor) -> Tensor:
        return guesses.new_ones(guesses.shape[:2]).put(jobs, by_job)

    found = likelihood.evaluate(guesses, jobs, derivatives=False)
    if profile.space.scale_is_searched:
        guesses = profile.space.with_scale_times(guesses, spread(found.scale_factor))
        found = likelihood.evaluate(guesses, jobs, derivatives=False)
    sizes = list(map(len, groups))
    losses = spread(found.loss).nan_to_num(torch.inf, torch.inf).split(sizes)
    starts = map(best, guesses.split(sizes), losses)
    return torch.stack(list(starts)), torch.stack([each.amin(0) for each in losses])


def best(points: Tensor, losses: Tensor) -> Tensor:
    """Of ``k x b x p``, each member's with the least loss."""
    return points.take_along_dim(losses.argmin(0)[None, :, None], 0)[0]
