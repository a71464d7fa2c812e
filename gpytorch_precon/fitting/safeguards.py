"""What gives the likelihood a sensible maximum where the data alone does not.

The likelihood rewards every entry that the model predicts exactly, without limit. Exact data has
such entries for trivial reasons: a repeated row, or the derivative along an input that is unused or
enters linearly. To collect that reward, a fit would stretch its lengthscales, shrink its output
scale and call the real signal noise. So repeats are left out, trivial derivatives earn no reward,
and weak priors settle what the data leaves open.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.data import Observations, average_to
from ..inference.prior import Prior, equivalent_lengthscales
from ..inference.scales import Scales, measure_scales
from ..kernels.blocks import squared_distances
from ..terms.log_student import LogStudent
from .problem import FitProblem, Safeguards
from .space import Role

# Points closer than this share of the data's extent differ by less than the default nugget blurs.
_REPEAT_DISTANCE = 1e-5
# Their entries are repeats, and no measure of noise, if they differ by no more than a function
# would that varies this many times faster than the data shows.
_REPEAT_STEEPNESS = 100

# A derivative is trivial if a straight line in its own input leaves less than this share of what
# it leaves of the most varied derivative.
_TRIVIAL_SHARE = 0.03
# Below this share of the function's size, a slope would need a lengthscale beyond the search's
# limits, so that even the likelihood of exact data has no maximum.
_UNUSED_SHARE = 1e-5

# The prior on the lengthscales, in units of sqrt(d) times the data's extent. Their common level has
# BoTorch's wide prior (Hvarfner, Hellsten and Nardi, 2024). Their proportions have a narrow one,
# since the slopes show them well: an input with gentle slopes has a long lengthscale.
_LENGTHSCALE_PRIOR = LogStudent(median=0.2, spread=3**0.5, scatter=0.2)
# That lengthscale is expected to be (strongest slopes / own slopes) ** _STRETCH_POWER times the
# shortest. The power is below 1 because a few slopes overstate the differences between inputs.
_STRETCH_POWER = 0.8
# The expected stretch ends here. A trust region shaped by longer lengthscales would stop moving.
_LONGEST_STRETCH = 30.0
# The values' noise costs log(1 + ratio / _MODEST_NOISE_RATIO) nats, so large noise needs evidence.
_MODEST_NOISE_RATIO = 1e-2
# The noise of a trivial derivative is free up to this ratio, even if it does not vary at all.
_FREE_NOISE_RATIO = 1e-6


@torch.no_grad()
def drop_repeats(given: Observations, data: Observations) -> Observations:
    """Leave out of ``given`` each point that only repeats an earlier one in its latent ``data``."""
    n, scales = data.X.shape[-2], measure_scales(data)
    points = torch.arange(n, device=data.X.device)
    squared = squared_distances(data.X, data.X, scales.spans.reciprocal())
    squared, earlier = squared.masked_fill(points >= points.unsqueeze(-1), torch.inf).min(-1)
    if not (is_near := squared <= _REPEAT_DISTANCE**2).any():
        return given
    Y = data.Y.expand(*data.batch_shape, -1, -1)
    sizes = (scales.output.unsqueeze(-1) / pad(scales.spans, (1, 0), value=1))[..., : Y.shape[-1]]
    tolerance = _REPEAT_STEEPNESS * squared.sqrt().unsqueeze(-1) * sizes.unsqueeze(-2)
    agrees = (Y - Y.take_along_dim(earlier.unsqueeze(-1), -2)).abs() <= tolerance
    is_repeat = is_near & (agrees | Y.isnan()).all(-1)
    kept = (~is_repeat).reshape(-1, n).any(0).nonzero().squeeze(-1)
    masked = torch.where(is_repeat.unsqueeze(-1), torch.nan, given.Y)
    return Observations(given.X, masked, given.noise).select_points(kept)


class SlopeSizes(NamedTuple):
    """Root mean squares of each derivative times its input's extent, ``... x d``.

    ``rest`` is what a straight line in the derivative's own input leaves of it. Both are NaN for a
    derivative that was never observed.
    """

    whole: Tensor
    rest: Tensor

    @classmethod
    def of(cls, data: Observations, scales: Scales) -> "SlopeSizes":
        Y = pad(data.Y, (0, data.X.shape[-1] + 1 - data.Y.shape[-1]), value=torch.nan)
        # In units of the function's size and the data's extent, no square can overflow.
        spans, size = scales.spans.unsqueeze(-2), scales.output[..., None, None]
        rises, places = Y[..., 1:] * spans / size, (data.X - data.X[..., :1, :]) / spans
        rest, places = (t - t.nanmean(-2, keepdim=True) for t in (rises, places + 0 * rises))
        tilt = (rest * places).nansum(-2, keepdim=True) / places.square().nansum(-2, keepdim=True)
        rest = rest - tilt.nan_to_num(0) * places
        return cls(*(t.square().nanmean(-2).sqrt() for t in (rises, rest)))

    def find_trivial(self) -> Tensor:
        """Flag the derivatives that are far simpler than the others."""
        # A derivative that was never observed may vary as much as the function does.
        most = self.rest.nan_to_num(1).amax(-1, keepdim=True)
        # If lines leave only rounding of all, the function is simple, and only small ones differ.
        is_simple = most <= torch.finfo(most.dtype).eps ** 0.4
        return torch.where(
            is_simple, self.whole < _TRIVIAL_SHARE, self.rest < _TRIVIAL_SHARE * most
        )

    def find_unused(self) -> Tensor:
        return self.whole < _UNUSED_SHARE


class WeakPriors(NamedTuple):
    """The fit's own priors. They are no part of a model's state, and have no units.

    Attributes:
        lengthscale_units: Those of ``_LENGTHSCALE_PRIOR``, ``members x d``.
        applies: Which of that prior's terms count, ``members x (1+d)``.
        scatter: What takes the place of that prior's own, ``members x 1``.
        noise_ratios: Up to which ratios to the prior variances noise is cheap, ``members x (d+1)``.
        noise_costs: The nats that it costs for each factor of e beyond those.
    """

    lengthscale_units: Tensor
    applies: Tensor
    scatter: Tensor
    noise_ratios: Tensor
    noise_costs: Tensor

    @classmethod
    def of(cls, problem: FitProblem, slopes: SlopeSizes, spans: Tensor, trivial: Tensor) -> Self:
        """All tensors are ``members x d``."""
        raws = [lengthscale.value.parameter for lengthscale in problem.lengthscales]
        is_open = not problem.reached_by_priors(raws)
        is_default = is_open and problem.safeguards is Safeguards.ALL
        strongest = slopes.whole.nan_to_num(0).amax(-1, keepdim=True)
        stretch = (strongest / slopes.whole).nan_to_num(1) ** _STRETCH_POWER
        stretch = stretch.clamp(max=_LONGEST_STRETCH)
        applies = pad((trivial | is_default) & is_open, (1, 0), value=is_default)
        # The fewer slopes were observed, the less is known of the lengthscales' proportions.
        data = problem.data
        counts = (~data.Y[..., 1:].isnan()).sum((-2, -1)).expand(data.batch_shape).unsqueeze(-1)
        share = average_to(counts.to(spans), strongest.shape) / data.X.shape[-2:].numel()

        # Nothing else stops the noise of a trivial derivative from growing beyond its own scatter.
        ratios = (slopes.rest * stretch / strongest).square().nan_to_num(0, 0) + _FREE_NOISE_RATIO
        costs = trivial.to(spans) * problem.data.X.shape[-2] / 2
        noise, value_cost = problem.value_noise, 0.0
        if is_default and noise is not None and problem.value_noise_unit is None:
            value_cost = 0.0 if problem.reached_by_priors([noise.parameter]) else 1.0
        return cls(
            spans.shape[-1] ** 0.5 * stretch * spans,
            applies.to(spans),
            (_LENGTHSCALE_PRIOR.scatter / share).clamp(max=_LENGTHSCALE_PRIOR.spread),
            pad(ratios, (1, 0), value=_MODEST_NOISE_RATIO),
            pad(costs, (1, 0), value=value_cost),
        )

    def rearrange(self, function: Callable[[Tensor], Tensor]) -> "WeakPriors":
        return WeakPriors(*map(function, self))

    def penalize(self, prior: Prior, spans: Tensor) -> tuple[Tensor, list[tuple[Role, Tensor]]]:
        """The negative log density (``members``), and its curvature in some roles' logarithms."""
        loss, curvatures = torch.zeros_like(prior.mean), []
        # One lengthscale cannot be long along some inputs only.
        if not prior.one_lengthscale:
            variances = prior.variances if prior.ripples is None else prior.kernel.variances()
            logarithms = (equivalent_lengthscales(variances) / self.lengthscale_units).log()
            loss, curvature = _LENGTHSCALE_PRIOR._replace(scatter=self.scatter).penalize(
                logarithms, self.applies
            )
            curvatures.append((Role.LENGTHSCALE, curvature))
        if prior.noise is not None:
            # A level that all derivatives share is held by those that are not trivial.
            levels = slice(1 if prior.noise.is_isotropic else None)
            signal = _variances_across_data(prior, spans)
            excess = (prior.noise.variances / (signal * self.noise_ratios))[..., levels]
            costs = self.noise_costs[..., levels]
            loss = loss + (costs * excess.log1p()).sum(-1)
            bends = (costs * excess.detach() / (1 + excess.detach()).square()).diag_embed()
            curvatures.append((Role.VALUE_NOISE, bends[..., :1, :1]))
            curvatures.append((Role.GRADIENT_NOISE, bends[..., 1:, 1:]))
        return loss, curvatures


def _variances_across_data(prior: Prior, spans: Tensor) -> Tensor:
    """The prior's variances, less the part of the value's that is the same all across the data.

    Otherwise a huge, constant kernel would make any noise seem modest.
    """
    value, slopes = prior.variances[..., :1], prior.variances[..., 1:]
    # A straight line across a uniform span has a twelfth of the square of its rise as variance.
    of_lines = (slopes * spans.square()).sum(-1, keepdim=True) / 12
    return torch.cat([value / (1 + value / of_lines), slopes], -1)


@torch.no_grad()
def choose_safeguards(
    problem: FitProblem, residuals: Observations, scales: Scales, spans: Tensor
) -> tuple[WeakPriors | None, Observations | None]:
    """The priors, and the problem's data with only its trivial derivatives observed, if any.

    ``residuals`` is the data less any mean that varies, and ``spans`` is ``members x d``.
    """
    if problem.safeguards is Safeguards.NONE:
        return None, None
    slopes = SlopeSizes(
        *(average_to(size, spans.shape) for size in SlopeSizes.of(residuals, scales))
    )
    is_exact = problem.safeguards is Safeguards.UNUSED_INPUTS
    trivial = slopes.find_unused() if is_exact else slopes.find_trivial()
    data, priors = problem.data, WeakPriors.of(problem, slopes, spans, trivial)
    if not trivial.any():
        return priors if problem.safeguards is Safeguards.ALL else None, None
    Y = torch.where(pad(trivial, (1, 0)).unsqueeze(-2), data.Y, torch.nan)
    return priors, Observations(data.X, Y, data.noise)
