"""The BoTorch model."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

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
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Parameter

from ..kernels.base import covariance_of, memory_limit_of, nugget_for, radial_parts
from ..kernels.covariance import Radial
from ..linalg.memory import check_max_memory
from ..linalg.nugget import Nugget
from ..linalg.scaled_operator import DiagonallyScaledLinearOperator
from .distributions import JointNormal, ValueNormal, deferred_normal
from .fitting import fit_mll
from .kernel_setup import initialize_lengthscales, prepare_kernel
from .marginal import observed_covariance, observed_normal, prior_normal
from .noise import RelativeNoiseLikelihood, noise_for_new_points, typical_noise
from .observations import Observations
from .paths import PosteriorPath
from .predictor import BOTH, GRADIENT, VALUE, Prediction, Predictor
from .prior import Prior
from .units import check_outcome_transform, input_unit, scales_of
from .validation import as_variances, check_batch, check_inputs, check_outputs, check_training_data

STATE_FORMAT = 1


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


class GradientEnhancedGP(ExactGP, GPyTorchModel, FantasizeMixin):
    """An exact GP with one output, the value, that learns from values and gradients.

    It takes data in the user's units and answers in them.

    Args:
        train_X: ``batch x n x d``.
        train_Y: ``batch x n x (d+1)``, the value and then the gradient, with NaN for what was
            not observed; or ``batch x n x 1`` for values only.
        train_Yvar: Known noise variances: a number, one for each column of ``train_Y``, or one
            for each entry. 0.0 is exact data. By default the noise is learned.
        covar_module: A preconditioned kernel, or sums and products of them. By default the
            Gaussian one with a lengthscale for each input. The model owns the output scale.
        max_cond: The bound on the condition number. By default the kernel's.
        nugget: A rule's name, a rule or a number. By default the kernel's.
        input_transform: ``Normalize`` or the like. Never needed; it only sets the units of the
            kernel's own lengthscales, priors and constraints.
        outcome_transform: ``Standardize``, which changes nothing.
        fantasize_gradients: Whether ``fantasize`` draws gradients along with values.
        max_memory: The bytes that a factorization may take. By default half the memory.
    """

    _num_outputs = 1
    # BoTorch's cached update of the root falls back on absolute jitter.
    _supports_cache_root = False
    _cache: tuple[Tensor, Predictor] | None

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
        check_training_data(train_X, train_Y)
        check_outcome_transform(outcome_transform)
        check_max_memory(max_memory)
        noise = None if train_Yvar is None else as_variances(train_Yvar, train_Y, "train_Yvar")
        data = Observations(train_X, train_Y, noise)
        scales, (n, d) = scales_of(data), train_X.shape[-2:]
        # With d >= n, a level for each input is poorly determined and bars the subspace route.
        levels = None if noise is not None else d if d < n else 1
        super().__init__(None, None, RelativeNoiseLikelihood(scales.centre, levels))
        self._set_data(data)
        self.covar_module = prepare_kernel(covar_module, train_X, data.batch_shape)
        self.raw_mean = Parameter(torch.zeros_like(scales.centre))
        self.raw_outputscale = Parameter(torch.zeros_like(scales.centre))
        unit = input_unit(input_transform, train_X).expand_as(scales.from_spans)
        self.register_buffer("input_unit", unit.clone())
        self.register_buffer("output_centre", scales.centre)
        self.register_buffer("output_unit", scales.output)
        self.register_buffer("state_format", torch.tensor(STATE_FORMAT, device=train_X.device))
        initialize_lengthscales(self.covar_module, scales.from_spans / unit)

        self._max_cond, self._nugget = max_cond, nugget
        self._note_units()
        self.fantasize_gradients = fantasize_gradients
        self.max_memory = memory_limit_of(self.covar_module) if max_memory is None else max_memory
        _ = self.nugget  # An impossible max_cond fails here, not at the first use.

    @property
    def nugget(self) -> float:
        """η, for the present data and dtype."""
        n, d = self._data.X.shape[-2:]
        return nugget_for(self.covar_module, n, d, self._data.X.dtype, self._max_cond, self._nugget)

    @torch.no_grad()
    def hyperparameters(self) -> Hyperparameters:
        prior = self._prior()
        variances, noise = prior.variances, typical_noise(prior, self._data)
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
        return observed_covariance(self._prior(), self._data, self.nugget, self.max_memory)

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
    ) -> "GradientEnhancedGP":
        """A new model with more data and the same hyperparameters.

        Args:
            X: ``... x q x d``.
            Y: ``... x q x (d+1)`` or ``... x q x 1``, with any further leading dimensions.
            noise: Known variances, as ``train_Yvar``. By default those of the training data.
        """
        check_inputs(X, "X", self._data.X)
        check_outputs(Y, X, "Y", "X")
        for name, tensor in (("X", X), ("Y", Y)):
            check_batch(tensor.shape[:-2], self.batch_shape, name, "the model")
        if noise is None:
            noise = noise_for_new_points(self.likelihood, self._data, Y)
        added = Observations(X, Y, None if noise is None else as_variances(noise, Y, "noise"))
        parent = self._predictor()
        shared = (self._data, self.train_inputs, self.train_targets)
        child = deepcopy(self, {id(item): item for item in shared})
        child._set_data(parent.data.followed_by(added))
        predictor = Predictor(parent.prior, child._data, child.nugget, self.max_memory)
        if not Y.isnan().all():
            predictor.extend(parent, added)
        child._cache = child._fingerprint(), predictor
        return child

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> "GradientEnhancedGP":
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
    ) -> "GradientEnhancedGP":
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
            noise = typical_noise(self._predictor().prior, self._data)[..., None, :width]
        normal = self._predict(X, components, True if noise is None else noise)
        return self.condition_on_observations(X, sampler(GPyTorchPosterior(normal)), noise)

    def custom_fit(self, mll: ExactMarginalLogLikelihood, **options: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls."""
        return fit_mll(mll, **options)

    def forward(self, X: Tensor) -> JointNormal:
        """The prior at ``X`` of what ``train_Y`` has columns for."""
        prior, data = self._prior(), self._data
        batch = check_batch(X.shape[:-2], self.batch_shape, "X", "the model")
        normal = prior_normal(prior, X.expand(*batch, -1, -1), data.Y.shape[-1])
        if X is self.train_inputs[0]:
            normal.with_noise = lambda: observed_normal(prior, data, self.nugget, self.max_memory)
        return normal

    def __call__(self, X: Tensor) -> ValueNormal:
        """The prior of the targets in training mode; otherwise the posterior of the value."""
        if self.training:
            if X is not self.train_inputs[0] and not torch.equal(X, self.train_inputs[0]):
                raise ValueError(
                    "In training mode X must be the training inputs; got others. "
                    "To predict, call model.posterior(X)."
                )
            return self.forward(self.train_inputs[0])
        if settings.prior_mode.on():
            return self.forward(X)
        normal = self._predict(X, VALUE, False)
        normal.with_noise = lambda: self._predict(X, VALUE, True)
        return normal

    def set_train_data(
        self,
        inputs: Tensor | tuple[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """Replace the data and keep the hyperparameters. ``strict`` forbids a change of shape."""
        old = self._data
        X = old.X if inputs is None else inputs if isinstance(inputs, Tensor) else inputs[0]
        Y = old.Y if targets is None else targets
        check_inputs(X, "inputs", old.X)
        check_training_data(X, Y)
        batch = Observations(X, Y, None).batch_shape
        same_shape = Y.shape[-2:] == old.Y.shape[-2:]
        if batch != self.batch_shape or (strict and not same_shape):
            raise ValueError(
                f"The new data must keep the batch shape and, unless strict=False, the shape "
                f"{tuple(self.train_targets.shape)} of the targets; got {(*batch, *Y.shape[-2:])}."
            )
        noise = old.noise
        if not same_shape:
            known = noise_for_new_points(self.likelihood, old, Y)
            noise = None if known is None else as_variances(known, Y, "train_Yvar")
        self._set_data(Observations(X, Y, noise))

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load hyperparameters. A state holds no data, so it can warm-start a model on new data."""
        stored = int(state_dict.get("state_format", STATE_FORMAT))
        if stored != STATE_FORMAT:
            raise ValueError(
                f"state_dict must have format {STATE_FORMAT}; got {stored}. "
                "Upgrade gpytorch_precon."
            )
        result = torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)
        self._note_units()
        return result

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        return {**super().construct_inputs(training_data), **options}

    def subset_output(self, idcs: list[int]) -> "GradientEnhancedGP":
        if idcs != [0]:
            raise ValueError(f"idcs must be [0], the only output; got {idcs}.")
        return deepcopy(self)

    def _note_units(self) -> None:
        # Kept as a flag, since a training step must not branch on a tensor's values.
        self._plain_units = bool((self.input_unit == 1).all())

    def _set_data(self, data: Observations) -> None:
        def expanded(tensor: Tensor) -> Tensor:
            batch = data.batch_shape
            return tensor if tensor.shape[:-2] == batch else tensor.expand(*batch, -1, -1)

        self._data = data
        self.train_inputs, self.train_targets = (expanded(data.X),), expanded(data.Y)
        self._clear_cache()

    def _prior(self, kernel: Kernel | None = None) -> Prior:
        kernel = self.covar_module if kernel is None else kernel
        outputscale = self.output_unit.square() * self.raw_outputscale.exp()
        covariance = covariance_of(kernel, self.input_unit).scaled(outputscale)
        variances = covariance.variances()
        return Prior(
            covariance,
            mean=torch.addcmul(self.output_centre, self.output_unit, self.raw_mean),
            variances=variances,
            noise=self.likelihood.levels(variances),
            round_noise=self.likelihood.is_round,
            one_lengthscale=self._plain_units and radial_parts(kernel)[0].ard_num_dims is None,
        )

    def _fingerprint(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.parameters()])

    def _predictor(self) -> Predictor:
        """The factorized data, made anew only when a hyperparameter has changed."""
        if self.training:
            self.eval()
        fingerprint = self._fingerprint()
        if self._cache is None or not torch.equal(fingerprint, self._cache[0]):
            with torch.no_grad():
                # A copy, since a posterior computes its covariance only when asked.
                prior = self._prior(deepcopy(self.covar_module).requires_grad_(False))
            data = self._data.map(Tensor.detach)
            self._cache = fingerprint, Predictor(prior, data, self.nugget, self.max_memory)
        self._cache[1].max_memory = self.max_memory
        return self._cache[1]

    def _predict(self, X: Tensor, components: slice, noise: bool | Tensor) -> Any:
        check_inputs(X, "X", self._data.X)
        batch = check_batch(X.shape[:-2], self.batch_shape, "X", "the model")
        predictor = self._predictor()
        # A copy, for the same reason as the kernel's.
        prediction = Prediction(predictor, X.clone().expand(*batch, -1, -1), components)
        mean, added = prediction.mean(), None
        if isinstance(noise, Tensor):
            added = as_variances(noise, mean, "observation_noise")
        elif noise:
            added = typical_noise(predictor.prior, self._data)[..., None, components]
        return deferred_normal(
            mean,
            prediction.variance,
            prediction.covariance,
            None if added is None else lambda: added,
            joint=components != VALUE,
        )

    def _clear_cache(self) -> None:
        self._cache = None

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        self._set_data(self._data.map(function))
        return torch.nn.Module._apply(self, function, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}


@DrawMatheronPaths.register(GradientEnhancedGP)
def _draw_paths(model: GradientEnhancedGP, sample_shape: torch.Size, **_: Any) -> PosteriorPath:
    return PosteriorPath(model._predictor(), torch.Size(sample_shape))
