"""The model's own second, short scale.

On a bowl with ripples, the slopes describe the ripples. A single lengthscale would shrink to fit
them and forget the bowl, and a search would then do worse than with no gradients at all.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from ..inference.data import Observations
from ..inference.prior import Prior
from ..inference.scales import Guess, NoiseRatios, Scales, measure_scales
from ..kernels.covariance import Radial
from ..kernels.profiles import gaussian_profile
from .log_student import LogStudent

# Only a placeholder: a fit or a loaded state sets both shares.
_INITIAL_SHARE = 0.02
# The search limits are wide enough never to shape a fit, and only keep the numbers finite.
_VARIANCE_LIMITS = (1e-10, 1e2)
_LENGTHSCALE_LIMITS = (1e-4, 1e2)

# Lengthscales in this file are shares of the data's extent.
_LONGEST_RIPPLE = 0.15  # What is longer along every input is no ripple.
_LENGTHSCALE_GUESSES = (0.003, 0.01, 0.03, 0.1)
_BOWL_GUESSES = (0.3, 1.0)  # For the main kernel, as multiples of the sizes in the data.
# Ripples that explain all of the slopes, and most of them.
_NOISE_GUESSES = (NoiseRatios(value=1e-6, gradient=1e-4), NoiseRatios(value=1e-6, gradient=0.1))

# Learned noise below this share of the slopes' variance leaves ripples nothing to explain.
_NEGLIGIBLE_NOISE = 1e-4
# Learned noise above this share is more than a solver's error can plausibly be.
_IMPLAUSIBLE_NOISE = 0.3
# A point informs a stretch of about this many lengthscales along each input.
_REACH = 2.5
# Ripples must gain this many nats for each of their d + 1 parameters, as by Akaike's criterion.
_CHARGE = 1.0
# A rough fit has gained by chance and cannot guide a search. Against one, ripples are kept even if
# they lose this many nats for each parameter.
_ALLOWANCE = 2.0
# Most of the likelihood is that of the slopes, so ripples can win it and yet predict values worse.
# They go if they raise the error of held-out values by more than this factor, which is beyond the
# scatter of that estimate on a few dozen points.
_LARGEST_ERROR_RATIO = 1.3


class Ripples(Module):
    """A Gaussian kernel, in units of ``spans``, the data's extent (``batch x d``).

    The parameters are logarithms of shares: of the main kernel's variance (``batch x 1``), and of
    the spans. ``present`` (``batch x 1``) says which batch members have ripples at all.
    """

    spans: Tensor
    present: Tensor

    def __init__(self, spans: Tensor) -> None:
        super().__init__()
        initial = torch.full_like(spans[..., :1], math.log(_INITIAL_SHARE))
        self.raw_variance = Parameter(initial)
        self.raw_lengthscale = Parameter(initial.expand_as(spans).clone())
        self.register_buffer("spans", spans.clone())
        self.register_buffer("present", torch.ones_like(initial, dtype=torch.bool))

    @property
    def lengthscale(self) -> Tensor:
        return self.spans * self.raw_lengthscale.exp()

    @property
    def share_of_variance(self) -> Tensor:
        return (self.raw_variance.exp() * self.present).squeeze(-1)

    def covariance(self, main_variance: Tensor) -> Radial:
        """The ripples at the present parameters, beside a kernel of this variance (``batch``)."""
        rate = self.lengthscale.reciprocal()
        return Radial(rate, gaussian_profile, rate.new_ones, main_variance * self.share_of_variance)

    def limits(self) -> dict[Parameter, tuple[float, float]]:
        """Between what values the shares of the variance and of the spans are searched."""
        return {self.raw_variance: _VARIANCE_LIMITS, self.raw_lengthscale: _LENGTHSCALE_LIMITS}

    def guesses(self, plain: "PlainFit", scales: Scales, new_bowl: bool) -> list[list[Guess]]:
        """Groups: ripples on a ``new_bowl`` if asked for, and in place of the plain fit's noise."""

        def explain(slopes: Tensor, length: float, variance: Tensor) -> dict[Parameter, Tensor]:
            """Ripples of about this length with these slopes, beside a kernel of this variance."""
            usual = slopes.mean(-1, keepdim=True)
            return {
                self.raw_variance: (usual * length**2 / variance.unsqueeze(-1)).clamp(max=1),
                self.raw_lengthscale: (length * (usual / slopes).sqrt()).nan_to_num(length),
            }

        on_new_bowl = [
            Guess(bowl * scales.from_spans, noise, explain(plain.slopes, length, scales.output**2))
            for bowl in _BOWL_GUESSES
            for length in _LENGTHSCALE_GUESSES
            for noise in _NOISE_GUESSES
        ]
        in_place_of_noise = [
            Guess(None, noise, explain(plain.noise, length, plain.variance))
            for length in _LENGTHSCALE_GUESSES
            for noise in _NOISE_GUESSES
        ]
        return [on_new_bowl, in_place_of_noise] if new_bowl else [in_place_of_noise]

    def is_earned(self, loss: Tensor, plain: "PlainFit") -> Tensor:
        """True for the members (``batch``) whose ``loss`` earns ripples, and whose are short."""
        is_short = self.raw_lengthscale.exp().amin(-1) < _LONGEST_RIPPLE
        return (loss < plain.loss_to_beat) & is_short

    def predicts_well(self, error: Tensor, plain_error: Tensor) -> Tensor:
        """True unless the ``error`` of held-out values is clearly above that of the plain fit."""
        return ~(error > _LARGEST_ERROR_RATIO * plain_error)


@dataclass(frozen=True)
class PlainFit:
    """What a fit without ripples found, from which it follows whether to try them.

    Attributes:
        loss: Its negative log likelihood, ``batch``.
        variance: That of its kernel, ``batch``.
        spans: The data's extent, ``batch x d``. The rest have that shape, and are in its units.
        slopes: The mean square of the observed derivatives.
        noise: The learned variance of their noise.
    """

    points: int
    loss: Tensor
    variance: Tensor
    spans: Tensor
    slopes: Tensor
    noise: Tensor
    lengthscales: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, prior: Prior, data: Observations, loss: Tensor) -> "PlainFit":
        spans = measure_scales(data).spans
        slopes = prior.subtract_trend(data).Y[..., 1:].square().nanmean(-2) * spans.square()
        slopes = torch.where(slopes.isnan(), slopes.nanmean(-1, keepdim=True), slopes)
        noise = (
            0 * spans if prior.noise is None else prior.noise.variances[..., 1:] * spans.square()
        )
        n, variance, noise = (
            data.X.shape[-2],
            prior.variances[..., 0].detach(),
            noise.minimum(slopes),
        )
        return cls(n, loss, variance, spans, slopes, noise, prior.lengthscales / spans)

    @property
    def _share_of_noise(self) -> Tensor:
        return self.noise.sum(-1) / self.slopes.sum(-1)

    @property
    def may_have_ripples(self) -> Tensor:
        """True for members whose fit has had to shorten a lengthscale or to learn noise."""
        is_short = self.lengthscales.amin(-1) < 2 * _LONGEST_RIPPLE
        return is_short | (self._share_of_noise > _NEGLIGIBLE_NOISE)

    @property
    def is_rough(self) -> Tensor:
        """True for members that need implausible noise, or leave most of the space uninformed."""
        covered = self.points * (_REACH * self.lengthscales).clamp(max=1).prod(-1)
        is_sparse = (covered < 1) & (self.lengthscales.amin(-1) < _LONGEST_RIPPLE)
        return is_sparse | (self._share_of_noise > _IMPLAUSIBLE_NOISE)

    @property
    def loss_to_beat(self) -> Tensor:
        """The loss that a fit with ripples must get below."""
        parameters = self.spans.shape[-1] + 1
        return self.loss + parameters * torch.where(self.is_rough, _ALLOWANCE, -_CHARGE)


# Where the slopes describe the ripples, only the values are left to fix the bowl. A few values are
# fitted as well by no bowl, or by one that switches inputs off. So the two scales get a weak prior.
_BOWL_PRIOR = LogStudent(median=0.2, spread=0.8, scatter=0.4)  # For lengthscales over sqrt(d).
_RIPPLE_PRIOR = LogStudent(median=0.02, spread=1.0, scatter=0.7)
_SHARE_PRIOR = LogStudent(median=0.1, spread=1.2, scatter=1.0)  # For the share of the variance.


class RipplePenalty(NamedTuple):
    """The prior's negative log density (``...``), and bounds on its curvature in each logarithm."""

    loss: Tensor
    bowl_curvature: Tensor
    lengthscale_curvature: Tensor
    variance_curvature: Tensor


def ripple_penalty(prior: Prior, spans: Tensor) -> RipplePenalty:
    """The penalty on a ``prior`` with ripples, for data of this extent (``... x d``)."""
    assert prior.ripples is not None
    bowl, ripples = prior.kernel.variances(), prior.ripples.variances()
    # Members without ripples get no penalty, and must get no NaN on the way to that.
    is_present = ripples[..., :1] > 0
    ripples = torch.where(is_present, ripples, bowl)
    bowl_lengths, ripple_lengths = (
        (variances[..., :1] / variances[..., 1:]).log() / 2 - spans.log()
        for variances in (bowl, ripples)
    )
    if prior.one_lengthscale:
        bowl_lengths = bowl_lengths.mean(-1, keepdim=True)
    losses, curvatures = zip(
        _BOWL_PRIOR.penalize(bowl_lengths - math.log(spans.shape[-1]) / 2),
        _RIPPLE_PRIOR.penalize(ripple_lengths),
        _SHARE_PRIOR.penalize((ripples[..., :1] / bowl[..., :1]).log()),
        strict=True,
    )
    return RipplePenalty(torch.stack(losses).sum(0) * is_present.squeeze(-1), *curvatures)
