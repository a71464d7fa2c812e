"""The parameters in which a mean is linear. Least squares gives them, in any units."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import Parameter

from ..inference.data import Observations
from ..inference.scales import measure_scales
from ..linalg.factors import Factor, concatenate
from .problem import FitProblem

# Second differences of a linear function are this many roundings of its size, at most.
_ROUNDINGS = 1e3
# Directions that the data determine less well than this power of the rounding are left alone.
_RANK_EXPONENT = 0.75


@dataclass(frozen=True)
class LinearPart:
    """``basis`` (``... x D x n x k``) is how the entries' means change with k coefficients.

    ``move`` adds coefficients (``batch x k``) to the model's parameters.
    """

    basis: Tensor
    move: Callable[[Tensor], None]


@torch.no_grad()
def linear_parameters(problem: FitProblem, candidates: list[Parameter]) -> list[Parameter]:
    """The ``candidates`` in which the mean is jointly linear, while the data outnumber them."""
    members = problem.batch_shape.numel()
    chosen: list[Parameter] = []
    fewest = int(problem.data.layout.observed.sum((-2, -1)).min())
    for candidate in candidates:
        trial = [*chosen, candidate]
        if sum(p.numel() for p in trial) < fewest * members and _is_linear(problem, trial):
            chosen = trial
    return chosen


def _is_linear(problem: FitProblem, parameters: list[Parameter]) -> bool:
    everything = {parameter: parameter.detach().clone() for parameter, _ in problem.shared}
    generator, means = torch.Generator().manual_seed(0), []
    steps = {
        p: (1 + torch.rand(p.shape, generator=generator, device="cpu")).to(p)
        * torch.where(p == 0, 1, p.abs())
        for p in everything
    }
    # The others move too, since one that is zero could hide what these do.
    for multiple in (-3, 0, 3, 6):
        for parameter, start in everything.items():
            is_tested = any(parameter is tested for tested in parameters)
            parameter.copy_(start + (multiple if is_tested else 0.1) * steps[parameter])
        means.append(_means(problem, problem.data))
    for parameter, start in everything.items():
        parameter.copy_(start)
    stacked = torch.stack(means)
    tolerance = _ROUNDINGS * torch.finfo(stacked.dtype).eps * stacked.abs().amax((0, -1))
    return bool((stacked.diff(n=2, dim=0).abs() <= tolerance.unsqueeze(-1)).all())


def _means(problem: FitProblem, data: Observations) -> Tensor:
    X = data.X.expand(*data.batch_shape, -1, -1)
    return problem.prior().means(X, data.layout.components).mT


def linear_part(problem: FitProblem, data: Observations) -> LinearPart:
    """The basis for ``problem.linear``, orthonormal over the data so that solves are accurate."""
    batch, parameters = problem.batch_shape, problem.linear
    with torch.enable_grad():
        means = _means(problem, data)
        weights = torch.zeros_like(means, requires_grad=True)
        pulled = torch.autograd.grad(means, parameters, weights, create_graph=True)
        columns = [
            torch.autograd.grad(entry, weights, retain_graph=True)[0]
            for entry in torch.cat([p.reshape(batch.numel(), -1) for p in pulled], -1).sum(0)
        ]
    basis = torch.stack(columns, -1) * data.layout.observed.unsqueeze(-1)
    rows = _by_member(basis * _row_units(data).unsqueeze(-1), batch)
    norms = rows.norm(dim=-2, keepdim=True)
    norms = torch.where(norms > 0, norms, 1)
    _, singular, directions = torch.linalg.svd(rows / norms, full_matrices=False)
    is_kept = singular > torch.finfo(basis.dtype).eps ** _RANK_EXPONENT
    to_parameters = (directions / norms).mT * torch.where(is_kept, 1 / singular, 0).unsqueeze(-2)

    def move(coefficients: Tensor) -> None:
        change = (to_parameters @ coefficients.unsqueeze(-1)).reshape(batch.numel(), -1)
        sizes = [parameter.numel() // batch.numel() for parameter in parameters]
        for parameter, part in zip(parameters, change.split(sizes, -1), strict=True):
            parameter.data.add_(part.reshape(parameter.shape))

    return LinearPart(basis @ to_parameters.unsqueeze(-3), move)


@torch.no_grad()
def start_from_least_squares(problem: FitProblem) -> None:
    """Fit the linear parameters as if the residuals were independent, which sets their sizes."""
    data, batch = problem.data, problem.batch_shape
    for parameter in problem.linear:
        parameter.zero_()
    part, units = linear_part(problem, data), _row_units(data).unsqueeze(-1)
    residual = problem.prior().residual(data, data.Y).unsqueeze(-1)
    part.move(_by_member(part.basis * residual * units.square(), batch).sum(-2))


@torch.no_grad()
def best_coefficients(factor: Factor, residual: Tensor, basis: Tensor, batch: torch.Size) -> Tensor:
    """The generalized least-squares fit (``batch x k``) of ``basis`` to ``residual``."""
    whitened = factor.whiten(concatenate([residual.unsqueeze(-1), basis], -1, 3))
    moments = whitened[..., 1:].mT @ whitened
    moments = moments.sum_to_size(*batch, *moments.shape[-2:])
    overlap, gram = moments[..., :1], moments[..., 1:]
    if gram.shape[-1] > 1:
        return (torch.linalg.pinv(gram, hermitian=True) @ overlap).squeeze(-1)
    # Gradients alone say nothing about a constant.
    return torch.where(gram > 0, overlap / gram, 0).squeeze(-1)


def _row_units(data: Observations) -> Tensor:
    """Factors (``... x D x 1``) that give the derivatives the units of the value."""
    lengths = torch.nn.functional.pad(measure_scales(data).from_spans, (1, 0), value=1)
    return lengths[..., : data.layout.components, None]


def _by_member(tensor: Tensor, batch: torch.Size) -> Tensor:
    """``data batch x D x n x k`` as ``batch x rows x k``, with fantasies as more rows."""
    rows = tensor.flatten(-3, -2)
    return rows.reshape(-1, *batch, *rows.shape[-2:]).movedim(0, -3).flatten(-3, -2)
