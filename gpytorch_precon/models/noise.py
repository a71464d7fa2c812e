"""The model's likelihood."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad

from .observations import Observations
from .prior import Prior

_INITIAL_RATIO = 1e-4


class RelativeNoiseLikelihood(_GaussianLikelihoodBase):
    """Learned noise, as the logarithm of its ratio to the prior variance of the same entry.

    A ratio has no units, needs no floor, and keeps the closed form of the output scale.
    ``raw_gradient_noise`` has a level for each input, or one for all. If the noise is known,
    it belongs to the data and there are no parameters here.
    """

    def __init__(self, like: Tensor, gradient_levels: int | None) -> None:
        super().__init__(noise_covar=None)
        self.is_learned = gradient_levels is not None
        if gradient_levels is not None:
            initial = torch.full_like(like, math.log(_INITIAL_RATIO)).unsqueeze(-1)
            self.raw_value_noise = Parameter(initial)
            self.raw_gradient_noise = Parameter(initial.repeat_interleave(gradient_levels, -1))

    @property
    def is_round(self) -> bool:
        return not self.is_learned or self.raw_gradient_noise.shape[-1] == 1

    def levels(self, variances: Tensor) -> Tensor | None:
        """The noise variances for these prior variances, both ``... x (d+1)``."""
        if not self.is_learned:
            return None
        raw = self.raw_gradient_noise
        gradient = raw.expand(*raw.shape[:-1], variances.shape[-1] - 1)
        return variances * torch.cat([self.raw_value_noise, gradient], -1).exp()

    def marginal(self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any) -> Any:
        with_noise = getattr(function_dist, "with_noise", None)
        if with_noise is None:
            raise ValueError(
                "This likelihood takes only what its own model(X) returns; got "
                f"{type(function_dist).__name__}. Use model.posterior(X, observation_noise=True)."
            )
        return with_noise()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # The number of levels followed the size of the data that the state was fitted to.
        stored = state_dict.get(prefix + "raw_gradient_noise")
        if self.is_learned and stored is not None:
            own = self.raw_gradient_noise
            if own.shape[-1] != stored.shape[-1] and 1 in (own.shape[-1], stored.shape[-1]):
                own.data, own.grad = own.new_zeros(*own.shape[:-1], stored.shape[-1]), None
        super()._load_from_state_dict(state_dict, prefix, *args)


def _known_noise(data: Observations, width: int) -> Tensor:
    """Known variances, ``... x n x width``, with NaN in the gaps.

    A column with no observation keeps the variances that were given for it.
    """
    assert data.noise is not None
    gaps = data.Y.isnan()
    known = torch.where(gaps & ~gaps.all(-2, keepdim=True), torch.nan, data.noise)
    return pad(known, (0, width - known.shape[-1]))


def typical_noise(prior: Prior, data: Observations) -> Tensor:
    """The noise expected of a new value and gradient, ``... x (d+1)``."""
    if prior.noise is not None:
        return prior.noise
    return _known_noise(data, prior.variances.shape[-1]).nanmean(-2)


def noise_for_new_points(
    likelihood: RelativeNoiseLikelihood, data: Observations, Y: Tensor
) -> Tensor | None:
    """The known variances for targets ``Y``, if the training data leave no doubt about them."""
    if likelihood.is_learned:
        return None
    known = _known_noise(data, Y.shape[-1])
    highest = known.nan_to_num(0).amax(-2, keepdim=True)
    if Y.shape[-1] > data.Y.shape[-1] and highest.any():
        raise ValueError(
            "noise must be given for the new gradients, since train_Yvar covers values only."
        )
    if Y.numel() and (known < highest).any():
        raise ValueError(
            "noise must be given for the new points, since train_Yvar varies between points."
        )
    # The smallest batch shape that holds these variances lets fantasies share a factor.
    members = highest.reshape(-1, 1, highest.shape[-1])
    return members[0] if (members == members[0]).all() else highest
