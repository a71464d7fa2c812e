"""Keeping solves exact when GPyTorch masks the rows of missing observations."""

from types import FrameType
from typing import Any

from linear_operator import LinearOperator
from linear_operator.operators import MaskedLinearOperator
from torch import Tensor


class ExactMaskedOperator(MaskedLinearOperator):
    """A masked operator that solves through its base's ``submatrix``, never iteratively."""

    def _observed(self) -> LinearOperator:
        return self.base.submatrix(self.row_mask)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return self._observed().cholesky(upper)

    def _solve(self, rhs: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self._observed().solve(rhs)

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> Any:
        return self._observed().inv_quad_logdet(*args, **kwargs)

    def _transpose_nonbatch(self) -> "ExactMaskedOperator":
        return self


def make_masking_exact(caller: FrameType | None) -> None:
    """If ``caller`` is a ``MaskedLinearOperator`` asking its base for a size, make it exact.

    Under ``observation_nan_policy("mask")``, GPyTorch wraps the training covariance in that
    class, which turns to conjugate gradients on large matrices. They do not converge at our
    condition numbers, and the class has no hook for a solver. But it asks for its base's size
    before any solve. Only that one instance changes.
    """
    if caller is not None and caller.f_code is MaskedLinearOperator._size.__code__:
        masked = caller.f_locals["self"]
        if type(masked) is MaskedLinearOperator and masked.row_eq_col_mask:
            masked.__class__ = ExactMaskedOperator
