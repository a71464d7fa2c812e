"""The search over parameters that batch members share, together with all their own."""

import math

import torch
from torch import Tensor

from .coordinates import coordinate_for
from .lbfgs import minimize_each
from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood


def refine_jointly(problem: FitProblem, maxiter: int = 300, ftol: float = 1e-8) -> Tensor:
    """Go on from the present parameters, with those in ``problem.shared`` free too.

    Returns what ``maximize_likelihood`` does, for the data as they now are.
    """
    likelihood = ProfileLikelihood(problem, joint=True)
    space = likelihood.space
    shared = [coordinate_for(parameter, constraint, 1) for parameter, constraint in problem.shared]
    own = space.current()
    starts = [own.view(1, -1), *(coordinate.current() for coordinate in shared)]
    sizes = [start.shape[-1] for start in starts]
    parameters = [*space.parameters, *(coordinate.parameter for coordinate in shared)]
    weights = likelihood.count.reshape(-1) / likelihood.count.sum()

    def assign(point: Tensor) -> list[Tensor]:
        first, *others = point.split(sizes, -1)
        raws = [coordinate.raw(t) for coordinate, t in zip(shared, others, strict=True)]
        for coordinate, raw in zip(shared, raws, strict=True):
            coordinate.parameter.data.copy_(raw.detach())
        return space.assign(first.view(own.shape)) + raws

    @torch.enable_grad()
    def value_and_gradient(point: Tensor) -> tuple[Tensor, Tensor]:
        raws = assign(point.requires_grad_())
        loss = (likelihood.profiled_loss() * weights).sum()
        by_raw = torch.autograd.grad(loss, parameters, materialize_grads=True)
        return loss.detach().view(1), torch.autograd.grad(raws, point, by_raw)[0]

    start = torch.cat(starts, -1)
    offset = value_and_gradient(start.clone())[0]

    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = value_and_gradient(point)
        if math.isfinite(loss + gradient.sum()):
            return loss - offset, gradient
        # A user's function has left its domain. Any loss above the start's turns the search back.
        return torch.ones_like(loss), torch.zeros_like(gradient)

    bounds = [space.bounds().repeat(1, len(own)), *(coordinate.bounds() for coordinate in shared)]
    best = minimize_each(objective, start, torch.cat(bounds, -1), maxiter, ftol)[0]
    assign(best)
    nats = likelihood.finish(best[:, : sizes[0]].view(own.shape))
    with torch.no_grad():
        return nats if problem.moving_data is None else nats + problem.moving_data()[1]
