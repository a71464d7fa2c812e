"""What the exact and the local model have in common."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.utils.datasets import SupervisedDataset
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module, Parameter

from ..hosts.botorch import is_read_by_proximal
from ..inference.data import Observations, average_to
from ..inference.prediction import GRADIENT, VALUE
from ..inference.predictor import Predictor
from ..inference.prior import Prior
from ..inference.scales import measure_scales
from ..kernels.structure import (
    Leaf,
    build_covariance,
    is_preconditioned,
    memory_limit_of,
    overall_scales,
    placements,
    resolve_nuggets,
)
from ..linalg.memory import check_max_memory
from ..linalg.modes import outside_inference_mode
from ..linalg.nugget import Nugget
from ..terms.bias import GradientBias
from ..terms.ripples import Ripples
from .cache import Frozen, PredictionCache, Snapshot
from .data import NoiseKind, TrainingData
from .distributions import ValueNormal
from .fit import fit_mll
from .hyperparameters import Hyperparameters
from .kernel import check_kernel, initialize_kernel, prepare_kernel
from .likelihood import RelativeNoiseLikelihood, check_likelihood
from .mean import MeanFunction, MeanUnits, ModuleTrend, SelectedMeans, is_stock_mean, prepare_mean
from .outputs import (
    add_output_dim,
    check_indices,
    check_no_batched_settings,
    join_outputs,
    select_parameters,
)
from .paths import PriorPath
from .posterior import Query
from .solvers import Solver
from .stock_transforms import (
    Affine,
    prepare_input_transform,
    prepare_outcome_transform,
    value_moments,
)
from .tracing import freeze_for_trace
from .transforms import Transforms
from .validation import as_variances, check_flag, parse_training_data

_STATE_FORMAT = 1
_REBUILD = "Pass it to a new model."
# Assigning these would have no effect, so it raises, and says what to do instead.
_NOT_ASSIGNABLE = {
    "outcome_transform": _REBUILD,
    "mean_module": _REBUILD,
    "train_Yvar": _REBUILD,
    "train_X": "Call set_train_data.",
    "train_Y": "Call set_train_data.",
    "likelihood": "Assign likelihood.noise, or pass the likelihood or train_Yvar to a new model.",
}

# SingleTaskGP always has these, and this model only at times.
_OFTEN_ABSENT = {
    "mean_module": "Read hyperparameters().mean, or pass the model a ConstantMean.",
    "outcome_transform": "Its data and posteriors are in your units, with nothing to untransform.",
    "input_transform": "Its train_inputs are in your units, and a lone Normalize sets input_unit.",
}


class _GradientGP(ExactGP, GPyTorchModel):
    """Holds the hyperparameters, and three plain members: its data, its solver and its cache.

    State dicts fix the names of the parameters, buffers and submodules on the model itself.
    ``GradientEnhancedGP`` describes the arguments.
    """

    prediction_strategy = None
    likelihood: RelativeNoiseLikelihood
    ripples: Ripples | None
    bias: GradientBias | None
    # These two are buffers if a mean_module or a ScaleKernel takes their place.
    raw_mean: Parameter
    raw_outputscale: Parameter

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | float | None,
        likelihood: GaussianLikelihood | None,
        covar_module: Kernel | None,
        mean_module: MeanFunction | None,
        outcome_transform: OutcomeTransform | None,
        input_transform: InputTransform | None,
        *,
        solver: Solver,
        num_outputs: int = 1,
        biased_gradients: bool = False,
        ripples: bool,
        max_cond: float | None,
        nugget: Nugget | None,
        max_memory: float | None,
    ) -> None:
        # ExactGP's constructor would only store the data a second time.
        super(ExactGP, self).__init__()
        data = parse_training_data(train_X, train_Y, train_Yvar, num_outputs)
        check_likelihood(likelihood, has_known_noise=train_Yvar is not None)
        affine, inputs = prepare_input_transform(input_transform, train_X, num_outputs)
        values = join_outputs(data.Y[..., :1].expand(*data.batch_shape, -1, -1), num_outputs)
        self._standardized, outcomes = prepare_outcome_transform(outcome_transform, values)
        self._data = TrainingData(data, Transforms(inputs, outcomes, num_outputs))
        self._solver, self._cache = solver, PredictionCache()
        self._max_cond, self._nugget, self.max_memory = max_cond, nugget, max_memory
        # Only a hint that the hyperparameters are a good start, which a fit checks.
        self._was_fitted = False
        self._may_have_ripples = check_flag(ripples, "ripples")
        self._register_transforms()

        latent = self._data.latent()
        scales = measure_scales(latent)
        self.raw_mean = Parameter(torch.zeros_like(scales.centre))
        self.raw_outputscale = Parameter(torch.zeros_like(scales.centre))
        self.register_buffer("input_unit", affine.coefficient.abs().expand_as(scales.spans).clone())
        self.register_buffer("output_centre", scales.centre)
        self.register_buffer("output_unit", scales.output)
        self.register_buffer("state_format", torch.tensor(_STATE_FORMAT, device=train_X.device))
        own_likelihood = RelativeNoiseLikelihood(
            scales.centre,
            self._data.noise_kind,
            likelihood,
            self._count_noise_levels(),
            self._read_noise,
            self._write_noise,
            self._measure_noise_unit,
        )
        self._attach("likelihood", own_likelihood)
        self._set_kernel(covar_module, scales.from_spans)
        self.register_module("ripples", None)
        self.register_module("bias", GradientBias(scales.centre) if biased_gradients else None)
        self._has_trend = mean_module is not None
        if mean_module is not None:
            self._set_mean(mean_module, affine, latent)
        for name, buffer in solver.make_buffers(train_X).items():
            self.register_buffer(name, buffer)

    # Predictions

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of the values at ``X`` (``... x q x d``), with mean ``... x q x m``."""
        if output_indices is not None:
            output_indices = check_indices(output_indices, self.num_outputs, "output_indices")
        posterior = self._query(X, VALUE, observation_noise).posterior(output_indices)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=self._data.parse_points(X))
        return posterior

    def gradient_posterior(self, X: Tensor, observation_noise: bool | Tensor = False) -> Posterior:
        """The posterior of the gradients at ``X`` (``... x q x d``), with mean ``... x q x md``."""
        return self._query(X, GRADIENT, observation_noise).posterior()

    def __call__(self, X: Tensor) -> ValueNormal:
        """The posterior of the latent value. As in GPyTorch, several outputs are a batch."""
        points = self._data.align_points(self._data.parse_points(X))
        return Query(*self._freeze(), self.max_memory, points, VALUE).latent().normal(joint=False)

    def transform_inputs(self, X: Tensor, input_transform: InputTransform | None = None) -> Tensor:
        transform = self._freeze().transforms.inputs if input_transform is None else input_transform
        return X if transform is None else transform(X)

    def _query(
        self, X: Tensor, components: slice, noise: bool | Tensor, as_data: bool = False
    ) -> Query:
        X = self._data.parse_points(X)
        points = self._data.align_points(add_output_dim(X, self.num_outputs))
        if self.training:
            self.eval()
        return Query(*self._freeze(), self.max_memory, points, components, noise, as_data)

    def _freeze(self) -> Frozen:
        """The data under the present prior, which is factorized anew only if either has changed."""
        if torch.jit.is_tracing():
            return freeze_for_trace(self)
        data, nugget, owner = self._data.observations, self.nugget, self._data
        if settings.detach_test_caches.off():
            latent = owner.transforms.to_latent(data)[0]
            return Frozen(
                self._make_predictor(self._build_prior(), latent, nugget), owner.transforms
            )
        snapshot = Snapshot.of(self)
        if (frozen := self._cache.find(data, snapshot, nugget)) is None:
            check_kernel(self.covar_module, data.X.shape[-1])
            with outside_inference_mode(grad=False):
                # Copies, since a posterior computes its covariance only when asked.
                prior, transforms = self._build_prior(frozen=True), owner.transforms.freeze()
            with outside_inference_mode(grad=owner.is_conditioned):
                latent = transforms.to_latent(data if owner.is_conditioned else data.detach())[0]
                frozen = Frozen(self._make_predictor(prior, latent, nugget), transforms)
            self._cache.store(data, snapshot, frozen)
        return frozen

    def _make_predictor(self, prior: Prior, latent: Observations, nugget: float) -> Predictor:
        buffers = dict(self.named_buffers(recurse=False))
        return self._solver.make_predictor(prior, latent, nugget, buffers)

    # The data

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        return {**super().construct_inputs(training_data), **options}

    @property
    def num_outputs(self) -> int:
        return self._data.outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._data.batch_shape

    @property
    def train_inputs(self) -> tuple[Tensor]:
        X, outputs = self._data.views.inputs, self.num_outputs
        if (outputs > 1 or self._data.transforms) and is_read_by_proximal():
            X = self._data.transforms.points(X, as_data=True, slopes=False)[0]
            return (X if outputs == 1 else X.select(-3, 0),)
        return (X,)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor]) -> None:
        _refuse_none(inputs, "train_inputs")
        self.set_train_data(inputs=inputs)

    @property
    def train_targets(self) -> Tensor:
        return self._data.views.targets

    @train_targets.setter
    def train_targets(self, targets: Tensor) -> None:
        _refuse_none(targets, "train_targets")
        self.set_train_data(targets=targets, strict=False)

    def set_train_data(
        self,
        inputs: Tensor | tuple[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """Replace the data and keep the hyperparameters. ``strict`` forbids a change of shape."""
        self._data.set(inputs, targets, strict)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | float | None = None
    ) -> Self:
        """A new model with more data and the same hyperparameters.

        Args:
            X: ``... x q x d``.
            Y: ``... x q x m(d+1)`` or ``... x q x m``, with any further leading dimensions.
            noise: Known variances, as ``train_Yvar``. By default those of the training data.
        """
        added = self._data.parse_new_points(X, Y, noise)
        self._data.transforms.check(added)
        return self._condition_on(added)

    def _condition_on(self, added: Observations) -> Self:
        """A copy with more data, whose predictions are differentiable in ``added``."""
        (parent, transforms), child = self._freeze(), deepcopy(self)
        (n, width), (q, added_width) = parent.data.Y.shape[-2:], added.Y.shape[-2:]
        nugget = self._nugget_for(torch.Size([n + q, max(width, added_width)]))
        predictor = parent.extend(transforms.to_latent(added)[0], nugget)
        data = predictor.data
        if transforms:
            own = self._data.observations
            keeps_graph = self._data.is_conditioned or settings.detach_test_caches.off()
            data = (own if keeps_graph else own.detach()).append(added)
        child._data.replace(data, is_conditioned=True)
        if settings.detach_test_caches.on():
            child._cache.store(data, Snapshot.of(child), Frozen(predictor, transforms))
        return child

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model with only these outputs."""
        indices, child = check_indices(idcs, self.num_outputs, "idcs"), deepcopy(self)
        if self.num_outputs == 1:
            return child
        child._data.select_outputs(indices)
        child._register_transforms()
        owners = [child, child.likelihood, child.likelihood.noise_covar, child.ripples, child.bias]
        owners += [part for part in child.covar_module.modules() if isinstance(part, Kernel)]
        if self._has_trend and is_stock_mean(child.mean_module):
            owners += [child.mean_units, child.mean_module]
        elif self._has_trend:
            owners.append(child.mean_units)
            child._attach(
                "mean_module", SelectedMeans(child.mean_module, self.num_outputs, indices)
            )
        select_parameters(
            [m for m in owners if isinstance(m, Module)], self.raw_mean.shape, indices
        )
        check_no_batched_settings(child)
        return child

    # The hyperparameters

    @torch.no_grad()
    def hyperparameters(self) -> Hyperparameters:
        """The lengthscales, scales, mean, noise, ripples and bias, in the user's units."""
        return Hyperparameters.of(self._build_prior(), self._data.latent())

    def custom_fit(
        self, mll: ExactMarginalLogLikelihood, **options: Any
    ) -> ExactMarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls."""
        return fit_mll(mll, **options)

    def _build_prior(self, frozen: bool = False) -> Prior:
        """The prior at the present parameters: differentiable in them, or else ``frozen`` there."""
        module = deepcopy(self.covar_module).requires_grad_(False) if frozen else self.covar_module
        outputscale = self.output_unit.square() * self.raw_outputscale.exp()
        kernel = build_covariance(module, self.input_unit).scale_by(outputscale)
        variances, ripples, trend = kernel.variances(), None, None
        if self.ripples is not None:
            ripples = self.ripples.covariance(variances[..., 0])
            variances = variances + ripples.variances()
        if self._has_trend:
            trend = ModuleTrend(self.mean_module, self.mean_units)
        leaf = module if isinstance(module, Leaf) else placements(module)[0].leaf
        return Prior(
            kernel,
            mean=torch.addcmul(self.output_centre, self.output_unit, self.raw_mean),
            variances=variances,
            noise=self.likelihood._learned_noise(variances),
            one_lengthscale=leaf.ard_num_dims is None,
            trend=trend.freeze() if trend and frozen else trend,
            ripples=ripples,
            bias=None if self.bias is None else self.bias.distortion(),
        )

    def _attach(self, name: str, module: Module) -> None:
        """Register a submodule that users may not assign."""
        Module.__setattr__(self, name, module)

    def _register_transforms(self) -> None:
        """BoTorch looks for them by name, and state dicts hold what they have learned."""
        transforms = self._data.transforms
        named = {"input_transform": transforms.inputs, "outcome_transform": transforms.outcomes}
        for name, transform in named.items():
            if transform is not None:
                self._attach(name, transform)
            elif hasattr(self, name):
                Module.__delattr__(self, name)

    def _set_kernel(self, kernel: Kernel | None, lengthscales: Tensor) -> None:
        data = self._data.observations
        is_stock_kernel = kernel is not None and not is_preconditioned(kernel)
        is_default = kernel is None
        kernel = prepare_kernel(kernel, data.X, self.raw_mean.shape)
        # An impossible max_cond fails here, not at the first use.
        self._resolve_nugget(kernel, data.Y.shape, self._max_cond, self._nugget)
        self._attach("covar_module", kernel)
        self._is_stock_kernel, self._has_default_kernel = is_stock_kernel, is_default
        # The output scale has one owner. If that is the kernel, the model's only sets its unit.
        if overall_scales(kernel):
            del self.raw_outputscale
            self.register_buffer("raw_outputscale", self._log_unit_of_scale_kernel())
        elif not isinstance(self.raw_outputscale, Parameter):
            self.raw_outputscale = Parameter(torch.zeros_like(self.raw_mean))
        if is_stock_kernel:
            # Unscaled, a stock kernel starts with the variance that it has in a SingleTaskGP.
            self.raw_outputscale.data.copy_(self._log_unit_of_scale_kernel())
        initialize_kernel(kernel, lengthscales / self.input_unit, (-self.raw_outputscale).exp())

    def _set_mean(self, mean: MeanFunction, affine: Affine, latent: Observations) -> None:
        centre, variance = self._units_of_part(is_stock_part=False)
        self.mean_units = MeanUnits(affine, centre, variance.sqrt())
        X = latent.X.expand(*latent.batch_shape, -1, -1)
        self._attach("mean_module", prepare_mean(mean, self.mean_units, X))
        del self.raw_mean
        self.register_buffer("raw_mean", torch.zeros_like(centre))

    def _units_of_part(self, is_stock_part: bool) -> tuple[Tensor, Tensor]:
        """The zero of a part's values, and the unit of its variances, for each batch member."""
        typical, data = self.output_unit.square(), self._data.observations
        if not self._standardized.applies_to(is_stock_part):
            return torch.zeros_like(typical), torch.ones_like(typical)
        mean, variance = value_moments(data.Y.expand(*data.batch_shape, -1, -1), typical)
        return average_to(mean, typical.shape), average_to(variance, typical.shape)

    def _log_unit_of_scale_kernel(self) -> Tensor:
        return self._units_of_part(self._is_stock_kernel)[1].log() - 2 * self.output_unit.log()

    def _measure_noise_unit(self) -> Tensor:
        return self._units_of_part(is_stock_part=True)[1]

    def _count_noise_levels(self) -> int:
        """With d >= n, a level for each input is poorly determined and bars the subspace route."""
        data = self._data.observations
        d = data.X.shape[-1]
        return d if d < self._solver.points_per_fit(data.Y.shape) else 1

    def _prepare_for_fit(self) -> None:
        """Drop what a loaded state or conditioning left, and that a new fit makes obsolete."""
        check_kernel(self.covar_module, self._data.observations.X.shape[-1])
        # A fit depends on the data in ways that autograd does not follow.
        self._data.is_conditioned, self._cache = False, PredictionCache()
        if self.likelihood._prepare_for_fit(self._count_noise_levels()):
            # A few steps from one shared level would not find levels that are decades apart.
            self._was_fitted = False
        if not isinstance(self.raw_outputscale, Parameter):
            self.raw_outputscale.copy_(self._log_unit_of_scale_kernel())

    def _read_noise(self) -> Tensor:
        return self._build_prior().typical_noise(self._data.latent())[..., :1]

    @torch.no_grad()
    def _write_noise(self, value: Tensor | float) -> None:
        value = value[..., None] if isinstance(value, Tensor) else value
        if self._data.noise_kind is not NoiseKind.LEARNED:
            self._data.set_value_noise(value)
            return
        variance = self._build_prior().variances[..., :1]
        noise = as_variances(value, variance.unsqueeze(-1), "likelihood.noise").squeeze(-1)
        self.likelihood.raw_value_noise.copy_((noise / variance).log())

    # The bound on the condition number, and the size limit

    def _resolve_nugget(
        self, kernel: Kernel, shape: torch.Size, max_cond: float | None, nugget: Nugget | None
    ) -> float:
        X, n = self._data.observations.X, self._solver.points_per_system(shape)
        return resolve_nuggets(kernel, n, X.shape[-1], X.dtype, max_cond, nugget).own

    def _nugget_for(self, shape: torch.Size) -> float:
        """η for targets of this shape."""
        return self._resolve_nugget(self.covar_module, shape, self._max_cond, self._nugget)

    @property
    def nugget(self) -> float:
        """η, for the present data and dtype. Assigning takes what the constructor does."""
        return self._nugget_for(self._data.observations.Y.shape)

    @nugget.setter
    def nugget(self, nugget: Nugget | None) -> None:
        self._resolve_nugget(self.covar_module, self.train_targets.shape, self._max_cond, nugget)
        self._nugget = nugget

    @property
    def max_cond(self) -> float | None:
        """The bound that overrides the kernel's, if there is one."""
        return self._max_cond

    @max_cond.setter
    def max_cond(self, max_cond: float | None) -> None:
        self._resolve_nugget(self.covar_module, self.train_targets.shape, max_cond, self._nugget)
        self._max_cond = max_cond

    @property
    def max_memory(self) -> float | None:
        """The bytes that a factorization may take. ``None`` stands for half the memory."""
        return self._max_memory or memory_limit_of(self.covar_module)

    @max_memory.setter
    def max_memory(self, max_memory: float | None) -> None:
        self._max_memory = check_max_memory(max_memory)

    # The hosts' ways to change a module. What would have no effect here raises.

    def __setattr__(self, name: str, value: object) -> None:
        if name in _NOT_ASSIGNABLE:
            raise ValueError(f"{name} cannot be assigned. {_NOT_ASSIGNABLE[name]}")
        if name == "covar_module":
            spans = measure_scales(self._data.latent()).from_spans
            self._set_kernel(value, average_to(spans, self.input_unit.shape))
        elif name == "input_transform":
            self._data.set_input_transform(value)
            self._register_transforms()
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in _OFTEN_ABSENT and name not in self._modules:
            raise AttributeError(f"This model has no {name}. {_OFTEN_ABSENT[name]}")
        return super().__getattr__(name)

    def __delattr__(self, name: str) -> None:
        if name in ("input_transform", "outcome_transform", "mean_module") and hasattr(self, name):
            setattr(self, name, None)
        else:
            super().__delattr__(name)

    def add_module(self, name: str, module: Module | None) -> None:
        if name in _NOT_ASSIGNABLE or name in ("covar_module", "input_transform"):
            setattr(self, name, module)
        else:
            super().add_module(name, module)

    def register_constraint(self, param_name: str, *args: Any, **kwargs: Any) -> None:
        if param_name in ("raw_mean", "raw_outputscale"):
            raise ValueError(
                f"{param_name} takes no constraint, only a prior. To limit it, pass a "
                "ConstantMean as mean_module, or a ScaleKernel as covar_module."
            )
        super().register_constraint(param_name, *args, **kwargs)

    def register_prior(
        self, name: str, prior: Module, param_or_closure: str | Callable, *args: Any, **kwargs: Any
    ) -> None:
        for raw, owner in {"raw_outputscale": "ScaleKernel", "raw_mean": "mean_module"}.items():
            if param_or_closure == raw and not isinstance(getattr(self, raw), Parameter):
                raise ValueError(
                    f"This model's {owner} takes the place of {raw}. Give the prior to that."
                )
        super().register_prior(name, prior, param_or_closure, *args, **kwargs)

    def local_load_samples(self, *args: object, **kwargs: object) -> None:
        raise ValueError(
            "The model cannot take Pyro's samples. Build it on data expanded to a batch with "
            "one member for each sample, and assign the hyperparameters."
        )

    def to_random_module(self) -> None:
        self.local_load_samples()

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> tuple[list[str], list[str]]:
        """Load hyperparameters. A state holds no data, so it can warm-start a model on new data.

        ``keep_transforms`` changes nothing: the units that transforms set are always loaded.
        """
        return Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_data": self._data.copy(), "_cache": PredictionCache()}

    # The hosts' private hooks

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # Unlike load_state_dict, this is also reached when a parent module loads.
        stored = int(state_dict.get(prefix + "state_format", _STATE_FORMAT))
        if stored != _STATE_FORMAT:
            raise ValueError(
                f"state_dict must have format {_STATE_FORMAT}; got {stored}. "
                "Upgrade gpytorch_precon."
            )
        self._was_fitted = True
        # Whether there are ripples is a result of the fit, so the state decides it.
        if prefix + "ripples.spans" not in state_dict:
            if prefix + "state_format" in state_dict:
                self.ripples = None
        elif self.ripples is None:
            self.ripples = Ripples(self.input_unit)
        # At one point, the values' known variance is a lone number, which covers the gradient too.
        # So a loop's first model has no noise to learn, and its later ones have.
        key, kind = prefix + "likelihood.raw_gradient_noise", self._data.noise_kind
        if kind is NoiseKind.KNOWN_FOR_VALUES and prefix + "state_format" in state_dict:
            state_dict.setdefault(key, self.likelihood.raw_gradient_noise)
        elif kind is NoiseKind.KNOWN and self._data.observations.X.shape[-2] == 1:
            state_dict.pop(key, None)
        super()._load_from_state_dict(state_dict, prefix, *args)
        # With assign=True, the parameters have taken the state's dtype and device.
        self._data.convert(lambda tensor: tensor.to(self.output_unit))

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        self._data.convert(function)
        # ExactGP's version would convert the views.
        return super(ExactGP, self)._apply(function, *args, **kwargs)

    def _clear_cache(self) -> None:
        """GPyTorch calls this at every ``train()``. The cache's snapshot makes it needless."""

    def _set_transformed_inputs(self) -> None:
        """BoTorch would swap the training inputs for their transforms. Ours stay the user's."""

    @property
    def _original_train_inputs(self) -> Tensor:
        return self.train_inputs[0]

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached root falls back on absolute jitter, but perturbed inputs need it."""
        return getattr(self._data.transforms.inputs, "is_one_to_many", False)


@DrawKernelFeaturePaths.register(_GradientGP)
def _draw_prior_paths(model: _GradientGP, sample_shape: torch.Size, **options: Any) -> PriorPath:
    if unknown := sorted(options.keys() - {"num_features", "weight_generator"}):
        raise ValueError(f"Prior paths take num_features and weight_generator; got {unknown}.")
    return PriorPath(model._freeze(), sample_shape, **options)


@GaussianUpdate.register(_GradientGP, RelativeNoiseLikelihood)
def _refuse_update(*args: object, **kwargs: object) -> None:
    raise ValueError(
        "gaussian_update takes a path's values, and this model needs its gradients too. "
        "Use draw_matheron_paths."
    )


def _refuse_none(value: object, name: str) -> None:
    if value is None:
        raise ValueError(f"{name} cannot be None. For the prior, use gpytorch.settings.prior_mode.")
