"""The model's own second, short scale.

On a bowl with ripples, the slopes describe the ripples. A single lengthscale would shrink to fit
them and forget the bowl, and a search would then do worse than with no gradients at all.
"""

import math

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from ...kernels.covariance import Covariance, Radial, Sum
from ...kernels.profiles import gaussian_profile

# Only placeholders: a fit or a loaded state sets both.
_INITIAL_SHARE = 0.02


class Ripples(Module):
    """A Gaussian kernel, in units of ``spans``, the data's extent (``batch x d``).

    The parameters are logarithms of shares: of the main kernel's variance (``batch x 1``), and of
    the spans. ``present`` says which batch members have ripples at all.
    """

    def __init__(self, spans: Tensor) -> None:
        super().__init__()
        initial = torch.full_like(spans[..., :1], math.log(_INITIAL_SHARE))
        self.raw_variance = Parameter(initial)
        self.raw_lengthscale = Parameter(initial.expand_as(spans).clone())
        self.spans: Tensor
        self.present: Tensor
        self.register_buffer("spans", spans.clone())
        self.register_buffer("present", torch.ones_like(initial, dtype=torch.bool))

    @property
    def lengthscale(self) -> Tensor:
        return self.spans * self.raw_lengthscale.exp()

    @property
    def share_of_variance(self) -> Tensor:
        return (self.raw_variance.exp() * self.present).squeeze(-1)

    def added_to(self, main: Covariance) -> Sum:
        variance = main.variances()[..., 0] * self.share_of_variance
        rate = self.lengthscale.reciprocal()
        return Sum(main, Radial(rate, gaussian_profile, rate.new_ones, variance))
