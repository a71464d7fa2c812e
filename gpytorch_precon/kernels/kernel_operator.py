"""What the kernels return: the true covariance, which takes its nugget when noise is added.

GPyTorch does not tell a kernel which block it evaluates. But only the training block has a
likelihood's noise added to it, so that addition is where the nugget goes in.
"""

import torch
from linear_operator import LinearOperator
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from ..hosts.gpytorch import LazyKernelMatrix
from ..hosts.linear_operator import DenseWithOptions, Index, MaskIndexing, Operand
from ..linalg.cholesky import diagonal_of
from ..linalg.memory import require_memory
from ..linalg.nugget import Nuggets
from ..linalg.scaled_operator import DiagonallyScaledLinearOperator


def _is_noise(operator: Operand) -> bool:
    """Whether this has the form of a likelihood's noise: a diagonal, or one block per point."""
    if isinstance(operator, DiagLinearOperator):
        return bool((operator.diagonal() >= 0).all())
    return isinstance(operator, KroneckerProductLinearOperator) and any(
        isinstance(factor, DiagLinearOperator) for factor in operator.linear_ops
    )


def _add_noise(
    covariance: LinearOperator, noise: LinearOperator, nugget: float, max_memory: float | None
) -> DiagonallyScaledLinearOperator:
    """Form the training covariance, ``... x N x N``, with its noise and its nugget."""
    noise_variances = noise.diagonal()
    batch = torch.broadcast_shapes(covariance.batch_shape, noise.batch_shape)
    require_memory(covariance.shape[-1], batch.numel(), noise_variances, max_memory)
    matrix = covariance.to_dense()
    variances = diagonal_of(matrix) + noise_variances
    if not isinstance(noise, DiagLinearOperator):
        matrix = matrix + noise.to_dense()
    return DiagonallyScaledLinearOperator.from_covariance(matrix, variances, nugget)


class KernelOperator(MaskIndexing, LinearOperator):
    """The kernel matrix ``base``, which carries the nuggets to use once noise is added.

    ``nuggets`` is ``None`` if the rows and columns are of different points, as such a matrix is
    never factorized.
    """

    def __init__(
        self, base: LinearOperator, nuggets: Nuggets | None, max_memory: float | None
    ) -> None:
        super().__init__(base, nuggets=nuggets, max_memory=max_memory)
        self.base, self.nuggets, self.max_memory = base, nuggets, max_memory

    def _with_base(self, base: LinearOperator) -> "KernelOperator":
        return KernelOperator(base, self.nuggets, self.max_memory)

    def __add__(self, other: Operand) -> LinearOperator:
        if self.nuggets is not None:
            if isinstance(other, KernelOperator) and other.nuggets is not None:
                total = SumLinearOperator(self.base, other.base)
                return KernelOperator(total, self.nuggets.strictest(other.nuggets), self.max_memory)
            if _is_noise(other):
                independent = isinstance(other, DiagLinearOperator)
                nugget = self.nuggets.own if independent else self.nuggets.general
                return _add_noise(self, other, nugget, self.max_memory)
        return super().__add__(other)

    def mul(self, other: Operand) -> LinearOperator:
        # The inherited method loses this type when a scale adds batch dimensions.
        if isinstance(other, Tensor) and other.dim() > 2 and other.shape[-2:] == (1, 1):
            batch = torch.broadcast_shapes(self.batch_shape, other.shape[:-2])
            return self._expand_batch(batch)._mul_constant(other[..., 0, 0].expand(batch))
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> "KernelOperator":
        return self._with_base(self.base._mul_constant(other))

    def _expand_batch(self, batch_shape: torch.Size) -> "KernelOperator":
        return self._with_base(self.base._expand_batch(batch_shape))

    def _transpose_nonbatch(self) -> "KernelOperator":
        return self._with_base(self.base._transpose_nonbatch())

    def _getitem(
        self, row_index: Index, col_index: Index, *batch_indices: Index
    ) -> "KernelOperator":
        # Dropping the same rows and columns keeps the bound.
        same = row_index is col_index or (
            isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index
        )
        part = self.base._getitem(row_index, col_index, *batch_indices)
        return KernelOperator(part, self.nuggets if same else None, self.max_memory)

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


class MixedSumOperator(DenseWithOptions):
    """Our term in a sum with stock kernels, which takes in the others and keeps its nugget.

    Their matrices are plain ``DenseLinearOperator``s. Python lets a subclass on the right of
    ``+`` go first, so the order of the terms does not matter.
    """

    def __init__(
        self, tensor: Tensor, nugget: float = 0.0, max_memory: float | None = None
    ) -> None:
        super().__init__(tensor, nugget=nugget, max_memory=max_memory)
        self.nugget, self.max_memory = nugget, max_memory

    def __add__(self, other: Operand) -> LinearOperator:
        # The inherited slices and transposes have a nugget of 0, and add noise as any matrix does.
        if self.nugget and _is_noise(other):
            return _add_noise(self, other, self.nugget, self.max_memory)
        if isinstance(other, DenseLinearOperator):
            nugget = max(self.nugget, other.nugget if isinstance(other, MixedSumOperator) else 0)
            return MixedSumOperator(self.tensor + other.tensor, nugget, self.max_memory)
        return super().__add__(other)

    def __radd__(self, other: Operand) -> LinearOperator:
        return self + other

    def mul(self, other: Operand) -> LinearOperator:
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return MixedSumOperator(self.tensor * other, self.nugget, self.max_memory)
        return super().mul(other)


class LazyKernelOperator(LazyKernelMatrix):
    """GPyTorch's lazy kernel matrix, evaluated before noise is added so that it gets its nugget."""

    def __add__(self, other: Operand) -> LinearOperator:
        return self.evaluate_kernel() + other if _is_noise(other) else super().__add__(other)
