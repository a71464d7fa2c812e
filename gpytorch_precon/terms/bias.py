"""A systematic error in the observed gradients, as adjoint solvers have.

They observe s·(∇f + c + e + ∇p). Here s is a scale, c a constant offset, e a field with a GP of its
own for each component, and p a potential, which is one GP. None of the last three enters f, so they
act as correlated noise. All are stationary and even, so the block nugget keeps its bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.functional import pad

from ..inference.scales import Guess, NoiseRatios, Scales
from ..kernels.blocks import differences
from ..kernels.covariance import Covariance, Radial
from ..kernels.profiles import gaussian_profile


class _Numbers(NamedTuple):
    """The bias's parameters, in the order in which state dicts store them. None has units.

    The variances are shares of those of the prior's slopes, and the lengths are multiples of the
    prior's lengthscales.
    """

    scale: float = 1.0
    offset_variance: float = 0.0
    field_variance: float = 0.0
    potential_variance: float = 0.0
    field_length: float = 1.0
    potential_length: float = 1.0


_NO_BIAS = _Numbers()
# Errors of a hundredth of the slopes: small, but where the likelihood still has a slope.
_INITIAL = _Numbers(offset_variance=1e-4, field_variance=1e-4, potential_variance=1e-4)
# Wide enough never to shape a fit. The limits only keep the numbers finite.
_LIMITS = (1e-12, 1e4)
# In nats. It is Akaike's charge for three parameters, since a bias seldom needs more of its six.
_CHARGE = 3.0

_LENGTHSCALE_GUESSES = (0.3, 1.0, 3.0)  # As multiples of the sizes in the data.
_SCALE_GUESSES = (0.5, 1.0, 2.0)
_EXACT = NoiseRatios(value=1e-7, gradient=1e-7)
# Each kind of error has its own basin, and so gets its own start.
_KINDS = {
    "mostly a scale": (
        _EXACT,
        _Numbers(offset_variance=1e-3, field_variance=1e-7, potential_variance=1e-3),
    ),
    "a field": (
        _EXACT,
        _Numbers(
            offset_variance=1e-3,
            field_variance=1e-2,
            potential_variance=1e-4,
            field_length=0.5,
            potential_length=0.5,
        ),
    ),
    "a potential": (
        _EXACT,
        _Numbers(
            offset_variance=1e-3,
            field_variance=1e-4,
            potential_variance=1e-2,
            field_length=0.3,
            potential_length=0.3,
        ),
    ),
    "all of them, and noise": (
        NoiseRatios(value=1e-3, gradient=1e-2),
        _Numbers(offset_variance=1e-2, field_variance=1e-2, potential_variance=1e-2),
    ),
}


class GradientBias(Module):
    """``raw`` (``batch x 6``) has the logarithms, and ``present`` says which members have a bias.

    ``like`` has the model's batch shape, dtype and device.
    """

    present: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.raw = Parameter(like.new_tensor(_INITIAL).log().repeat(*like.shape, 1))
        self.register_buffer("present", torch.ones_like(like, dtype=torch.bool).unsqueeze(-1))

    def distortion(self) -> "Bias | None":
        """The bias at the present parameters, or ``None`` if no member has one."""
        if not (self.present.is_meta or self.present.any()):
            return None
        return Bias(torch.where(self.present, self.raw.exp(), self.raw.new_tensor(_NO_BIAS)))

    def limits(self) -> tuple[float, float]:
        """Between what values ``raw.exp()`` is searched."""
        return _LIMITS

    def guesses(self, scales: Scales) -> list[list[Guess]]:
        """A group of guesses for each kind of error, around the best fit without a bias."""
        lengthscales = [None, *(factor * scales.from_spans for factor in _LENGTHSCALE_GUESSES)]
        return [
            [
                Guess(guess, noise, {self.raw: self.raw.new_tensor(numbers._replace(scale=scale))})
                for guess in lengthscales
                for scale in _SCALE_GUESSES
            ]
            for noise, numbers in _KINDS.values()
        ]

    def loss_to_beat(self, without: Tensor) -> Tensor:
        """The loss that a fit with a bias must get below, given that of the fit ``without`` one."""
        return without - _CHARGE

    def keep_if_better(self, loss: Tensor, without: Tensor) -> Tensor:
        """Mark and return the members (``batch``) whose ``loss`` has earned the bias its place."""
        is_kept = loss < self.loss_to_beat(without)
        self.present.copy_(is_kept.unsqueeze(-1))
        return is_kept


@dataclass(frozen=True)
class Bias:
    """The bias at one moment. ``numbers`` is ``... x 6``, in the order of ``_Numbers``."""

    numbers: Tensor

    @property
    def scale(self) -> Tensor:
        return self.numbers[..., 0]

    def error(self, variances: Tensor) -> "_ErrorCovariance":
        """The covariance of c + e + ∇p, for a prior with these variances (``... x (d+1)``)."""
        _, offset, field, potential, field_length, potential_length = self.numbers.split(1, -1)
        slopes = variances[..., 1:]
        rate = (slopes / variances[..., :1]).sqrt()
        weight = (potential * potential_length.square() * variances[..., :1]).squeeze(-1)
        of_potential = Radial(rate / potential_length, gaussian_profile, rate.new_ones, weight)
        return _ErrorCovariance(offset * slopes, field * slopes, rate / field_length, of_potential)


@dataclass(frozen=True)
class _ErrorCovariance(Covariance):
    """A covariance of derivatives alone. The tensors are ``... x d``."""

    offset: Tensor
    field: Tensor
    field_rate: Tensor
    potential: Radial

    def _by_component(self, diffs: Tensor) -> Tensor:
        """The covariance of c + e, which links no two components, ``... x d x n x m``."""
        squared = (diffs * self.field_rate[..., None, None]).square().sum(-3, keepdim=True)
        return self.offset[..., None, None] + self.field[..., None, None] * (-squared / 2).exp()

    def blocks(self, diffs: Tensor, left: bool, right: bool, dims: Tensor | None = None) -> Tensor:
        if not (left and right):
            return diffs.new_zeros(())
        own = self._by_component(diffs)
        own = own if dims is None else own.index_select(-3, dims)
        slopes = self.potential.blocks(diffs, True, True, dims)[..., 1:, :, 1:, :]
        slopes = slopes + own.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        return pad(slopes, (0, 0, 1, 0, 0, 0, 1, 0))

    def values(self, x1: Tensor, x2: Tensor) -> Tensor:
        return torch.zeros_like(differences(x1[..., :1], x2[..., :1]).squeeze(-3))

    def diagonal(self, diffs: Tensor) -> Tensor:
        slopes = self.potential.diagonal(diffs)[..., 1:, :, :] + self._by_component(diffs)
        return pad(slopes, (0, 0, 0, 0, 1, 0))

    def variances(self) -> Tensor:
        return pad(self.offset + self.field + self.potential.variances()[..., 1:], (1, 0))

    def scale_by(self, weight: Tensor) -> "_ErrorCovariance":
        offset, field = (part * weight.unsqueeze(-1) for part in (self.offset, self.field))
        return _ErrorCovariance(offset, field, self.field_rate, self.potential.scale_by(weight))

    def frequencies(self, shape: torch.Size) -> Tensor:
        raise ValueError("An error in the gradients is no part of the function, and has no paths.")

    def weighted_gradient(self, diffs: Tensor, weights: Tensor) -> Tensor:
        if weights.shape[-2] == 1:
            return diffs.new_zeros(())
        slopes = weights[..., 1:, :]
        own = (self._by_component(diffs) * slopes.unsqueeze(-2)).sum(-1)
        return own + self.potential.weighted_gradient(diffs, pad(slopes, (0, 0, 1, 0)))
