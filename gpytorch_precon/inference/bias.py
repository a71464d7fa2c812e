"""A systematic error in the observed gradients, as adjoint solvers have.

They observe ``scale``·(∇f + c + e + ∇p). c is a constant, e has a GP of its own for each component,
and p is one GP. None of the three enters f, so they act as correlated noise. All are stationary and
even, so the block nugget keeps its bound.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.blocks import differences
from ..kernels.covariance import Covariance, Radial
from ..kernels.profiles import gaussian_profile


@dataclass(frozen=True)
class Bias:
    """``numbers`` is ``... x 6``, none with units.

    They are the scale; the variances of c, e and ∇p as shares of the prior's slopes; and the
    lengthscales of e and p as multiples of the prior's.
    """

    numbers: Tensor

    @property
    def scale(self) -> Tensor:
        return self.numbers[..., 0]

    def factors(self, components: int) -> Tensor:
        """What each true entry is multiplied by, ``... x components``."""
        return pad(self.numbers[..., :1].expand(*self.scale.shape, components - 1), (1, 0), value=1)

    def error(self, variances: Tensor) -> "GradientError":
        """c + e + ∇p, for a prior with these variances (``... x (d+1)``)."""
        _, constant, field, potential, field_length, potential_length = self.numbers.split(1, -1)
        slopes = variances[..., 1:]
        rate = (slopes / variances[..., :1]).sqrt()
        weight = (potential * potential_length.square() * variances[..., :1]).squeeze(-1)
        of_potential = Radial(rate / potential_length, gaussian_profile, rate.new_ones, weight)
        return GradientError(constant * slopes, field * slopes, rate / field_length, of_potential)


@dataclass(frozen=True)
class GradientError(Covariance):
    """A covariance of derivatives alone. The tensors are ``... x d``."""

    constant: Tensor
    field: Tensor
    field_rate: Tensor
    potential: Radial

    def _by_component(self, gaps: Tensor) -> Tensor:
        """The covariance of c + e, which links no two components, ``... x d x n x m``."""
        squared = (gaps * self.field_rate[..., None, None]).square().sum(-3, keepdim=True)
        return self.constant[..., None, None] + self.field[..., None, None] * (-squared / 2).exp()

    def blocks(self, gaps: Tensor, left: bool, right: bool, dims: Tensor | None = None) -> Tensor:
        if not (left and right):
            return gaps.new_zeros(())
        own = self._by_component(gaps)
        own = own if dims is None else own.index_select(-3, dims)
        slopes = self.potential.blocks(gaps, True, True, dims)[..., 1:, :, 1:, :]
        slopes = slopes + own.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return pad(slopes, (0, 0, 1, 0, 0, 0, 1, 0))

    def values(self, x1: Tensor, x2: Tensor) -> Tensor:
        return torch.zeros_like(differences(x1[..., :1], x2[..., :1]).squeeze(-3))

    def diagonal(self, gaps: Tensor) -> Tensor:
        slopes = self.potential.diagonal(gaps)[..., 1:, :, :] + self._by_component(gaps)
        return pad(slopes, (0, 0, 0, 0, 1, 0))

    def variances(self) -> Tensor:
        return pad(self.constant + self.field + self.potential.variances()[..., 1:], (1, 0))

    def scaled(self, weight: Tensor) -> "GradientError":
        constant, field = (each * weight.unsqueeze(-1) for each in (self.constant, self.field))
        return GradientError(constant, field, self.field_rate, self.potential.scaled(weight))

    def frequencies(self, shape: torch.Size) -> Tensor:
        raise ValueError("An error in the gradients is no part of the function, and has no paths.")

    def weighted_gradient(self, gaps: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[-2] == 1:
            return gaps.new_zeros(())
        slopes = weights[..., 1:, :]
        own = (self._by_component(gaps) * slopes.unsqueeze(-2)).sum(-1)
        return own + self.potential.weighted_gradient(gaps, pad(slopes, (0, 0, 1, 0)))
