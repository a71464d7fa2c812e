"""The distribution of the training data: its density, and its dense covariance."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.scaled_operator import DiagonallyScaledLinearOperator
from .observations import Observations
from .prior import Prior
from .systems import checked_matrix, training_system


def log_density(
    prior: Prior, data: Observations, Y: Tensor, nugget: float, max_memory: float | None
) -> Tensor:
    """The log density of targets ``Y``, which have the shape and the gaps of ``data.Y``."""
    system = training_system(prior, data, nugget, max_memory)
    quadratic, logdet = system.inv_quad_logdet(prior.residual(data, Y).unsqueeze(-1))
    count = data.layout.observed.sum((-2, -1), dtype=Y.dtype)
    return -0.5 * (quadratic + logdet + math.log(2 * math.pi) * count) + prior.log_jacobian(data)


def noise_and_nugget(prior: Prior, data: Observations, nugget: float) -> Tensor:
    """What is added to the prior variance of each target, broadcastable to ``data.Y``."""
    width = data.Y.shape[-1]
    noise = pad(prior.noise_of(data).mT, (0, width - data.layout.components))
    return noise + nugget * (prior.as_observed().variances[..., None, :width] + noise)


def observed_covariance(
    prior: Prior, data: Observations, nugget: float, max_memory: float | None
) -> DiagonallyScaledLinearOperator:
    """The dense covariance of the observed entries, ordered by point."""
    selection, n = data.layout.selection, data.X.shape[-2]
    matrix, variances = selection.decouple(
        checked_matrix(prior.as_observed().covariance, data, max_memory),
        prior.variances_of(data),
        nugget,
    )
    rows = selection.rows
    if rows is None:
        rows = torch.arange(data.layout.rows, device=matrix.device)
    order = (rows % n).argsort(stable=True)
    return DiagonallyScaledLinearOperator.from_covariance(
        matrix[..., order.unsqueeze(-1), order], variances[..., order], nugget
    )
