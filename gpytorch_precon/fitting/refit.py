"""Going on from hyperparameters that were fitted to nearly the same data."""

import torch
from torch import Tensor

from .guesses import best, best_of_each, plain_guesses
from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood
from .radial_likelihood import RadialLikelihood, is_radial
from .scoring import TOLERANCE, TRIAL_TOLERANCE, descend

_LBFGS_FTOL = 1e-6
# The old hyperparameters still suit the data if this many iterations finish their search, and gain
# no more than this many nats for each observed entry.
_ITERATIONS, _LARGEST_GAIN = 12, 0.1
# Other optima are looked for on a subset, for this many iterations. It has this share of the rows,
# and at least the last figure.
_CHECK_ITERATIONS, _CHECK_SHARE, _FEWEST_CHECK_ROWS = 5, 0.15, 90
# One is tried on all the data if it leads there by this many nats, which chance seldom gives.
_LEAD = 3.0


def refine(problem: FitProblem, maxiter: int) -> None:
    """Descend from the present parameters, with no other start."""
    likelihood = ProfileLikelihood(problem)
    found = initial = likelihood.space.current()
    wanted = likelihood.informative.reshape(1, -1)
    if initial.shape[-1] and is_radial(problem):
        radial = RadialLikelihood(likelihood)
        found = descend(radial, initial[None], wanted, maxiter, TOLERANCE, None).points[0]
    elif initial.shape[-1]:
        found = likelihood.descend(initial, likelihood.value(initial), maxiter, _LBFGS_FTOL)[0]
    likelihood.finish(torch.where(wanted.T, found, initial))


def refit(problem: FitProblem) -> Tensor | None:
    """As ``maximize_likelihood`` but in a few steps, or ``None`` if that takes a whole search."""
    profile = ProfileLikelihood(problem)
    if not (is_radial(problem) and profile.space.size and profile.informative.all()):
        return None
    initial, wanted = profile.space.current()[None], profile.informative.reshape(1, -1)
    whole = RadialLikelihood(profile)
    warm = descend(whole, initial, wanted, _ITERATIONS, TOLERANCE, None)
    if not (warm.has_ended & (warm.gains <= _LARGEST_GAIN * profile.count.reshape(-1))).all():
        return None

    profile.space.assign(warm.points[0])
    part = whole.on_subset(max(_CHECK_SHARE * whole.rows, _FEWEST_CHECK_ROWS))
    starts = torch.cat(
        [warm.points, best_of_each(profile, part, plain_guesses(profile), wanted)[0]]
    )
    is_live = wanted.expand(len(starts), -1)
    trials = descend(part, starts, is_live, _CHECK_ITERATIONS, TRIAL_TOLERANCE, torch.inf)
    # The warm start's loss is infinite if it has joined another, which is then no rival.
    leads = trials.losses[:1].nan_to_num(posinf=-torch.inf) - trials.losses.amin(0) > _LEAD
    rival = best(trials.points, trials.losses)[None]
    rivals = descend(whole, rival, leads, _ITERATIONS, TOLERANCE, warm.losses[0])
    points, losses = (torch.cat(pair) for pair in zip(warm[:2], rivals[:2], strict=True))
    return profile.finish(best(points, losses))
