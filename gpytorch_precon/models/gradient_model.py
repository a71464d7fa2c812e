"""What the exact and the local model have in common, as BoTorch models."""

from typing import Any, Self

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ..inference.observations import Observations
from ..inference.prediction import GRADIENT, VALUE
from ..linalg.nugget import Nugget
from .base import Parts, StatefulGP
from .distributions import ValueNormal
from .fit import fit_mll
from .hyperparameters import Hyperparameters, hyperparameters_of
from .modules.input_transform import Affine, prepare_input_transform
from .modules.likelihood import check_likelihood
from .modules.outcome_transform import prepare_outcome_transform
from .outputs import checked_indices, joined, lifted, split
from .posteriors import Query
from .transforms import Transforms
from .validation import (
    as_value_variances,
    as_variances,
    check_batch,
    check_inputs,
    check_outputs,
    check_training_data,
    covers_values_only,
)


class GradientModel(StatefulGP, GPyTorchModel):
    """``GradientEnhancedGP`` describes the arguments."""

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Any,
        likelihood: GaussianLikelihood | None,
        covar_module: Kernel | None,
        mean_module: Any,
        outcome_transform: OutcomeTransform | None,
        input_transform: InputTransform | None,
        *,
        num_outputs: int = 1,
        biased_gradients: bool = False,
        max_cond: float | None,
        nugget: Nugget | None,
        max_memory: float | None,
    ) -> None:
        check_training_data(train_X, train_Y, num_outputs)
        check_likelihood(likelihood, has_known_noise=train_Yvar is not None)
        Y, noise = split(train_Y, num_outputs), None
        if train_Yvar is not None:
            of_values = covers_values_only(train_Yvar, Y, num_outputs) and train_Yvar.numel() > 1
            parse = as_value_variances if of_values else as_variances
            noise = parse(train_Yvar, Y, "train_Yvar", num_outputs)
        data = Observations.copy_of(lifted(train_X, num_outputs), Y, noise)

        affine, inputs = prepare_input_transform(input_transform, train_X)
        if num_outputs > 1:
            affine = Affine(*(tensor.unsqueeze(-2) for tensor in affine))
        values = joined(Y[..., :1].expand(*data.batch_shape, -1, -1), num_outputs)
        standardized, outcomes = prepare_outcome_transform(outcome_transform, values)
        transforms = Transforms(inputs, outcomes, num_outputs)
        parts = Parts(
            covar_module,
            mean_module,
            likelihood,
            transforms,
            affine,
            standardized,
            biased_gradients,
        )
        super().__init__(data, parts, max_cond, nugget, max_memory)

    def hyperparameters(self) -> Hyperparameters:
        return hyperparameters_of(self)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of the values at ``X`` (``... x q x d``), with mean ``... x q x m``."""
        if output_indices is not None:
            output_indices = checked_indices(output_indices, self.num_outputs, "output_indices")
        posterior = self.query(X, VALUE, observation_noise).posterior(output_indices)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def gradient_posterior(self, X: Tensor, observation_noise: bool | Tensor = False) -> Posterior:
        """The posterior of the gradients at ``X`` (``... x q x d``), with mean ``... x q x md``."""
        return self.query(X, GRADIENT, observation_noise).posterior()

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | float | None = None
    ) -> Self:
        """A new model with more data and the same hyperparameters.

        Args:
            X: ``... x q x d``.
            Y: ``... x q x m(d+1)`` or ``... x q x m``, with any further leading dimensions.
            noise: Known variances, as ``train_Yvar``. By default those of the training data.
        """
        added = self.new_observations(X, Y, noise)
        self.transforms().check(added)
        return self.conditioned(added)

    def new_observations(self, X: Tensor, Y: Tensor, noise: Tensor | float | None) -> Observations:
        outputs = self.num_outputs
        check_inputs(X, "X", self.observations.X)
        check_outputs(Y, X, "Y", "X", outputs=outputs)
        for name, tensor in (("X", X), ("Y", Y)):
            check_batch(tensor.shape[:-2], self.batch_shape, name, "the model")
        Y = split(Y, outputs)
        if noise is None:
            known = self.noise_for(self.observations, Y)
        elif self.likelihood.learns_gradients and covers_values_only(noise, Y, outputs):
            known = as_value_variances(noise, Y, "noise", outputs)
        else:
            known = as_variances(noise, Y, "noise", outputs)
        return Observations.copy_of(lifted(X, outputs), Y, known)

    def custom_fit(self, mll: ExactMarginalLogLikelihood, **options: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        return fit_mll(mll, **options)

    def __call__(self, X: Tensor) -> ValueNormal:
        """The posterior of the latent value. As in GPyTorch, several outputs are a batch."""
        query = Query(*self.frozen(), self.max_memory, self.for_members(X), VALUE)
        return query.latent().normal(joint=False)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        return {**super().construct_inputs(training_data), **options}

    def subset_output(self, idcs: list[int]) -> Self:
        return self.with_outputs(checked_indices(idcs, self.num_outputs, "idcs"))

    def transform_inputs(self, X: Tensor, input_transform: InputTransform | None = None) -> Tensor:
        transform = self.frozen().transforms.inputs if input_transform is None else input_transform
        return X if transform is None else transform(X)

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached root falls back on absolute jitter, but perturbed inputs need it."""
        return getattr(self._modules.get("input_transform"), "is_one_to_many", False)

    def _set_transformed_inputs(self) -> None:
        """BoTorch would swap the training inputs for their transforms. Ours stay the user's."""

    @property
    def _original_train_inputs(self) -> Tensor:
        return self.train_inputs[0]

    def for_members(self, X: Tensor) -> Tensor:
        """A copy with the whole batch shape, since a posterior computes its covariance late."""
        data = self.observations
        check_inputs(X, "X", data.X)
        return X.clone().expand(
            *check_batch(X.shape[:-2], data.batch_shape, "X", "the model"), -1, -1
        )

    def query(self, X: Tensor, components: slice, noise: Any, as_data: bool = False) -> Query:
        if self.num_outputs > 1:
            check_inputs(X, "X", self.observations.X)
        points = self.for_members(lifted(X, self.num_outputs))
        if self.training:
            self.eval()
        return Query(*self.frozen(), self.max_memory, points, components, noise, as_data)
