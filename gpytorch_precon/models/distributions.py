"""The normal distributions that the model returns."""

from collections.abc import Callable
from typing import Any

from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

from ..linalg.deferred import DeferredCovariance


class ValueNormal(MultivariateNormal):
    """A normal whose variance has no absolute floor."""

    # What the likelihood turns this distribution into.
    with_noise: Callable[[], MultivariateNormal] | None = None

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(self.batch_shape + self.loc.shape[-1:])

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in self.__dict__.items() if name != "with_noise"}


class JointNormal(MultitaskMultivariateNormal, ValueNormal):
    """The same for several components at each point, ``... x q x C``."""

    # The fast route to the density of the training targets, gaps included.
    density: Callable[[Tensor], Tensor] | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value) if self.density is None else self.density(value)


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
