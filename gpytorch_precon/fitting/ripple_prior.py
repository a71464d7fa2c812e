"""A weak prior on the two scales of a model with ripples.

Where the slopes describe the ripples, only the values are left to fix the bowl. A few values are
fitted as well by no bowl, or by one that switches inputs off, and a search then wanders.
"""

import math

import torch
from torch import Tensor

from ..inference.prior import Prior
from ..kernels.covariance import Sum

# Usual values, each with the deviation of its logarithm: the bowl's lengthscale over the root of d,
# since distances grow so; the ripples' lengthscale; and their share of the variance. Lengthscales
# are shares of the data's extent.
_BOWL, _RIPPLES, _SHARE = (0.2, 0.8), (0.02, 1.0), (0.1, 1.2)
# The deviations of the logarithms of each input's lengthscale from the average.
_BOWL_SPREAD, _RIPPLE_SPREAD = 0.4, 0.7
# Student's t has heavy tails, so data that insist on an odd value get it.
_DEGREES_OF_FREEDOM = 4


def ripple_penalty(prior: Prior, spans: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The negative log density (``...``), and bounds on its curvature.

    Those are matrices in the logarithms of the bowl's lengthscales, the ripples', and their share.
    """
    assert isinstance(prior.covariance, Sum)
    bowl, ripples = prior.covariance.first.variances(), prior.covariance.second.variances()
    # Members without ripples get no penalty, and must get no NaN on the way to that.
    is_present = ripples[..., :1] > 0
    ripples = torch.where(is_present, ripples, bowl)
    bowl_lengths, ripple_lengths = (
        (variances[..., :1] / variances[..., 1:]).log() / 2 - spans.log()
        for variances in (bowl, ripples)
    )
    if prior.one_lengthscale:
        bowl_lengths = bowl_lengths.mean(-1, keepdim=True)
    parts = [
        _of_group(bowl_lengths - math.log(spans.shape[-1]) / 2, _BOWL, _BOWL_SPREAD),
        _of_group(ripple_lengths, _RIPPLES, _RIPPLE_SPREAD),
        _of_group((ripples[..., :1] / bowl[..., :1]).log(), _SHARE, 1.0),
    ]
    total = torch.stack([penalty for penalty, _ in parts]).sum(0)
    return total * is_present.squeeze(-1), [curvature for _, curvature in parts]


def _of_group(
    logarithms: Tensor, usual: tuple[float, float], spread: float
) -> tuple[Tensor, Tensor]:
    """For k ``logarithms``: the penalty on their average and their scatter, and its curvature."""
    k, level = logarithms.shape[-1], logarithms.mean(-1, keepdim=True)
    of_level, stiffness = _student(level - math.log(usual[0]), usual[1])
    of_scatter, stiffnesses = _student(logarithms - level, spread)
    centring = torch.eye(k, dtype=level.dtype, device=level.device) - 1 / k
    curvature = centring * stiffnesses.unsqueeze(-2) @ centring + stiffness.unsqueeze(-1) / k**2
    return of_level.sum(-1) + of_scatter.sum(-1), curvature


def _student(deviations: Tensor, spread: float) -> tuple[Tensor, Tensor]:
    width, power = _DEGREES_OF_FREEDOM * spread**2, _DEGREES_OF_FREEDOM + 1
    squares = deviations.square()
    return power / 2 * (squares / width).log1p(), power / (width + squares.detach())
