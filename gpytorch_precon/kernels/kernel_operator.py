"""What the kernels return: the true covariance, which takes its nugget when noise is added.

GPyTorch does not tell a kernel which block it evaluates. But only the training block has a
likelihood's diagonal added to it, so that addition is where the nugget goes in.
"""

from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, SumLinearOperator
from torch import Tensor

from ..linalg.cholesky import diagonal_of
from ..linalg.memory import require_memory
from ..linalg.scaled_operator import DiagonallyScaledLinearOperator, MaskIndexing


class KernelOperator(MaskIndexing, LinearOperator):
    """``base``, plus the nugget that it needs. That is ``None`` if the two inputs differ."""

    def __init__(
        self, base: LinearOperator, nugget: float | None, max_memory: float | None
    ) -> None:
        super().__init__(base, nugget=nugget, max_memory=max_memory)
        self.base, self.nugget, self.max_memory = base, nugget, max_memory

    def _around(self, base: LinearOperator) -> "KernelOperator":
        return KernelOperator(base, self.nugget, self.max_memory)

    def __add__(self, other: Any) -> LinearOperator:
        if self.nugget is not None:
            if isinstance(other, KernelOperator) and other.nugget is not None:
                total = SumLinearOperator(self.base, other.base)
                return KernelOperator(total, max(self.nugget, other.nugget), self.max_memory)
            if isinstance(other, DiagLinearOperator) and (other.diagonal() >= 0).all():
                require_memory(
                    self.shape[-1], self.batch_shape.numel(), other.diagonal(), self.max_memory
                )
                covariance = self.to_dense()
                return DiagonallyScaledLinearOperator.from_covariance(
                    covariance, diagonal_of(covariance) + other.diagonal(), self.nugget
                )
        return super().__add__(other)

    def mul(self, other: Any) -> LinearOperator:
        # The inherited method loses this type when a scale adds batch dimensions.
        if isinstance(other, Tensor) and other.dim() > 2 and other.shape[-2:] == (1, 1):
            batch = torch.broadcast_shapes(self.batch_shape, other.shape[:-2])
            return self._expand_batch(batch)._mul_constant(other[..., 0, 0].expand(batch))
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> "KernelOperator":
        return self._around(self.base._mul_constant(other))

    def _expand_batch(self, batch_shape: torch.Size) -> "KernelOperator":
        return self._around(self.base._expand_batch(batch_shape))

    def _transpose_nonbatch(self) -> "KernelOperator":
        return self._around(self.base._transpose_nonbatch())

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> "KernelOperator":
        # Dropping the same rows and columns keeps the bound.
        same = row_index is col_index or (
            isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index
        )
        part = self.base._getitem(row_index, col_index, *batch_indices)
        return KernelOperator(part, self.nugget if same else None, self.max_memory)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.base._get_indices(row_index, col_index, *batch_indices)

    def _size(self) -> torch.Size:
        return self.base.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.base._matmul(rhs)

    def _diagonal(self) -> Tensor:
        return self.base._diagonal()

    def to_dense(self) -> Tensor:
        return self.base.to_dense()


class LazyKernelOperator(MaskIndexing, LazyEvaluatedKernelTensor):
    """GPyTorch's lazy kernel matrix, evaluated before noise is added so that it gets its nugget."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            return self.evaluate_kernel() + other
        return super().__add__(other)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.evaluate_kernel()._get_indices(row_index, col_index, *batch_indices)
