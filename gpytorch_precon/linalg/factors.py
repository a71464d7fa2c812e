"""Factorizations of the covariance of values and gradients: dense, subspace and extended.

A right-hand side is ``... x D x n x c``: the value and then each derivative (D is d + 1, or 1
when no gradient is observed), at n points, in c columns. Unobserved entries are ignored.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .cholesky import CholeskyFactor, diagonal_of


class Factor(Protocol):
    """A factorization of the covariance Σ of the R observed entries."""

    def whiten(self, rhs: Tensor) -> Tensor:
        """Return a matrix V, ``... x R x c``, with VᵀV = rhsᵀ Σ⁻¹ rhs."""

    def solve(self, rhs: Tensor) -> Tensor:
        """Return Σ⁻¹ rhs in the shape of ``rhs``, with zeros at unobserved entries."""

    def logdet(self) -> Tensor:
        """Return log det Σ over the observed entries."""


def concatenate(tensors: list[Tensor], dim: int, event_dims: int) -> Tensor:
    """Concatenate along ``dim``, broadcasting all but the last ``event_dims`` dimensions."""
    batches = {tensor.shape[:-event_dims] for tensor in tensors}
    if len(batches) > 1:
        batch = torch.broadcast_shapes(*batches)
        tensors = [tensor.expand(*batch, *tensor.shape[-event_dims:]) for tensor in tensors]
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim)


@dataclass(frozen=True)
class Selection:
    """Which of the D·n entries are rows of a matrix.

    ``rows`` indexes those that any batch member observes, and ``mask`` (``... x R``) says which
    of those each member does. ``None`` means all.
    """

    rows: Tensor | None = None
    mask: Tensor | None = None

    def pick(self, rhs: Tensor) -> Tensor:
        """Take the rows of ``rhs`` (``... x D x n x c``), as ``... x R x c``, zero where masked."""
        flat = rhs.flatten(-3, -2)
        if self.rows is not None:
            flat = flat.index_select(-2, self.rows)
        return flat if self.mask is None else flat * self.mask.unsqueeze(-1)

    def spread(self, picked: Tensor, shape: torch.Size) -> Tensor:
        """Undo ``pick``, with zeros in the other entries. ``shape`` is ``D x n``."""
        if self.rows is not None:
            zeros = picked.new_zeros(*picked.shape[:-2], shape.numel(), picked.shape[-1])
            picked = zeros.index_copy(-2, self.rows, picked)
        return picked.unflatten(-2, shape)

    def decouple(self, matrix: Tensor, variances: Tensor, nugget: float) -> tuple[Tensor, Tensor]:
        """Make the masked rows of ``matrix`` (``... x R x R``) rows of the identity.

        Such rows change no solve or determinant. This returns the matrix, and ``variances``
        (``... x D x n``) picked for its rows, as ``... x R``.
        """
        variances = self.pick(variances.unsqueeze(-1)).squeeze(-1)
        if self.mask is None:
            return matrix, variances
        both = self.mask.unsqueeze(-1) & self.mask.unsqueeze(-2)
        return matrix * both, torch.where(self.mask, variances, 1 / (1 + nugget))


@dataclass(frozen=True)
class DenseFactor:
    """One Cholesky factor of all the rows in ``selection``."""

    cholesky: CholeskyFactor
    selection: Selection

    def whiten(self, rhs: Tensor) -> Tensor:
        return self.cholesky.whiten(self.selection.pick(rhs))

    def solve(self, rhs: Tensor) -> Tensor:
        solved = self.cholesky.solve(self.selection.pick(rhs))
        return self.selection.spread(solved, rhs.shape[-3:-1])

    def logdet(self) -> Tensor:
        return self.cholesky.logdet()


@dataclass(frozen=True)
class SubspaceFactor:
    """Σ split along the k directions that the scaled points span, and the d - k others.

    ``basis`` is ``... x d x k`` and ``rate`` (1/ℓ) is ``... x d``. ``inside`` covers the values
    and the k projected derivatives; ``outside`` is the n x n matrix that the others share.
    """

    basis: Tensor
    rate: Tensor
    gradient_count: Tensor
    inside: DenseFactor
    outside: DenseFactor

    def split(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Split ``rhs`` into ``... x (k+1) x n x c`` and ``... x 1 x n x (d·c)``."""
        points_and_columns = rhs.shape[-2:]
        gradients = rhs[..., 1:, :, :].flatten(-2) / self.rate.unsqueeze(-1)
        along = self.basis.mT @ gradients
        across = (gradients - self.basis @ along).unflatten(-1, points_and_columns)
        inside = concatenate([rhs[..., :1, :, :], along.unflatten(-1, points_and_columns)], -3, 3)
        return inside, across.transpose(-3, -2).flatten(-2).unsqueeze(-3)

    def whiten(self, rhs: Tensor) -> Tensor:
        inside, outside = self.split(rhs)
        by_input = (self.basis.shape[-2], rhs.shape[-1])
        across = self.outside.whiten(outside).unflatten(-1, by_input).flatten(-3, -2)
        return concatenate([self.inside.whiten(inside), across], -2, 2)

    def solve(self, rhs: Tensor) -> Tensor:
        inside, outside = self.split(rhs)
        solved = self.inside.solve(inside)
        across = self.outside.solve(outside).squeeze(-3).unflatten(-1, (-1, rhs.shape[-1]))
        across = across.transpose(-3, -2).flatten(-2)
        # Rounding leaves a little of `across` inside the span, and the solve magnifies it.
        # So that part is projected out again.
        along = solved[..., 1:, :, :].flatten(-2) - self.basis.mT @ across
        gradients = (across + self.basis @ along) / self.rate.unsqueeze(-1)
        return concatenate([solved[..., :1, :, :], gradients.unflatten(-1, rhs.shape[-2:])], -3, 3)

    def logdet(self) -> Tensor:
        return self.combine_logdets(self.inside.logdet(), self.outside.logdet())

    def combine_logdets(self, inside: Tensor, outside: Tensor) -> Tensor:
        """Return log det Σ from the log determinants of the two parts."""
        d, k = self.basis.shape[-2:]
        return inside + (d - k) * outside + 2 * self.gradient_count * self.rate.log().sum(-1)


@dataclass(frozen=True)
class ExtendedFactor:
    """A factor with further points appended, by one step of block Cholesky."""

    base: Factor
    base_shape: torch.Size
    cross: Tensor
    whitened_cross: Tensor
    selection: Selection
    schur: CholeskyFactor

    @classmethod
    def of(
        cls, base: Factor, cross: Tensor, matrix: Tensor, diagonal: Tensor, selection: Selection
    ) -> "ExtendedFactor":
        """Append R rows: ``cross`` is ``... x D x n x R``, and ``diagonal`` has the nugget."""
        whitened = base.whiten(cross)
        explained = whitened.mT @ whitened
        schur = CholeskyFactor.of(matrix - explained, diagonal - diagonal_of(explained), 0.0)
        return cls(base, cross.shape[-3:-1], cross, whitened, selection, schur)

    def whiten(self, rhs: Tensor) -> Tensor:
        top, remainder = self._eliminate(rhs)
        return concatenate([top, self.schur.whiten(remainder)], -2, 2)

    def solve(self, rhs: Tensor) -> Tensor:
        components, n = self.base_shape
        bottom = self.schur.solve(self._eliminate(rhs)[1])
        top = self.base.solve(rhs[..., :components, :n, :] - self.cross @ bottom.unsqueeze(-3))
        top = torch.nn.functional.pad(top, (0, 0, 0, 0, 0, rhs.shape[-3] - components))
        return concatenate(
            [top, self.selection.spread(bottom, rhs[..., n:, :].shape[-3:-1])], -2, 3
        )

    def logdet(self) -> Tensor:
        return self.base.logdet() + self.schur.logdet()

    def _eliminate(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the old rows of ``rhs`` whitened, and the new rows less what the old explain."""
        components, n = self.base_shape
        top = self.base.whiten(rhs[..., :components, :n, :])
        explained = torch.einsum("...rq,...rc->...qc", self.whitened_cross, top)
        return top, self.selection.pick(rhs[..., n:, :]) - explained
