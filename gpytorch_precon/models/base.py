"""The one owner of a model's data, hyperparameters and factorization."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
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
    is_preconditioned,
    memory_limit_of,
    nuggets_for,
    overall_scales,
    placements,
)
from ..linalg.memory import check_max_memory
from ..linalg.modes import lasting_tensors
from ..linalg.nugget import Nugget
from .modules.input_transform import Affine
from .modules.kernel import check_kernel, initialize_kernel, prepare_kernel
from .modules.likelihood import RelativeNoiseLikelihood
from .modules.mean import MeanUnits, ModuleTrend, SelectedMeans, is_stock, prepare_mean
from .modules.outcome_transform import SelectedOutcomes, Standardized, value_moments
from .modules.ripples import Ripples
from .outputs import lifted, split
from .refusals import RefusingGP
from .snapshot import Snapshot
from .subsets import check_no_batched_settings, select_members
from .transforms import Transforms
from .validation import as_value_variances, as_variances, check_inputs, check_training_data
from .views import Views

STATE_FORMAT = 1


@dataclass(frozen=True)
class Parts:
    """What a model is built from. ``affine`` and ``standardized`` set the other parts' units."""

    kernel: Kernel | None
    mean: Any
    likelihood: GaussianLikelihood | None
    transforms: Transforms
    affine: Affine
    standardized: Standardized


class Frozen(NamedTuple):
    """All that predictions need, as it was at one moment."""

    predictor: Predictor
    transforms: Transforms


class StatefulGP(RefusingGP):
    """Holds each fact once, and derives the rest from it when asked.

    The data is one immutable ``Observations``, in the user's units, which shares no memory with the
    user's tensors. Several outputs are its last batch dimension. The factorization is kept with a
    snapshot of all that it was computed from, so nothing ever has to remember to clear it.
    """

    prediction_strategy = None

    def __init__(
        self,
        data: Observations,
        parts: Parts,
        max_cond: float | None,
        nugget: Nugget | None,
        max_memory: float | None,
    ) -> None:
        # ExactGP's constructor would only store the data a second time.
        super(ExactGP, self).__init__()
        self._outputs, self._standardized = parts.transforms.outputs, parts.standardized
        self._max_cond, self._nugget, self.max_memory = max_cond, nugget, max_memory
        transforms = {"input": parts.transforms.inputs, "outcome": parts.transforms.outcomes}
        self._modules.update({f"{k}_transform": t for k, t in transforms.items() if t is not None})
        parts.transforms.check(data)
        self._own(data)
        latent = self.latent_data()
        scales, (n, d) = scales_of(latent), data.X.shape[-2:]
        self.raw_mean = Parameter(torch.zeros_like(scales.centre))
        self.raw_outputscale = Parameter(torch.zeros_like(scales.centre))
        input_unit = parts.affine.coefficient.abs().expand_as(scales.from_spans)
        self.register_buffer("input_unit", input_unit.clone())
        self.register_buffer("output_centre", scales.centre)
        self.register_buffer("output_unit", scales.output)
        self.register_buffer("state_format", torch.tensor(STATE_FORMAT, device=data.X.device))
        # With d >= n, a level for each input is poorly determined and bars the subspace route.
        is_known = data.noise is not None and not data.noise.isnan().any()
        levels = None if is_known else d if d < n else 1
        self._modules["likelihood"] = RelativeNoiseLikelihood(
            scales.centre,
            parts.likelihood or data.noise is None,
            levels,
            self._value_noise,
            self._set_value_noise,
        )
        self._set_noise_unit()
        self._set_kernel(parts.kernel, scales.from_spans)
        self._modules["ripples"] = None
        if parts.mean is not None:
            self._set_mean(parts.mean, parts.affine, latent)

    # The data

    def _own(self, data: Observations, is_conditioned: bool = False) -> None:
        self._data, self._is_conditioned = data, is_conditioned
        self._views: Views | None = None
        self._cache: tuple[Snapshot, Frozen] | None = None

    @property
    def observations(self) -> Observations:
        """The data, after any edit in place of ``train_inputs`` or ``train_targets``."""
        if (views := self._views) is not None and views.edited:
            self.set_train_data(views.inputs, views.targets)
            self._views = views.acknowledged()
        return self._data

    def transforms(self) -> Transforms:
        modules = self._modules
        return Transforms(
            modules.get("input_transform"), modules.get("outcome_transform"), self._outputs
        )

    @torch.no_grad()
    def latent_data(self) -> Observations:
        """The data after the transforms, without a graph."""
        return self.transforms().latent(self.observations.detached())[0]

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
    def num_outputs(self) -> int:
        return self._outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._data.batch_shape[: -1 if self._outputs > 1 else None]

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
        # Data may come as the constructor takes it, or as train_inputs and train_targets hold it.
        dims, outputs = len(self.batch_shape) + 2, self._outputs
        if inputs is not None and X.dim() == dims:
            X = lifted(X, outputs)
        if isinstance(Y, Tensor) and Y.dim() == dims and Y.shape[-1] % outputs == 0:
            Y = split(Y, outputs)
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
        data = Observations.copy_of(X, Y, noise)
        self.transforms().check(data)
        self._own(data)

    def noise_for(self, data: Observations, Y: Tensor) -> Tensor | None:
        """The known variances that ``data`` implies for targets ``Y``; ``None`` if learned."""
        if self.likelihood.is_learned:
            return None
        if self.likelihood.learns_gradients:
            return as_value_variances(noise_for_new_points(data, Y[..., :1]), Y, "train_Yvar")
        return as_variances(noise_for_new_points(data, Y), Y, "train_Yvar")

    def conditioned(self, added: Observations) -> Self:
        """A copy with more data, whose predictions are differentiable in ``added``."""
        (parent, transforms), child = self.frozen(), deepcopy(self)
        total = parent.data.X.shape[-2] + added.X.shape[-2]
        predictor = parent.extended(transforms.latent(added)[0], self._nugget_for(total))
        data = predictor.data
        if transforms:
            own = self.observations
            keeps_graph = self._is_conditioned or settings.detach_test_caches.off()
            data = (own if keeps_graph else own.detached()).followed_by(added)
        child._own(data, is_conditioned=True)
        if settings.detach_test_caches.on():
            child._cache = Snapshot.of(child), Frozen(predictor, transforms)
        return child

    def with_outputs(self, indices: list[int]) -> Self:
        """A copy with only these outputs."""
        child, outputs = deepcopy(self), self._outputs
        if outputs == 1:
            return child
        index = indices[0] if len(indices) == 1 else indices

        def select(tensor: Tensor) -> Tensor:
            return tensor.expand(*tensor.shape[:-3], outputs, -1, -1)[..., index, :, :]

        data, modules = self.observations, child._modules
        noise = None if data.noise is None else select(data.noise)
        child._own(Observations(select(data.X), select(data.Y), noise), self._is_conditioned)
        child._outputs = len(indices)
        owners = [child, child.likelihood, child.likelihood.noise_covar, child.ripples]
        owners += [m for m in child.covar_module.modules() if isinstance(m, Kernel)]
        if (mean := modules.get("mean_module")) is not None:
            owners += [child.mean_units, mean if is_stock(mean) else None]
            if not is_stock(mean):
                modules["mean_module"] = SelectedMeans(mean, outputs, indices)
        if (outcomes := modules.get("outcome_transform")) is not None:
            modules["outcome_transform"] = SelectedOutcomes(outcomes, outputs, indices)
        select_members((m for m in owners if m is not None), self.raw_mean.shape, index)
        check_no_batched_settings(child)
        return child

    # The hyperparameters

    def _set_kernel(self, kernel: Kernel | None, lengthscales: Tensor) -> None:
        data = self.observations
        is_stock_kernel = kernel is not None and not is_preconditioned(kernel)
        kernel = prepare_kernel(kernel, data.X, self.raw_mean.shape)
        n, d = data.X.shape[-2:]
        # An impossible max_cond fails here, not at the first use.
        nuggets_for(kernel, n, d, data.X.dtype, self._max_cond, self._nugget)
        self._modules["covar_module"], self._is_stock_kernel = kernel, is_stock_kernel
        # The output scale has one owner. If that is the kernel, the model's only sets its unit.
        if overall_scales(kernel):
            del self.raw_outputscale
            self.register_buffer("raw_outputscale", self._log_unit_of_scale_kernel())
        elif "raw_outputscale" in self._buffers:
            self.raw_outputscale = Parameter(torch.zeros_like(self.raw_mean))
        if is_stock_kernel:
            # Unscaled, a stock kernel starts with the variance that it has in a SingleTaskGP.
            self.raw_outputscale.data.copy_(self._log_unit_of_scale_kernel())
        initialize_kernel(kernel, lengthscales / self.input_unit, (-self.raw_outputscale).exp())

    def _set_mean(self, mean: Any, affine: Affine, latent: Observations) -> None:
        centre, variance = self._standard_moments(is_stock_part=False)
        self.mean_units = MeanUnits(affine, centre, variance.sqrt())
        X = latent.X.expand(*latent.batch_shape, -1, -1)
        self._modules["mean_module"] = prepare_mean(mean, self.mean_units, X)
        del self.raw_mean
        self.register_buffer("raw_mean", torch.zeros_like(centre))

    def _standard_moments(self, is_stock_part: bool) -> tuple[Tensor, Tensor]:
        """The zero of a part's values, and the unit of its variances, for each batch member."""
        typical = self.output_unit.square()
        applies = (Standardized.ALL, Standardized.STOCK_PARTS)[: 2 if is_stock_part else 1]
        if self._standardized not in applies:
            return torch.zeros_like(typical), torch.ones_like(typical)
        data = self._data
        mean, variance = value_moments(data.Y.expand(*data.batch_shape, -1, -1), typical)
        return for_members(mean, typical.shape), for_members(variance, typical.shape)

    def _log_unit_of_scale_kernel(self) -> Tensor:
        return self._standard_moments(self._is_stock_kernel)[1].log() - 2 * self.output_unit.log()

    def _set_noise_unit(self) -> None:
        if self.likelihood.is_stock:
            variance = self._standard_moments(is_stock_part=True)[1]
            self.likelihood.noise_unit.copy_(variance.unsqueeze(-1))

    def prepare_for_fit(self) -> None:
        """Drop what a loaded state or conditioning left, and that a new fit makes obsolete."""
        check_kernel(self.covar_module, self.observations.X.shape[-1])
        # A fit depends on the data in ways that autograd does not follow.
        self._is_conditioned, self._cache = False, None
        self._set_noise_unit()
        if "raw_outputscale" in self._buffers:
            self.raw_outputscale.copy_(self._log_unit_of_scale_kernel())

    def build_prior(self, frozen: bool = False) -> Prior:
        """The prior at the present parameters: differentiable in them, or else ``frozen`` there."""
        modules, trend = self._modules, None
        kernel = modules["covar_module"]
        if frozen:
            kernel = deepcopy(kernel).requires_grad_(False)
        if "mean_module" in modules:
            trend = ModuleTrend(modules["mean_module"], modules["mean_units"])
        outputscale = self.output_unit.square() * self.raw_outputscale.exp()
        covariance = covariance_of(kernel, self.input_unit).scaled(outputscale)
        if modules["ripples"] is not None:
            covariance = modules["ripples"].added_to(covariance)
        variances = covariance.variances()
        leaf = kernel if isinstance(kernel, Leaf) else placements(kernel)[0].leaf
        return Prior(
            covariance,
            mean=torch.addcmul(self.output_centre, self.output_unit, self.raw_mean),
            variances=variances,
            noise=self.likelihood.levels(variances),
            isotropic_noise=self.likelihood.is_isotropic,
            one_lengthscale=leaf.ard_num_dims is None,
            trend=trend.frozen() if trend and frozen else trend,
        )

    def _value_noise(self) -> Tensor:
        return typical_noise(self.build_prior(), self.latent_data())[..., :1]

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

    def frozen(self) -> Frozen:
        """The data under the present prior, which is made anew only when either has changed."""
        data, nugget = self.observations, self.nugget
        if settings.detach_test_caches.off():
            transforms = self.transforms()
            predictor = Predictor(self.build_prior(), transforms.latent(data)[0], nugget)
            return Frozen(predictor, transforms)
        snapshot = Snapshot.of(self)
        cache = self._cache
        if cache is None or cache[1].predictor.nugget != nugget or not cache[0].matches(snapshot):
            check_kernel(self.covar_module, data.X.shape[-1])
            with lasting_tensors(grad=False):
                # Copies, since a posterior computes its covariance only when asked.
                prior, transforms = self.build_prior(frozen=True), self.transforms().frozen()
            with lasting_tensors(grad=self._is_conditioned):
                latent = transforms.latent(data if self._is_conditioned else data.detached())[0]
            self._cache = cache = snapshot, Frozen(Predictor(prior, latent, nugget), transforms)
        return cache[1]

    def solution(self) -> Solution:
        return self.frozen().predictor.solution(self.max_memory)

    def _clear_cache(self) -> None:
        """GPyTorch calls this at every ``train()``. The snapshot makes it needless."""

    # PyTorch's and GPyTorch's ways to change a module

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "covar_module":
            spans = scales_of(self.latent_data()).from_spans
            self._set_kernel(value, for_members(spans, self.input_unit.shape))
        else:
            super().__setattr__(name, value)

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
        # Whether there are ripples is a result of the fit, so the state decides it.
        if prefix + "ripples.spans" not in state_dict:
            if prefix + "state_format" in state_dict:
                self.ripples = None
        elif self.ripples is None:
            self.ripples = Ripples(self.input_unit)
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


def for_members(tensor: Tensor, shape: torch.Size) -> Tensor:
    """The average over fantasies, which share their hyperparameters."""
    return tensor.sum_to_size(shape) * (shape.numel() / tensor.numel())
