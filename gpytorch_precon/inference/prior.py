"""The model's hyperparameters at one moment, as tensors in the user's units."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.covariance import Covariance, Radial, Sum
from ..linalg.factors import concatenate
from .data import Observations


class Trend(Protocol):
    """A mean that varies with the inputs."""

    @property
    def requires_grad(self) -> bool: ...

    def __call__(self, X: Tensor, components: int) -> Tensor:
        """The first ``components`` of [m, dm/dx1, ...] at ``X``, ``... x n x components``."""


class Distortion(Protocol):
    """How observed gradients differ from true ones: they are ``scale`` times (∇f + an error)."""

    @property
    def scale(self) -> Tensor: ...

    def error(self, variances: Tensor) -> Covariance:
        """The error's covariance, for a prior with these variances (``... x (d+1)``)."""


@dataclass(frozen=True)
class LearnedNoise:
    """The noise of entries for which none was declared.

    Attributes:
        variances: ``... x (d+1)``. The first is zero unless it is learned ``for_values`` too.
        is_isotropic: Whether the gradient's noise is the same along every scaled direction.
    """

    variances: Tensor
    for_values: bool
    is_isotropic: bool


@dataclass(frozen=True)
class Prior:
    """The GP before it sees data.

    Attributes:
        kernel: The main covariance, with its output scale.
        mean: The constant mean, ``...``. A ``trend`` takes its place.
        variances: Those of the value and each derivative, ripples included, ``... x (d+1)``.
        noise: ``None`` if all noise is known.
        one_lengthscale: Whether the kernel has a single lengthscale for all inputs.
    """

    kernel: Covariance
    mean: Tensor
    variances: Tensor
    noise: LearnedNoise | None
    one_lengthscale: bool
    trend: Trend | None = None
    ripples: Radial | None = None
    bias: Distortion | None = None

    @property
    def covariance(self) -> Covariance:
        return self.kernel if self.ripples is None else Sum(self.kernel, self.ripples)

    @property
    def lengthscales(self) -> Tensor:
        """Those of the Gaussian kernel with the same slopes, ``... x d``."""
        return equivalent_lengthscales(self.variances)

    @property
    def requires_grad(self) -> bool:
        """True if this prior is linked to parameters. Those of the kernel reach its variances."""
        noise = None if self.noise is None else self.noise.variances
        parts = (self.mean, self.variances, noise, self.trend)
        return any(part is not None and part.requires_grad for part in parts)

    def means(self, X: Tensor, components: int) -> Tensor:
        """The mean of the value and the derivatives at ``X``, ``... x (n or 1) x components``."""
        if self.trend is not None:
            return self.trend(X, components)
        return pad(self.mean[..., None, None], (0, components - 1))

    def residual(self, data: Observations, Y: Tensor) -> Tensor:
        """``Y`` less the mean, ``... x D x n``, with zeros for missing entries."""
        means = self.means(data.X, data.layout.components).mT
        residual = self._undo_gradient_scale(data.by_derivative(Y), 1) - means
        return residual if data.layout.complete else torch.where(data.layout.observed, residual, 0)

    @torch.no_grad()
    def subtract_trend(self, data: Observations) -> Observations:
        """The data less a mean that varies, which is what the kernel has to model."""
        if self.trend is None:
            return data
        return Observations(data.X, data.Y - self.trend(data.X, data.Y.shape[-1]), data.noise)

    # Noise

    def noise_of(self, data: Observations) -> Tensor:
        """The noise variance of each entry, broadcastable to ``... x D x n``."""
        learned = (
            None
            if self.noise is None
            else self.noise.variances[..., : data.layout.components, None]
        )
        if data.noise is None:
            assert learned is not None
            return learned
        known = self._undo_gradient_scale(data.by_derivative(data.noise.variances), 2)
        if learned is None:
            return known
        return torch.where(data.by_derivative(data.noise.is_known), known, learned)

    def variances_of(self, data: Observations) -> Tensor:
        """The variance of each entry with its noise (P²), ``... x D x n``."""
        signal = self.as_observed().variances[..., : data.layout.components, None]
        total = signal + self.noise_of(data)
        return total.expand(*total.shape[:-1], data.X.shape[-2])

    def typical_noise(self, data: Observations) -> Tensor:
        """The noise to expect of a new point, ``... x (d+1)``. Known noise is averaged."""
        if self.noise is not None and self.noise.for_values:
            return self.noise.variances
        known = data.declared_variances(self.variances.shape[-1]).nanmean(-2)
        if self.noise is None:
            return known
        return concatenate([known[..., :1], self.noise.variances[..., 1:]], -1, 1)

    # Biased gradients. The data is divided by their scale, and their error then acts as noise.

    def as_observed(self) -> "Prior":
        """The prior of entries with the gradients' systematic error, once its scale is undone."""
        if self.bias is None:
            return self
        error = self.bias.error(self.variances)
        kernel, variances = Sum(self.covariance, error), self.variances + error.variances()
        return replace(self, kernel=kernel, variances=variances, ripples=None, bias=None)

    def entry_scales(self, components: int) -> Tensor:
        """What the bias multiplies each true entry by, ``... x components``."""
        scale = self.mean.new_ones(()) if self.bias is None else self.bias.scale
        return pad(scale.unsqueeze(-1).expand(*scale.shape, components - 1), (1, 0), value=1)

    def log_jacobian(self, data: Observations) -> Tensor | float:
        """What undoing the gradients' scale adds to the log density of ``data``."""
        if self.bias is None:
            return 0.0
        return -data.layout.observed[..., 1:, :].sum((-2, -1)) * self.bias.scale.log()

    def _undo_gradient_scale(self, entries: Tensor, power: int) -> Tensor:
        if self.bias is None:
            return entries
        # A missing entry stays missing, without its NaN reaching the scale's derivative.
        factors = self.entry_scales(entries.shape[-2]).unsqueeze(-1) ** power
        return torch.where(entries.isnan(), torch.nan, entries.nan_to_num(0) / factors)


def equivalent_lengthscales(variances: Tensor) -> Tensor:
    """The lengthscales (``... x d``) of a Gaussian kernel with variances ``... x (d+1)``."""
    return (variances[..., :1] / variances[..., 1:]).sqrt()
