"""Maximum likelihood from several starts."""

from typing import Any

import torch
from torch import Tensor

from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood
from .radial_likelihood import RadialLikelihood, is_radial
from .scoring import descend
from .search_space import Role

# Guesses, in groups that each give one start. A group's best is seldom in another's basin.
Groups = list[list[Tensor]]

# As multiples of the sizes in the data.
_LENGTHSCALE_GUESSES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# For (value, gradient): exact data, inexact gradients, and noise in both.
_NOISE_GUESSES = ((1e-7, 1e-7), (1e-5, 1e-2), (1e-2, 1e-2))
# The same where the slopes are mostly those of detail between the points.
_ROUGH_LENGTHSCALES, _ROUGH_NOISE = (0.3, 1.0), ((1e-2, 1.0), (1e-2, 30.0), (1e-2, 1e3))
# How far each start goes under L-BFGS-B, before only the best goes on.
_TRIAL_ITERATIONS, _TRIAL_FTOL = 25, 1e-6
# What may be left to gain, in nats: at the end, and on a subset. A standard error is worth 0.5.
_TOLERANCE, _TRIAL_TOLERANCE = 0.03, 0.3
# With fewer rows than this, steps cost little, so the tolerance falls steeply to the last figure.
_CHEAP_ROWS, _STEEPNESS, _FINEST_TOLERANCE = 300, 8, 1e-9
# With more rows than the first of these, the starts are tried on a subset of the points. It has
# this share of the rows, and at least the last figure.
_MOST_ROWS_FOR_TRIALS, _TRIAL_SHARE, _FEWEST_TRIAL_ROWS = 280, 0.25, 140
_FEWEST_TRIAL_POINTS = 6


def maximize_likelihood(problem: FitProblem, **options: Any) -> Tensor:
    """Leave the problem's parameters at their best, for every batch member as if it were alone.

    Returns the negative log likelihood of each, in nats and up to a constant.
    """
    likelihood = ProfileLikelihood(problem)
    initial = likelihood.space.current()
    return best_of(likelihood, _guesses(likelihood), initial, likelihood.informative, **options)


def best_of(
    likelihood: ProfileLikelihood,
    groups: Groups,
    initial: Tensor,
    wanted: Tensor,
    to_beat: Tensor | None = None,
    maxiter: int = 300,
    ftol: float | None = None,
) -> Tensor:
    """As ``maximize_likelihood``, from these guesses.

    Members not ``wanted`` stay at ``initial``. The search may stop short for a member that cannot
    get below the nats ``to_beat``.
    """
    best, wanted = initial, wanted.reshape(-1)
    if initial.shape[-1] and is_radial(likelihood.problem):
        bar = torch.full_like(initial[:, 0], torch.inf) if to_beat is None else to_beat.reshape(-1)
        best = _by_scoring(likelihood, groups, initial, wanted, bar, maxiter, ftol)
    elif initial.shape[-1]:
        best = _by_lbfgs(likelihood, groups, initial, maxiter, ftol)
    return likelihood.finish(torch.where(wanted.unsqueeze(-1), best, initial))


def refine(problem: FitProblem, maxiter: int) -> Tensor:
    """As ``maximize_likelihood``, from the present parameters alone."""
    likelihood = ProfileLikelihood(problem)
    best = initial = likelihood.space.current()
    wanted = likelihood.informative.reshape(1, -1)
    if initial.shape[-1] and is_radial(problem):
        radial, bounds = RadialLikelihood(likelihood), likelihood.space.bounds()
        best = descend(radial, initial[None], wanted, bounds, maxiter, _TOLERANCE, None)[0][0]
    elif initial.shape[-1]:
        best = likelihood.descend(initial, likelihood.value(initial), maxiter, _TRIAL_FTOL)[0]
    return likelihood.finish(torch.where(wanted.T, best, initial))


def _guesses(likelihood: ProfileLikelihood) -> Groups:
    scales, space = likelihood.scales, likelihood.space
    has_gradients = likelihood.problem.data.layout.components > 1
    shapes = [scales.from_spans, scales.from_slopes][: 1 + has_gradients]
    if not {Role.VALUE_NOISE, Role.GRADIENT_NOISE} & space.slices.keys():
        pairs = zip(_LENGTHSCALE_GUESSES[::2], _LENGTHSCALE_GUESSES[1::2], strict=True)
        return [[space.guess(f * shape) for f in pair for shape in shapes] for pair in pairs]
    lengthscales = [factor * shape for shape in shapes for factor in _LENGTHSCALE_GUESSES]
    groups = [[space.guess(each, noise) for each in lengthscales] for noise in _NOISE_GUESSES]
    if has_gradients:
        rough = [factor * scales.from_spans for factor in _ROUGH_LENGTHSCALES]
        groups.append([space.guess(each, noise) for each in rough for noise in _ROUGH_NOISE])
    return groups


def _by_lbfgs(
    likelihood: ProfileLikelihood,
    groups: Groups,
    initial: Tensor,
    maxiter: int,
    ftol: float | None,
) -> Tensor:
    starts = [likelihood.ranked([*group, initial])[0][0] for group in groups]
    starts = [s for i, s in enumerate(starts) if not any(torch.equal(s, t) for t in starts[:i])]
    offset, iterations = likelihood.value(starts[0]), min(maxiter, _TRIAL_ITERATIONS)
    trials = [likelihood.descend(start, offset, iterations, _TRIAL_FTOL) for start in starts]
    best = _best(*(torch.stack(column) for column in zip(*trials, strict=True)))
    if maxiter > iterations:
        best = likelihood.descend(best, offset, maxiter - iterations, ftol or 1e-8)[0]
    return best


def _by_scoring(
    profile: ProfileLikelihood,
    groups: Groups,
    initial: Tensor,
    wanted: Tensor,
    to_beat: Tensor,
    maxiter: int,
    ftol: float | None,
) -> Tensor:
    whole, bounds = RadialLikelihood(profile), profile.space.bounds()
    part = _for_trials(whole)
    guesses = torch.stack([*(guess for group in groups for guess in group), initial])
    guesses, losses = _ranked(profile, part, guesses, wanted)
    sizes = [*map(len, groups), 1]
    starts = torch.stack(list(map(_best, guesses.split(sizes), losses.split(sizes))))
    is_live = wanted.expand(len(starts), -1).clone()
    # The model's own start counts only if it is better than every guess, as after an earlier fit.
    is_live[-1] &= losses[-1] <= losses.amin(0)
    if part is not whole:
        trials = slice(0, -1)
        starts[trials], losses = descend(
            part, starts[trials], is_live[trials], bounds, maxiter, _TRIAL_TOLERANCE, None
        )
        is_live[trials] = losses.isfinite()
    usual = max(_TOLERANCE * min(1, whole.rows / _CHEAP_ROWS) ** _STEEPNESS, _FINEST_TOLERANCE)
    if profile.problem.ripples is not None:
        # Their prior is too rough a guess for its mode to be worth more digits.
        usual = _TOLERANCE
    tolerance = usual if ftol is None else ftol * profile.count.reshape(-1)
    return _best(*descend(whole, starts, is_live, bounds, maxiter, tolerance, to_beat))


def _for_trials(whole: RadialLikelihood) -> RadialLikelihood:
    n = whole.data.X.shape[-2]
    if whole.rows <= _MOST_ROWS_FOR_TRIALS:
        return whole
    share = max(_TRIAL_SHARE, _FEWEST_TRIAL_ROWS / whole.rows)
    # On the subspace route, the rows are the square of the points.
    count = max(round(n * (share**0.5 if whole.rows == n * n else share)), _FEWEST_TRIAL_POINTS)
    if count >= n:
        return whole
    # At random, since every k-th row of a grid can hold an input fixed.
    order = torch.randperm(n, generator=torch.Generator().manual_seed(0))
    return whole.on_points(order[:count].to(whole.data.X.device))


def _ranked(
    profile: ProfileLikelihood, likelihood: RadialLikelihood, guesses: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """The guesses (``k x b x p``), with a searched output scale estimated, and their losses."""
    jobs = wanted.expand(len(guesses), -1).flatten().nonzero().squeeze(-1)

    def spread(by_job: Tensor) -> Tensor:
        return guesses.new_ones(guesses.shape[:2]).put(jobs, by_job)

    if not len(jobs):
        return guesses, torch.zeros_like(guesses[..., 0])
    found = likelihood.evaluate(guesses, jobs, derivatives=False)
    if profile.space.scale_is_searched:
        guesses = profile.space.with_scale_times(guesses, spread(found.scale_factor))
        found = likelihood.evaluate(guesses, jobs, derivatives=False)
    return guesses, spread(found.loss).nan_to_num(torch.inf, torch.inf)


def _best(points: Tensor, losses: Tensor) -> Tensor:
    return points.take_along_dim(losses.argmin(0)[None, :, None], 0)[0]
