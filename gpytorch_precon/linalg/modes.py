"""The modes that work runs in: autograd's, and the number of BLAS threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Protocol

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor


class AutogradContext(Protocol):
    """The ``ctx`` of a ``torch.autograd.Function``, for which PyTorch has no complete type."""

    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


@contextmanager
def outside_inference_mode(grad: bool) -> Iterator[None]:
    """Compute tensors that will be kept, whatever mode the caller happens to be in.

    A tensor made under ``torch.inference_mode`` could never again take part in autograd.
    """
    with torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def forbid_second_derivative(derivative: Tensor, *sources: Tensor) -> Tensor:
    """Return ``derivative``, made to raise if it is differentiated along any of ``sources``.

    PyTorch's ``once_differentiable`` lets ``autograd.grad`` treat it as a constant instead.
    """
    return _ForbidSecondDerivative.apply(derivative, *sources)


class _ForbidSecondDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: AutogradContext, derivative: Tensor, *sources: Tensor) -> Tensor:
        return derivative.view_as(derivative)

    @staticmethod
    def backward(ctx: AutogradContext, *gradients: Tensor) -> None:
        raise NotImplementedError(
            "The likelihood has first derivatives only. For its Hessian, take differences of "
            "its gradient, or differentiate model.train_covariance().to_dense() yourself."
        )


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's idle BLAS threads from spinning on the cores that torch needs."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
