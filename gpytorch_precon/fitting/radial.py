"""The priors of a model with one radial kernel, and how they change with the coordinates."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.data import Observations
from ..inference.prior import Prior
from ..kernels.blocks import differences
from ..kernels.covariance import Radial, Sum
from ..terms.bias import Bias
from .likelihood import Likelihood
from .space import Role

# For the sensitivities of a bias, which only shape the steps and so need few digits.
_DIFFERENCE_STEP = 1e-3
# A change of the mean carries twice the information that the formula for a covariance gives it.
_MEAN_WEIGHT = 2**0.5


class RadialPriors:
    """Builds priors as changes from ``origin``, the model's own, and without its modules.

    A point is ``J x p``, for J jobs, and ``members`` says which batch member each job belongs to.
    The priors' mean is zero unless it is searched.
    """

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood) -> None:
        self._problem, self._space = likelihood.problem, likelihood.space
        self._start, self._stretch = self._space.current(), self._space.stretch()
        self._space.assign(self._start)
        self.origin = likelihood.prior()

    def _select(self, tensor: Tensor, dims: int, members: Tensor) -> Tensor:
        """Pick ``members`` from the batch, which is all of ``tensor`` but its last ``dims``."""
        own = tensor.shape[tensor.dim() - dims :]
        return tensor.expand((*self._problem.batch_shape, *own)).reshape(-1, *own)[members]

    def build(self, points: Tensor, members: Tensor) -> Prior:
        origin, slices = self.origin, self._space.slices
        changes = (points - self._start[members]) * self._stretch[members]
        factors, one = changes.exp(), changes.new_ones(len(changes), 1)
        by_role = {role: factors[:, slices[role]] if role in slices else one for role in Role}

        def move(term: Radial, lengthscale: Tensor, variance: Tensor) -> Radial:
            assert term.weight is not None
            weight = self._select(term.weight, 0, members) * variance.squeeze(-1)
            return replace(
                term, rate=self._select(term.rate, 1, members) / lengthscale, weight=weight
            )

        assert isinstance(origin.kernel, Radial)
        scale, ripples, noise, bias = by_role[Role.OUTPUTSCALE], None, None, None
        kernel = move(origin.kernel, by_role[Role.LENGTHSCALE], scale)
        if origin.ripples is not None:
            variance = scale * by_role[Role.RIPPLE_VARIANCE]
            ripples = move(origin.ripples, by_role[Role.RIPPLE_LENGTHSCALE], variance)
        variances = (kernel if ripples is None else Sum(kernel, ripples)).variances()
        if origin.noise is not None:
            # Noise that is held as a ratio follows the prior's variances.
            before = self._select(origin.noise.variances, 1, members)
            after = before * (variances / self._select(origin.variances, 1, members))
            values = after if self._problem.value_noise_unit is None else before
            parts = (
                values[:, :1] * by_role[Role.VALUE_NOISE],
                after[:, 1:] * by_role[Role.GRADIENT_NOISE],
            )
            noise = replace(origin.noise, variances=torch.cat(parts, -1))
        mean = changes.new_zeros(len(changes))
        if Role.MEAN in slices:
            unit = self._select(self._problem.mean.unit, 0, members)
            mean = changes[:, slices[Role.MEAN]].squeeze(-1) * unit
        if isinstance(origin.bias, Bias):
            bias = Bias(self._select(origin.bias.numbers, 1, members) * by_role[Role.BIAS])
        return Prior(kernel, mean, variances, noise, origin.one_lengthscale, None, ripples, bias)

    @torch.no_grad()
    def sensitivities(
        self, points: Tensor, members: Tensor, prior: Prior, data: Observations, weights: Tensor
    ) -> Tensor:
        """The derivative of Σ·``weights`` in each coordinate, ``... x J x D x n x p``.

        These are the columns of the average information (Gilmour, Thompson and Cullis, 1995). They
        take O(n²d²) time together, which is little beside a factorization.
        """
        D, d = data.layout.components, data.X.shape[-1]
        learned = torch.zeros_like(weights)
        if prior.noise is not None:
            learned = learned + prior.noise.variances[:, :D, None]
            if data.noise is not None:
                learned = learned * ~data.by_derivative(data.noise.is_known)
        ratios = learned / prior.variances[:, :D, None]
        if self._problem.value_noise_unit is not None:
            ratios[..., 0, :] = 0
        diffs, diagonal = differences(data.X, data.X), ratios + self._problem.nugget
        rows = torch.eye(d + 1, dtype=weights.dtype, device=weights.device)[:D, None]
        by_noise = (learned * weights).unsqueeze(-1) * rows
        unit = self._select(self._problem.mean.unit, 0, members)
        assert isinstance(prior.kernel, Radial)
        product, by_length = _differentiate_product(prior.kernel, diffs, weights, diagonal)
        by_role = {
            Role.MEAN: _MEAN_WEIGHT * unit[:, None, None, None] * rows[..., :1],
            Role.OUTPUTSCALE: product,
            Role.VALUE_NOISE: by_noise[..., :1],
            Role.GRADIENT_NOISE: by_noise[..., 1:],
            Role.LENGTHSCALE: by_length,
        }
        if prior.ripples is not None:
            of_ripples, by_length = _differentiate_product(prior.ripples, diffs, weights, diagonal)
            by_role[Role.OUTPUTSCALE] = product + of_ripples
            by_role[Role.RIPPLE_VARIANCE], by_role[Role.RIPPLE_LENGTHSCALE] = of_ripples, by_length
        columns = weights.new_zeros(*weights.shape, points.shape[-1])
        for role, at in self._space.slices.items():
            if role in by_role:
                is_one = at.stop - at.start == 1
                columns[..., at] = by_role[role].sum(-1, keepdim=True) if is_one else by_role[role]
        columns *= self._stretch[members, None, None]
        if prior.bias is not None and D > 1:
            columns += self._sensitivities_of_bias(points, members, data, diffs, weights)
        return columns * data.layout.observed.unsqueeze(-1)

    def _sensitivities_of_bias(
        self, points: Tensor, members: Tensor, data: Observations, diffs: Tensor, weights: Tensor
    ) -> Tensor:
        def effect(at: Tensor) -> Tensor:
            prior = self.build(at, members)
            assert prior.bias is not None
            error = prior.bias.error(prior.variances).weighted_gradient(diffs, weights)
            return pad(
                error - _MEAN_WEIGHT * prior.residual(data, data.Y)[..., 1:, :], (0, 0, 1, 0)
            )

        here, slices = effect(points), self._space.slices
        columns = here.new_zeros(*here.shape, points.shape[-1])
        for role in {Role.OUTPUTSCALE, Role.LENGTHSCALE, Role.BIAS} & slices.keys():
            for index in range(slices[role].start, slices[role].stop):
                moved = points.clone()
                moved[:, index] += _DIFFERENCE_STEP
                columns[..., index] = (effect(moved) - here) / _DIFFERENCE_STEP
        return columns


def _differentiate_product(
    radial: Radial, diffs: Tensor, weights: Tensor, diagonal: Tensor
) -> tuple[Tensor, Tensor]:
    """Σw (``... x D x n x 1``), and its derivative in each log lengthscale (``... x D x n x d``).

    ``diffs`` is ``... x d x n x n``. Σ is the covariance with ``diagonal`` (``... x D x n``) times
    its own diagonal added, as learned noise and the nugget are. The names are ``blocks.py``'s.
    """
    w = radial.rate.square()
    u = diffs * w[..., None, None]
    shares = u * diffs
    with torch.enable_grad():
        squared = shares.sum(-3).requires_grad_()
        phi, a, b = radial.profile(squared)
        third = -2 * torch.autograd.grad(b.sum(), squared)[0] if weights.shape[-2] > 1 else None
    added = diagonal * radial.variances()[..., : weights.shape[-2], None] * weights
    values, slopes = weights[..., :1, :], weights[..., 1:, :]
    if third is None:
        by_length = (shares * (a * values).unsqueeze(-3)).sum(-1)
        product = (phi * values).sum(-1).unsqueeze(-2) + added
        return product.unsqueeze(-1), by_length.mT.unsqueeze(-3)

    terms = u * slopes.unsqueeze(-2)
    along = terms.sum(-3)
    pull, bend = (a * values + b * along).unsqueeze(-3), (b * values + third * along).unsqueeze(-3)
    scaled_slopes = w.unsqueeze(-1) * slopes
    value_row = (phi * values + a * along).sum(-1).unsqueeze(-2)
    slope_rows = scaled_slopes @ a.mT - (u * pull).sum(-1)
    product = torch.cat([value_row, slope_rows], -2) + added

    of_value = (shares * pull - 2 * a.unsqueeze(-3) * terms).sum(-1).mT.unsqueeze(-3)
    b = b.unsqueeze(-3)
    of_slopes = torch.einsum("...cim,...jim->...cij", u, 2 * b * terms - shares * bend)
    of_slopes += torch.einsum("...cm,...jim->...cij", scaled_slopes, shares * b)
    of_slopes.diagonal(dim1=-3, dim2=-1).sub_(2 * product[..., 1:, :].mT)
    return product.unsqueeze(-1), torch.cat([of_value, of_slopes], -3)
