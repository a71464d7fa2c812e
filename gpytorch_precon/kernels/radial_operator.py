"""A radial kernel's matrix, held in O(nm + (n + m)d) memory (Ament and Gomes, 2022)."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..linalg.factors import concatenate
from ..linalg.memory import chunk_length
from .blocks import assemble, differences, interleave

# The share of a number's digits that a product with a vector may lose to a common centre.
_DIGITS_SPARED = 0.2


class RadialOperator(LinearOperator):
    """The ``n(d+1) x m(d+1)`` matrix, in GPyTorch's order.

    ``x1`` is ``... x n x d``, ``x2`` is ``... x m x d``, ``rate`` (1/ℓ) is ``... x 1 x d``, and
    the profile ``phi``, ``a``, ``b`` is ``... x n x m`` with the full batch shape.
    """

    def __init__(
        self, x1: Tensor, x2: Tensor, rate: Tensor, phi: Tensor, a: Tensor, b: Tensor
    ) -> None:
        batch = phi.shape[:-2]
        x1, x2, rate = (
            t if t.shape[:-2] == batch else t.expand(*batch, -1, -1) for t in (x1, x2, rate)
        )
        super().__init__(x1, x2, rate, phi, a, b)

    def _size(self) -> torch.Size:
        x1, x2 = self._args[:2]
        *batch, n, d = x1.shape
        return torch.Size([*batch, n * (d + 1), x2.shape[-2] * (d + 1)])

    def _transpose_nonbatch(self) -> "RadialOperator":
        x1, x2, rate, *profile = self._args
        return RadialOperator(x2, x1, rate, *(matrix.mT for matrix in profile))

    def _expand_batch(self, batch_shape: torch.Size) -> "RadialOperator":
        return RadialOperator(*(tensor.expand(*batch_shape, -1, -1) for tensor in self._args))

    def _mul_constant(self, other: Tensor) -> "RadialOperator":
        profile = (matrix * other[..., None, None] for matrix in self._args[3:])
        return RadialOperator(*self._args[:3], *profile)

    def to_dense(self) -> Tensor:
        x1, x2, rate, *profile = self._args
        w = rate.squeeze(-2).square()
        return interleave(assemble(differences(x1, x2) * w[..., None, None], w, *profile))

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        x1, _, _, phi = self._args[:4]
        groups = (
            [slice(None)] if self._is_compact() else [slice(i, i + 1) for i in range(x1.shape[-2])]
        )
        products = [
            concatenate([self._rows_times(rows, columns) for rows in groups], -2, 2)
            for columns in rhs.split(chunk_length(phi.numel()), -1)
        ]
        return concatenate(products, -1, 2)

    def _is_compact(self) -> bool:
        """Whether one centre serves all rows. Each lengthscale of spread costs a rounding."""
        x1, _, rate = (tensor.detach() for tensor in self._args[:3])
        spread = (x1 - x1[..., :1, :]).mul_(rate).abs_()
        return bool((spread < torch.finfo(x1.dtype).eps ** -_DIGITS_SPARED).all())

    def _rows_times(self, rows: slice, rhs: Tensor) -> Tensor:
        x1, x2, rate, *profile = self._args
        x1, phi, a, b = (tensor[..., rows, :] for tensor in (x1, *profile))
        centre = x1[..., :1, :]
        z1, z2, rate, phi, a, b = (
            tensor.unsqueeze(-3)
            for tensor in ((x1 - centre) * rate, (x2 - centre) * rate, rate, phi, a, b)
        )
        by_point = rhs.mT.unflatten(-1, (x2.shape[-2], -1))
        values, slopes = by_point[..., :1].mT, by_point[..., 1:] * rate
        along = z1 @ slopes.mT - (z2 * slopes).sum(-1).unsqueeze(-2)
        coefficients = (b * along).addcmul_(a, values)
        value_rows = phi @ values.mT + (a * along).sum(-1, keepdim=True)
        slope_rows = (a @ slopes).add_(coefficients @ z2).addcmul_(
            z1, coefficients.sum(-1, keepdim=True), value=-1
        ) * rate
        return torch.cat([value_rows, slope_rows], -1).flatten(-2).mT

    def _entries(self, rows: Tensor, columns: Tensor, batch: tuple[Any, ...]) -> Tensor:
        """Chosen entries, at a cost in proportion to their number."""
        x1, x2, rate, *profile = self._args
        width = x1.shape[-1] + 1
        i, p, j, q = rows // width, rows % width - 1, columns // width, columns % width - 1
        phi, a, b = (matrix[(*batch, i, j)] for matrix in profile)
        w_p, w_q = (rate.squeeze(-2)[(*batch, dim)].square() for dim in (p, q))
        u_p = (x1[(*batch, i, p)] - x2[(*batch, j, p)]) * w_p
        u_q = (x1[(*batch, i, q)] - x2[(*batch, j, q)]) * w_q
        value_row = torch.where(q < 0, phi, a * u_q)
        slope_row = torch.where(q < 0, -a * u_p, a * w_p * (p == q) - b * u_p * u_q)
        return torch.where(p < 0, value_row, slope_row)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self._entries(row_index, col_index, batch_indices)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        members = RadialOperator(*(tensor[batch_indices] for tensor in self._args))
        if all(isinstance(i, slice) and i == slice(None) for i in (row_index, col_index)):
            return members
        rows = torch.arange(self.shape[-2], device=self.device)[row_index]
        columns = torch.arange(self.shape[-1], device=self.device)[col_index]
        return DenseLinearOperator(members._entries(rows[:, None], columns[None], (...,)))

    def _diagonal(self) -> Tensor:
        positions = torch.arange(self.shape[-1], device=self.device)
        return self._entries(positions, positions, (...,))
