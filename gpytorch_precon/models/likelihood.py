"""The model's likelihood."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from gpytorch import Module
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.distributions import Normal
from torch.nn import Parameter

from ..hosts.gpytorch import GaussianLikelihoodBase, copy_priors
from ..inference.prior import LearnedNoise
from ..kernels.structure import log_positive
from .data import NoiseKind
from .distributions import Moments
from .validation import as_variances, check_batch

# A hundredth of the prior's deviation: small, but where the likelihood still has a slope.
_INITIAL_RATIO = 1e-4
_STOCK_MEMBERS = ("raw_noise", "noise_covar", "task_noises", "second_noise", "gradient_noise")
_NOISE_ADVICE = (
    "Assign likelihood.noise to start the values' noise. To limit it, call "
    "likelihood.noise_covar.register_constraint, and to fix it, pass train_Yvar."
)


class RelativeNoiseLikelihood(GaussianLikelihoodBase):
    """Learned noise, as the logarithm of its ratio to the prior variance of the same entry.

    A ratio has no units, needs no floor, and keeps the closed form of the output scale.
    ``raw_gradient_noise`` has a level for each input, or one for all. Known noise belongs to the
    data, and has no parameter here. A user's ``GaussianLikelihood`` lends its ``noise_covar`` to
    the values, whose noise is then that module's, times ``noise_unit``. Without one, a constraint
    or a prior that is registered on ``noise_covar`` gives the values' noise that form too.

    Args:
        like: Has the model's batch shape, dtype and device.
        kind: Which noise is known, and so is not learned here.
        stock: The user's likelihood for the values, if any.
        gradient_levels: 1 or d.
        read: Gives the noise of a new value (``batch x 1``) in the user's units, which only the
            model knows.
        write: Sets it.
        measure_unit: Gives the ``noise_unit`` that suits the present data, ``batch``.
    """

    def __init__(
        self,
        like: Tensor,
        kind: NoiseKind,
        stock: GaussianLikelihood | None,
        gradient_levels: int,
        read: Callable[[], Tensor],
        write: Callable[[Tensor | float], None],
        measure_unit: Callable[[], Tensor],
    ) -> None:
        super().__init__(noise_covar=None)
        self._kind, self._read, self._write, self._measure_unit = kind, read, write, measure_unit
        super().__setattr__("noise_covar", _NoiseCovar(self))
        initial = torch.full_like(like, math.log(_INITIAL_RATIO)).unsqueeze(-1)
        if stock is not None:
            self._adopt(stock, initial)
        elif kind is NoiseKind.LEARNED:
            self.raw_value_noise = Parameter(initial)
        if kind is not NoiseKind.KNOWN:
            self.raw_gradient_noise = Parameter(initial.repeat_interleave(gradient_levels, -1))

    def _adopt(self, stock: GaussianLikelihood, like: Tensor) -> None:
        if stock.raw_noise.shape != like.shape:
            check_batch(stock.raw_noise.shape[:-1], like.shape[:-1], "likelihood", "the data")
            stock = deepcopy(stock)
            stock.raw_noise.data = stock.raw_noise.data.expand(like.shape).clone()
        super().__setattr__("noise_covar", stock.noise_covar.to(like))
        copy_priors(stock, self, like)
        self.register_buffer("noise_unit", self._measure_unit().unsqueeze(-1).clone())

    @property
    def _is_stock(self) -> bool:
        return not isinstance(self.noise_covar, _NoiseCovar)

    def _register_on_noise(self, register: Callable[[Module], None]) -> None:
        """Call ``register`` on a stock ``noise_covar``. A ratio first makes way for one."""
        if self._is_stock:
            register(self.noise_covar)
            return
        if self._kind is not NoiseKind.LEARNED:
            raise ValueError(
                "The values' noise is given by train_Yvar, so it takes no constraint or prior. "
                "Leave train_Yvar out to learn it."
            )
        if any(self.named_priors()):
            raise ValueError(
                "This changes the units of likelihood.noise, so it must come before any prior on "
                "the likelihood itself. Register that afterwards."
            )
        parameter, present = self.raw_value_noise, self._read().detach()
        stock = GaussianLikelihood(None, log_positive(), parameter.shape[:-1]).to(parameter)
        register(stock.noise_covar)
        self._adopt(stock, parameter)
        constraint = self.noise_covar.raw_noise_constraint
        if constraint.initial_value is None:
            # The noise stays if it may. A bound has no raw value, so there it starts anew.
            raw = constraint.inverse_transform((present / self.noise_unit).clamp(*constraint))
            self.raw_noise.data = raw.nan_to_num(0, 0, 0)
        # An optimizer may already hold the parameter, and a user may have frozen it.
        parameter.data, self.noise_covar.raw_noise = self.raw_noise.data, parameter
        del self.raw_value_noise

    def _prepare_for_fit(self, gradient_levels: int) -> bool:
        """Suit the present data, and say whether the gradients' noise has gained levels by that."""
        if self._is_stock:
            self.noise_unit.copy_(self._measure_unit().unsqueeze(-1))
        if self._kind is NoiseKind.KNOWN:
            return False
        raw = self.raw_gradient_noise
        if gains := raw.requires_grad and raw.shape[-1] < gradient_levels:
            raw.data, raw.grad = raw.data.repeat_interleave(gradient_levels, -1), None
        return gains

    @property
    def raw_noise(self) -> Parameter:
        return self.noise_covar.raw_noise

    @property
    def noise(self) -> Tensor:
        """The variance of a value's noise, ``batch x 1``. Known noise is given as its average."""
        return self.noise_covar.noise if self._is_stock else self._read()

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        if self._is_stock:
            self.noise_covar.noise = torch.as_tensor(value, dtype=self.noise_unit.dtype)
        else:
            self._write(value)

    def _learned_noise(self, variances: Tensor) -> LearnedNoise | None:
        """The noise beside these prior variances (``... x (d+1)``), unless all of it is known."""
        if self._kind is NoiseKind.KNOWN:
            return None
        raw, for_values = self.raw_gradient_noise, self._kind is NoiseKind.LEARNED
        gradient = raw.expand(*raw.shape[:-1], variances.shape[-1] - 1)
        if for_values and not self._is_stock:
            levels = variances * torch.cat([self.raw_value_noise, gradient], -1).exp()
        else:
            value = self.noise * self.noise_unit if for_values else torch.zeros_like(raw[..., :1])
            levels = torch.cat([value, variances[..., 1:] * gradient.exp()], -1)
        return LearnedNoise(levels, for_values, is_isotropic=raw.shape[-1] == 1)

    def marginal(
        self, function_dist: MultivariateNormal, *inputs: Tensor, noise: Tensor | None = None
    ) -> MultivariateNormal:
        """``function_dist`` with the model's noise, or with the variances ``noise`` instead."""
        if with_noise := getattr(function_dist, "with_noise", None):
            return with_noise(noise)
        mean, covariance = _values_only(function_dist).mean, function_dist.lazy_covariance_matrix
        added = self._variances(mean, noise).unsqueeze(-1)
        moments = Moments(
            mean.unsqueeze(-1).expand(added.shape),
            lambda: covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-1),
            covariance.to_dense,
        )
        return moments.add_noise(lambda: added).normal(joint=False)

    def _variances(self, values: Tensor, noise: Tensor | None) -> Tensor:
        """The noise of each of ``values``, ``... x q``."""
        if noise is None:
            return torch.broadcast_tensors(self._read().detach(), values)[0]
        columns = noise.unsqueeze(-1) if isinstance(noise, Tensor) else noise
        return as_variances(columns, values.unsqueeze(-1), "noise").squeeze(-1).expand_as(values)

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *inputs: Tensor, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        return DiagLinearOperator(self._variances(self.noise.new_zeros(base_shape), noise))

    def expected_log_prob(
        self, target: Tensor, input: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return super().expected_log_prob(target, _values_only(input), *args, **kwargs)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """The log density of each point on its own, without GPyTorch's floor on the variance."""
        marginal, missing = self.marginal(function_dist, *args, **kwargs), observations.isnan()
        normal = Normal(marginal.mean, marginal.variance.sqrt())
        densities = normal.log_prob(observations.masked_fill(missing, 0)).masked_fill(missing, 0)
        return densities.sum(-1) if len(marginal.event_shape) > 1 else densities

    def initialize(self, **values: Tensor | float) -> Self:
        if "noise_covar.noise" in values:
            self.noise = values.pop("noise_covar.noise")
        return super().initialize(**values)

    def register_constraint(self, param_name: str, *args: Any, **kwargs: Any) -> None:
        raise ValueError(f"{param_name} takes no constraint, only a prior. {_NOISE_ADVICE}")

    def __setattr__(self, name: str, value: object) -> None:
        if name in _STOCK_MEMBERS and value is not None:
            raise ValueError(f"This likelihood has no {name}. {_NOISE_ADVICE}")
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # The number of levels followed the size of the data that the state was fitted to.
        stored = state_dict.get(prefix + "raw_gradient_noise")
        if self._kind is not NoiseKind.KNOWN and stored is not None:
            own = self.raw_gradient_noise
            if own.shape[-1] != stored.shape[-1] and 1 in (own.shape[-1], stored.shape[-1]):
                own.data, own.grad = own.new_zeros(*own.shape[:-1], stored.shape[-1]), None
        super()._load_from_state_dict(state_dict, prefix, *args)


class _NoiseCovar:
    """Stands where GPyTorch has a module for the values' noise, while ours is a ratio or known.

    It is no module, so that it adds nothing to a state dict.
    """

    _likelihood: RelativeNoiseLikelihood

    def __init__(self, likelihood: RelativeNoiseLikelihood) -> None:
        vars(self)["_likelihood"] = likelihood

    def register_constraint(self, *args: Any, **kwargs: Any) -> None:
        self._likelihood._register_on_noise(lambda to: to.register_constraint(*args, **kwargs))

    def register_prior(self, *args: Any, **kwargs: Any) -> None:
        self._likelihood._register_on_noise(lambda to: to.register_prior(*args, **kwargs))

    def initialize(self, **values: Tensor | float) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def _find_owner(self, name: str, error: type[Exception]) -> Module:
        # Copying looks attributes up before there is a likelihood.
        likelihood = vars(self).get("_likelihood")
        if likelihood is not None and name == "noise":
            return likelihood
        if likelihood is not None and not name.startswith("_") and likelihood._is_stock:
            return likelihood.noise_covar
        raise error(f"This likelihood's noise_covar has no {name}. {_NOISE_ADVICE}")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._find_owner(name, AttributeError), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._find_owner(name, ValueError), name, value)


def check_likelihood(likelihood: object, has_known_noise: bool) -> None:
    if likelihood is not None and type(likelihood) is not GaussianLikelihood:
        raise ValueError(
            f"likelihood must be a GaussianLikelihood or None; got {type(likelihood).__name__}. "
            "Pass known noise as train_Yvar. The gradients' noise is learned without a likelihood."
        )
    if likelihood is not None and has_known_noise:
        raise ValueError("likelihood and train_Yvar both set the values' noise. Pass one of them.")


def _values_only(normal: MultivariateNormal) -> MultivariateNormal:
    if isinstance(normal, MultitaskMultivariateNormal):
        raise ValueError(
            "This needs a distribution of values; got one with several entries at each point. "
            "For the gradient, use model.gradient_posterior(X, observation_noise=True)."
        )
    return normal
