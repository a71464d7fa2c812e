"""The BoTorch model."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..inference.marginal import observed_covariance
from ..inference.noise import typical_noise
from ..inference.observations import Observations
from ..inference.prediction import BOTH, GRADIENT, VALUE, Prediction, PriorPrediction
from ..kernels.covariance import Radial
from ..linalg.nugget import Nugget
from ..linalg.scaled_operator import DiagonallyScaledLinearOperator
from .base import StatefulGP
from .distributions import JointNormal, ValueNormal, deferred_normal, prior_normal, training_normal
from .paths import PosteriorPath
from .training import fit_mll
from .transforms import input_unit, standardizes
from .validation import as_variances, check_batch, check_inputs, check_outputs, check_training_data


@dataclass(frozen=True)
class Hyperparameters:
    """In the user's units. ``lengthscale`` and ``gradient_noise`` are ``batch x d``.

    The output scale and the noise levels are variances. Known noise is given as its average.
    A sum or product reports the lengthscales of the Gaussian kernel with the same slopes.
    """

    lengthscale: Tensor
    outputscale: Tensor
    mean: Tensor
    value_noise: Tensor
    gradient_noise: Tensor


class GradientEnhancedGP(StatefulGP, GPyTorchModel, FantasizeMixin):
    """An exact GP with one output, the value, that learns from values and gradients.

    It takes data in the user's units and answers in them.

    Args:
        train_X: ``batch x n x d``.
        train_Y: ``batch x n x (d+1)``, the value and then the gradient, with NaN for what was
            not observed; or ``batch x n x 1`` for values only.
        train_Yvar: Known noise variances: a number, one for each column of ``train_Y``, or one
            for each entry. 0.0 is exact data. By default the noise is learned.
        covar_module: A preconditioned kernel, or sums and products of them. By default the
            Gaussian one with a lengthscale for each input. The model owns the output scale,
            unless every term has a ``ScaleKernel``.
        max_cond: The bound on the condition number. By default the kernel's.
        nugget: A rule's name, a rule or a number. By default the kernel's.
        input_transform: ``Normalize`` or the like. Never needed; it only sets the units of the
            kernel's own lengthscales, priors and constraints.
        outcome_transform: ``Standardize``, which only sets the units of a ``ScaleKernel``.
        fantasize_gradients: Whether ``fantasize`` draws gradients along with values.
        max_memory: The bytes that a factorization may take. By default half the memory.
    """

    _num_outputs = 1
    # BoTorch's cached update of the root falls back on absolute jitter.
    _supports_cache_root = False

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | float | None = None,
        *,
        covar_module: Kernel | None = None,
        max_cond: float | None = None,
        nugget: Nugget | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        fantasize_gradients: bool = False,
        max_memory: float | None = None,
    ) -> None:
        if type(self).forward is not GradientEnhancedGP.forward:
            raise ValueError(
                f"The fit and the posterior never call forward(), which {type(self).__name__} "
                "overrides. Pass a covar_module, or use our kernels in a stock ExactGP."
            )
        check_training_data(train_X, train_Y)
        noise = None if train_Yvar is None else as_variances(train_Yvar, train_Y, "train_Yvar")
        super().__init__(
            Observations.copy_of(train_X, train_Y, noise),
            covar_module,
            input_unit(input_transform, train_X),
            standardizes(outcome_transform),
            max_cond,
            nugget,
            max_memory,
        )
        self.fantasize_gradients = fantasize_gradients

    @torch.no_grad()
    def hyperparameters(self) -> Hyperparameters:
        prior = self.build_prior()
        variances, noise = prior.variances, typical_noise(prior, self.observations)
        if isinstance(prior.covariance, Radial):
            lengthscale = prior.covariance.rate.reciprocal()
        else:
            lengthscale = (variances[..., :1] / variances[..., 1:]).sqrt()
        return Hyperparameters(
            lengthscale, variances[..., 0], prior.mean, noise[..., 0], noise[..., 1:]
        )

    def train_covariance(self) -> DiagonallyScaledLinearOperator:
        """The dense covariance of the observed entries, by point, with noise and nugget.

        An entry that only other batch members observe is a row of the identity.
        """
        return observed_covariance(
            self.build_prior(), self.observations, self.nugget, self.max_memory
        )

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of the value at ``X`` (``... x q x d``), with mean ``... x q x 1``."""
        if output_indices not in (None, [0], [-1]):
            raise ValueError(f"output_indices must be None or [0]; got {output_indices}.")
        posterior = GPyTorchPosterior(self._predict(X, VALUE, observation_noise))
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def gradient_posterior(
        self, X: Tensor, observation_noise: bool | Tensor = False
    ) -> GPyTorchPosterior:
        """The posterior of the gradient at ``X`` (``... x q x d``), with mean ``... x q x d``."""
        return GPyTorchPosterior(self._predict(X, GRADIENT, observation_noise))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | float | None = None
    ) -> Self:
        """A new model with more data and the same hyperparameters.

        Args:
            X: ``... x q x d``.
            Y: ``... x q x (d+1)`` or ``... x q x 1``, with any further leading dimensions.
            noise: Known variances, as ``train_Yvar``. By default those of the training data.
        """
        check_inputs(X, "X", self.observations.X)
        check_outputs(Y, X, "Y", "X")
        for name, tensor in (("X", X), ("Y", Y)):
            check_batch(tensor.shape[:-2], self.batch_shape, name, "the model")
        if noise is None:
            known = self.noise_for(self.observations, Y)
        else:
            known = as_variances(noise, Y, "noise")
        return self.conditioned(Observations.copy_of(X, Y, known))

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's name for conditioning. Values alone come without a last dimension."""
        q, d = inputs.shape[-2:]
        if targets.shape[-2:] == (q, d + 1):
            if q == d + 1:
                raise ValueError(
                    f"targets of shape {tuple(targets.shape)} could be values with gradients, or "
                    "a batch of values. Call the model's condition_on_observations."
                )
            return self.condition_on_observations(inputs, targets, noise)
        columns = None if noise is None else noise.unsqueeze(-1)
        return self.condition_on_observations(inputs, targets.unsqueeze(-1), columns)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        propagate_grads: bool = True,
        gradients: bool | None = None,
    ) -> Self:
        """Models conditioned on draws at ``X``, with the sampler's shape as a leading batch.

        ``gradients`` overrides ``fantasize_gradients``. Derivatives with respect to ``X`` always
        flow, whatever ``propagate_grads`` says.
        """
        components = (
            BOTH if (self.fantasize_gradients if gradients is None else gradients) else VALUE
        )
        width = X.shape[-1] + 1 if components == BOTH else 1
        if X.shape[-2] == 0:
            batch = check_batch(X.shape[:-2], self.batch_shape, "X", "the model")
            return self.condition_on_observations(
                X, X.new_empty(*sampler.sample_shape, *batch, 0, 1)
            )
        noise = observation_noise
        if noise is None and not self.likelihood.is_learned:
            noise = typical_noise(self.predictor().prior, self.observations)[..., None, :width]
        normal = self._predict(X, components, True if noise is None else noise)
        return self.condition_on_observations(X, sampler(GPyTorchPosterior(normal)), noise)

    def custom_fit(self, mll: ExactMarginalLogLikelihood, **options: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        return fit_mll(mll, **options)

    def forward(self, X: Tensor) -> JointNormal:
        """The prior at ``X`` of what ``train_Y`` has columns for."""
        data = self.observations
        if X is not self.train_inputs[0]:
            check_inputs(X, "X", data.X)
            batch = check_batch(X.shape[:-2], self.batch_shape, "X", "the model")
            return prior_normal(self.build_prior(), X.expand(*batch, -1, -1), data.Y.shape[-1])
        return self._training_normal(X)

    def _training_normal(self, X: Tensor) -> JointNormal:
        """The prior at ``X``, which equals the training inputs but may have its own graph."""
        data = self.observations
        if X.requires_grad:
            data = Observations(X, data.Y, data.noise)
        prior, targets = self.build_prior(), self.train_targets
        return training_normal(prior, data, targets, self.nugget, self.max_memory)

    def __call__(self, X: Tensor) -> ValueNormal:
        """The prior of the targets in training mode; otherwise the posterior of the value."""
        if not self.training:
            return self.forward(X) if settings.prior_mode.on() else self._predict(X, VALUE, False)
        if X is not self.train_inputs[0] and not torch.equal(X, self.train_inputs[0]):
            raise ValueError(
                "In training mode X must be the training inputs; got others. "
                "To predict, call model.posterior(X)."
            )
        return self._training_normal(X)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        return {**super().construct_inputs(training_data), **options}

    def subset_output(self, idcs: list[int]) -> Self:
        if idcs != [0]:
            raise ValueError(f"idcs must be [0], the only output; got {idcs}.")
        return deepcopy(self)

    def _predict(self, X: Tensor, components: slice, noise: bool | float | Tensor) -> Any:
        check_inputs(X, "X", self.observations.X)
        batch = check_batch(X.shape[:-2], self.batch_shape, "X", "the model")
        if self.training:
            self.eval()
        predictor = self.predictor()
        # A copy, since a posterior computes its covariance only when asked.
        X = X.clone().expand(*batch, -1, -1)
        prediction = (
            PriorPrediction(predictor.prior, X, components)
            if settings.prior_mode.on()
            else Prediction(predictor.solution(self.max_memory), X, components)
        )
        mean, added = prediction.mean(), None
        if not (noise is None or isinstance(noise, bool | np.bool_)):
            added = as_variances(noise, mean, "observation_noise")
        elif noise:
            added = typical_noise(predictor.prior, predictor.data)[..., None, components]
        return deferred_normal(
            mean,
            prediction.variance,
            prediction.covariance,
            None if added is None else lambda: added,
            joint=components != VALUE,
        )


@DrawMatheronPaths.register(GradientEnhancedGP)
def _draw_paths(model: GradientEnhancedGP, sample_shape: torch.Size, **_: Any) -> PosteriorPath:
    return PosteriorPath(model.solution(), torch.Size(sample_shape))
