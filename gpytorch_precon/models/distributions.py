"""The normal distributions that the model returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor
from torch.nn.functional import pad

from ..hosts.gpytorch import init_without_broadcast
from ..inference.data import KnownNoise, Observations
from ..inference.prediction import BOTH, VALUE, prior_covariance
from ..inference.prior import Prior
from ..inference.systems import log_density
from ..kernels.blocks import flatten_blocks, interleave
from ..linalg.deferred import DeferredCovariance
from .outputs import join_outputs, select_outputs
from .transforms import Transforms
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
        density: The fast route to the log density of targets, missing entries included.
    """

    with_noise: Callable[[Tensor | None], "JointNormal"] | None = None
    density: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self, mean: Tensor, covariance_matrix: LinearOperator, *args: Any, **kwargs: Any
    ) -> None:
        is_ours = isinstance(covariance_matrix, DeferredCovariance) and not (args or kwargs)
        if is_ours and covariance_matrix.shape[:-1] == mean.flatten(-2).shape:
            init_without_broadcast(self, mean, covariance_matrix)
        else:
            super().__init__(mean, covariance_matrix, *args, **kwargs)

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value) if self.density is None else self.density(value)

    def __getstate__(self) -> dict[str, Any]:
        return {k: item for k, item in vars(self).items() if k not in ("with_noise", "density")}


@dataclass(frozen=True)
class Moments:
    """A mean, ``... x q x C``, and second moments that are computed on demand.

    ``variance()`` broadcasts to the mean; ``covariance()`` is ``... x qC x qC``, ordered by point.
    """

    mean: Tensor
    variance: Callable[[], Tensor]
    covariance: Callable[[], Tensor]

    def add_noise(self, noise: Callable[[], Tensor]) -> "Moments":
        """Add independent noise, whose variances broadcast to the mean."""
        return Moments(
            self.mean,
            lambda: self.variance() + noise(),
            lambda: self.covariance() + self._flat(noise()).diag_embed(),
        )

    def scale(self, factors: Tensor) -> "Moments":
        flat = self._flat(factors)
        return Moments(
            self.mean * factors,
            lambda: self.variance() * factors.square(),
            lambda: self.covariance() * flat.unsqueeze(-1) * flat.unsqueeze(-2),
        )

    def chain(self, slopes: Tensor | None, components: slice = BOTH) -> "Moments":
        """Apply the chain rule, given an input transform's ``slopes`` (``... x q x d``), if any."""
        return self if slopes is None else self.scale(pad(slopes, (1, 0), value=1)[..., components])

    def select_outputs(self, indices: list[int]) -> "Moments":
        return Moments(
            select_outputs(self.mean, indices),
            lambda: select_outputs(self.variance().expand(self.mean.shape), indices),
            lambda: select_outputs(flatten_blocks(self._blocks()), indices),
        )

    def select_components(self, chosen: slice) -> "Moments":
        return Moments(
            self.mean[..., chosen],
            lambda: self.variance()[..., chosen],
            lambda: self._blocks()[..., chosen, :, chosen].flatten(-2).flatten(-3, -2),
        )

    def covariance_with_first(self) -> Tensor:
        """The covariance of each component with the first at the same point, like the mean."""
        if self.mean.shape[-1] == 1:
            return self.variance()
        return self._blocks()[..., 0].diagonal(dim1=-3, dim2=-1).mT

    def normal(self, joint: bool = True) -> ValueNormal:
        flat = self.mean.flatten(-2).contiguous()
        operator = DeferredCovariance(flat, lambda: self._flat(self.variance()), self.covariance)
        if joint:
            return JointNormal(flat.view(self.mean.shape), operator)
        return ValueNormal(flat, operator)

    def side_by_side(self, outputs: int, joint: bool) -> ValueNormal:
        """The normal with mean ``... x q x mC``, if the last batch dimension is m ``outputs``."""
        if outputs == 1:
            return self.normal(joint)
        by_component = DeferredCovariance(
            self.mean.flatten(-2),
            lambda: self.variance().expand(self.mean.shape).mT.flatten(-2),
            lambda: interleave(self._blocks()),
        )
        operator = BlockDiagLinearOperator(by_component)
        return JointNormal(join_outputs(self.mean, outputs), operator, interleaved=False)

    def _flat(self, like_mean: Tensor) -> Tensor:
        return like_mean.expand(self.mean.shape).flatten(-2)

    def _blocks(self) -> Tensor:
        """``... x q x C x q x C``."""
        shape, covariance = self.mean.shape, self.covariance()
        return covariance.expand(*shape[:-2], -1, -1).reshape(*shape, *shape[-2:])


def prior_moments(prior: Prior, X: Tensor, width: int) -> Moments:
    """The prior of the first ``width`` of [f, df/dx1, ...] at ``X``, ``batch x n x d``."""
    return Moments(
        prior.means(X, width).expand(*X.shape[:-1], width),
        lambda: prior.variances[..., None, :width],
        lambda: prior_covariance(prior, X, BOTH if width > 1 else VALUE),
    )


def training_normal(
    prior: Prior,
    data: Observations,
    transforms: Transforms,
    targets: Tensor,
    nugget: float,
    max_memory: float | None,
) -> JointNormal:
    """The prior at the training inputs. ``targets`` is a tensor known to equal ``data.Y``."""
    width = data.Y.shape[-1]
    X = data.X.expand(*data.batch_shape, -1, -1)
    points, slopes = transforms.points(X, as_data=True, slopes=width > 1)
    latent_prior = prior_moments(prior, points, width)

    def with_noise(noise: Tensor | None) -> JointNormal:
        noisy = data
        if noise is not None:
            is_flat = width == 1 and torch.as_tensor(noise).shape[-1:] == data.Y.shape[-2:-1]
            columns = torch.as_tensor(noise).unsqueeze(-1) if is_flat else noise
            noisy = Observations(
                data.X, data.Y, KnownNoise.everywhere(as_variances(columns, data.Y, "noise"))
            )

        def density(Y: Tensor) -> Tensor:
            given = noisy
            if Y is not targets or (transforms and Y.requires_grad):
                # Other targets may miss other entries.
                check_outputs(Y, data.X, "The targets", "train_X", width)
                given = Observations(data.X, Y, noisy.noise)
            if not transforms:
                return log_density(prior, given, Y, nugget, max_memory)
            latent, log_jacobian = transforms.to_latent(given)
            return log_density(prior, latent, latent.Y, nugget, max_memory) + log_jacobian

        moments = latent_prior
        if prior.bias is not None:
            moments = prior_moments(prior.as_observed(), points, width)
        moments = moments.add_noise(
            lambda: _noise_and_nugget(prior, transforms.to_latent(noisy)[0], nugget)
        )
        if prior.bias is not None:
            moments = moments.scale(prior.entry_scales(width).unsqueeze(-2))
        observed = moments.chain(slopes).normal()
        observed.density = density
        return observed

    normal = latent_prior.chain(slopes).normal()
    normal.with_noise = with_noise
    return normal


def _noise_and_nugget(prior: Prior, data: Observations, nugget: float) -> Tensor:
    """What is added to the prior variance of each target, broadcastable to ``data.Y``."""
    width = data.Y.shape[-1]
    noise = pad(prior.noise_of(data).mT, (0, width - data.layout.components))
    return noise + nugget * (prior.as_observed().variances[..., None, :width] + noise)
