"""Newton's method on the average information, from several starts of each batch member at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .scorer import Scorer

# Newton's method finds all digits of a clear optimum in this many steps. A start that takes longer
# is crawling along a ridge.
_QUICK_STEPS = 10
# From then on, a finer tolerance grows by this factor at each step...
_IMPATIENCE = 4.0
# ...until it reaches this many nats, which no prediction can tell from the optimum.
_RIDGE_TOLERANCE = 1e-3

# The trust radius limits how far one logarithm may move in a step.
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 4.0
_GOOD_RATIO = 0.6  # The radius grows if gain / predicted_gain is above this.
_POOR_RATIO = 0.2  # It shrinks if that ratio is below this.

# A start is dropped if loss - best_loss > _LOOKAHEAD_STEPS * predicted_gain + _MARGIN_NATS.
_LOOKAHEAD_STEPS = 6
_MARGIN_NATS = 3.0
_STALLED_GAIN = 0.02  # A start whose predicted gain is below this gets no margin.

# Two starts are merged if each one's quadratic model puts the other within
# _MERGE_NATS + factor * predicted_gain.
_MERGE_NATS = 0.5
_MERGE_FACTOR_ON_LARGE_DATA = 4.0
_MERGE_FACTOR_ON_SMALL_DATA = 1.0  # Small data has more local optima.
_STEPS_BEFORE_MERGE_FACTOR = 2  # On small data, starts must first leave their guesses behind.

# The information is the curvature only if the model is right, so the latest steps correct it.
_SECANTS = 3
_LONGEST_SECANT = 1.0  # Along a longer step, the curvature is no longer about constant.
# The share of the steepest coordinate's damping that all get, or flat ones would be dragged far.
_SHARED_DAMPING = 0.01


class Descent(NamedTuple):
    """For ``k x b`` starts. ``gains`` is in nats, and ``has_ended`` is false if cut short."""

    points: Tensor
    losses: Tensor
    gains: Tensor
    has_ended: Tensor


class _Iterates(NamedTuple):
    """For ``k x b`` jobs. Points and gradients end in ``p``, and informations in ``p x p``."""

    points: Tensor
    losses: Tensor
    gradients: Tensor
    informations: Tensor

    def where(self, flags: Tensor, other: "_Iterates") -> "_Iterates":
        return _Iterates(
            *(
                torch.where(flags[(..., *[None] * (own.dim() - 2))], own, theirs)
                for own, theirs in zip(self, other, strict=True)
            )
        )


@torch.no_grad()
def descend(
    scorer: Scorer,
    starts: Tensor,
    wanted: Tensor,
    maxiter: int,
    tolerance: Tensor | float,
    to_beat: Tensor | float | None = None,
    finest: float = math.inf,
    stop: Callable[[], bool] = lambda: False,
) -> Descent:
    """Descend from those of ``starts`` (``k x b x p``) that are ``wanted`` (``k x b``).

    A start ends when it has less than ``tolerance`` nats left to gain. It ends early if it is on
    its way to another's optimum, and then gets an infinite loss. If there is a loss ``to_beat``
    (``b``, perhaps infinite), it also ends when it cannot beat that and the other starts. While
    it converges quickly, it goes on to the ``finest`` tolerance. All end once ``stop`` says so.
    """
    zeros, bounds = torch.zeros_like(starts), scorer.bounds
    best = _Iterates(starts, zeros[..., 0] + torch.inf, zeros, zeros.diag_embed())
    radii, predicted = zeros[..., 0] + _FIRST_RADIUS, zeros[..., 0] + torch.nan
    trials, active, is_copy = starts, wanted, torch.zeros_like(wanted)
    gained = zeros[..., 0]
    secants: list[tuple[Tensor, Tensor]] = []
    for iteration in range(maxiter + 1):
        # The search's one wait for the device.
        jobs = active.flatten().nonzero().squeeze(-1)
        if not len(jobs) or (iteration and stop()):
            break
        tried = _evaluate(scorer, trials, jobs, best)
        gains, moves = best.losses - tried.losses, tried.points - best.points
        better = (gains > 0) & (tried.gradients + tried.informations.sum(-1)).sum(-1).isfinite()
        if iteration:
            secants = [*secants, (moves, tried.gradients - best.gradients)][-_SECANTS:]
            radii = _next_radii(radii, moves, torch.where(better, gains / predicted, -1))
            gained = gained + torch.where(better, gains, 0)
        best = tried.where(better, best)

        points, gains_hoped = _propose(best, secants, radii, bounds, jobs)
        trials, predicted = _put(best.points, jobs, points), _put(predicted, jobs, gains_hoped)
        hope = predicted.maximum(torch.where(better, gains, 0).nan_to_num(posinf=0) / 2)
        if iteration > _QUICK_STEPS:
            finest = max(finest, min(_IMPATIENCE * finest, _RIDGE_TOLERANCE))
        active = active & ((hope > tolerance) | (hope > finest))
        losses = best.losses.masked_fill(is_copy, torch.inf)
        if len(starts) > 1:
            if_small = _MERGE_FACTOR_ON_SMALL_DATA * (iteration >= _STEPS_BEFORE_MERGE_FACTOR)
            factor = _MERGE_FACTOR_ON_LARGE_DATA if scorer.is_costly else if_small
            reach = _MERGE_NATS + factor * hope
            is_copy = is_copy | _follows_another(trials, best.informations, losses, reach)
            active = active & ~is_copy
        if to_beat is not None:
            behind = losses - losses.amin(0).clamp(max=to_beat)
            active = active & (
                behind < _LOOKAHEAD_STEPS * hope + _MARGIN_NATS * (hope > _STALLED_GAIN)
            )
    return Descent(best.points, best.losses.masked_fill(is_copy, torch.inf), gained, ~active)


def _evaluate(scorer: Scorer, points: Tensor, jobs: Tensor, others: _Iterates) -> _Iterates:
    """The iterates at ``points`` for ``jobs``, and ``others`` for the rest."""
    found = scorer.score(points, jobs, derivatives=True)
    news = (_take(points, jobs), found.loss, found.gradient, found.information)
    return _Iterates(*(_put(old, jobs, new) for old, new in zip(others, news, strict=True)))


def _propose(
    best: _Iterates,
    secants: list[tuple[Tensor, Tensor]],
    radii: Tensor,
    bounds: Tensor,
    jobs: Tensor,
) -> tuple[Tensor, Tensor]:
    """The next point of each of ``jobs``, and the gain that is predicted there."""
    points, gradients = _take(best.points, jobs), _take(best.gradients, jobs)
    secants = [(_take(step, jobs), _take(change, jobs)) for step, change in secants]
    curvatures = _correct_by_secants(_take(best.informations, jobs), secants)
    steps = _step(points, gradients, curvatures, _take(radii, jobs), bounds)
    return points + steps, -(gradients * steps).sum(-1) - _quadratic(curvatures, steps)


def _take(tensor: Tensor, jobs: Tensor) -> Tensor:
    return tensor.flatten(0, 1).index_select(0, jobs)


def _put(tensor: Tensor, jobs: Tensor, new: Tensor) -> Tensor:
    return tensor.flatten(0, 1).index_copy(0, jobs, new).view(tensor.shape)


def _next_radii(radii: Tensor, moves: Tensor, ratios: Tensor) -> Tensor:
    shrunk = radii.minimum(moves.abs().amax(-1)) / torch.where(ratios > 0, 2, 4)
    grown = torch.where(ratios > _GOOD_RATIO, (2 * radii).clamp(max=_LARGEST_RADIUS), radii)
    return torch.where(ratios > _POOR_RATIO, grown, shrunk)


def _quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    return ((matrices * vectors.unsqueeze(-2)).sum(-1) * vectors).sum(-1) / 2


def _correct_by_secants(curvatures: Tensor, secants: list[tuple[Tensor, Tensor]]) -> Tensor:
    """BFGS updates by pairs of a step and its change of the gradient."""
    for step, change in secants:
        expected = (curvatures * step.unsqueeze(-2)).sum(-1)
        seen, assumed = ((vector * step).sum(-1)[..., None, None] for vector in (change, expected))
        update = change.unsqueeze(-1) * change.unsqueeze(-2) / seen
        update = update - expected.unsqueeze(-1) * expected.unsqueeze(-2) / assumed
        is_short = step.abs().amax(-1)[..., None, None] < _LONGEST_SECANT
        curvatures = curvatures + torch.where(is_short & (seen > 0) & (assumed > 0), update, 0)
    return curvatures


def _step(
    points: Tensor, gradients: Tensor, curvatures: Tensor, radii: Tensor, bounds: Tensor
) -> Tensor:
    """Newton's step, damped for each coordinate so that it keeps to the radius and its bounds.

    A coordinate with no curvature, such as noise on its way to zero, then holds up no other.
    """
    radii, small = radii.unsqueeze(-1), torch.finfo(points.dtype).eps ** 0.5
    limits = torch.where(gradients > 0, points - bounds[0], bounds[1] - points).minimum(radii)
    is_free = limits > small
    pulls = gradients * is_free
    stiffness = 1 + curvatures.diagonal(dim1=-2, dim2=-1).abs()
    shared = _SHARED_DAMPING * (pulls.abs() / stiffness).amax(-1, keepdim=True) / radii
    damping = pulls.abs() / limits.clamp(min=small) + shared + small * stiffness
    matrices = curvatures * (is_free.unsqueeze(-1) & is_free.unsqueeze(-2)) + damping.diag_embed()
    steps = -torch.linalg.solve_ex(matrices, pulls).result.nan_to_num(0, 0, 0)
    steps = steps * (radii / steps.abs().amax(-1, keepdim=True)).clamp(max=1).nan_to_num(1)
    return (points + steps).clamp(*bounds) - points


def _follows_another(points: Tensor, informations: Tensor, losses: Tensor, reach: Tensor) -> Tensor:
    """Which starts are within their ``reach`` of a better one, by the curvature at both."""
    apart = _quadratic(informations.unsqueeze(1), points.unsqueeze(1) - points)
    is_near = apart.maximum(apart.transpose(0, 1)) < reach.unsqueeze(1)
    return (is_near & (losses.unsqueeze(1) > losses)).any(1)
