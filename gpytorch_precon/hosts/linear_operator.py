"""Where linear_operator's classes need more than their usual hooks to serve our operators."""

from typing import Any

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator, MaskedLinearOperator
from torch import Tensor

# What linear_operator passes to an operator's hooks, to index one dimension and for arithmetic.
Index = int | slice | Tensor
Operand = LinearOperator | Tensor | float


def selects_all(*indices: Index) -> bool:
    return all(isinstance(index, slice) and index == slice(None) for index in indices)


class MaskIndexing:
    """Lets boolean masks index an operator as they index a tensor."""

    def __getitem__(self, index: object) -> LinearOperator | Tensor:
        def to_positions(item: object) -> object:
            if isinstance(item, list) or hasattr(item, "dtype"):
                mask = torch.as_tensor(item)
                if mask.dtype == torch.bool and mask.dim() == 1:
                    return mask.nonzero().squeeze(-1)
            return item

        items = index if isinstance(index, tuple) else (index,)
        return super().__getitem__(tuple(map(to_positions, items)))  # type: ignore[misc]


class DenseWithOptions(DenseLinearOperator):
    """A dense operator whose keyword arguments survive when linear_operator rebuilds it.

    An operator is rebuilt from what ``LinearOperator.__init__`` was given. The constructor of
    ``DenseLinearOperator`` passes on only the tensor, so this one takes its place.
    """

    def __init__(self, tensor: Tensor, **options: float | None) -> None:
        LinearOperator.__init__(self, tensor, **options)
        self.tensor = tensor

    def _check_args(self, tensor: Tensor, **options: float | None) -> str | None:
        return super()._check_args(tensor)


class ExactMaskedOperator(MaskedLinearOperator):
    """A symmetric masked operator that solves through its base's ``submatrix``, at any size."""

    def _select_observed(self) -> LinearOperator:
        return self.base.submatrix(self.row_mask)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self._select_observed().cholesky(upper)

    def _solve(self, rhs: Tensor, *args: object, **kwargs: object) -> Tensor:
        return self._select_observed().solve(rhs)

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> tuple[Tensor | None, Tensor | None]:
        return self._select_observed().inv_quad_logdet(*args, **kwargs)

    def _transpose_nonbatch(self) -> "ExactMaskedOperator":
        return self
