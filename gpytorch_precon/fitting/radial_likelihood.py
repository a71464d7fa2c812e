"""The likelihood of one radial kernel, at many points at once and with its curvature.

It works on plain tensors, apart from the model's modules. So the starts of a search and the members
of a batch are all one batch of jobs, from which those that have ended are left out.
"""

from copy import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..inference.observations import Observations
from ..inference.systems import factorized_rows, training_system
from .linear_mean import best_coefficients
from .problem import FitProblem
from .profile_likelihood import ProfileLikelihood
from .radial_family import RadialFamily
from .ripple_prior import ripple_penalty
from .search_space import Role

# With more inputs, the information matrix costs more than the steps that it saves.
_MOST_INPUTS = 150
# Jobs are evaluated together while their matrices have this many entries, which fits the cache.
_ENTRIES_AT_ONCE = 2**19
# For the curvature of the hyperpriors, by a difference of their gradients.
_DIFFERENCE_STEP = 1e-3
_FEWEST_POINTS = 6
# Up to this many rows, an evaluation costs little more than its Python does.
CHEAP_ROWS = 280
_UNDER_RIPPLE_PRIOR = (Role.LENGTHSCALE, Role.RIPPLE_LENGTHSCALE, Role.RIPPLE_VARIANCE)


class Evaluation(NamedTuple):
    """For each job: the negative log likelihood in nats, and the best factor on the output scale.

    The gradient is ``J x p``, and the average information is ``J x p x p``.
    """

    loss: Tensor
    scale_factor: Tensor
    gradient: Tensor
    information: Tensor


def is_radial(problem: FitProblem) -> bool:
    """Whether a ``RadialLikelihood`` can take the place of the problem's ``ProfileLikelihood``."""
    batch, whole = problem.mean.parameter.shape, problem.data.batch_shape
    is_aligned = whole[len(whole) - len(batch) :] == batch
    return problem.has_plain_kernel and is_aligned and problem.data.X.shape[-1] <= _MOST_INPUTS


class RadialLikelihood:
    """``ProfileLikelihood`` in nats. A job is a point (``p``) of one batch member.

    The data is ``r x b x ...``, for r sets of points whose likelihoods are summed, as fantasies'
    and neighbourhoods' are.
    """

    @torch.no_grad()
    def __init__(self, likelihood: ProfileLikelihood) -> None:
        self._likelihood, self._space = likelihood, likelihood.space
        self._family = family = RadialFamily(likelihood)
        self.bounds = self._space.bounds()
        self._has_priors = bool(likelihood.problem.log_hyperprior())
        self._informative = family.flat(likelihood.informative, 0)
        self._least_variance = family.flat(likelihood.least_variance, 0)
        self._spans = self._space.average(likelihood.scales.spans)

        data = likelihood.problem.data
        (n, D), b = (data.X.shape[-2], data.layout.components), len(self._spans)

        def by_set(tensor: Tensor, *own: int) -> Tensor:
            return tensor.expand(*data.batch_shape, *own).reshape(-1, b, *own)

        noise = None if data.noise is None else by_set(data.noise[..., :D], n, D)
        self.data = Observations(
            by_set(data.X, *data.X.shape[-2:]), by_set(data.Y[..., :D], n, D), noise
        )
        self._means = by_set(family.prior.means(data.X, D).mT * data.layout.observed, D, n)
        basis = likelihood.basis
        self._basis = None if basis is None else by_set(basis, *basis.shape[-3:])
        self.rows = factorized_rows(family.prior, self.data)

    @property
    def is_costly(self) -> bool:
        return self.rows > CHEAP_ROWS

    def on_subset(self, rows: float) -> Self:
        """The likelihood of as many of the points as have about this many rows."""
        n, share = self.data.X.shape[-2], rows / self.rows
        # On the subspace route, the rows are the square of the points.
        count = max(round(n * (share**0.5 if self.rows == n * n else share)), _FEWEST_POINTS)
        if count >= n:
            return self
        # At random, since every k-th row of a grid can hold an input fixed.
        order = torch.randperm(n, generator=torch.Generator().manual_seed(0), device="cpu")
        indices = order[:count].to(self.data.X.device)
        part = copy(self)
        part.data = self.data.at(indices)
        D = part.data.layout.components
        part._means = self._means[:, :, :D, indices]
        part._basis = None if self._basis is None else self._basis[:, :, :D, indices]
        part.rows = factorized_rows(self._family.prior, part.data)
        return part

    def evaluate(self, points: Tensor, jobs: Tensor, derivatives: bool) -> Evaluation:
        """At those of ``points`` (``k x b x p``) that ``jobs`` indexes once they are flattened."""
        members, chosen = jobs % points.shape[1], points.flatten(0, 1)[jobs]
        sets, parts = len(self.data.X), []
        size = max(1, _ENTRIES_AT_ONCE // (sets * self.rows**2))
        for some, their_members in zip(chosen.split(size), members.split(size), strict=True):
            parts.append(self._evaluate(some, their_members, derivatives))
            if (report := self._likelihood.problem.report) is not None:
                report(self.rows, sets * len(some))
        result = parts[0]
        if len(parts) > 1:
            result = Evaluation(*map(torch.cat, zip(*parts, strict=True)))
        if self._has_priors:
            return self._with_hyperpriors(result, points, jobs, derivatives)
        return result

    def _evaluate(self, points: Tensor, members: Tensor, derivatives: bool) -> Evaluation:
        problem, data = self._likelihood.problem, self.data
        if len(self._spans) > 1:
            data = data.of_members(members)
        D, is_profiled = data.layout.components, self._space.scale_has_closed_form
        with torch.set_grad_enabled(derivatives):
            points = points.detach().requires_grad_(derivatives)
            prior = self._family.at(points, members)
            system = training_system(prior, data, problem.nugget, problem.max_memory, checked=False)
            residual = prior.residual(data, data.Y) - self._means[:, members, :D]
            if self._basis is not None:
                basis = self._basis[:, members, :D]
                shift = best_coefficients(system.factor, residual, basis, members.shape)
                residual = residual - (basis * shift[:, None, None]).sum(-1)
            quadratic, logdet = system.inv_quad_logdet(residual.unsqueeze(-1))
            count = data.layout.observed.sum((-2, -1), dtype=points.dtype).expand_as(quadratic)
            logdet = (logdet - 2 * prior.log_jacobian(data)).expand_as(quadratic)
            quadratic, logdet, count = quadratic.sum(0), logdet.sum(0), count.sum(0)
            least = self._least_variance[members] / prior.variances[:, 0].detach()
            factor = (quadratic.detach() / count).nan_to_num(1).maximum(least)
            factor = torch.where(self._informative[members], factor, 1)
            divisor = factor if is_profiled else torch.ones_like(factor)
            loss = (quadratic / divisor + count * divisor.log() + logdet) / 2
            curvatures: list[Tensor] = []
            if problem.ripples is not None:
                penalty, curvatures = ripple_penalty(prior, self._spans[members])
                loss = loss + penalty
            if not derivatives:
                return Evaluation(loss, factor, loss.new_empty(0), loss.new_empty(0))
            (gradient,) = torch.autograd.grad(loss.sum(), points)
        with torch.no_grad():
            weights = system.factor.solve(residual.unsqueeze(-1)).squeeze(-1)
            columns = self._family.sensitivities(points, members, prior, data, weights)
            whitened = system.factor.whiten(torch.cat([columns, residual.unsqueeze(-1)], -1))
            products = (whitened.mT @ whitened).sum(0) / (2 * divisor[:, None, None])
            information, overlap = products[:, :-1, :-1], products[:, :-1, -1:]
            if is_profiled:
                # The output scale follows each coordinate, which makes up for a part of its effect.
                information -= (overlap * overlap.mT / products[:, -1:, -1:]).nan_to_num(0)
            for role, curvature in zip(_UNDER_RIPPLE_PRIOR, curvatures, strict=False):
                at = self._space.slices[role]
                information[:, at, at] += curvature
        return Evaluation(loss.detach(), factor, gradient, information)

    def _with_hyperpriors(
        self, result: Evaluation, points: Tensor, jobs: Tensor, derivatives: bool
    ) -> Evaluation:
        """Priors are the user's code on the model's modules, so they take one start at a time."""
        likelihood, b = self._likelihood, points.shape[1]
        loss, gradient = torch.zeros_like(points[..., 0]), torch.zeros_like(points)
        curvature, middle = torch.zeros_like(points), self.bounds.mean(0).nan_to_num(0)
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
