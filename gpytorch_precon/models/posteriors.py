"""From the latent GP's prediction to a posterior in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch import settings
from torch import Tensor
from torch.nn.functional import pad

from ..inference.prediction import BOTH, GRADIENT, VALUE, Prediction, PriorPrediction
from .distributions import Moments
from .modules.chain_rule import derivative_along, with_slopes
from .modules.outcome_transform import SelectedOutcomes, is_logarithmic
from .outputs import joined, split
from .transforms import Transforms
from .validation import as_variances


@dataclass(frozen=True)
class Query:
    """A request for ``components`` at ``X``, which has the model's whole batch shape.

    Attributes:
        predictor: A ``Predictor`` or a ``LocalPredictor``.
        noise: Whether to add the model's noise, or the variances to add, in the user's units.
        as_data: Whether to predict new training data: unperturbed, and with the gradients' bias.
    """

    predictor: Any
    transforms: Transforms
    max_memory: float | None
    X: Tensor
    components: slice
    noise: Any = False
    as_data: bool = False

    def posterior(self, indices: list[int] | None = None) -> Posterior:
        """The outputs at ``indices``, or all, side by side."""
        transforms, outputs = self.transforms, self.transforms.outputs
        latent = self.latent()
        if indices is not None and outputs > 1:
            latent = latent.of_outputs(indices)
            whole = transforms.outcomes
            selected = None if whole is None else SelectedOutcomes(whole, outputs, indices)
            transforms = Transforms(None, selected, len(indices))
        return in_users_units(latent, transforms, self.components)

    def latent(self) -> Moments:
        """The moments of the latent value, and of its derivatives along the user's inputs.

        A gradient comes with its value if that is needed to undo an outcome transform.
        """
        transforms, predictor, asked = self.transforms, self.predictor, self.components
        components = BOTH if asked == GRADIENT and transforms.outcomes is not None else asked
        points, slopes = transforms.points(self.X, self.as_data, slopes=asked != VALUE)
        if transforms.inputs is not None and not points.isfinite().all():
            raise ValueError(
                "X must lie where input_transform is finite; Log10, for one, needs positive inputs."
            )
        bias = predictor.prior.bias if self.as_data else None
        if settings.prior_mode.on():
            prediction: Any = PriorPrediction(predictor.prior, points, components)
        elif bias is None:
            prediction = predictor.prediction(points, components, self.max_memory)
        else:
            solution = predictor.solution(self.max_memory)
            observed = replace(solution, prior=solution.prior.as_observed())
            prediction = Prediction(observed, points, components)
        moments = Moments(prediction.mean(), prediction.variance, prediction.covariance)

        def padded(noise: Tensor) -> Tensor:
            return noise if components == asked else pad(noise, (1, 0))

        is_flag = self.noise is None or isinstance(self.noise, bool | np.bool_)
        if is_flag and self.noise:
            typical = padded(predictor.new_noise()[..., None, asked])
            moments = moments.plus(lambda: typical)
        if bias is not None:
            moments = moments.scaled(bias.factors(points.shape[-1] + 1)[..., None, components])
        if slopes is not None:
            moments = moments.scaled(pad(slopes, (1, 0), value=1)[..., components])
        if is_flag:
            return moments
        like = moments.mean if components == asked else moments.mean[..., 1:]
        given = padded(as_variances(self.noise, like, "observation_noise", transforms.outputs))
        if transforms.outcomes is not None:
            given = given / with_slopes(transforms.users_values, moments.mean[..., :1])[1].square()
        return moments.plus(lambda: given)


def in_users_units(latent: Moments, transforms: Transforms, components: slice) -> Posterior:
    """The posterior of ``components``, from latent moments as ``Query.latent`` gives them."""
    outputs, outcomes = transforms.outputs, transforms.outcomes
    if outcomes is not None and not outcomes._is_linear:
        return UntransformedPosterior(latent, transforms, components)
    if outcomes is not None:
        values, slopes = with_slopes(transforms.users_values, latent.mean[..., :1])
        scaled = latent.scaled(slopes)
        latent = replace(scaled, mean=torch.cat([values, scaled.mean[..., 1:]], -1))
        latent = latent.of_components(components)
    return GPyTorchPosterior(latent.side_by_side(outputs, joint=components != VALUE))


class UntransformedPosterior(TransformedPosterior):
    """Draws of the latent value and gradient, taken back through a nonlinear outcome transform."""

    def __init__(self, latent: Moments, transforms: Transforms, components: slice) -> None:
        normal = latent.side_by_side(transforms.outputs, joint=components != VALUE)
        super().__init__(GPyTorchPosterior(normal), self._untransform)
        self._latent, self._transforms, self._components = latent, transforms, components

    def _untransform(self, draws: Tensor) -> Tensor:
        transforms, draws = self._transforms, split(draws, self._transforms.outputs)
        if self._components == VALUE:
            return self._selected(transforms.users_values(draws))
        values, slopes = with_slopes(transforms.users_values, draws[..., :1])
        return self._selected(torch.cat([values, slopes * draws[..., 1:]], -1))

    def _selected(self, entries: Tensor) -> Tensor:
        return joined(entries[..., self._components], self._transforms.outputs)

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self._selected(self._latent.mean).shape])

    @property
    def mean(self) -> Tensor:
        return self._selected(self._log_normal_moments("mean")[0])

    @property
    def variance(self) -> Tensor:
        return self._selected(self._log_normal_moments("variance")[1])

    def _log_normal_moments(self, name: str) -> tuple[Tensor, Tensor]:
        outcomes, latent = self._transforms.outcomes, self._latent
        if not is_logarithmic(outcomes):
            raise NotImplementedError(
                f"The {name} has no closed form under this outcome_transform. Estimate it from "
                "posterior.rsample(), and use a Monte Carlo acquisition function."
            )
        return _log_normal_moments(
            self._transforms.users_values, latent.mean, latent.variance(), latent.with_first()
        )


def _log_normal_moments(
    inverse: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor, with_value: Tensor
) -> tuple[Tensor, Tensor]:
    """The means and variances of h(z) and h'(z)∇z, where h, the ``inverse``, is a + b exp(cz).

    All tensors are ``... x q x C``, for z and then ∇z. ``with_value`` has the covariances with z.
    """
    centre, spread = mean[..., :1], variance[..., :1]
    median, slope = with_slopes(inverse, centre)
    curvature = derivative_along(
        lambda z: with_slopes(inverse, z)[1], centre, torch.ones_like(centre), False
    )
    rate = curvature / slope.detach()
    exponent = rate.square() * spread
    growth = exponent.exp()

    def over_rate(numerator: Tensor, power: int, limit: Tensor) -> Tensor:
        """An output that the logarithm leaves alone has a rate of zero."""
        return torch.where(rate == 0, limit, numerator / torch.where(rate == 0, 1, rate) ** power)

    shift = rate * with_value[..., 1:]
    tilted = mean[..., 1:] + shift
    means = [
        median + slope * over_rate((exponent / 2).expm1(), 1, 0 * spread),
        slope * growth.sqrt() * tilted,
    ]
    # Written so that nothing cancels when the variances are small.
    variances = [
        over_rate(exponent.expm1(), 2, spread),
        growth * (variance[..., 1:] + shift * (2 * tilted + shift)) + exponent.expm1() * tilted**2,
    ]
    return torch.cat(means, -1), slope.square() * growth * torch.cat(variances, -1)
