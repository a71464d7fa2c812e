"""Covariances of values and gradients at fixed hyperparameters: radial, sum and product.

``gaps`` is always x - y, ``... x d x n x m``. Blocks are ordered as in ``blocks.py``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from linear_operator import LinearOperator
from linear_operator.operators import DenseLinearOperator, SumLinearOperator
from torch import Tensor

from ..linalg.factors import concatenate
from .blocks import assemble, differences, interleave, squared_distances
from .radial_operator import RadialOperator

Profile = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


class Covariance(ABC):
    @abstractmethod
    def blocks(self, gaps: Tensor, left: bool, right: bool, dims: Tensor | None = None) -> Tensor:
        """The blocks, with derivatives (along ``dims``, or all) only on the sides asked for."""

    @abstractmethod
    def values(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance of values alone, ``... x n x m``, without holding the gaps."""

    @abstractmethod
    def diagonal(self, gaps: Tensor) -> Tensor:
        """The diagonal of each pair's block, ``... x (d+1) x n x m``."""

    @abstractmethod
    def variances(self) -> Tensor:
        """The prior variances of the value and each derivative, ``... x (d+1)``."""

    @abstractmethod
    def scaled(self, weight: Tensor) -> "Covariance":
        """This covariance times ``weight``, which has only batch dimensions."""

    @abstractmethod
    def frequencies(self, shape: torch.Size) -> Tensor:
        """Draws from the spectral density, ``shape x d``, for ``shape = count x batch``."""

    def weighted_gradient(self, gaps: Tensor, weights: Tensor) -> Tensor:
        """The derivative rows times ``weights`` (``... x D x m``), as ``... x d x n``."""
        rows = self.blocks(gaps, True, weights.shape[-2] > 1)[..., 1:, :, :, :]
        return (rows * weights[..., None, None, :, :]).sum((-2, -1))

    def operator(self, x1: Tensor, x2: Tensor) -> LinearOperator:
        """The matrix in GPyTorch's order."""
        return DenseLinearOperator(interleave(self.blocks(differences(x1, x2), True, True)))


@dataclass(frozen=True)
class Radial(Covariance):
    """``weight``·φ(|gaps·rate|²). ``rate`` is 1/ℓ, ``... x d``, and zero for an unused input."""

    rate: Tensor
    unit_profile: Profile
    spectral_scales: Callable[[torch.Size], Tensor]
    weight: Tensor | None = None

    def profile(self, squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        phi, a, b = self.unit_profile(squared)
        if self.weight is None:
            return phi, a, b
        weight = self.weight[..., None, None]
        if phi is a is b:
            return (phi * weight,) * 3
        return phi * weight, a * weight, b * weight

    def placed(self, unit: Tensor, columns: Tensor | None, kept: list[int] | None) -> "Radial":
        """This covariance of ``columns`` of the inputs over ``unit``, as one of those ``kept``."""
        rate = self.rate.to(unit.dtype)
        if columns is not None:
            rate = rate.new_zeros(*rate.shape[:-1], unit.shape[-1]).index_copy(-1, columns, rate)
        rate = rate / unit
        rate = rate if kept is None else rate[..., kept]
        return Radial(rate, self.unit_profile, self.spectral_scales, self.weight)

    def _terms(self, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        w = self.rate.square()
        u = gaps * w[..., None, None]
        return u, w, *self.profile((u * gaps).sum(-3))

    def blocks(self, gaps: Tensor, left: bool, right: bool, dims: Tensor | None = None) -> Tensor:
        u, w, phi, a, b = self._terms(gaps)
        if dims is not None:
            u, w = u.index_select(-3, dims), w.index_select(-1, dims)
        if left and right:
            return assemble(u, w, phi, a, b)
        if left:
            return torch.cat([phi.unsqueeze(-3), a.neg().unsqueeze(-3) * u], -3).unsqueeze(-2)
        if right:
            row = torch.cat([phi.unsqueeze(-3), a.unsqueeze(-3) * u], -3)
            return row.transpose(-3, -2).unsqueeze(-4)
        return phi.unsqueeze(-2).unsqueeze(-4)

    def values(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.profile(squared_distances(x1, x2, self.rate))[0]

    def diagonal(self, gaps: Tensor) -> Tensor:
        u, w, phi, a, b = self._terms(gaps)
        derivatives = a.unsqueeze(-3) * w[..., None, None] - b.unsqueeze(-3) * u * u
        return torch.cat([phi.unsqueeze(-3), derivatives], -3)

    def variances(self) -> Tensor:
        phi, a, _ = self.profile(self.rate.new_zeros(*self.rate.shape[:-1], 1, 1))
        return torch.cat([phi.squeeze(-1), a.squeeze(-1) * self.rate.square()], -1)

    def scaled(self, weight: Tensor) -> "Radial":
        return replace(self, weight=weight if self.weight is None else weight * self.weight)

    def frequencies(self, shape: torch.Size) -> Tensor:
        directions = torch.randn_like(self.rate.new_empty(*shape, self.rate.shape[-1]))
        return directions * self.spectral_scales(shape).unsqueeze(-1) * self.rate

    def weighted_gradient(self, gaps: Tensor, weights: Tensor) -> Tensor:
        u, w, _, a, b = self._terms(gaps)
        coefficients = a * weights[..., :1, :]
        if weights.shape[-2] == 1:
            return -(u * coefficients.unsqueeze(-3)).sum(-1)
        slopes = weights[..., 1:, :]
        coefficients = coefficients + b * (u * slopes.unsqueeze(-2)).sum(-3)
        return w.unsqueeze(-1) * (slopes @ a.mT) - (u * coefficients.unsqueeze(-3)).sum(-1)

    def operator(self, x1: Tensor, x2: Tensor) -> LinearOperator:
        profile = self.profile(squared_distances(x1, x2, self.rate))
        return RadialOperator(x1, x2, self.rate.unsqueeze(-2), *profile)


@dataclass(frozen=True)
class Sum(Covariance):
    first: Covariance
    second: Covariance

    def blocks(self, gaps: Tensor, left: bool, right: bool, dims: Tensor | None = None) -> Tensor:
        arguments = (gaps, left, right, dims)
        return self.first.blocks(*arguments) + self.second.blocks(*arguments)

    def values(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.first.values(x1, x2) + self.second.values(x1, x2)

    def diagonal(self, gaps: Tensor) -> Tensor:
        return self.first.diagonal(gaps) + self.second.diagonal(gaps)

    def variances(self) -> Tensor:
        return self.first.variances() + self.second.variances()

    def scaled(self, weight: Tensor) -> "Sum":
        return Sum(self.first.scaled(weight), self.second.scaled(weight))

    def frequencies(self, shape: torch.Size) -> Tensor:
        share = self.first.variances()[..., :1] / self.variances()[..., :1]
        from_first = torch.rand_like(share.new_empty(*shape, 1)) < share
        return torch.where(
            from_first, self.first.frequencies(shape), self.second.frequencies(shape)
        )

    def weighted_gradient(self, gaps: Tensor, weights: Tensor) -> Tensor:
        arguments = (gaps, weights)
        return self.first.weighted_gradient(*arguments) + self.second.weighted_gradient(*arguments)

    def operator(self, x1: Tensor, x2: Tensor) -> LinearOperator:
        return SumLinearOperator(self.first.operator(x1, x2), self.second.operator(x1, x2))


@dataclass(frozen=True)
class Product(Covariance):
    """The product of two kernels, differentiated by the product rule."""

    first: Covariance
    second: Covariance

    def blocks(self, gaps: Tensor, left: bool, right: bool, dims: Tensor | None = None) -> Tensor:
        one, two = (part.blocks(gaps, left, right, dims) for part in (self.first, self.second))
        blocks = one * two[..., :1, :, :1, :]
        blocks[..., :1, :, 1:, :].addcmul_(two[..., :1, :, 1:, :], one[..., :1, :, :1, :])
        blocks[..., 1:, :, :, :].addcmul_(two[..., 1:, :, :, :], one[..., :1, :, :1, :])
        for column, row in ((one, two), (two, one)):
            blocks[..., 1:, :, 1:, :].addcmul_(column[..., 1:, :, :1, :], row[..., :1, :, 1:, :])
        return blocks

    def values(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.first.values(x1, x2) * self.second.values(x1, x2)

    def diagonal(self, gaps: Tensor) -> Tensor:
        one, two = self.first.diagonal(gaps), self.second.diagonal(gaps)
        slopes = self.first.blocks(gaps, True, False) * self.second.blocks(gaps, True, False)
        slopes = slopes.squeeze(-2)
        derivatives = one * two[..., :1, :, :] + two * one[..., :1, :, :] - 2 * slopes
        return concatenate([slopes[..., :1, :, :], derivatives[..., 1:, :, :]], -3, 3)

    def variances(self) -> Tensor:
        one, two = self.first.variances(), self.second.variances()
        derivatives = one[..., 1:] * two[..., :1] + two[..., 1:] * one[..., :1]
        return torch.cat([one[..., :1] * two[..., :1], derivatives], -1)

    def scaled(self, weight: Tensor) -> "Product":
        return Product(self.first.scaled(weight), self.second)

    def frequencies(self, shape: torch.Size) -> Tensor:
        return self.first.frequencies(shape) + self.second.frequencies(shape)
