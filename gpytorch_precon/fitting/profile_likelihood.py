"""The likelihood with the mean and the output scale in closed form, where they have one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.scales import scales_of
from ..inference.systems import training_system
from ..linalg.factors import Factor
from .lbfgs import minimize_each
from .problem import FitProblem
from .search_space import LENGTHSCALE_RANGE, SearchSpace


class ProfileLikelihood:
    """The negative log likelihood per observed entry, over the coordinates left to search.

    Evaluating it at a point, ``b x p``, leaves the problem's parameters there.
    """

    def __init__(
        self, problem: FitProblem, lengthscale_range: tuple[float, float] = LENGTHSCALE_RANGE
    ) -> None:
        self.problem, data = problem, problem.data
        self.scales = scales_of(data)
        self.space = SearchSpace(problem, self.scales, lengthscale_range)
        self._batch = self.space.batch_shape
        observed = data.layout.observed.expand(*data.batch_shape, -1, -1)
        self._count = self._by_member(observed.sum((-2, -1), dtype=data.X.dtype))
        self._informative = self._by_member(self.scales.informative.int()) > 0
        self._centre = self.space.average(self.scales.centre.unsqueeze(-1)).view(self._batch)
        # How each observed entry changes with the mean.
        self._mean_basis = torch.zeros_like(observed, dtype=data.X.dtype)
        self._mean_basis[..., 0, :] = observed[..., 0, :]

    def _by_member(self, tensor: Tensor) -> Tensor:
        """Sum over fantasies, which share their hyperparameters."""
        return tensor if tensor.shape == self._batch else tensor.sum_to_size(self._batch)

    def _loss(self, rescale: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The loss at the present parameters, the best mean, and the factor on the output scale."""
        problem, data = self.problem, self.problem.data
        prior = problem.prior()
        if self.space.mean_has_closed_form:
            # From the centre, so that the loss does not depend on the points evaluated before.
            prior = replace(prior, mean=self._centre)
        system = training_system(prior, data, problem.nugget, problem.max_memory)
        residual, mean = prior.residual(data, data.Y), prior.mean
        if self.space.mean_has_closed_form:
            shift = self._best_shift(system.factor, residual)
            residual, mean = residual - shift[..., None, None] * self._mean_basis, mean + shift
        quadratic, logdet = system.inv_quad_logdet(residual.unsqueeze(-1))
        logdet = self._by_member(logdet.expand_as(quadratic))
        quadratic = self._by_member(quadratic)
        # Each closed form is a stationary point, so the gradient may treat it as a constant.
        factor = torch.where(self._informative, quadratic.detach() / self._count, 1)
        loss = quadratic / factor + self._count * factor.log() if rescale else quadratic
        loss = (loss + logdet) / 2
        for term in problem.log_hyperprior():
            is_batched = term.shape[: len(self._batch)] == self._batch
            loss = loss - (term.reshape(*self._batch, -1).sum(-1) if is_batched else term.sum())
        return (loss / self._count).reshape(-1), mean, factor

    @torch.no_grad()
    def _best_shift(self, factor: Factor, residual: Tensor) -> Tensor:
        """The generalized least-squares estimate of a constant in ``residual``."""
        columns = torch.stack([residual.expand_as(self._mean_basis), self._mean_basis], -1)
        whitened = factor.whiten(columns)
        moments = (whitened * whitened[..., 1:]).sum(-2)
        overlap, weight = (self._by_member(moment) for moment in moments.unbind(-1))
        # Gradients alone say nothing about the mean.
        return torch.where(weight > 0, overlap / weight, 0)

    def _profiled_loss(self) -> Tensor:
        return self._loss(self.space.scale_has_closed_form)[0]

    @torch.no_grad()
    def value(self, point: Tensor) -> Tensor:
        self.space.assign(point)
        return self._profiled_loss()

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self.differentiate(self._profiled_loss, point)
        return loss, gradient * self._informative.reshape(-1, 1)

    @torch.enable_grad()
    def differentiate(self, function: Callable[[], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        """A function of the parameters at ``point``, and its gradient there."""
        point = point.detach().requires_grad_()
        raws = self.space.assign(point)
        value = function()
        by_raw = torch.autograd.grad(value.sum(), self.space.parameters, materialize_grads=True)
        return value.detach(), torch.autograd.grad(raws, point, by_raw)[0]

    @torch.no_grad()
    def _with_scale_estimated(self, point: Tensor) -> Tensor:
        """``point`` with a searched output scale set as if the noise grew along with it."""
        if not self.space.scale_is_searched:
            return point
        self.space.assign(point)
        return self.space.rescaled(self._loss(rescale=False)[2])

    @torch.no_grad()
    def finish(self, point: Tensor) -> None:
        """Leave the parameters at ``point``, with the closed forms filled in."""
        self.space.assign(point)
        _, best_mean, factor = self._loss(rescale=False)
        if self.space.mean_has_closed_form:
            mean = self.problem.mean
            mean.parameter.copy_((best_mean - mean.centre) / mean.unit)
        if self.space.scale_has_closed_form:
            for scale in self.problem.scales:
                scale.parameter.copy_(scale.raw(scale.logarithm() + factor.log()))

    def ranked(self, points: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The points (``k x b x p``) and their losses, best first for each member."""
        stacked = torch.stack([self._with_scale_estimated(point) for point in points])
        losses = torch.stack([self.value(point) for point in stacked])
        losses, order = losses.sort(dim=0, stable=True)
        return stacked.take_along_dim(order.unsqueeze(-1), 0), losses

    def descend(
        self, start: Tensor, offset: Tensor, maxiter: int, ftol: float
    ) -> tuple[Tensor, Tensor]:
        """L-BFGS-B on the loss less ``offset``, which takes the units out of its stopping test."""

        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            loss, gradient = self.value_and_gradient(point)
            return loss - offset, gradient

        return minimize_each(objective, start, self.space.bounds(), maxiter, ftol)

    def where_informative(self, point: Tensor, otherwise: Tensor) -> Tensor:
        return torch.where(self._informative.reshape(-1, 1), point, otherwise)
