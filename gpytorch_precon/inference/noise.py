"""The noise to expect at points that have not been observed yet."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .observations import Observations
from .prior import Prior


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
    if data.noise is None:
        assert prior.noise is not None
        return prior.noise
    known = _known_noise(data, prior.variances.shape[-1]).nanmean(-2)
    return known if prior.noise is None else torch.where(prior.noise.isnan(), known, prior.noise)


def noise_for_new_points(data: Observations, Y: Tensor) -> Tensor:
    """The known variances for targets ``Y``, if the training data leave no doubt about them."""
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
