"""The distribution of the training data, and its density by the fast route."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.blocks import differences, interleave
from ..linalg.memory import require_memory
from ..linalg.scaled_operator import DiagonallyScaledLinearOperator
from .distributions import JointNormal, deferred_normal
from .observations import Observations
from .prior import Prior
from .systems import built_rows, observed_matrix, training_system


def prior_normal(
    prior: Prior, X: Tensor, width: int, noise: Callable[[], Tensor] | None = None
) -> JointNormal:
    """The prior of the first ``width`` of [f, df/dx1, ...] at ``X``, ``batch x n x d``."""

    def covariance() -> Tensor:
        return interleave(prior.covariance.blocks(differences(X, X), width > 1, width > 1))

    mean = prior.means(width).unsqueeze(-2).expand(*X.shape[:-1], width)
    return deferred_normal(mean, lambda: prior.variances[..., None, :width], covariance, noise)


def observed_normal(
    prior: Prior, data: Observations, nugget: float, max_memory: float | None
) -> JointNormal:
    """The distribution of the training targets, with their noise and the nugget."""
    width, layout = data.Y.shape[-1], data.layout

    def density(Y: Tensor) -> Tensor:
        system = training_system(prior, data, nugget, max_memory)
        quadratic, logdet = system.inv_quad_logdet(prior.residual(data, Y).unsqueeze(-1))
        count = layout.observed.sum((-2, -1), dtype=Y.dtype)
        return -0.5 * (quadratic + logdet + math.log(2 * math.pi) * count)

    def noise_and_nugget() -> Tensor:
        noise = pad(prior.noise_of(data).mT, (0, width - layout.components))
        return noise + nugget * (prior.variances[..., None, :width] + noise)

    normal = prior_normal(prior, data.X.expand(*data.batch_shape, -1, -1), width, noise_and_nugget)
    normal.density = density
    return normal


def observed_covariance(
    prior: Prior, data: Observations, nugget: float, max_memory: float | None
) -> DiagonallyScaledLinearOperator:
    """The dense covariance of the observed entries, ordered by point."""
    require_memory(built_rows(data), data.batch_shape.numel(), data.X, max_memory)
    selection, n = data.layout.selection, data.X.shape[-2]
    matrix, variances = selection.decouple(
        observed_matrix(prior.covariance, data), prior.variances_of(data), nugget
    )
    rows = selection.rows
    if rows is None:
        rows = torch.arange(data.layout.rows, device=matrix.device)
    order = (rows % n).argsort(stable=True)
    return DiagonallyScaledLinearOperator.from_covariance(
        matrix[..., order.unsqueeze(-1), order], variances[..., order], nugget
    )
