"""The one owner of a model's data, hyperparameters and factorization."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Parameter

from ..inference.noise import noise_for_new_points, typical_noise
from ..inference.observations import Observations
from ..inference.predictor import Predictor, Solution
from ..inference.prior import Prior
from ..inference.scales import scales_of
from ..kernels.structure import (
    Leaf,
    covariance_of,
    memory_limit_of,
    nuggets_for,
    overall_scales,
    placements,
)
from ..linalg.memory import check_max_memory
from ..linalg.modes import lasting_tensors
from ..linalg.nugget import Nugget
from .kernel_setup import check_kernel, initialize_kernel, prepare_kernel
from .likelihood import RelativeNoiseLikelihood
from .snapshot import Snapshot
from .transforms import value_variance
from .validation import as_variances, check_inputs, check_training_data
from .views import Views

STATE_FORMAT = 1

_REBUILD = "Pass it to a new model."
# Members of BoTorch's and GPyTorch's models that would have no effect here, and what to do instead.
_NOT_ASSIGNABLE = {
    "input_transform": _REBUILD,
    "outcome_transform": _REBUILD,
    "train_Yvar": _REBUILD,
    "train_X": "Call set_train_data.",
    "train_Y": "Call set_train_data.",
    "likelihood": "Assign likelihood.noise, or pass train_Yvar to a new model.",
    "mean_module": "The mean is a learned constant: subtract a known trend from train_Y.",
}


class StatefulGP(ExactGP):
    """Holds each fact once, and derives the rest from it when asked.

    The data is one immutable ``Observations``. The factorization is kept with a snapshot of all
    that it was computed from, so nothing ever has to remember to clear it.

    Args:
        data: Observations that share no memory with the user's tensors.
        kernel: As ``covar_module``.
        input_unit: What the kernel sees each input divided by, ``... x d``.
        standardized: Whether a ``ScaleKernel`` works in units of the values' variance.
    """

    prediction_strategy = None

    def __init__(
        self,
        data: Observations,
        kernel: Kernel | None,
        input_unit: Tensor,
        standardized: bool,
        max_cond: float | None,
        nugget: Nugget | None,
        max_memory: float | None,
    ) -> None:
        # ExactGP's constructor would only store the data a second time.
        super(ExactGP, self).__init__()
        self._standardized = standardized
        self._max_cond, self._nugget, self.max_memory = max_cond, nugget, max_memory
        self._own(data)
        scales, (n, d) = scales_of(data), data.X.shape[-2:]
        self.raw_mean = Parameter(torch.zeros_like(scales.centre))
        self.raw_outputscale = Parameter(torch.zeros_like(scales.centre))
        self.register_buffer("input_unit", input_unit.expand_as(scales.from_spans).clone())
        self.register_buffer("output_centre", scales.centre)
        self.register_buffer("output_unit", scales.output)
        self.register_buffer("state_format", torch.tensor(STATE_FORMAT, device=data.X.device))
        # With d >= n, a level for each input is poorly determined and bars the subspace route.
        levels = None if data.noise is not None else d if d < n else 1
        self._modules["likelihood"] = RelativeNoiseLikelihood(
            scales.centre, levels, self._value_noise, self._set_value_noise
        )
        self._set_kernel(kernel, scales.from_spans)

    # The data

    def _own(self, data: Observations, is_conditioned: bool = False) -> None:
        self._data, self._is_conditioned = data, is_conditioned
        self._views: Views | None = None
        self._cache: tuple[Snapshot, Predictor] | None = None

    @property
    def observations(self) -> Observations:
        """The data, after any edit in place of ``train_inputs`` or ``train_targets``."""
        if (views := self._views) is not None and views.edited:
            self.set_train_data(views.inputs, views.targets)
            self._views = views.acknowledged()
        return self._data

    def _current_views(self) -> Views:
        if self._views is None:
            self._views = Views.of(self._data)
        return self._views

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._current_views().inputs,)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor]) -> None:
        self.set_train_data(inputs=_required(inputs, "train_inputs"))

    @property
    def train_targets(self) -> Tensor:
        return self._current_views().targets

    @train_targets.setter
    def train_targets(self, targets: Tensor) -> None:
        self.set_train_data(targets=_required(targets, "train_targets"), strict=False)

    @property
    def batch_shape(self) -> torch.Size:
        return self._data.batch_shape

    def set_train_data(
        self,
        inputs: Tensor | tuple[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """Replace the data and keep the hyperparameters. ``strict`` forbids a change of shape."""
        old = self.observations if inputs is None or targets is None else self._data
        if isinstance(inputs, tuple | list) and len(inputs) == 1:
            (inputs,) = inputs
        X, Y = old.X if inputs is None else inputs, old.Y if targets is None else targets
        check_inputs(X, "inputs", old.X)
        check_training_data(X, Y)
        batch = Observations(X, Y, None).batch_shape
        same_shape = Y.shape[-2:] == old.Y.shape[-2:]
        if batch != old.batch_shape or (strict and not same_shape):
            raise ValueError(
                "The new data must keep the batch shape and, unless strict=False, the shape "
                f"{(*old.batch_shape, *old.Y.shape[-2:])} of the targets; "
                f"got {(*batch, *Y.shape[-2:])}."
            )
        noise = old.noise
        # A gap needed no variance, so none may have been given for an entry that now fills it.
        if noise is not None and (
            not same_shape or (old.Y.isnan() & ~Y.isnan() & (noise == 0)).any()
        ):
            noise = self.noise_for(old, Y)
        self._own(Observations.copy_of(X, Y, noise))

    def noise_for(self, data: Observations, Y: Tensor) -> Tensor | None:
        """The known variances that ``data`` implies for targets ``Y``; ``None`` if learned."""
        if self.likelihood.is_learned:
            return None
        return as_variances(noise_for_new_points(data, Y), Y, "train_Yvar")

    def conditioned(self, added: Observations) -> Self:
        """A copy with more data, whose predictions are differentiable in ``added``."""
        parent, child = self.predictor(), deepcopy(self)
        total = parent.data.X.shape[-2] + added.X.shape[-2]
        predictor = parent.extended(added, self._nugget_for(total))
        child._own(predictor.data, is_conditioned=True)
        if not predictor.prior.requires_grad:
            child._cache = Snapshot.of(child), predictor
        return child

    # The hyperparameters

    def _set_kernel(self, kernel: Kernel | None, lengthscales: Tensor) -> None:
        data = self.observations
        kernel = prepare_kernel(kernel, data.X, self.raw_mean.shape)
        n, d = data.X.shape[-2:]
        # An impossible max_cond fails here, not at the first use.
        nuggets_for(kernel, n, d, data.X.dtype, self._max_cond, self._nugget)
        self._modules["covar_module"] = kernel
        # The output scale has one owner. If that is the kernel, the model's only sets its unit.
        if overall_scales(kernel):
            del self.raw_outputscale
            self.register_buffer("raw_outputscale", self._log_unit_of_scale_kernel())
        elif "raw_outputscale" in self._buffers:
            self.raw_outputscale = Parameter(torch.zeros_like(self.raw_mean))
        initialize_kernel(kernel, lengthscales / self.input_unit, (-self.raw_outputscale).exp())

    def _log_unit_of_scale_kernel(self) -> Tensor:
        unit, typical = torch.ones_like(self.output_unit), self.output_unit.square()
        if self._standardized:
            Y = self._data.Y.expand(*self.batch_shape, -1, -1)
            unit = _for_members(value_variance(Y, typical), typical.shape)
        return unit.log() - 2 * self.output_unit.log()

    def prepare_for_fit(self) -> None:
        """Drop what a loaded state or conditioning left, and that a new fit makes obsolete."""
        check_kernel(self.covar_module, self.observations.X.shape[-1])
        # A fit depends on the data in ways that autograd does not follow.
        self._is_conditioned, self._cache = False, None
        if "raw_outputscale" in self._buffers:
            self.raw_outputscale.copy_(self._log_unit_of_scale_kernel())

    def build_prior(self, kernel: Kernel | None = None) -> Prior:
        """The prior at the present parameters, differentiable in them."""
        kernel = self.covar_module if kernel is None else kernel
        outputscale = self.output_unit.square() * self.raw_outputscale.exp()
        covariance = covariance_of(kernel, self.input_unit).scaled(outputscale)
        variances = covariance.variances()
        leaf = kernel if isinstance(kernel, Leaf) else placements(kernel)[0].leaf
        return Prior(
            covariance,
            mean=torch.addcmul(self.output_centre, self.output_unit, self.raw_mean),
            variances=variances,
            noise=self.likelihood.levels(variances),
            isotropic_noise=self.likelihood.is_isotropic,
            one_lengthscale=leaf.ard_num_dims is None,
        )

    def _value_noise(self) -> Tensor:
        return typical_noise(self.build_prior(), self.observations)[..., :1]

    @torch.no_grad()
    def _set_value_noise(self, value: Tensor | float) -> None:
        data, value = self.observations, value[..., None] if isinstance(value, Tensor) else value
        if self.likelihood.is_learned:
            variance = self.build_prior().variances[..., :1]
            noise = as_variances(value, variance.unsqueeze(-1), "likelihood.noise").squeeze(-1)
            self.likelihood.raw_value_noise.copy_((noise / variance).log())
            return
        assert data.noise is not None
        values = data.Y[..., :1].expand(*data.batch_shape, -1, -1)
        first = as_variances(value, values, "likelihood.noise")
        is_value = torch.arange(data.Y.shape[-1], device=first.device) == 0
        noise = torch.where(is_value, first, data.noise)
        self._own(Observations.copy_of(data.X, data.Y, noise))

    def _nugget_for(self, n: int) -> float:
        X = self._data.X
        kernel, overrides = self.covar_module, (self._max_cond, self._nugget)
        return nuggets_for(kernel, n, X.shape[-1], X.dtype, *overrides).own

    def _override_bound(self, max_cond: float | None, nugget: Nugget | None) -> None:
        X = self._data.X
        nuggets_for(self.covar_module, X.shape[-2], X.shape[-1], X.dtype, max_cond, nugget)
        self._max_cond, self._nugget = max_cond, nugget

    @property
    def nugget(self) -> float:
        """η, for the present data and dtype. Assigning takes what the constructor does."""
        return self._nugget_for(self._data.X.shape[-2])

    @nugget.setter
    def nugget(self, nugget: Nugget | None) -> None:
        self._override_bound(self._max_cond, nugget)

    @property
    def max_cond(self) -> float | None:
        """The bound that overrides the kernel's, if there is one."""
        return self._max_cond

    @max_cond.setter
    def max_cond(self, max_cond: float | None) -> None:
        self._override_bound(max_cond, self._nugget)

    @property
    def max_memory(self) -> float | None:
        return self._max_memory or memory_limit_of(self.covar_module)

    @max_memory.setter
    def max_memory(self, max_memory: float | None) -> None:
        self._max_memory = check_max_memory(max_memory)

    # The factorization

    def predictor(self) -> Predictor:
        """The data under the present prior, which is made anew only when either has changed."""
        data, nugget = self.observations, self.nugget
        if settings.detach_test_caches.off():
            return Predictor(self.build_prior(), data, nugget)
        snapshot = Snapshot.of(self)
        cache = self._cache
        if cache is None or cache[1].nugget != nugget or not cache[0].matches(snapshot):
            check_kernel(self.covar_module, data.X.shape[-1])
            with lasting_tensors(grad=False):
                # A copy, since a posterior computes its covariance only when asked.
                prior = self.build_prior(deepcopy(self.covar_module).requires_grad_(False))
                data = data if self._is_conditioned else data.detached()
            self._cache = cache = snapshot, Predictor(prior, data, nugget)
        return cache[1]

    def solution(self) -> Solution:
        return self.predictor().solution(self.max_memory)

    def _clear_cache(self) -> None:
        """GPyTorch calls this at every ``train()``. The snapshot makes it needless."""

    # PyTorch's and GPyTorch's ways to change a module

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NOT_ASSIGNABLE:
            raise ValueError(f"{name} cannot be assigned. {_NOT_ASSIGNABLE[name]}")
        if name == "covar_module":
            spans = scales_of(self.observations).from_spans
            self._set_kernel(value, _for_members(spans, self.input_unit.shape))
        else:
            super().__setattr__(name, value)

    def add_module(self, name: str, module: torch.nn.Module | None) -> None:
        if name in _NOT_ASSIGNABLE or name == "covar_module":
            setattr(self, name, module)
        else:
            super().add_module(name, module)

    def register_constraint(self, param_name: str, *args: Any, **kwargs: Any) -> None:
        if param_name in ("raw_mean", "raw_outputscale"):
            raise ValueError(
                f"{param_name} takes no constraint, only a prior. To limit the output scale, "
                "pass covar_module=ScaleKernel(kernel, outputscale_constraint=...)."
            )
        super().register_constraint(param_name, *args, **kwargs)

    def register_prior(
        self, name: str, prior: Any, param_or_closure: Any, *args: Any, **kwargs: Any
    ) -> None:
        if param_or_closure == "raw_outputscale" and "raw_outputscale" in self._buffers:
            raise ValueError(
                "This model's output scale is its ScaleKernel's. Give the prior to that kernel."
            )
        super().register_prior(name, prior, param_or_closure, *args, **kwargs)

    def local_load_samples(self, *args: Any, **kwargs: Any) -> None:
        raise ValueError(
            "The model cannot take Pyro's samples. Build it on data expanded to a batch with "
            "one member for each sample, and assign the hyperparameters."
        )

    def to_random_module(self) -> None:
        self.local_load_samples()

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        data = self.observations
        with lasting_tensors(grad=True):
            if (converted := data.map(function)) is not data:
                self._own(converted, self._is_conditioned)
        # ExactGP's version would convert the views.
        return super(ExactGP, self)._apply(function, *args, **kwargs)

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load hyperparameters. A state holds no data, so it can warm-start a model on new data.

        ``keep_transforms`` changes nothing: the units that transforms set are always loaded.
        """
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # Unlike load_state_dict, this is also reached when a parent module loads.
        stored = int(state_dict.get(prefix + "state_format", STATE_FORMAT))
        if stored != STATE_FORMAT:
            raise ValueError(
                f"state_dict must have format {STATE_FORMAT}; got {stored}. "
                "Upgrade gpytorch_precon."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)
        # With assign=True, the parameters have taken the state's dtype and device.
        if (converted := self.observations.map(lambda t: t.to(self.output_unit))) is not self._data:
            self._own(converted, self._is_conditioned)

    def __getstate__(self) -> dict[str, Any]:
        data = self.observations
        return {**super().__getstate__(), "_data": data, "_views": None, "_cache": None}


def _required(value: Any, name: str) -> Any:
    if value is None:
        raise ValueError(f"{name} cannot be None. For the prior, use gpytorch.settings.prior_mode.")
    return value


def _for_members(tensor: Tensor, shape: torch.Size) -> Tensor:
    """The average over fantasies, which share their hyperparameters."""
    return tensor.sum_to_size(shape) * (shape.numel() / tensor.numel())
