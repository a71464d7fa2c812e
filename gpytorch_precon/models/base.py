"""The one owner of a model's hyperparameters and factorization."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor
from torch.nn import Parameter

from ..inference.noise import typical_noise
from ..inference.observations import Observations
from ..inference.predictor import Predictor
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
from ..linalg.modes import outside_inference_mode
from ..linalg.nugget import Nugget
from .data_owner import DataOwner
from .modules.bias import GradientBias
from .modules.input_transform import Affine
from .modules.kernel import check_kernel, initialize_kernel, prepare_kernel
from .modules.likelihood import RelativeNoiseLikelihood
from .modules.mean import MeanUnits, ModuleTrend, SelectedMeans, is_stock, prepare_mean
from .modules.outcome_transform import SelectedOutcomes, Standardized, value_moments
from .modules.ripples import Ripples
from .snapshot import Snapshot
from .subsets import check_no_batched_settings, select_members
from .transforms import Transforms
from .validation import as_variances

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
    is_biased: bool


class Frozen(NamedTuple):
    """All that predictions need, as it was at one moment."""

    predictor: Any
    transforms: Transforms


class StatefulGP(DataOwner):
    """Holds each fact once, and derives the rest from it when asked.

    The factorization is kept with the data and a snapshot of all else that it was computed from, so
    nothing ever has to remember to clear it.
    """

    prediction_strategy = None
    # Only a hint that the hyperparameters are a good start, which a fit checks.
    was_fitted = False

    def __init__(
        self,
        data: Observations,
        parts: Parts,
        max_cond: float | None,
        nugget: Nugget | None,
        max_memory: float | None,
    ) -> None:
        super().__init__(data, parts.transforms)
        self._standardized = parts.standardized
        self._max_cond, self._nugget, self.max_memory = max_cond, nugget, max_memory
        self._cache: tuple[Observations, Snapshot, Frozen] | None = None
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
        levels = None if is_known else d if d < self.points_per_fit(n) else 1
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
        self._modules["bias"] = GradientBias(scales.centre) if parts.is_biased else None
        if parts.mean is not None:
            self._set_mean(parts.mean, parts.affine, latent)

    # What a model that does not factorize all its data at once overrides

    def points_per_system(self, n: int) -> int:
        """How many of n points are factorized together in a prediction."""
        return n

    def points_per_fit(self, n: int) -> int:
        return n

    def data_for_fit(self) -> Observations:
        return self.observations.detached()

    def finish_fit(self) -> None:
        """Estimate whatever is not found by maximizing the likelihood."""

    def predictor_for(self, prior: Prior, data: Observations, nugget: float) -> Any:
        return Predictor(prior, data, nugget)

    # Copies

    def on_data(self, data: Observations) -> Self:
        """A copy with the same hyperparameters and other data."""
        child = deepcopy(self)
        child.own(data)
        return child

    def conditioned(self, added: Observations) -> Self:
        """A copy with more data, whose predictions are differentiable in ``added``."""
        (parent, transforms), child = self.frozen(), deepcopy(self)
        total = parent.data.X.shape[-2] + added.X.shape[-2]
        predictor = parent.extended(transforms.latent(added)[0], self._nugget_for(total))
        data = predictor.data
        if transforms:
            own = self.observations
            keeps_graph = self.is_conditioned or settings.detach_test_caches.off()
            data = (own if keeps_graph else own.detached()).followed_by(added)
        child.own(data, is_conditioned=True)
        if settings.detach_test_caches.on():
            child._cache = data, Snapshot.of(child), Frozen(predictor, transforms)
        return child

    def with_outputs(self, indices: list[int]) -> Self:
        """A copy with only these outputs."""
        child, outputs = deepcopy(self), self.num_outputs
        if outputs == 1:
            return child
        index = indices[0] if len(indices) == 1 else indices

        def select(tensor: Tensor) -> Tensor:
            return tensor.expand(*tensor.shape[:-3], outputs, -1, -1)[..., index, :, :]

        data, modules = self.observations, child._modules
        noise = None if data.noise is None else select(data.noise)
        child.own(Observations(select(data.X), select(data.Y), noise), self.is_conditioned)
        whole = child.transforms()
        outcomes = whole.outcomes
        if outcomes is not None:
            outcomes = SelectedOutcomes(outcomes, outputs, indices)
        child.own_transforms(Transforms(whole.inputs, outcomes, len(indices)))
        owners = [child, child.likelihood, child.likelihood.noise_covar, child.ripples, child.bias]
        owners += [m for m in child.covar_module.modules() if isinstance(m, Kernel)]
        if (mean := modules.get("mean_module")) is not None:
            owners += [child.mean_units, mean if is_stock(mean) else None]
            if not is_stock(mean):
                modules["mean_module"] = SelectedMeans(mean, outputs, indices)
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
        nuggets_for(
            kernel, self.points_per_system(n), d, data.X.dtype, self._max_cond, self._nugget
        )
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
        data = self.observations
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
        self.is_conditioned, self._cache = False, None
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
            bias=None if modules["bias"] is None else modules["bias"].bias(),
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
        self.own(Observations.copy_of(data.X, data.Y, noise))

    def _nugget_for(self, n: int) -> float:
        X = self.observations.X
        kernel, overrides = self.covar_module, (self._max_cond, self._nugget)
        return nuggets_for(kernel, self.points_per_system(n), X.shape[-1], X.dtype, *overrides).own

    def _override_bound(self, max_cond: float | None, nugget: Nugget | None) -> None:
        X = self.observations.X
        n = self.points_per_system(X.shape[-2])
        nuggets_for(self.covar_module, n, X.shape[-1], X.dtype, max_cond, nugget)
        self._max_cond, self._nugget = max_cond, nugget

    @property
    def nugget(self) -> float:
        """η, for the present data and dtype. Assigning takes what the constructor does."""
        return self._nugget_for(self.observations.X.shape[-2])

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
            predictor = self.predictor_for(self.build_prior(), transforms.latent(data)[0], nugget)
            return Frozen(predictor, transforms)
        snapshot = Snapshot.of(self)
        cache = self._cache
        is_stale = cache is None or cache[0] is not data or cache[2].predictor.nugget != nugget
        if cache is None or is_stale or not cache[1].matches(snapshot):
            check_kernel(self.covar_module, data.X.shape[-1])
            with outside_inference_mode(grad=False):
                # Copies, since a posterior computes its covariance only when asked.
                prior, transforms = self.build_prior(frozen=True), self.transforms().frozen()
            with outside_inference_mode(grad=self.is_conditioned):
                latent = transforms.latent(data if self.is_conditioned else data.detached())[0]
                predictor = self.predictor_for(prior, latent, nugget)
            self._cache = cache = data, snapshot, Frozen(predictor, transforms)
        return cache[2]

    def _clear_cache(self) -> None:
        """GPyTorch calls this at every ``train()``. The snapshot makes it needless."""

    # PyTorch's and GPyTorch's ways to change a module

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "covar_module":
            spans = scales_of(self.latent_data()).from_spans
            self._set_kernel(value, for_members(spans, self.input_unit.shape))
        else:
            super().__setattr__(name, value)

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
        self.was_fitted = True
        # Whether there are ripples is a result of the fit, so the state decides it.
        if prefix + "ripples.spans" not in state_dict:
            if prefix + "state_format" in state_dict:
                self.ripples = None
        elif self.ripples is None:
            self.ripples = Ripples(self.input_unit)
        super()._load_from_state_dict(state_dict, prefix, *args)
        data = self.observations
        # With assign=True, the parameters have taken the state's dtype and device.
        if (converted := data.map(lambda t: t.to(self.output_unit))) is not data:
            self.own(converted, self.is_conditioned)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}


def for_members(tensor: Tensor, shape: torch.Size) -> Tensor:
    """The average over fantasies, which share their hyperparameters."""
    return tensor.sum_to_size(shape) * (shape.numel() / tensor.numel())
