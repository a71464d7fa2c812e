"""BoTorch's transforms, which set the units of a kernel's own parameters and nothing else."""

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


def standardizes(transform: OutcomeTransform | None) -> bool:
    """Whether ``transform`` is ``Standardize``. Any other is refused."""
    if transform is not None and transform is not DEFAULT and type(transform) is not Standardize:
        raise ValueError(
            f"outcome_transform must be Standardize or None; got {type(transform).__name__}. "
            "Transform the values yourself, and the gradients by the chain rule."
        )
    return type(transform) is Standardize


def value_variance(Y: Tensor, otherwise: Tensor) -> Tensor:
    """The sample variance of the observed values in ``Y`` (``... x n x C``), if they vary."""
    values = Y[..., 0].detach()
    deviations = values - values.nanmean(-1, keepdim=True)
    variance = deviations.square().nansum(-1) / (values.isfinite().sum(-1) - 1)
    return torch.where(variance > 0, variance, otherwise)
