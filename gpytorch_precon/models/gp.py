"""The BoTorch model."""

from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.nn.functional import pad

from ..inference.marginal import observed_covariance
from ..inference.noise import typical_noise
from ..inference.observations import Observations
from ..inference.prediction import BOTH, GRADIENT, VALUE
from ..linalg.nugget import Nugget
from ..linalg.scaled_operator import DiagonallyScaledLinearOperator
from .base import Parts, StatefulGP
from .distributions import JointNormal, ValueNormal, prior_moments, training_normal
from .hyperparameters import Hyperparameters, hyperparameters_of
from .modules.input_transform import Affine, check_for_fantasies, prepare_input_transform
from .modules.likelihood import check_likelihood
from .modules.outcome_transform import prepare_outcome_transform
from .outputs import checked_indices, joined, lifted, split
from .paths import PosteriorPath
from .posteriors import Query
from .training import fit_mll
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


class GradientEnhancedGP(StatefulGP, GPyTorchModel, FantasizeMixin):
    """An exact GP that learns from values and gradients, with ``SingleTaskGP``'s arguments.

    It takes data in the user's units and answers in them.

    Args:
        train_X: ``batch x n x d``.
        train_Y: ``batch x n x m(d+1)``, each output's value and then its gradient, with NaN for
            what was not observed; or ``batch x n x m`` for values only.
        train_Yvar: Known noise variances: a number, one for each column of ``train_Y``, or one
            for each entry. 0.0 is exact data. ``batch x n x m`` gives those of the values alone.
            What is not given is learned.
        likelihood: A ``GaussianLikelihood``, whose prior and constraint go to the values' noise.
        covar_module: A preconditioned kernel or its stock twin, or sums and products of them. By
            default the Gaussian one with a lengthscale for each input. The model owns the output
            scale, unless every term has a ``ScaleKernel``.
        mean_module: One of GPyTorch's means, or any torch function from ``... x n x d`` to
            ``... x n``. By default a learned constant.
        outcome_transform: Any that acts on each value alone. ``Standardize`` only sets the units
            of the parts above. By default a stock kernel and likelihood have those units.
        input_transform: Any that acts on each input alone, or ``InputPerturbation``. An affine one
            only sets the units of the kernel and the mean.
        num_outputs: m, the number of independent outputs.
        max_cond: The bound on the condition number. By default the kernel's.
        nugget: A rule's name, a rule or a number. By default the kernel's.
        fantasize_gradients: Whether ``fantasize`` draws gradients along with values.
        max_memory: The bytes that a factorization may take. By default half the memory.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | float | None = None,
        likelihood: GaussianLikelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | Any = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        input_transform: InputTransform | None = None,
        *,
        num_outputs: int = 1,
        max_cond: float | None = None,
        nugget: Nugget | None = None,
        fantasize_gradients: bool = False,
        max_memory: float | None = None,
    ) -> None:
        if type(self).forward is not GradientEnhancedGP.forward:
            raise ValueError(
                f"The fit and the posterior never call forward(), which {type(self).__name__} "
                "overrides. Pass a covar_module or mean_module, or use our kernels in a stock "
                "ExactGP."
            )
        check_training_data(train_X, train_Y, num_outputs)
        check_likelihood(likelihood, has_known_noise=train_Yvar is not None)
        Y, noise = split(train_Y, num_outputs), None
        if train_Yvar is not None:
            of_values = covers_values_only(train_Yvar, Y, num_outputs) and train_Yvar.numel() > 1  # type: ignore[union-attr]
            parse = as_value_variances if of_values else as_variances
            noise = parse(train_Yvar, Y, "train_Yvar", num_outputs)
        data = Observations.copy_of(lifted(train_X, num_outputs), Y, noise)

        affine, inputs = prepare_input_transform(input_transform, train_X)
        if num_outputs > 1:
            affine = Affine(*(tensor.unsqueeze(-2) for tensor in affine))
        values = joined(Y[..., :1].expand(*data.batch_shape, -1, -1), num_outputs)
        standardized, outcomes = prepare_outcome_transform(outcome_transform, values)
        transforms = Transforms(inputs, outcomes, num_outputs)
        parts = Parts(covar_module, mean_module, likelihood, transforms, affine, standardized)
        super().__init__(data, parts, max_cond, nugget, max_memory)
        self.fantasize_gradients = fantasize_gradients

    def hyperparameters(self) -> Hyperparameters:
        return hyperparameters_of(self)

    def train_covariance(self) -> DiagonallyScaledLinearOperator:
        """The dense covariance of the observed entries, by point, with noise and nugget.

        An entry that only other batch members observe is a row of the identity.
        """
        latent = self.transforms().latent(self.observations)[0]
        return observed_covariance(self.build_prior(), latent, self.nugget, self.max_memory)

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
        posterior = self._query(X, VALUE, observation_noise).posterior(output_indices)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def gradient_posterior(self, X: Tensor, observation_noise: bool | Tensor = False) -> Posterior:
        """The posterior of the gradients at ``X`` (``... x q x d``), with mean ``... x q x md``."""
        return self._query(X, GRADIENT, observation_noise).posterior()

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | float | None = None
    ) -> Self:
        """A new model with more data and the same hyperparameters.

        Args:
            X: ``... x q x d``.
            Y: ``... x q x m(d+1)`` or ``... x q x m``, with any further leading dimensions.
            noise: Known variances, as ``train_Yvar``. By default those of the training data.
        """
        added = self._new_observations(X, Y, noise)
        self.transforms().check(added)
        return self.conditioned(added)

    def _new_observations(self, X: Tensor, Y: Tensor, noise: Tensor | float | None) -> Observations:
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

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's name for conditioning. Values alone come without a last dimension.

        As for ``SingleTaskGP``, they have been through a nonlinear outcome transform.
        """
        q, d = inputs.shape[-2:]
        outcomes, has_gradients = self.transforms().outcomes, targets.shape[-2:] == (q, d + 1)
        if self.num_outputs > 1 or (has_gradients and (q == d + 1 or outcomes is not None)):
            raise ValueError(
                f"targets of shape {tuple(targets.shape)} are ambiguous for this model. Call its "
                "condition_on_observations."
            )
        if has_gradients:
            return self.condition_on_observations(inputs, targets, noise)
        values, columns = targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1)
        if outcomes is not None:
            values, columns = outcomes.untransform(values, columns)
        return self.condition_on_observations(inputs, values, columns)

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
        with_gradients = self.fantasize_gradients if gradients is None else gradients
        components, outputs = BOTH if with_gradients else VALUE, self.num_outputs
        if (transform := self.transforms().inputs) is not None:
            check_for_fantasies(transform)
        if X.shape[-2] == 0:
            batch = check_batch(X.shape[:-2], self.batch_shape, "X", "the model")
            return self.condition_on_observations(
                X, X.new_empty(*sampler.sample_shape, *batch, 0, outputs)
            )
        noise = observation_noise
        if noise is None and not self.likelihood.is_learned:
            noise = joined(self._typical_noise(X, components), outputs)
        query = self._query(X, components, True if noise is None else noise, as_data=True)
        return self.conditioned(self._new_observations(X, sampler(query.posterior()), noise))

    def _typical_noise(self, X: Tensor, components: slice) -> Tensor:
        """The noise of new data at ``X`` in the user's units, where that of the values is known."""
        (predictor, transforms), data = self.frozen(), self.observations
        noise = typical_noise(predictor.prior, data.detached())[..., None, components]
        if components == VALUE or not (transforms and self.likelihood.learns_gradients):
            return noise
        # The gradients' noise was learned on the latent data.
        means = self._query(X, VALUE, False, as_data=True).latent().mean
        factors = transforms.gradient_factors(lifted(X, self.num_outputs), means)
        return noise * pad(factors.square(), (1, 0), value=1)

    def custom_fit(self, mll: ExactMarginalLogLikelihood, **options: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        return fit_mll(mll, **options)

    def forward(self, X: Tensor) -> JointNormal:
        """The prior at ``X`` of what ``train_targets`` has columns for."""
        data, transforms = self.observations, self.transforms()
        if X is self.train_inputs[0]:
            return self._training_normal(X)
        points, slopes = transforms.points(self._for_members(X), True, data.Y.shape[-1] > 1)
        moments = prior_moments(self.build_prior(), points, data.Y.shape[-1])
        return (
            moments if slopes is None else moments.scaled(pad(slopes, (1, 0), value=1))
        ).normal()

    def _training_normal(self, X: Tensor) -> JointNormal:
        """The prior at ``X``, which equals the training inputs but may have its own graph."""
        data = self.observations
        if X.requires_grad:
            data = Observations(X, data.Y, data.noise)
        prior, transforms, targets = self.build_prior(), self.transforms(), self.train_targets
        return training_normal(prior, data, transforms, targets, self.nugget, self.max_memory)

    def __call__(self, X: Tensor) -> ValueNormal:
        """The prior of the targets in training mode; otherwise the posterior of the latent value.

        As in GPyTorch, several outputs are a batch dimension here.
        """
        if not self.training:
            if settings.prior_mode.on():
                return self.forward(X)
            query = Query(*self.frozen(), self.max_memory, self._for_members(X), VALUE)
            return query.latent().normal(joint=False)
        inputs = self.train_inputs[0]
        if X is not inputs and not (X.shape[-2:] == inputs.shape[-2:] and (inputs == X).all()):
            raise ValueError(
                "In training mode X must be the training inputs; got others. "
                "To predict, call model.posterior(X)."
            )
        return self._training_normal(X)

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

    def _for_members(self, X: Tensor) -> Tensor:
        """A copy with the whole batch shape, since a posterior computes its covariance late."""
        data = self.observations
        check_inputs(X, "X", data.X)
        return X.clone().expand(
            *check_batch(X.shape[:-2], data.batch_shape, "X", "the model"), -1, -1
        )

    def _query(self, X: Tensor, components: slice, noise: Any, as_data: bool = False) -> Query:
        if self.num_outputs > 1:
            check_inputs(X, "X", self.observations.X)
        points = self._for_members(lifted(X, self.num_outputs))
        if self.training:
            self.eval()
        return Query(*self.frozen(), self.max_memory, points, components, noise, as_data)


@DrawMatheronPaths.register(GradientEnhancedGP)
def _draw_paths(model: GradientEnhancedGP, sample_shape: torch.Size, **_: Any) -> PosteriorPath:
    return PosteriorPath(model.solution(), model.frozen().transforms, torch.Size(sample_shape))
