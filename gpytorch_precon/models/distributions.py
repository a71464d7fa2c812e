"""The normal distributions that the model returns."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..inference.marginal import log_density, noise_and_nugget
from ..inference.observations import Observations
from ..inference.prediction import BOTH, VALUE, prior_covariance
from ..inference.prior import Prior
from ..linalg.deferred import DeferredCovariance
from .validation import as_variances, check_outputs


class ValueNormal(MultivariateNormal):
    """A normal whose variance has no absolute floor."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(self.batch_shape + self.loc.shape[-1:])


class JointNormal(MultitaskMultivariateNormal, ValueNormal):
    """The same for several components at each point, ``... x q x C``.

    At the training inputs it knows more. Both attributes are ``None`` elsewhere.

    Attributes:
        with_noise: Gives the distribution of the targets, under their own noise or another.
        density: The fast route to the log density of targets, gaps included.
    """

    with_noise: Callable[[Tensor | None], "JointNormal"] | None = None
    density: Callable[[Tensor], Tensor] | None = None

    def __init__(self, mean: Tensor, covariance_matrix: Any, *args: Any, **kwargs: Any) -> None:
        is_ours = isinstance(covariance_matrix, DeferredCovariance) and not (args or kwargs)
        if not is_ours or covariance_matrix.shape[:-1] != mean.flatten(-2).shape:
            super().__init__(mean, covariance_matrix, *args, **kwargs)
            return
        # Nothing is left to broadcast, and the attempt slows a small training step.
        self._output_shape, self._interleaved = mean.shape, True
        MultivariateNormal.__init__(self, mean.flatten(-2), covariance_matrix)

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value) if self.density is None else self.density(value)

    def __getstate__(self) -> dict[str, Any]:
        return {k: item for k, item in vars(self).items() if k not in ("with_noise", "density")}


def deferred_normal(
    mean: Tensor,
    variance: Callable[[], Tensor],
    covariance: Callable[[], Tensor],
    noise: Callable[[], Tensor] | None = None,
    joint: bool = True,
) -> Any:
    """The normal with this mean, ``... x q x C``, whose second moments are computed on demand.

    ``variance()`` and ``noise()`` broadcast to the mean; ``covariance()`` is ``... x qC x qC``.
    """
    flat = mean.flatten(-2).contiguous()

    def diagonal() -> Tensor:
        total = variance() if noise is None else variance() + noise()
        return total.expand(mean.shape).flatten(-2)

    def matrix() -> Tensor:
        if noise is None:
            return covariance()
        return covariance() + noise().expand(mean.shape).flatten(-2).diag_embed()

    operator = DeferredCovariance(flat, diagonal, matrix)
    return JointNormal(flat.view(mean.shape), operator) if joint else ValueNormal(flat, operator)


def prior_normal(
    prior: Prior, X: Tensor, width: int, noise: Callable[[], Tensor] | None = None
) -> JointNormal:
    """The prior of the first ``width`` of [f, df/dx1, ...] at ``X``, ``batch x n x d``."""
    mean = prior.means(width).unsqueeze(-2).expand(*X.shape[:-1], width)
    return deferred_normal(
        mean,
        lambda: prior.variances[..., None, :width],
        lambda: prior_covariance(prior, X, BOTH if width > 1 else VALUE),
        noise,
    )


def training_normal(
    prior: Prior, data: Observations, targets: Tensor, nugget: float, max_memory: float | None
) -> JointNormal:
    """The prior at the training inputs. ``targets`` is a tensor known to equal ``data.Y``."""
    X, width = data.X.expand(*data.batch_shape, -1, -1), data.Y.shape[-1]

    def with_noise(noise: Tensor | None) -> JointNormal:
        noisy = data
        if noise is not None:
            is_flat = width == 1 and torch.as_tensor(noise).shape[-1:] == data.Y.shape[-2:-1]
            columns = torch.as_tensor(noise).unsqueeze(-1) if is_flat else noise
            noisy = Observations(data.X, data.Y, as_variances(columns, data.Y, "noise"))

        def density(Y: Tensor) -> Tensor:
            if Y is targets:
                return log_density(prior, noisy, Y, nugget, max_memory)
            # Other targets may have other gaps.
            check_outputs(Y, data.X, "The targets", "train_X", width)
            other = Observations(data.X, Y, noisy.noise)
            return log_density(prior, other, Y, nugget, max_memory)

        observed = prior_normal(prior, X, width, lambda: noise_and_nugget(prior, noisy, nugget))
        observed.density = density
        return observed

    normal = prior_normal(prior, X, width)
    normal.with_noise = with_noise
    return normal
