"""A model's hyperparameters, for people to read."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..inference.noise import typical_noise
from ..kernels.covariance import Covariance, Radial
from .base import StatefulGP, for_members


@dataclass(frozen=True)
class Hyperparameters:
    """In the user's units, or in those that a transform other than an affine one leads to.

    The lengthscales and ``gradient_noise`` are ``batch x d``, and the others ``batch``. Several
    outputs are a last batch dimension. The scales and the noise levels are variances. Known noise
    and a ``mean_module`` are given as their averages over the data. A sum or product reports the
    lengthscales of the Gaussian kernel with the same slopes. Without ripples, theirs are zeros.
    Observed gradients are ``gradient_scale`` times the true ones, plus a smooth error whose
    variance is ``gradient_bias`` (``batch x d``).
    """

    lengthscale: Tensor
    outputscale: Tensor
    mean: Tensor
    value_noise: Tensor
    gradient_noise: Tensor
    ripple_lengthscale: Tensor
    ripple_outputscale: Tensor
    gradient_scale: Tensor
    gradient_bias: Tensor


@torch.no_grad()
def hyperparameters_of(model: StatefulGP) -> Hyperparameters:
    prior, data, ripples = model.build_prior(), model.latent_data(), model.ripples
    main: Covariance = prior.covariance if ripples is None else prior.covariance.first  # type: ignore[attr-defined]
    variances, noise, mean = main.variances(), typical_noise(prior, data), prior.mean
    if isinstance(main, Radial):
        lengthscale = main.rate.reciprocal()
    else:
        lengthscale = (variances[..., :1] / variances[..., 1:]).sqrt()
    if prior.trend is not None:
        mean = for_members(prior.trend(data.X, 1).mean((-2, -1)), mean.shape)
    outputscale = variances[..., 0]
    scale = torch.ones_like(outputscale) if prior.bias is None else prior.bias.scale
    smooth_error = (prior.as_observed().variances - prior.variances)[..., 1:]
    is_learned = model.likelihood.learns_gradients
    return Hyperparameters(
        lengthscale,
        outputscale,
        mean,
        noise[..., 0],
        noise[..., 1:] * (scale.square().unsqueeze(-1) if is_learned else 1),
        torch.zeros_like(lengthscale) if ripples is None else ripples.lengthscale * ripples.present,
        outputscale * (0 if ripples is None else ripples.share_of_variance),
        scale,
        smooth_error * scale.square().unsqueeze(-1),
    )
