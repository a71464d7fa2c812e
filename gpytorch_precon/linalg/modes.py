"""Autograd's modes, for results that outlive a call or cannot be differentiated again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


@contextmanager
def lasting_tensors(grad: bool) -> Iterator[None]:
    """Compute tensors that will be kept, whatever mode the caller happens to be in.

    A tensor made under ``torch.inference_mode`` could never again take part in autograd.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def final_derivative(derivative: Tensor, *sources: Tensor) -> Tensor:
    """``derivative``, which raises if it is differentiated along any of its ``sources``.

    PyTorch's ``once_differentiable`` lets ``autograd.grad`` treat it as a constant instead.
    """
    return _FinalDerivative.apply(derivative, *sources)


class _FinalDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, derivative: Tensor, *sources: Tensor) -> Tensor:
        return derivative.view_as(derivative)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise NotImplementedError(
            "The likelihood has first derivatives only. For its Hessian, take differences of "
            "its gradient, or differentiate model.train_covariance().to_dense() yourself."
        )
