"""Noticing a mean that was chosen for standardized values, and is applied to the user's."""

from typing import TYPE_CHECKING

import torch
from gpytorch import Module

from .mean import is_stock_mean
from .stock_transforms import Standardized, value_moments

if TYPE_CHECKING:
    from .base import _GradientGP

# The usual priors on a standardized output scale leave no room for this many standard deviations.
_FAR = 10.0


@torch.no_grad()
def find_stranded_mean(model: "_GradientGP") -> str | None:
    """A warning if the fitted mean is held near zero, far from the values, or else ``None``.

    Only a model without an ``outcome_transform`` argument differs from ``SingleTaskGP`` in this.
    """
    mean = getattr(model, "mean_module", None)
    if mean is None or model._standardized is not Standardized.STOCK_PARTS or not _is_held(mean):
        return None
    data = model._data.latent()
    centre, variance = value_moments(data.Y, model.output_unit.square())
    level = model._build_prior().means(data.X, 1).mean((-2, -1))
    distance = (centre - level).abs()
    is_stranded = (distance > _FAR * variance.sqrt()) & (level.abs() < distance)
    if not is_stranded.any():
        return None
    held, near = (t.expand(is_stranded.shape)[is_stranded][0].item() for t in (level, centre))
    return (
        f"The {type(mean).__name__} is held at {held:.3g}, far from the values near {near:.3g}. "
        "A mean_module is in your units here, and not in standardized ones as in SingleTaskGP. "
        f"For those, pass outcome_transform=Standardize({model.num_outputs}); to keep yours "
        "without this warning, pass outcome_transform=None."
    )


def _is_held(mean: Module) -> bool:
    """Whether this is one of GPyTorch's means, and is not free to follow the values."""
    if not is_stock_mean(mean):
        return False
    is_learned = any(parameter.requires_grad for parameter in mean.parameters())
    return not is_learned or any(mean.named_priors()) or any(mean.named_constraints())
