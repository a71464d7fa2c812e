"""The model's hyperparameters at one moment, as tensors in the user's units."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.covariance import Covariance, Sum
from .bias import Bias
from .observations import Observations


class Trend(Protocol):
    """A mean that varies with the inputs."""

    @property
    def requires_grad(self) -> bool: ...

    def __call__(self, X: Tensor, components: int) -> Tensor:
        """The first ``components`` of [m, dm/dx1, ...] at ``X``, ``... x n x components``."""


@dataclass(frozen=True)
class Prior:
    covariance: Covariance
    mean: Tensor
    # Both are ``... x (d+1)``. The noise is the learned one, if any, with NaN for a known one.
    variances: Tensor
    noise: Tensor | None
    # Whether the gradient's learned noise is the same along every scaled direction.
    isotropic_noise: bool
    # Whether the kernel has a single lengthscale for all inputs.
    one_lengthscale: bool
    # Takes the place of the constant mean.
    trend: Trend | None = None
    bias: Bias | None = None

    @property
    def requires_grad(self) -> bool:
        """Whether this prior is linked to parameters. Those of the kernel reach its variances."""
        parts = (self.mean, self.variances, self.noise, self.trend)
        return any(part is not None and part.requires_grad for part in parts)

    def as_observed(self) -> "Prior":
        """The prior of entries with the gradients' systematic error, once its scale is undone."""
        if self.bias is None:
            return self
        error = self.bias.error(self.variances)
        covariance, variances = Sum(self.covariance, error), self.variances + error.variances()
        return replace(self, covariance=covariance, variances=variances, bias=None)

    def log_jacobian(self, data: Observations) -> Tensor | float:
        """What undoing the gradients' scale adds to the log density of ``data``."""
        if self.bias is None:
            return 0.0
        return -data.layout.observed[..., 1:, :].sum((-2, -1)) * self.bias.scale.log()

    def _unscaled(self, entries: Tensor, power: int) -> Tensor:
        if self.bias is None:
            return entries
        # A gap stays one, without its NaN reaching the scale's derivative.
        factors = self.bias.factors(entries.shape[-2]).unsqueeze(-1) ** power
        return torch.where(entries.isnan(), torch.nan, entries.nan_to_num(0) / factors)

    def noise_of(self, data: Observations) -> Tensor:
        """The noise variance of each entry, broadcastable to ``... x D x n``."""
        learned = None if self.noise is None else self.noise[..., : data.layout.components, None]
        if data.noise is None:
            assert learned is not None
            return learned
        known = self._unscaled(data.by_derivative(data.noise), 2)
        return known if learned is None else torch.where(known.isnan(), learned, known)

    def variances_of(self, data: Observations) -> Tensor:
        """The variance of each entry with its noise (P²), ``... x D x n``."""
        total = self.as_observed().variances[..., : data.layout.components, None] + self.noise_of(
            data
        )
        return total.expand(*total.shape[:-1], data.X.shape[-2])

    def means(self, X: Tensor, components: int) -> Tensor:
        """The mean of the value and the derivatives at ``X``, ``... x (n or 1) x components``."""
        if self.trend is not None:
            return self.trend(X, components)
        return pad(self.mean[..., None, None], (0, components - 1))

    def residual(self, data: Observations, Y: Tensor) -> Tensor:
        """``Y`` less the mean, ``... x D x n``, with zeros in the gaps."""
        residual = (
            self._unscaled(data.by_derivative(Y), 1) - self.means(data.X, data.layout.components).mT
        )
        return residual if data.layout.complete else torch.where(data.layout.observed, residual, 0)
