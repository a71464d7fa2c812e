"""The slopes of a function that acts on each coordinate alone, by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.modes import outside_inference_mode

Function = Callable[[Tensor], Tensor]

# How far off a kink to look for its slope, in roundings of the largest coordinate.
_ROUNDINGS = 4


def with_slopes(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """``function(x)``, and the derivative of each of its entries along that entry's coordinate.

    ``x`` is ``... x n x d``. The slopes are differentiable wherever the result is.
    """
    y = function(x)
    slopes = derivative_along(function, x, torch.ones_like(x), y.requires_grad)
    if y.numel() and not slopes.all():
        # Autograd reports zero where a formula has a seam, as Bilog's has at zero.
        numbers = torch.finfo(x.dtype)
        step = _ROUNDINGS * numbers.eps * x.detach().abs().amax(-2, keepdim=True) + numbers.tiny
        for beside in (x + step, x - step):
            other = derivative_along(function, beside, torch.ones_like(x), y.requires_grad)
            slopes = torch.where((slopes == 0) & other.isfinite(), other, slopes)
    return y, slopes


def derivative_along(function: Function, x: Tensor, direction: Tensor, keep_graph: bool) -> Tensor:
    """The Jacobian times ``direction``, by two reverse passes, which every torch function has."""
    with outside_inference_mode(grad=True):
        point = x if keep_graph and x.requires_grad else x.detach().clone().requires_grad_()
        y = function(point)
        weights = torch.zeros_like(y, requires_grad=True)
        pulled = None
        if y.requires_grad:
            (pulled,) = torch.autograd.grad(y, point, weights, create_graph=True, allow_unused=True)
        if pulled is None or not pulled.requires_grad:
            return weights.detach()
        return torch.autograd.grad(
            pulled, weights, direction.clone(), create_graph=keep_graph, materialize_grads=True
        )[0]


@torch.no_grad()
def acts_on_each_coordinate(function: Function, x: Tensor) -> bool:
    """Whether each entry of the result depends on one of ``x``. A point may become several rows."""
    # Any direction with distinct entries shows a coupling, and a fixed one draws no random numbers.
    direction = torch.linspace(1, 2, x.numel(), dtype=x.dtype, device=x.device).view(x.shape)
    slopes, along = (derivative_along(function, x, v, False) for v in (direction**0, direction))
    copies, left_over = divmod(slopes.shape[-2], max(x.shape[-2], 1))
    if slopes.shape[-1] != x.shape[-1] or left_over:
        return False
    expected = slopes * direction.repeat_interleave(copies, -2)
    tolerance = torch.finfo(x.dtype).eps ** 0.5
    return not ((along - expected).abs() > tolerance * expected.abs()).any()
