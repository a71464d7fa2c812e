"""Units: the data's typical sizes, and those that BoTorch's transforms would set."""

from dataclasses import dataclass

import torch
from botorch.models.transforms.input import (
    AffineInputTransform,
    InputStandardize,
    InputTransform,
    Normalize,
)
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from torch import Tensor
from torch.nn.functional import pad

from .observations import Observations


@dataclass(frozen=True)
class Scales:
    """For each batch member. The two guesses at the lengthscales are ``... x d``."""

    centre: Tensor
    output: Tensor
    from_spans: Tensor
    from_slopes: Tensor
    # False for one point or a constant function, whose likelihood has no maximum.
    informative: Tensor


@torch.no_grad()
def scales_of(data: Observations) -> Scales:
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

    output = signal = half_range.maximum(rises.norm(dim=-1) / 4)
    for fallback in (slopes.nan_to_num(0).amax(-1), centre.abs(), 1.0):
        output = torch.where(output > 0, output, fallback)

    # Points then lie a little under one lengthscale apart, whatever d is.
    unvaried = torch.where(slopes > 0, output.unsqueeze(-1) / slopes, 1)
    from_spans = torch.where(spans > 0, spans * d**0.5 / 2, unvaried)
    # The prior's slope along an input is inversely proportional to its lengthscale.
    stretch = (rises.square().mean(-1, keepdim=True).sqrt() / (slopes * spans)).nan_to_num(1)
    from_slopes = from_spans * torch.where(spans > 0, stretch.clamp(max=1e2), 1)
    return Scales(centre, output, from_spans, from_slopes, signal > 0)


def input_unit(transform: InputTransform | None, X: Tensor) -> Tensor:
    """What ``transform`` divides each input by, ``... x d``. The kernels ignore its shift."""
    unit = X.new_ones(X.shape[-1])
    if transform is None:
        return unit
    if type(transform) not in (Normalize, InputStandardize, AffineInputTransform) or (
        transform.reverse or not (transform.transform_on_train and transform.transform_on_eval)
    ):
        raise ValueError(
            "input_transform must be a Normalize, InputStandardize or AffineInputTransform that "
            f"applies forwards in training and prediction; got {type(transform).__name__}. "
            "Transform train_X yourself, and the gradients by the chain rule."
        )
    if transform._d != X.shape[-1]:
        raise ValueError(f"input_transform must have d={X.shape[-1]}; got d={transform._d}.")
    transform.to(X)(X.detach())
    coefficient = transform.coefficient.squeeze(-2).abs().to(X)
    if not hasattr(transform, "indices"):
        return coefficient
    unit = unit.repeat(*coefficient.shape[:-1], 1)
    unit[..., transform.indices] = coefficient
    return unit


def check_outcome_transform(transform: OutcomeTransform | None) -> None:
    """``Standardize`` has nothing left to do, since the model scales its output itself."""
    if transform is not None and transform is not DEFAULT and type(transform) is not Standardize:
        raise ValueError(
            f"outcome_transform must be Standardize or None; got {type(transform).__name__}. "
            "Transform the values yourself, and the gradients by the chain rule."
        )
