"""The model's hyperparameters at one moment, as tensors in the user's units."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.covariance import Covariance
from .observations import Observations


@dataclass(frozen=True)
class Prior:
    covariance: Covariance
    mean: Tensor
    # Both are ``... x (d+1)``. The noise is the learned one, if there is any.
    variances: Tensor
    noise: Tensor | None
    # Whether the gradient's learned noise is the same along every scaled direction.
    isotropic_noise: bool
    # Whether the kernel has a single lengthscale for all inputs.
    one_lengthscale: bool

    @property
    def requires_grad(self) -> bool:
        """Whether this prior is linked to parameters. Those of the kernel reach its variances."""
        return any(
            t is not None and t.requires_grad for t in (self.mean, self.variances, self.noise)
        )

    def noise_of(self, data: Observations) -> Tensor:
        """The noise variance of each entry, broadcastable to ``... x D x n``."""
        learned = None if self.noise is None else self.noise[..., : data.layout.components, None]
        if data.noise is None:
            assert learned is not None
            return learned
        known = data.by_derivative(data.noise)
        return known if learned is None else torch.where(known.isnan(), learned, known)

    def variances_of(self, data: Observations) -> Tensor:
        """The variance of each entry with its noise (P²), ``... x D x n``."""
        total = self.variances[..., : data.layout.components, None] + self.noise_of(data)
        return total.expand(*total.shape[:-1], data.X.shape[-2])

    def means(self, components: int) -> Tensor:
        """The mean of the value and the derivatives, ``... x components``."""
        return pad(self.mean.unsqueeze(-1), (0, components - 1))

    def residual(self, data: Observations, Y: Tensor) -> Tensor:
        """``Y`` less the mean, ``... x D x n``, with zeros in the gaps."""
        residual = data.by_derivative(Y) - self.means(data.layout.components).unsqueeze(-1)
        return residual if data.layout.complete else torch.where(data.layout.observed, residual, 0)
