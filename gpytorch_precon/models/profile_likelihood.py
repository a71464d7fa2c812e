"""The likelihood with the mean and (where noise allows) the output scale in closed form."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn import Parameter

from ..kernels.base import PreconditionedRadialKernelGrad, radial_parts
from .coordinates import Coordinate, RawCoordinate
from .kernel_setup import lengthscale_for
from .search import minimize_each
from .systems import training_system
from .units import scales_of

if TYPE_CHECKING:
    from .gp import GradientEnhancedGP

# Search limits, as multiples of the sizes in the data.
_LENGTHSCALE_RANGE = (1e-8, 1e6)
_OUTPUTSCALE_RANGE = (1e-12, 1e24)
_SHAPE_RANGE = (1e-4, 1e4)
_LARGEST_NOISE_RATIO = 1e10


class ProfileLikelihood:
    """The negative log likelihood per observed entry, over the coordinates left to search.

    Evaluating it at a point, ``b x p``, leaves the model's parameters there.
    """

    def __init__(
        self,
        model: "GradientEnhancedGP",
        lengthscale_range: tuple[float, float] = _LENGTHSCALE_RANGE,
    ) -> None:
        self.model, self.data = model, model._data.map(Tensor.detach)
        self.scales = scales_of(self.data)
        self._nugget, self._batch = model.nugget, model.raw_mean.shape
        self._members = self._batch.numel()
        self._priors = list(model.named_priors())
        observed = self.data.layout.observed.expand(*self.data.batch_shape, -1, -1)
        self._count = self._by_member(observed.sum((-2, -1), dtype=self.data.X.dtype))
        self._informative = self._by_member(self.scales.informative.int()) > 0
        self._ones = torch.zeros_like(observed, dtype=self.data.X.dtype)
        self._ones[..., 0, :] = observed[..., 0, :]
        # Known noise does not grow with the output scale, which then has no closed form.
        self.scale_is_searched = self.data.noise is not None and bool((self.data.noise > 0).any())
        self._lengthscales: dict[Parameter, PreconditionedRadialKernelGrad] = {
            leaf.raw_lengthscale: leaf for leaf in radial_parts(model.covar_module)
        }
        self.coordinates = [
            self._coordinate(name, parameter, lengthscale_range)
            for name, parameter in model.named_parameters()
            if parameter.requires_grad
            and parameter is not model.raw_mean
            and (parameter is not model.raw_outputscale or self.scale_is_searched)
        ]
        self._sizes = [c.parameter.numel() // self._members for c in self.coordinates]

    def _by_member(self, tensor: Tensor) -> Tensor:
        """Sum over fantasies, which share their hyperparameters."""
        return tensor if tensor.shape == self._batch else tensor.sum_to_size(self._batch)

    def _average(self, tensor: Tensor) -> Tensor:
        """``data batch x k`` to ``b x k``."""
        total = tensor.sum_to_size(*self._batch, tensor.shape[-1]).reshape(self._members, -1)
        return total * (self._members / self.data.batch_shape.numel())

    def _coordinate(
        self, name: str, parameter: Parameter, lengthscale_range: tuple[float, float]
    ) -> Coordinate | RawCoordinate:
        constraint = self.model.constraint_for_parameter_name(name)
        ones = torch.ones_like(parameter).reshape(self._members, -1)
        if parameter in self._lengthscales:
            typical = self._typical(parameter, self.scales.from_spans)
            return Coordinate.around(parameter, constraint, typical, lengthscale_range)
        if parameter is self.model.raw_outputscale:
            typical = self._average((self.scales.output / self.model.output_unit)[..., None] ** 2)
            return Coordinate.around(parameter, None, typical, _OUTPUTSCALE_RANGE)
        if name.startswith("likelihood."):
            ratios = (1e-3 * self._nugget, _LARGEST_NOISE_RATIO)
            return Coordinate.around(parameter, None, ones, ratios)
        if constraint is not None and (constraint.lower_bound >= 0).all():
            return Coordinate.around(parameter, constraint, ones, _SHAPE_RANGE)
        return RawCoordinate(parameter, self._members)

    def _typical(self, parameter: Parameter, guess: Tensor) -> Tensor:
        return self._average(
            lengthscale_for(self._lengthscales[parameter], guess / self.model.input_unit)
        )

    def bounds(self) -> Tensor:
        widths = [
            c.width for c, k in zip(self.coordinates, self._sizes, strict=True) for _ in range(k)
        ]
        high = self._count.new_tensor(widths)
        return torch.stack([torch.where(high.isinf(), -high, 0), high])

    def _join(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([self._count.new_zeros(self._members, 0), *parts], -1)

    def current(self) -> Tensor:
        return self._join([coordinate.current() for coordinate in self.coordinates])

    def guess(self, lengthscales: Tensor, noise: tuple[float, float] | None = None) -> Tensor:
        """The current point, but with these lengthscales (in the user's units) and noise ratios."""
        leaves, parts = list(self._lengthscales), []
        for coordinate in self.coordinates:
            parameter, part = coordinate.parameter, coordinate.current()
            if isinstance(coordinate, Coordinate) and parameter in self._lengthscales:
                # The parts of a sum start apart, or they would move as one.
                rank = [leaf is parameter for leaf in leaves].index(True)
                part = coordinate.locate((self._typical(parameter, lengthscales) * 3**rank).log())
            elif isinstance(coordinate, Coordinate) and noise is not None:
                for own, ratio in zip(self.model.likelihood.parameters(), noise, strict=True):
                    if parameter is own:
                        part = coordinate.locate(torch.full_like(part, math.log(ratio)))
            parts.append(part)
        return self._join(parts)

    def assign(self, point: Tensor) -> list[Tensor]:
        raws = [
            c.raw(t) for c, t in zip(self.coordinates, point.split(self._sizes, -1), strict=True)
        ]
        for coordinate, raw in zip(self.coordinates, raws, strict=True):
            coordinate.parameter.data.copy_(raw.detach())
        return raws

    def _loss(self, rescale: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The loss at the model's parameters, the best mean, and the factor on the output scale."""
        model, data = self.model, self.data
        # From the centre, so that the loss does not depend on the points evaluated before.
        prior = model._prior()
        centre = model.output_centre if model.raw_mean.requires_grad else prior.mean
        prior = replace(prior, mean=centre)
        system = training_system(prior, data, self._nugget, model.max_memory)
        residual, shift = prior.residual(data, data.Y), torch.zeros_like(centre)
        if model.raw_mean.requires_grad:
            with torch.no_grad():
                both = system.factor.whiten(
                    torch.stack([residual.expand_as(self._ones), self._ones], -1)
                )
                moments = (both * both[..., 1:]).sum(-2)
                overlap, weight = (self._by_member(moment) for moment in moments.unbind(-1))
                # Gradients alone say nothing about the mean.
                shift = torch.where(weight > 0, overlap / weight, 0)
            residual = residual - shift[..., None, None] * self._ones
        quadratic, logdet = system.inv_quad_logdet(residual.unsqueeze(-1))
        logdet = self._by_member(logdet.expand_as(quadratic))
        quadratic = self._by_member(quadratic)
        # Each closed form is a stationary point, so the gradient may treat it as a constant.
        factor = torch.where(self._informative, quadratic.detach() / self._count, 1)
        loss = quadratic / factor + self._count * factor.log() if rescale else quadratic
        loss = (loss + logdet) / 2
        for _, module, distribution, closure, _ in self._priors:
            loss = loss - distribution.log_prob(closure(module)).reshape(*self._batch, -1).sum(-1)
        return (loss / self._count).reshape(-1), centre + shift, factor

    @property
    def _closed_form_scale(self) -> bool:
        return self.model.raw_outputscale.requires_grad and not self.scale_is_searched

    @torch.no_grad()
    def value(self, point: Tensor) -> Tensor:
        self.assign(point)
        return self._loss(self._closed_form_scale)[0]

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = self.differentiate(lambda: self._loss(self._closed_form_scale)[0], point)
        return loss, gradient * self._informative.reshape(-1, 1)

    @torch.enable_grad()
    def differentiate(self, function: Callable[[], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
        """A function of the model's parameters at ``point``, and its gradient there."""
        point = point.detach().requires_grad_()
        raws = self.assign(point)
        value = function()
        parameters = [coordinate.parameter for coordinate in self.coordinates]
        by_raw = torch.autograd.grad(value.sum(), parameters, materialize_grads=True)
        return value.detach(), torch.autograd.grad(raws, point, by_raw)[0]

    @torch.no_grad()
    def with_scale_estimated(self, point: Tensor) -> Tensor:
        """``point`` with a searched output scale set as if the noise grew along with it."""
        if not (self.scale_is_searched and self.model.raw_outputscale.requires_grad):
            return point
        self.assign(point)
        self.model.raw_outputscale.add_(self._loss(False)[2].log())
        return self.current()

    @torch.no_grad()
    def finish(self, point: Tensor) -> None:
        """Leave the model at ``point``, with the closed forms filled in."""
        self.assign(point)
        _, mean, factor = self._loss(False)
        model = self.model
        if model.raw_mean.requires_grad:
            model.raw_mean.copy_((mean - model.output_centre) / model.output_unit)
        if self._closed_form_scale:
            model.raw_outputscale.add_(factor.log())

    def ranked(self, points: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The points (``k x b x p``) and their losses, best first for each member."""
        stacked = torch.stack([self.with_scale_estimated(point) for point in points])
        losses, order = torch.stack([self.value(point) for point in stacked]).sort(
            dim=0, stable=True
        )
        return stacked.take_along_dim(order.unsqueeze(-1), 0), losses

    def descend(
        self, start: Tensor, offset: Tensor, maxiter: int, ftol: float
    ) -> tuple[Tensor, Tensor]:
        """L-BFGS-B on the loss less ``offset``, which takes the units out of its stopping test."""

        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            loss, gradient = self.value_and_gradient(point)
            return loss - offset, gradient

        return minimize_each(objective, start, self.bounds(), maxiter, ftol)

    def where_informative(self, point: Tensor, otherwise: Tensor) -> Tensor:
        return torch.where(self._informative.reshape(-1, 1), point, otherwise)
