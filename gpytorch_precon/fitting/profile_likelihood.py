"""The likelihood with the mean and the output scale in closed form, where they have one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.prior import Prior
from ..inference.scales import scales_of
from ..inference.systems import factorized_rows, training_system
from .lbfgs import minimize_each
from .linear_mean import LinearPart, best_coefficients, linear_part
from .problem import FitProblem
from .ripple_prior import ripple_penalty
from .search_space import LENGTHSCALE_RANGE, SearchSpace, residual_data


class ProfileLikelihood:
    """The negative log likelihood per observed entry, over the coordinates left to search.

    Evaluating it at a point, ``b x p``, leaves the problem's parameters there. ``joint`` says that
    the problem's shared parameters may change between evaluations.
    """

    def __init__(
        self,
        problem: FitProblem,
        lengthscale_range: tuple[float, float] = LENGTHSCALE_RANGE,
        joint: bool = False,
    ) -> None:
        self.problem, data, self._joint = problem, problem.data, joint
        self.scales = scales_of(residual_data(problem))
        self.space = SearchSpace(problem, self.scales, lengthscale_range)
        self._batch = self.space.batch_shape
        observed = data.layout.observed.expand(*data.batch_shape, -1, -1)
        self.count = self._by_member(observed.sum((-2, -1), dtype=data.X.dtype))
        self.informative = self._by_member(self.scales.informative.int()) > 0
        self._centre, output = (
            self.space.average(each.unsqueeze(-1)).view(self._batch)
            for each in (self.scales.centre, self.scales.output)
        )
        # A mean can explain all the data. What it leaves is still known only up to rounding.
        self.least_variance = (torch.finfo(output.dtype).eps * output).square()
        self._linear = None
        if self.space.mean_has_closed_form:
            constant = torch.zeros_like(observed, dtype=data.X.dtype)
            constant[..., 0, :] = observed[..., 0, :]
            self._linear = LinearPart(constant.unsqueeze(-1), self._set_constant)
        elif problem.linear and not joint:
            self._linear = linear_part(problem, data)

    @property
    def basis(self) -> Tensor | None:
        """How the entries change with the mean's closed forms, ``... x D x n x k``."""
        return None if self._linear is None else self._linear.basis

    def _set_constant(self, shift: Tensor) -> None:
        mean = self.problem.mean
        mean.parameter.copy_((self._centre + shift.squeeze(-1) - mean.centre) / mean.unit)

    def prior(self) -> Prior:
        """The present prior. A constant with a closed form is centred, whatever came before."""
        prior = self.problem.prior()
        return replace(prior, mean=self._centre) if self.space.mean_has_closed_form else prior

    def _by_member(self, tensor: Tensor) -> Tensor:
        """Sum over fantasies, which share their hyperparameters."""
        return tensor if tensor.shape == self._batch else tensor.sum_to_size(self._batch)

    def _loss(self, rescale: bool) -> tuple[Tensor, Tensor | None, Tensor]:
        """The loss at the present parameters, the mean's shift, and the output scale's factor."""
        problem, data = self.problem, self.problem.data
        log_jacobian: Tensor | float = 0.0
        if self._joint and problem.moving_data is not None:
            data, log_jacobian = problem.moving_data()
        prior, shift = self.prior(), None
        system = training_system(prior, data, problem.nugget, problem.max_memory)
        if problem.report is not None:
            problem.report(factorized_rows(prior, data), data.batch_shape.numel())
        if self._joint and problem.linear:
            part, before = linear_part(problem, data.detached()), prior.residual(data, data.Y)
            part.move(best_coefficients(system.factor, before, part.basis, self._batch))
        residual = prior.residual(data, data.Y).expand(*data.batch_shape, -1, -1)
        if (basis := self.basis) is not None:
            shift = best_coefficients(system.factor, residual, basis, self._batch)
            residual = residual - (basis * shift[..., None, None, :]).sum(-1)
        quadratic, logdet = system.inv_quad_logdet(residual.unsqueeze(-1))
        logdet = logdet - 2 * (log_jacobian + prior.log_jacobian(data))
        logdet = self._by_member(logdet.expand_as(quadratic))
        quadratic = self._by_member(quadratic)
        # Each closed form is a stationary point, so the gradient may treat it as a constant.
        least = self.least_variance / prior.variances[..., 0].detach()
        factor = torch.where(self.informative, (quadratic.detach() / self.count).maximum(least), 1)
        loss = quadratic / factor + self.count * factor.log() if rescale else quadratic
        loss = (loss + logdet).reshape(-1) / 2 + self.hyperprior_loss()
        if problem.ripples is not None:
            spans = self.space.average(self.scales.spans).view(*self._batch, -1)
            loss = loss + ripple_penalty(prior, spans)[0].reshape(-1)
        return loss / self.count.reshape(-1), shift, factor

    def hyperprior_loss(self) -> Tensor:
        """The negative log density of the priors for each member, ``b``."""
        loss = torch.zeros_like(self.count)
        for term in self.problem.log_hyperprior():
            is_batched = term.shape[: len(self._batch)] == self._batch
            loss = loss - (term.reshape(*self._batch, -1).sum(-1) if is_batched else term.sum())
        return loss.reshape(-1)

    def profiled_loss(self) -> Tensor:
        return self._loss(self.space.scale_has_closed_form)[0]

    @torch.no_grad()
    def value(self, point: Tensor) -> Tensor:
        self.space.assign(point)
        return self.profiled_loss()

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self.differentiate(self.profiled_loss, point)
        return loss, gradient * self.informative.reshape(-1, 1)

    @torch.enable_grad()
    def differentiate(self, function: Callable[[], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        """A function of the parameters at ``point``, and its gradient there."""
        point = point.detach().requires_grad_()
        raws = self.space.assign(point)
        value = function()
        if not value.requires_grad:
            return value, torch.zeros_like(point)
        by_raw = torch.autograd.grad(value.sum(), self.space.parameters, materialize_grads=True)
        return value.detach(), torch.autograd.grad(raws, point, by_raw)[0]

    @torch.no_grad()
    def _with_scale_estimated(self, point: Tensor) -> Tensor:
        """``point`` with a searched output scale set as if the noise grew along with it."""
        if not self.space.scale_is_searched:
            return point
        self.space.assign(point)
        return self.space.with_scale_times(point, self._loss(rescale=False)[2].reshape(-1))

    @torch.no_grad()
    def finish(self, point: Tensor) -> Tensor:
        """Leave the parameters at ``point`` with the closed forms filled in, and give the nats."""
        self.space.assign(point)
        loss, shift, factor = self._loss(self.space.scale_has_closed_form)
        if self._linear is not None and shift is not None:
            self._linear.move(shift)
        if self.space.scale_has_closed_form:
            for scale in self.problem.scales:
                scale.parameter.copy_(scale.raw(scale.logarithm() + factor.log()))
        return loss.view(self._batch) * self.count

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
