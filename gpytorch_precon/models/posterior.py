"""From the latent GP's prediction to a posterior in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch import settings
from torch import Tensor
from torch.nn.functional import pad

from ..hosts.botorch import is_linear
from ..inference.prediction import BOTH, GRADIENT, VALUE, Prediction, PriorPrediction
from ..inference.predictor import Predictor
from .distributions import Moments
from .outputs import join_outputs, split_outputs
from .stock_transforms import is_logarithmic
from .transforms import Transforms, derivative_along, with_slopes
from .validation import as_variances


@dataclass(frozen=True)
class Query:
    """A request for ``components`` at ``X``, which has the model's whole batch shape.

    Attributes:
        noise: Whether to add the model's noise, or the variances to add, in the user's units.
        as_data: Whether to predict new training data: unperturbed, and with the gradients' bias.
    """

    predictor: Predictor
    transforms: Transforms
    max_memory: float | None
    X: Tensor
    components: slice
    noise: bool | Tensor = False
    as_data: bool = False

    def posterior(self, indices: list[int] | None = None) -> Posterior:
        """The outputs at ``indices``, or all, side by side."""
        transforms, outputs = self.transforms, self.transforms.outputs
        has_slopes = transforms.inputs is not None or self.predictor.prior.trend is not None
        needs_autograd = transforms.outcomes is not None or (
            has_slopes and self.components != VALUE
        )
        if needs_autograd and torch.jit.is_tracing():
            raise ValueError(
                "A trace cannot record autograd, which undoes an outcome_transform and takes the "
                "slopes of an input_transform or a mean_module. Trace model(X), the latent value."
            )
        latent = self.latent()
        if indices is not None and outputs > 1:
            latent, transforms = latent.select_outputs(indices), transforms.select_outputs(indices)
        return to_users_units(latent, transforms, self.components)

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
        is_biased = self.as_data and predictor.prior.bias is not None
        if settings.prior_mode.on():
            prediction: Prediction = PriorPrediction(predictor.prior, points, components)
        else:
            prediction = predictor.predict(points, components, self.max_memory, is_biased)
        moments = Moments(prediction.mean(), prediction.variance, prediction.covariance)

        def widen(noise: Tensor) -> Tensor:
            return noise if components == asked else pad(noise, (1, 0))

        is_flag = self.noise is None or isinstance(self.noise, bool | np.bool_)
        if is_flag and self.noise:
            typical = widen(predictor.new_noise()[..., None, asked])
            moments = moments.add_noise(lambda: typical)
        if is_biased:
            scales = predictor.prior.entry_scales(points.shape[-1] + 1)
            moments = moments.scale(scales[..., None, components])
        moments = moments.chain(slopes, components)
        if is_flag:
            return moments
        like = moments.mean if components == asked else moments.mean[..., 1:]
        given = widen(as_variances(self.noise, like, "observation_noise", transforms.outputs))
        if transforms.outcomes is not None:
            given = given / with_slopes(transforms.users_values, moments.mean[..., :1])[1].square()
        return moments.add_noise(lambda: given)


def to_users_units(latent: Moments, transforms: Transforms, components: slice) -> Posterior:
    """The posterior of ``components``, from latent moments as ``Query.latent`` gives them."""
    outputs, outcomes = transforms.outputs, transforms.outcomes
    if outcomes is not None and not is_linear(outcomes):
        return UntransformedPosterior(latent, transforms, components)
    if outcomes is not None:
        values, slopes = with_slopes(transforms.users_values, latent.mean[..., :1])
        scaled = latent.scale(slopes)
        latent = replace(scaled, mean=torch.cat([values, scaled.mean[..., 1:]], -1))
        latent = latent.select_components(components)
    return GPyTorchPosterior(latent.side_by_side(outputs, joint=components != VALUE))


class UntransformedPosterior(TransformedPosterior):
    """Draws of the latent value and gradient, taken back through a nonlinear outcome transform."""

    def __init__(self, latent: Moments, transforms: Transforms, components: slice) -> None:
        normal = latent.side_by_side(transforms.outputs, joint=components != VALUE)
        super().__init__(GPyTorchPosterior(normal), self._untransform)
        self._latent, self._transforms, self._components = latent, transforms, components

    def _untransform(self, draws: Tensor) -> Tensor:
        transforms, draws = self._transforms, split_outputs(draws, self._transforms.outputs)
        if self._components == VALUE:
            return self._select(transforms.users_values(draws))
        values, slopes = with_slopes(transforms.users_values, draws[..., :1])
        return self._select(torch.cat([values, slopes * draws[..., 1:]], -1))

    def _select(self, entries: Tensor) -> Tensor:
        return join_outputs(entries[..., self._components], self._transforms.outputs)

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*sample_shape, *self._select(self._latent.mean).shape])

    @property
    def mean(self) -> Tensor:
        return self._select(self._log_normal_moments("mean")[0])

    @property
    def variance(self) -> Tensor:
        return self._select(self._log_normal_moments("variance")[1])

    def _log_normal_moments(self, name: str) -> tuple[Tensor, Tensor]:
        outcomes, latent = self._transforms.outcomes, self._latent
        if not is_logarithmic(outcomes):
            raise NotImplementedError(
                f"The {name} has no closed form under this outcome_transform. Estimate it from "
                "posterior.rsample(), and use a Monte Carlo acquisition function."
            )
        return _log_normal_moments(
            self._transforms.users_values,
            latent.mean,
            latent.variance(),
            latent.covariance_with_first(),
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
