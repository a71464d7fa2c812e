"""The likelihood of one radial kernel, at many points at once and with its curvature.

It works on plain tensors, apart from the model's modules. So the starts of a search and the members
of a batch are all one batch of jobs, from which those that have ended are left out.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.observations import Observations
from ..inference.prior import Prior
from ..inference.systems import factorized_rows, training_system
from ..kernels.blocks import differences
from ..kernels.covariance import Radial, Sum
from .linear_mean import best_coefficients
from .profile_likelihood import ProfileLikelihood
from .ripple_prior import ripple_penalty
from .search_space import Role
from .sensitivities import product_and_sensitivities

# Beyond this, the information matrix costs more than the steps that it saves.
_MOST_COORDINATES = 200
# Jobs are evaluated together while their matrices have this many entries, which fits the cache.
_ENTRIES_AT_ONCE = 2**20
# For the curvature of the hyperpriors, by a difference of their gradients.
_DIFFERENCE_STEP = 1e-3


class Evaluation(NamedTuple):
    """For each job: the negative log likelihood in nats, and the best factor on the output scale.

    The gradient is ``J x p``, and the average information is ``J x p x p``.
    """

    loss: Tensor
    scale_factor: Tensor
    gradient: Tensor
    information: Tensor


def is_radial(likelihood: ProfileLikelihood) -> bool:
    """Whether ``RadialLikelihood`` can take the place of ``likelihood``."""
    problem, space = likelihood.problem, likelihood.space
    return (
        problem.has_plain_kernel
        and problem.data.batch_shape == space.batch_shape
        and space.size <= _MOST_COORDINATES
    )


class RadialLikelihood:
    """``ProfileLikelihood`` in nats. A job is a point (``p``) of one batch member."""

    @torch.no_grad()
    def __init__(self, likelihood: ProfileLikelihood) -> None:
        self._likelihood, self._space = likelihood, likelihood.space
        problem, batch = likelihood.problem, likelihood.space.batch_shape
        self._origin = self._space.current()
        self._space.assign(self._origin)
        self._stretch, self._has_priors = self._space.stretch(), bool(problem.log_hyperprior())

        def flat(tensor: Tensor, dims: int) -> Tensor:
            own = tensor.shape[tensor.dim() - dims :]
            return tensor.expand((*batch, *own)).reshape(-1, *own)

        self._prior = prior = likelihood.prior()
        whole = prior.covariance
        terms = [whole.first, whole.second] if isinstance(whole, Sum) else [whole]
        self._terms = [
            replace(term, rate=flat(term.rate, 1), weight=flat(term.weight, 0))  # type: ignore[arg-type]
            for term in terms
            if isinstance(term, Radial)
        ]
        self._noise = self._ratios = None
        if prior.noise is not None:
            self._noise = flat(prior.noise.nan_to_num(0), 1)
            self._ratios = self._noise / flat(prior.variances, 1)
        self._mean_unit, self._informative = (
            flat(problem.mean.unit, 0),
            flat(likelihood.informative, 0),
        )
        self._spans = flat(likelihood.scales.spans, 1)
        self._least_variance = flat(likelihood.least_variance, 0)

        data, D = problem.data, problem.data.layout.components
        residual = torch.where(data.layout.observed, prior.residual(data, data.Y), torch.nan).mT
        noise = None if data.noise is None else flat(data.noise[..., :D], 2)
        self._basis = None if likelihood.basis is None else flat(likelihood.basis, 3)
        self._set_data(flat(data.X, 2), flat(residual, 2), noise)

    def _set_data(self, X: Tensor, residual: Tensor, noise: Tensor | None) -> None:
        self._tensors = X, residual, noise
        self.data = Observations(*self._tensors)
        if len(X) == 1:
            self.data = Observations(X[0], residual[0], None if noise is None else noise[0])
        self.rows = factorized_rows(self._prior, self.data)

    def on_points(self, indices: Tensor) -> Self:
        """The likelihood of these points alone."""
        part = copy(self)
        X, residual, noise = (t if t is None else t[:, indices] for t in self._tensors)
        part._set_data(X, residual, noise)  # type: ignore[arg-type]
        if self._basis is not None:
            part._basis = self._basis[:, : part.data.layout.components, indices]
        return part

    def evaluate(self, points: Tensor, jobs: Tensor, derivatives: bool) -> Evaluation:
        """At those of ``points`` (``k x b x p``) that ``jobs`` indexes once they are flattened."""
        members, chosen = jobs % points.shape[1], points.flatten(0, 1)[jobs]
        size = max(1, _ENTRIES_AT_ONCE // self.rows**2)
        chunks = zip(chosen.split(size), members.split(size), strict=True)
        parts = [self._evaluate(*chunk, derivatives) for chunk in chunks]
        result = (
            parts[0] if len(parts) == 1 else Evaluation(*map(torch.cat, zip(*parts, strict=True)))
        )
        return (
            self._with_hyperpriors(result, points, jobs, derivatives)
            if self._has_priors
            else result
        )

    def _evaluate(self, points: Tensor, members: Tensor, derivatives: bool) -> Evaluation:
        problem, data = self._likelihood.problem, self.data
        if data.batch_shape:
            X, residual, noise = (t if t is None else t[members] for t in self._tensors)
            data = Observations(X, residual, noise)  # type: ignore[arg-type]
        with torch.set_grad_enabled(derivatives):
            points = points.detach().requires_grad_(derivatives)
            prior = self._prior_at(points, members)
            system = training_system(prior, data, problem.nugget, problem.max_memory)
            residual, basis = prior.residual(data, data.Y), None
            if self._basis is not None:
                basis = self._basis[members, : data.layout.components]
                shift = best_coefficients(system.factor, residual, basis, members.shape)
                residual = residual - (basis @ shift[:, None, :, None]).squeeze(-1)
            quadratic, logdet = system.inv_quad_logdet(residual.unsqueeze(-1))
            count = data.layout.observed.sum((-2, -1), dtype=points.dtype)
            least = self._least_variance[members] / prior.variances[:, 0].detach()
            factor = (quadratic.detach() / count).nan_to_num(1).maximum(least)
            factor = torch.where(self._informative[members], factor, 1)
            divisor = factor if self._space.scale_has_closed_form else torch.ones_like(factor)
            loss = (quadratic / divisor + count * divisor.log() + logdet) / 2
            curvatures = {}
            if problem.ripples is not None:
                penalty, matrices = ripple_penalty(prior, self._spans[members])
                roles = (Role.LENGTHSCALE, Role.RIPPLE_LENGTHSCALE, Role.RIPPLE_VARIANCE)
                loss, curvatures = loss + penalty, dict(zip(roles, matrices, strict=True))
            if not derivatives:
                return Evaluation(loss, factor, loss.new_empty(0), loss.new_empty(0))
            (gradient,) = torch.autograd.grad(loss.sum(), points)
        with torch.no_grad():
            weights = system.factor.solve(residual.unsqueeze(-1)).squeeze(-1)
            columns = (
                self._columns(prior, data, weights, members) * self._stretch[members, None, None]
            )
            profiled = [residual.unsqueeze(-1)] if self._space.scale_has_closed_form else []
            whitened = system.factor.whiten(torch.cat([columns, *profiled], -1))
            information = whitened.mT @ whitened
            if profiled:
                # The output scale follows each coordinate, which makes up for a part of its effect.
                overlap, own = information[:, :-1, -1:], information[:, -1:, -1:]
                information = information[:, :-1, :-1] - (overlap * overlap.mT / own).nan_to_num(0)
            information = information / (2 * divisor[:, None, None])
            for role, curvature in curvatures.items():
                at = self._space.slices[role]
                information[:, at, at] += curvature
        return Evaluation(loss.detach(), factor, gradient, information)

    def _prior_at(self, points: Tensor, members: Tensor) -> Prior:
        changes = (points - self._origin[members]) * self._stretch[members]
        slices, factors, one = self._space.slices, changes.exp(), changes.new_ones(len(changes), 1)
        by_role = {role: factors[:, slices[role]] if role in slices else one for role in Role}

        def moved(term: Radial, lengthscale: Tensor, variance: Tensor) -> Radial:
            assert term.weight is not None
            weight = term.weight[members] * variance.squeeze(-1)
            return replace(term, rate=term.rate[members] / lengthscale, weight=weight)

        scale = by_role[Role.SCALE]
        covariance: Radial | Sum = moved(self._terms[0], by_role[Role.LENGTHSCALE], scale)
        if len(self._terms) > 1:
            variance = scale * by_role[Role.RIPPLE_VARIANCE]
            ripples = moved(self._terms[1], by_role[Role.RIPPLE_LENGTHSCALE], variance)
            covariance = Sum(covariance, ripples)
        variances, noise = covariance.variances(), None
        if self._noise is not None and self._ratios is not None:
            levels = variances * self._ratios[members]
            is_ratio = self._likelihood.problem.value_noise_unit is None
            values = (levels if is_ratio else self._noise[members])[:, :1] * by_role[
                Role.VALUE_NOISE
            ]
            noise = torch.cat([values, levels[:, 1:] * by_role[Role.GRADIENT_NOISE]], -1)
        mean = changes.new_zeros(len(changes))
        if Role.MEAN in slices:
            mean = changes[:, slices[Role.MEAN]].squeeze(-1) * self._mean_unit[members]
        return replace(
            self._prior,
            covariance=covariance,
            mean=mean,
            variances=variances,
            noise=noise,
            trend=None,
        )

    def _columns(
        self, prior: Prior, data: Observations, weights: Tensor, members: Tensor
    ) -> Tensor:
        """The derivative of Σ times fixed ``weights`` in each coordinate, ``J x D x n x p``."""
        problem, D, whole = self._likelihood.problem, data.layout.components, prior.covariance
        learned = torch.zeros_like(weights)
        if prior.noise is not None:
            learned = learned + prior.noise[:, :D, None]
            if data.noise is not None:
                learned = learned * data.by_derivative(data.noise).isnan()
        ratios = learned / prior.variances[:, :D, None]
        if problem.value_noise_unit is not None:
            ratios[:, 0] = 0
        gaps, terms = (
            differences(data.X, data.X),
            [whole.first, whole.second] if isinstance(whole, Sum) else [whole],
        )
        products, by_lengthscale = zip(
            *(product_and_sensitivities(t, gaps, weights, ratios + problem.nugget) for t in terms),  # type: ignore[arg-type]
            strict=True,
        )
        d = data.X.shape[-1]
        rows = torch.eye(d + 1, dtype=weights.dtype, device=weights.device)[:D, None]
        by_noise = (learned * weights).unsqueeze(-1) * rows
        # A mean carries twice the information that the formula for a covariance gives it.
        by_mean = pad(weights.new_ones(1, weights.shape[-1], 1), (0, 0, 0, 0, 0, D - 1))
        by_role = {
            Role.MEAN: 2**0.5 * self._mean_unit[members, None, None, None] * by_mean,
            Role.SCALE: sum(products[1:], products[0]).unsqueeze(-1),
            Role.VALUE_NOISE: by_noise[..., :1],
            Role.GRADIENT_NOISE: by_noise[..., 1:],
            Role.RIPPLE_VARIANCE: products[-1].unsqueeze(-1),
            Role.RIPPLE_LENGTHSCALE: by_lengthscale[-1],
            Role.LENGTHSCALE: by_lengthscale[0],
        }
        columns = [
            by_role[role].sum(-1, keepdim=True) if at.stop - at.start == 1 else by_role[role]
            for role, at in self._space.slices.items()
        ]
        return torch.cat(columns, -1) * data.layout.observed.unsqueeze(-1)

    def _with_hyperpriors(
        self, result: Evaluation, points: Tensor, jobs: Tensor, derivatives: bool
    ) -> Evaluation:
        """Priors are the user's code on the model's modules, so they take one start at a time."""
        likelihood, b = self._likelihood, points.shape[1]
        loss, gradient = torch.zeros_like(points[..., 0]), torch.zeros_like(points)
        curvature, middle = torch.zeros_like(points), self._space.bounds().mean(0).nan_to_num(0)
        for k in (jobs // b).unique().tolist():
            if not derivatives:
                with torch.no_grad():
                    self._space.assign(points[k])
                    loss[k] = likelihood.hyperprior_loss()
                continue
            step = torch.where(points[k] < middle, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
            loss[k], gradient[k] = likelihood.differentiate(likelihood.hyperprior_loss, points[k])
            beside = likelihood.differentiate(likelihood.hyperprior_loss, points[k] + step)[1]
            curvature[k] = ((beside - gradient[k]) / step).abs()
        result = result._replace(loss=result.loss + loss.flatten()[jobs])
        if not derivatives:
            return result
        return result._replace(
            gradient=result.gradient + gradient.flatten(0, 1)[jobs],
            information=result.information + curvature.flatten(0, 1)[jobs].diag_embed(),
        )
