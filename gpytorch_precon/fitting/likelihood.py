"""The likelihoods of exact data on a grid of lengthscales, all in one batch."""

from dataclasses import replace

import torch
from torch import Tensor

from ..inference.observations import Observations
from ..inference.prior import Prior
from ..inference.systems import training_system
from ..kernels.covariance import Radial


def best_on_grid(
    unit: Radial, X: Tensor, Y: Tensor, lengthscales: Tensor, nugget: float
) -> tuple[Tensor, Tensor]:
    """For each of k functions, the likeliest lengthscale (``k``) and its posterior mean's weights.

    The functions share ``X`` (``n x d``), and so each factorization. ``Y`` is ``k x n x (d+1)``
    without gaps, and ``unit`` has unit lengthscales. The weights are Σ⁻¹(y - mean) for a unit
    output scale, ``k x (d+1) x n``. The mean and the output scale take their closed forms.
    """
    covariance = replace(unit, rate=unit.rate / lengthscales.unsqueeze(-1))
    zero, variances = X.new_zeros(()), covariance.variances()
    prior = Prior(covariance, zero, variances, 0 * variances, True, True)
    factor = training_system(prior, Observations(X, Y[0], None), nugget, None).factor

    constant = torch.zeros_like(Y[:1])
    constant[..., 0] = 1
    columns = torch.cat([Y, constant]).permute(2, 1, 0).expand(len(lengthscales), -1, -1, -1)
    whitened = factor.whiten(columns)
    targets, basis = whitened[..., :-1], whitened[..., -1:]
    means = (targets * basis).sum(-2, keepdim=True) / basis.square().sum(-2, keepdim=True)
    quadratic = (targets - means * basis).square().sum(-2)
    best = (Y[0].numel() * quadratic.log() + factor.logdet().unsqueeze(-1)).argmin(0)
    weights = factor.solve(columns[..., :-1] - means.unsqueeze(-3) * columns[..., -1:])
    return lengthscales[best], weights[best, :, :, torch.arange(len(Y), device=X.device)]
