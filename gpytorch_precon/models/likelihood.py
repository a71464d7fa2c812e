"""The model's likelihood."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.distributions import Normal
from torch.nn import Parameter

from ..hosts.gpytorch import GaussianLikelihoodBase, copy_priors
from ..inference.prior import LearnedNoise
from .data import NoiseKind
from .distributions import Moments
from .validation import as_variances, check_batch

# A hundredth of the prior's deviation: small, but where the likelihood still has a slope.
_INITIAL_RATIO = 1e-4
_STOCK_MEMBERS = ("raw_noise", "noise_covar", "task_noises", "second_noise", "gradient_noise")
_NOISE_ADVICE = (
    "Assign likelihood.noise to start the values' noise. To limit it, pass the model a "
    "GaussianLikelihood(noise_constraint=...), and to fix it, train_Yvar."
)


class RelativeNoiseLikelihood(GaussianLikelihoodBase):
    """Learned noise, as the logarithm of its ratio to the prior variance of the same entry.

    A ratio has no units, needs no floor, and keeps the closed form of the output scale.
    ``raw_gradient_noise`` has a level for each input, or one for all. Known noise belongs to the
    data, and has no parameter here. A user's ``GaussianLikelihood`` lends its ``noise_covar`` to
    the values, whose noise is then that module's, times ``noise_unit``.

    Args:
        like: Has the model's batch shape, dtype and device.
        kind: Which noise is known, and so is not learned here.
        stock: The user's likelihood for the values, if any.
        gradient_levels: 1 or d.
        read: Gives the noise of a new value (``batch x 1``) in the user's units, which only the
            model knows.
        write: Sets it.
    """

    def __init__(
        self,
        like: Tensor,
        kind: NoiseKind,
        stock: GaussianLikelihood | None,
        gradient_levels: int,
        read: Callable[[], Tensor],
        write: Callable[[Tensor | float], None],
    ) -> None:
        super().__init__(noise_covar=None)
        self._kind, self._is_stock, self._read, self._write = kind, stock is not None, read, write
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
        self.register_buffer("noise_unit", torch.ones_like(like))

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
