"""The typical sizes in the data, from which hyperparameters start."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad

from .data import Observations

# A wave rises by about this many amplitudes if its typical slope is kept up across the data.
_RISE_PER_AMPLITUDE = 4
# A flat input starts with a lengthscale of at most this many times the usual one.
_LONGEST_START = 1e2


@dataclass(frozen=True)
class Scales:
    """Sizes for each batch member.

    Attributes:
        centre: The middle of the values' range, ``...``.
        output: How far the function strays from there, judged by values and slopes, ``...``.
        spans: The extent of the points along each input, ``... x d``.
        from_spans: Lengthscales that suit the spacing of the points, ``... x d``.
        from_slopes: The same, but longer along inputs with gentler slopes.
        informative: False for one point or a constant function, whose likelihood has no maximum.
    """

    centre: Tensor
    output: Tensor
    spans: Tensor
    from_spans: Tensor
    from_slopes: Tensor
    informative: Tensor


class NoiseRatios(NamedTuple):
    """Noise variances, as shares of the prior variances of the same entries."""

    value: float
    gradient: float


class Guess(NamedTuple):
    """Hyperparameters from which a search may start. What is left out keeps its present value.

    Attributes:
        lengthscales: One for each input, in the data's units, ``... x d``.
        values: For other positive hyperparameters, by their raw parameters.
    """

    lengthscales: Tensor | None
    noise: NoiseRatios | None = None
    values: dict[Parameter, Tensor] | None = None


@torch.no_grad()
def measure_scales(data: Observations) -> Scales:
    d = data.X.shape[-1]
    Y = pad(data.Y, (0, d + 1 - data.Y.shape[-1]), value=torch.nan)
    Y = Y.expand(*data.batch_shape, -1, -1)
    values, gradients = Y[..., 0], Y[..., 1:]
    highest = values.nan_to_num(-torch.inf).amax(-1)
    lowest = values.nan_to_num(torch.inf).amin(-1)
    half_range = torch.where(highest >= lowest, (highest - lowest) / 2, 0)
    centre = torch.where(highest >= lowest, lowest + half_range, 0)
    spans = (data.X.amax(-2) - data.X.amin(-2)).expand(*data.batch_shape, d)
    slopes = gradients.square().nanmean(-2).sqrt()
    rises = (slopes * spans).nan_to_num(0)

    output = signal = half_range.maximum(rises.norm(dim=-1) / _RISE_PER_AMPLITUDE)
    for fallback in (slopes.nan_to_num(0).amax(-1), centre.abs(), 1.0):
        output = torch.where(output > 0, output, fallback)

    # Points then lie a little under one lengthscale apart, whatever d is.
    unvaried = torch.where(slopes > 0, output.unsqueeze(-1) / slopes, 1)
    from_spans = torch.where(spans > 0, spans * d**0.5 / 2, unvaried)
    # The prior's slope along an input is inversely proportional to its lengthscale.
    flatness = (rises.square().mean(-1, keepdim=True).sqrt() / (slopes * spans)).nan_to_num(1)
    from_slopes = from_spans * torch.where(spans > 0, flatness.clamp(max=_LONGEST_START), 1)
    return Scales(
        centre, output, torch.where(spans > 0, spans, unvaried), from_spans, from_slopes, signal > 0
    )
