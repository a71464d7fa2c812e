"""The search for a second, short scale, which starts from the fit without one."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..inference.scales import scales_of
from .multistart import Bar, best_of
from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood
from .search_space import residual_data

# As a share of the data's extent. What is longer along every input is no ripple.
LONGEST_RIPPLE = 0.15
_LENGTHSCALE_GUESSES = (0.003, 0.01, 0.03, 0.1)
# For the main kernel, as multiples of the sizes in the data.
_BOWL_GUESSES = (0.3, 1.0)
# For (value, gradient): ripples that explain all the slopes, and most of them.
_NOISE_GUESSES = ((1e-6, 1e-4), (1e-6, 0.1))
# Learned noise below the first share of the slopes' variance leaves ripples nothing to explain.
# Above the second, it is more than a solver's error can plausibly be.
_NEGLIGIBLE_NOISE, _IMPLAUSIBLE_NOISE = 1e-4, 0.3
# A point informs a stretch of about this many lengthscales along each input.
_REACH = 2.5
# In nats for each input and one more. Ripples must gain the first, as by Akaike's criterion. But a
# fit that needs implausible noise, or whose points leave most of the space uninformed, has gained
# by chance and cannot guide a search. Against such a fit, ripples may lose the second.
_CHARGE, _ALLOWANCE = 1.0, 2.0


@dataclass(frozen=True)
class PlainFit:
    """What a fit without ripples found. Slopes are in units of ``spans``, ``batch x d`` each.

    Attributes:
        nats: Its negative log likelihood.
        variance: That of its kernel.
        slopes: The mean square of the observed derivatives.
        noise: The learned variance of their noise.
        lengthscales: As shares of the spans.
    """

    points: int
    nats: Tensor
    variance: Tensor
    spans: Tensor
    slopes: Tensor
    noise: Tensor
    lengthscales: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, problem: FitProblem, nats: Tensor) -> "PlainFit":
        prior, spans = problem.prior(), scales_of(problem.data).spans
        slopes = residual_data(problem).Y[..., 1:].square().nanmean(-2) * spans.square()
        slopes = torch.where(slopes.isnan(), slopes.nanmean(-1, keepdim=True), slopes)
        noise = 0 * spans if prior.noise is None else prior.noise[..., 1:] * spans.square()
        lengthscales = (prior.variances[..., :1] / prior.variances[..., 1:]).sqrt() / spans
        return cls(
            problem.data.X.shape[-2],
            nats,
            prior.variances[..., 0],
            spans,
            slopes,
            noise.minimum(slopes),
            lengthscales,
        )

    @property
    def _share_of_noise(self) -> Tensor:
        return self.noise.sum(-1) / self.slopes.sum(-1)

    @property
    def may_have_ripples(self) -> Tensor:
        """For each member, whether the fit has had to shorten a lengthscale or to learn noise."""
        is_short = self.lengthscales.amin(-1) < 2 * LONGEST_RIPPLE
        return is_short | (self._share_of_noise > _NEGLIGIBLE_NOISE)

    @property
    def is_rough(self) -> Tensor:
        """For each member, whether the fit is unfit to guide a search."""
        covered = self.points * (_REACH * self.lengthscales).clamp(max=1).prod(-1)
        is_sparse = (covered < 1) & (self.lengthscales.amin(-1) < LONGEST_RIPPLE)
        return is_sparse | (self._share_of_noise > _IMPLAUSIBLE_NOISE)

    @property
    def to_beat(self) -> Tensor:
        """The nats that a fit with ripples must get below."""
        count = self.spans.shape[-1] + 1
        return self.nats + count * torch.where(self.is_rough, _ALLOWANCE, -_CHARGE)


def search_ripples(
    problem: FitProblem, plain: PlainFit, on_subset: Tensor, **options: Any
) -> Tensor:
    """As ``maximize_likelihood``, for a problem with ripples.

    Unless the plain fit is rough, ripples must first beat its nats ``on_subset``.
    """
    likelihood = ProfileLikelihood(problem)
    space, scales = likelihood.space, likelihood.scales

    def ripples(slopes: Tensor, length: float, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Ripples of about this lengthscale with these slopes, beside a kernel of this variance."""
        slopes = space.average(slopes)
        usual = slopes.mean(-1, keepdim=True)
        share = (usual * length**2 / variance.reshape(-1, 1)).clamp(max=1)
        return share, (length * (usual / slopes).sqrt()).nan_to_num(length)

    bowls = [
        space.guess(f * scales.from_spans, noise, ripples(plain.slopes, length, scales.output**2))
        for f in _BOWL_GUESSES
        for length in _LENGTHSCALE_GUESSES
        for noise in _NOISE_GUESSES
    ]
    from_noise = [
        space.guess(None, noise, ripples(plain.noise, length, plain.variance))
        for length in _LENGTHSCALE_GUESSES
        for noise in _NOISE_GUESSES
    ]
    bar = Bar(plain.to_beat, torch.where(plain.is_rough, torch.inf, on_subset))
    wanted = plain.may_have_ripples & likelihood.informative
    nats = best_of(likelihood, [bowls, from_noise], wanted, bar, **options)
    return torch.where(wanted, nats, torch.inf)
