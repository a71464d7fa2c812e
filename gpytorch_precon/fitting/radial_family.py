"""The priors of a model with one radial kernel, as functions of the search's coordinates."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.bias import Bias
from ..inference.observations import Observations
from ..inference.prior import Prior
from ..kernels.blocks import differences
from ..kernels.covariance import Covariance, Radial, Sum
from .profile_likelihood import ProfileLikelihood
from .search_space import Role
from .sensitivities import product_and_sensitivities

# For the sensitivities of a bias, which only shape the steps and so need few digits.
_DIFFERENCE_STEP = 1e-3
# A change of the mean carries twice the information that the formula for a covariance gives it.
_OF_MEAN = 2**0.5


def _radials(covariance: Covariance) -> list[Radial]:
    """The main kernel, and then any ripples."""
    terms = [covariance.first, covariance.second] if isinstance(covariance, Sum) else [covariance]
    return [term for term in terms if isinstance(term, Radial)]


class RadialFamily:
    """Gives priors by their changes from ``prior``, the model's own, and without its modules.

    A point is ``J x p``, for J jobs, and ``members`` says which batch member each job belongs to.
    The priors' mean is zero unless it is searched.
    """

    @torch.no_grad()
    def __init__(self, likelihood: ProfileLikelihood) -> None:
        self._problem, self._space = likelihood.problem, likelihood.space
        self._origin, self._stretch = self._space.current(), self._space.stretch()
        self._space.assign(self._origin)
        self.prior = prior = likelihood.prior()
        self._terms = [
            replace(term, rate=self.flat(term.rate, 1), weight=self.flat(term.weight, 0))  # type: ignore[arg-type]
            for term in _radials(prior.covariance)
        ]
        self._variances = self.flat(prior.variances, 1)
        self._noise = None if prior.noise is None else self.flat(prior.noise.nan_to_num(0), 1)
        self._bias = None if prior.bias is None else self.flat(prior.bias.numbers, 1)
        self._mean_unit = self.flat(self._problem.mean.unit, 0)

    def flat(self, tensor: Tensor, dims: int) -> Tensor:
        """With one dimension for the members, before its last ``dims``."""
        own = tensor.shape[tensor.dim() - dims :]
        return tensor.expand((*self._space.batch_shape, *own)).reshape(-1, *own)

    def at(self, points: Tensor, members: Tensor) -> Prior:
        changes = (points - self._origin[members]) * self._stretch[members]
        slices, factors, one = self._space.slices, changes.exp(), changes.new_ones(len(changes), 1)
        by_role = {role: factors[:, slices[role]] if role in slices else one for role in Role}

        def moved(term: Radial, lengthscale: Tensor, variance: Tensor) -> Radial:
            assert term.weight is not None
            weight = term.weight[members] * variance.squeeze(-1)
            return replace(term, rate=term.rate[members] / lengthscale, weight=weight)

        scale = by_role[Role.SCALE]
        covariance: Covariance = moved(self._terms[0], by_role[Role.LENGTHSCALE], scale)
        if len(self._terms) > 1:
            variance = scale * by_role[Role.RIPPLE_VARIANCE]
            ripples = moved(self._terms[1], by_role[Role.RIPPLE_LENGTHSCALE], variance)
            covariance = Sum(covariance, ripples)
        variances, noise = covariance.variances(), None
        if self._noise is not None:
            levels = self._noise[members] * (variances / self._variances[members])
            values = levels if self._problem.value_noise_unit is None else self._noise[members]
            parts = (
                values[:, :1] * by_role[Role.VALUE_NOISE],
                levels[:, 1:] * by_role[Role.GRADIENT_NOISE],
            )
            noise = torch.cat(parts, -1)
        mean = changes.new_zeros(len(changes))
        if Role.MEAN in slices:
            mean = changes[:, slices[Role.MEAN]].squeeze(-1) * self._mean_unit[members]
        bias = None if self._bias is None else Bias(self._bias[members] * by_role[Role.BIAS])
        flags = self.prior.isotropic_noise, self.prior.one_lengthscale
        return Prior(covariance, mean, variances, noise, *flags, bias=bias)

    @torch.no_grad()
    def sensitivities(
        self, points: Tensor, members: Tensor, prior: Prior, data: Observations, weights: Tensor
    ) -> Tensor:
        """The derivative of Σ·``weights`` in each coordinate, ``... x J x D x n x p``."""
        D, d = data.layout.components, data.X.shape[-1]
        learned = torch.zeros_like(weights)
        if prior.noise is not None:
            learned = learned + prior.noise[:, :D, None]
            if data.noise is not None:
                learned = learned * data.by_derivative(data.noise).isnan()
        ratios = learned / prior.variances[:, :D, None]
        if self._problem.value_noise_unit is not None:
            ratios[..., 0, :] = 0
        gaps, diagonal = differences(data.X, data.X), ratios + self._problem.nugget
        found = [
            product_and_sensitivities(t, gaps, weights, diagonal)
            for t in _radials(prior.covariance)
        ]
        products = torch.stack([product for product, _ in found], -1)
        rows = torch.eye(d + 1, dtype=weights.dtype, device=weights.device)[:D, None]
        by_noise = (learned * weights).unsqueeze(-1) * rows
        by_role = {
            Role.MEAN: (_OF_MEAN * self._mean_unit[members, None, None, None] * rows[..., :1]),
            Role.SCALE: products,
            Role.VALUE_NOISE: by_noise[..., :1],
            Role.GRADIENT_NOISE: by_noise[..., 1:],
            Role.RIPPLE_VARIANCE: products[..., -1:],
            Role.RIPPLE_LENGTHSCALE: found[-1][1],
            Role.LENGTHSCALE: found[0][1],
        }
        columns = weights.new_zeros(*weights.shape, points.shape[-1])
        for role, at in self._space.slices.items():
            if role in by_role:
                is_one = at.stop - at.start == 1
                columns[..., at] = by_role[role].sum(-1, keepdim=True) if is_one else by_role[role]
        columns *= self._stretch[members, None, None]
        if prior.bias is not None and D > 1:
            columns += self._of_bias(points, members, data, gaps, weights)
        return columns * data.layout.observed.unsqueeze(-1)

    def _of_bias(
        self, points: Tensor, members: Tensor, data: Observations, gaps: Tensor, weights: Tensor
    ) -> Tensor:
        def effect(at: Tensor) -> Tensor:
            prior = self.at(at, members)
            assert prior.bias is not None
            error = prior.bias.error(prior.variances).weighted_gradient(gaps, weights)
            return pad(error - _OF_MEAN * prior.residual(data, data.Y)[..., 1:, :], (0, 0, 1, 0))

        here, slices = effect(points), self._space.slices
        columns = here.new_zeros(*here.shape, points.shape[-1])
        for role in {Role.SCALE, Role.LENGTHSCALE, Role.BIAS} & slices.keys():
            for index in range(slices[role].start, slices[role].stop):
                moved = points.clone()
                moved[:, index] += _DIFFERENCE_STEP
                columns[..., index] = (effect(moved) - here) / _DIFFERENCE_STEP
        return columns
