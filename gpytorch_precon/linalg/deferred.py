"""A covariance that is built only when more than its diagonal is needed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from torch import Tensor

from ..hosts.linear_operator import MaskIndexing
from .cholesky import CholeskyFactor, diagonal_of


def _delegate_to_dense(name: str) -> Callable[..., Any]:
    """Make a method that builds the whole matrix, and calls the dense operator's ``name``."""

    def method(self: "DeferredCovariance", *args: Any, **kwargs: Any) -> Any:
        return getattr(self._dense, name)(*args, **kwargs)

    return method


class DeferredCovariance(MaskIndexing, LinearOperator):
    """A covariance whose diagonal and whole matrix are each built when first needed.

    Both are built in the grad mode in which the operator was made.

    Args:
        like: A tensor with the diagonal's shape (``... x N``), dtype and device.
        diagonal: Builds the variances, ``... x N``.
        matrix: Builds the covariance, ``... x N x N``.
    """

    def __init__(
        self, like: Tensor, diagonal: Callable[[], Tensor], matrix: Callable[[], Tensor]
    ) -> None:
        super().__init__(like)
        self._like, self._build_diagonal, self._build_matrix = like, diagonal, matrix
        self._grad_enabled = torch.is_grad_enabled()

    @cached_property
    def _dense(self) -> DenseLinearOperator:
        with torch.set_grad_enabled(self._grad_enabled):
            return DenseLinearOperator(self._build_matrix().expand(self.shape))

    @cached_property
    def _variances(self) -> Tensor:
        with torch.set_grad_enabled(self._grad_enabled):
            return self._build_diagonal().expand(self._like.shape).contiguous()

    def __reduce__(self) -> tuple[Callable[[Tensor], LinearOperator], tuple[Tensor]]:
        return DenseLinearOperator, (self.to_dense(),)

    def _size(self) -> torch.Size:
        return torch.Size([*self._like.shape, self._like.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self._variances

    def _transpose_nonbatch(self) -> "DeferredCovariance":
        return self

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        matrix = self.to_dense()
        # A derivative along an input that is held at a bound has no variance at all.
        varies = diagonal_of(matrix) != 0
        factor = CholeskyFactor.of(matrix, torch.where(varies, diagonal_of(matrix), 1), 0.0)
        root = factor.root() * varies.unsqueeze(-1)
        return TriangularLinearOperator(root.mT if upper else root, upper=upper)

    def _rearrange_batch(self, rearrange: Callable[[Tensor], Tensor]) -> "DeferredCovariance":
        """Change the batch dimensions and stay deferred, which a ``ModelListGP`` relies on."""
        return DeferredCovariance(
            rearrange(self._like.unsqueeze(-1)).squeeze(-1),
            lambda: rearrange(self._variances.unsqueeze(-1)).squeeze(-1),
            lambda: rearrange(self.to_dense()),
        )

    def _expand_batch(self, batch_shape: torch.Size) -> "DeferredCovariance":
        return self._rearrange_batch(lambda tensor: tensor.expand(*batch_shape, -1, -1))

    def _unsqueeze_batch(self, dim: int) -> "DeferredCovariance":
        return self._rearrange_batch(lambda tensor: tensor.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> "DeferredCovariance":
        return self._rearrange_batch(lambda tensor: tensor.permute(*dims, -2, -1))

    to_dense = _delegate_to_dense("to_dense")
    _matmul = _delegate_to_dense("_matmul")
    _getitem = _delegate_to_dense("_getitem")
    _get_indices = _delegate_to_dense("_get_indices")
    _mul_constant = _delegate_to_dense("_mul_constant")
    _sum_batch = _delegate_to_dense("_sum_batch")
    representation = _delegate_to_dense("representation")
    representation_tree = _delegate_to_dense("representation_tree")
    clone = _delegate_to_dense("clone")
    detach = _delegate_to_dense("detach")
    cpu = _delegate_to_dense("cpu")
    cuda = _delegate_to_dense("cuda")
    to = _delegate_to_dense("to")
    type = _delegate_to_dense("type")
