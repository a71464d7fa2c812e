"""Maximum likelihood from several starts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .guesses import Groups, best, best_of_each, plain_guesses
from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood
from .radial_likelihood import CHEAP_ROWS, RadialLikelihood, is_radial
from .scoring import TOLERANCE, TRIAL_TOLERANCE, descend

# How far each start goes under L-BFGS-B, before only the best goes on.
_LBFGS_TRIAL_ITERATIONS, _LBFGS_TRIAL_FTOL = 25, 1e-6
# Where steps are cheap, the tolerance falls by this power of the rows, down to the second figure.
_STEEPNESS, _FINEST_TOLERANCE = 8, 1e-9
# Elsewhere the starts are tried on a subset of the points, for this many iterations. It has this
# share of the rows, and at least the last figure.
_TRIAL_ITERATIONS, _TRIAL_SHARE, _FEWEST_TRIAL_ROWS = 12, 0.25, 140


class Bar(NamedTuple):
    """The nats that a search must get below: on all the data, and on the subset of its trials."""

    whole: Tensor
    on_subset: Tensor


def maximize_likelihood(problem: FitProblem, **options: Any) -> Tensor:
    """Leave the problem's parameters at their best, for every batch member as if it were alone.

    Returns the negative log likelihood of each, in nats and up to a constant.
    """
    likelihood = ProfileLikelihood(problem)
    return best_of(likelihood, plain_guesses(likelihood), likelihood.informative, **options)


def best_of(
    likelihood: ProfileLikelihood,
    groups: Groups,
    wanted: Tensor,
    to_beat: Bar | None = None,
    maxiter: int = 300,
    ftol: float | None = None,
) -> Tensor:
    """As ``maximize_likelihood``, from these guesses and the present parameters.

    Members not ``wanted`` stay as they are. The search may stop short for a member that cannot get
    below the bar ``to_beat``.
    """
    found = initial = likelihood.space.current()
    wanted = wanted.reshape(-1)
    if initial.shape[-1] and wanted.any():
        if is_radial(likelihood.problem):
            found = _by_scoring(likelihood, [*groups, [initial]], wanted, to_beat, maxiter, ftol)
        else:
            found = _by_lbfgs(likelihood, groups, initial, maxiter, ftol)
    return likelihood.finish(torch.where(wanted.unsqueeze(-1), found, initial))


def nats_on_subset(problem: FitProblem) -> Tensor:
    """What trials reach from the present parameters. It is infinite if a search makes no trials."""
    profile = ProfileLikelihood(problem)
    nats = torch.full_like(profile.count, torch.inf)
    if (
        is_radial(problem)
        and (part := _for_trials(whole := RadialLikelihood(profile))) is not whole
    ):
        start, wanted = profile.space.current()[None], profile.informative.reshape(1, -1)
        nats = descend(part, start, wanted, _TRIAL_ITERATIONS, TRIAL_TOLERANCE, None).losses
        profile.space.assign(start[0])
    return nats.view(profile.count.shape)


def _for_trials(whole: RadialLikelihood) -> RadialLikelihood:
    if not whole.is_costly:
        return whole
    return whole.on_subset(max(_TRIAL_SHARE * whole.rows, _FEWEST_TRIAL_ROWS))


def _by_lbfgs(
    likelihood: ProfileLikelihood, groups: Groups, initial: Tensor, maxiter: int, ftol: float | None
) -> Tensor:
    starts = [likelihood.ranked([*group, initial])[0][0] for group in groups]
    starts = [s for i, s in enumerate(starts) if not any(torch.equal(s, t) for t in starts[:i])]
    offset, iterations = likelihood.value(starts[0]), min(maxiter, _LBFGS_TRIAL_ITERATIONS)
    trials = [likelihood.descend(start, offset, iterations, _LBFGS_TRIAL_FTOL) for start in starts]
    found = best(*(torch.stack(column) for column in zip(*trials, strict=True)))
    if maxiter > iterations:
        found = likelihood.descend(found, offset, maxiter - iterations, ftol or 1e-8)[0]
    return found


def _by_scoring(
    profile: ProfileLikelihood,
    groups: Groups,
    wanted: Tensor,
    to_beat: Bar | None,
    maxiter: int,
    ftol: float | None,
) -> Tensor:
    """The last group is the model's own start."""
    whole = RadialLikelihood(profile)
    part = _for_trials(whole)
    bar, bar_on_subset = (torch.inf,) * 2 if to_beat is None else (t.reshape(-1) for t in to_beat)
    starts, losses = best_of_each(profile, part, groups, wanted)
    is_live = wanted.expand(len(starts), -1).clone()
    # That start counts only if it is better than every guess, as after an earlier fit.
    is_live[-1] &= losses[-1] <= losses.amin(0)
    if part is not whole:
        iterations = min(maxiter, _TRIAL_ITERATIONS)
        trials = descend(part, starts[:-1], is_live[:-1], iterations, TRIAL_TOLERANCE, None)
        starts[:-1], is_live[:-1] = trials.points, trials.losses < bar_on_subset
        is_live[-1] &= losses[-1] < bar_on_subset
    tolerance = TOLERANCE if ftol is None else ftol * profile.count.reshape(-1)
    finest = torch.inf
    if ftol is None:
        finest = max(TOLERANCE * (whole.rows / CHEAP_ROWS) ** _STEEPNESS, _FINEST_TOLERANCE)
    found = descend(whole, starts, is_live, maxiter, tolerance, bar, finest)
    return best(found.points, found.losses)
