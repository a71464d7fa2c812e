"""The paper's two rival methods, as BoTorch models of exact data with a plain nugget."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
import torch
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from ..fitting.likelihood import Likelihood
from ..inference.prior import LearnedNoise, Prior
from ..inference.scales import Guess
from ..inference.systems import observed_matrix
from ..linalg.factors import DenseFactor, SubspaceFactor
from ..linalg.nugget import gershgorin_nugget
from ..models.exact import GradientEnhancedGP, solve_model
from ..models.fit_problem import make_problem
from ..models.warm_start import WarmStart, load_warm_start, local_guesses, warm_start_of

# In the logarithm of the condition number. Its smallest eigenvalue is no more accurate.
_MARGIN = 1e-4
# The constraint, not these limits, has to hold the lengthscales back.
_LENGTHSCALE_LIMITS = (1e-8, 1e20)
_RESCALINGS = 6  # The most times that the inputs are stretched again in one fit.
# The shares of the way from an infeasible point to a feasible one that are tried in turn.
_RETREATS = (0, 1e-3, 1e-2, 0.1, 0.5, 1)


def _memoize(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any]:
    by_bytes = cache(lambda key: function(np.frombuffer(key)))
    return lambda t: by_bytes(t.tobytes())


def condition_number(matrix: Tensor) -> Tensor:
    """Of a symmetric matrix. What rounding makes singular reads as about 1/eps."""
    sizes = torch.linalg.eigvalsh(matrix).abs()
    largest = sizes.amax(-1)
    return largest / sizes.amin(-1).maximum(torch.finfo(matrix.dtype).eps * largest)


class BaselineGP(GradientEnhancedGP):
    """σ²(K + ηI) in the inputs' own units, fitted under a constraint on its condition number.

    η is the Gershgorin nugget, as in the paper's maps. ``stretch`` multiplies the inputs.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        max_cond: float = 1e10,
        covar_module: Kernel | None = None,
    ) -> None:
        super().__init__(train_X, train_Y, covar_module=covar_module, max_cond=max_cond)
        # The plain nugget takes the place of the learned noise.
        self.likelihood.requires_grad_(False)
        n, d = train_X.shape
        self.plain_nugget = gershgorin_nugget(n, d, max_cond)
        self.register_buffer("stretch", train_X.new_ones(d))

    @property  # type: ignore[misc]
    def nugget(self) -> float:
        """The plain nugget enters as noise, and nothing is added after scaling."""
        return 0.0

    def _build_prior(self, frozen: bool = False) -> Prior:
        prior = super()._build_prior(frozen)
        noise = self.plain_nugget * prior.variances[..., :1] * self._row_units().square()
        return replace(prior, noise=LearnedNoise(noise, for_values=True, is_isotropic=False))

    def _row_units(self) -> Tensor:
        return pad(self.stretch, (1, 0), value=1.0)

    def regularized_matrix(self) -> Tensor:
        """K + ηI on the stretched inputs, ordered by derivative."""
        prior, data = self._build_prior(), self._data.observations
        units = self._row_units().repeat_interleave(data.X.shape[-2])
        matrix = observed_matrix(prior.covariance, data) / prior.variances[..., :1, None]
        return matrix / units / units.unsqueeze(-1) + torch.diag(self.plain_nugget + 0 * units)

    def custom_fit(
        self, mll: ExactMarginalLogLikelihood, **options: object
    ) -> ExactMarginalLogLikelihood:
        self.fit()
        return mll.eval()

    def fit(self, warm_start: WarmStart | None = None) -> None:
        self.search(warm_start or {})

    def search(self, warm_start: WarmStart, constrained: bool = True) -> bool:
        """Maximize the likelihood by SLSQP, and say whether the constraint is active."""
        likelihood = Likelihood(make_problem(self, safeguarded=False), _LENGTHSCALE_LIMITS)
        assert self.max_cond is not None
        limit = math.log(self.max_cond) - _MARGIN

        def as_point(t: np.ndarray) -> Tensor:
            return self.stretch.new_tensor(t).unsqueeze(0)

        @_memoize
        def loss(t: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                value, gradient = likelihood.value_and_gradient(as_point(t))
            except NotPSDError:
                # Far outside the constraint, where the line search has to turn back.
                return 1e3, np.zeros_like(t)
            return value.item(), gradient[0].numpy()

        @_memoize
        @torch.no_grad()
        def slack(t: np.ndarray) -> float:
            likelihood.space.assign(as_point(t))
            return limit - condition_number(self.regularized_matrix()).log().item()

        def slack_gradient(t: np.ndarray) -> np.ndarray:
            def logarithm() -> Tensor:
                return condition_number(self.regularized_matrix()).log()

            return -likelihood.differentiate(logarithm, as_point(t))[1][0].numpy()

        def feasible(t: np.ndarray) -> bool:
            return not constrained or slack(t) > -_MARGIN

        def first_feasible(near: np.ndarray, far: np.ndarray) -> np.ndarray:
            return next(filter(feasible, (near + share * (far - near) for share in _RETREATS)))

        # With no γ above 1 the constraint holds for any data.
        safe = Guess(1 / self.stretch)
        load_warm_start(self, warm_start)
        last = [Guess(None)] if warm_start else []
        guesses = list(map(likelihood.space.locate, [*local_guesses(likelihood), *last, safe]))
        ranked = sorted((guess[0].numpy() for guess in guesses), key=lambda t: loss(t)[0])
        lengthened = first_feasible(ranked[0], np.maximum(ranked[0], guesses[-1][0].numpy()))
        start = min(lengthened, next(filter(feasible, ranked)), key=lambda t: loss(t)[0])
        constraint = {"type": "ineq", "fun": slack, "jac": slack_gradient}
        result = scipy.optimize.minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=likelihood.space.bounds().T.numpy(),
            constraints=[constraint] if constrained else [],
            options={"maxiter": 15, "ftol": 1e-5} if warm_start else {"maxiter": 200, "ftol": 1e-9},
        )
        # SLSQP may end just outside the constraint.
        best = min(start, first_feasible(result.x, start), key=lambda t: loss(t)[0])
        active = slack(best) < 0.01
        likelihood.finish(as_point(best))
        return active


def required_distance(n: int, d: int) -> float:
    """The paper's v_min,set."""
    spread = math.log((n - 1) * (1 + 2 * math.sqrt(d)) / 2)
    return min(2 * math.sqrt(d), (2 + math.sqrt(4 + 2 * math.e**2 * spread)) / math.e)


def rescaling_nugget(n: int, d: int, max_cond: float) -> float:
    ratio = required_distance(n, d) / (2 * math.sqrt(d))
    return (1 + (n - 1) * math.exp(ratio - 1) / ratio) / (max_cond - 1)


class RescalingGP(BaselineGP):
    """The baseline on inputs stretched until the closest two are v_min,set apart.

    While the constraint is active, the inputs are stretched again so that all γ are equal.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        max_cond: float = 1e10,
        covar_module: Kernel | None = None,
    ) -> None:
        super().__init__(train_X, train_Y, max_cond, covar_module)
        if len(train_X) < 2 or not torch.pdist(train_X).all():
            raise ValueError("train_X must have two or more points for rescaling, all distinct.")
        self.plain_nugget = rescaling_nugget(len(train_X), train_X.shape[1], max_cond)
        self._stretch_along(self.stretch)

    def _stretch_along(self, proportions: Tensor) -> None:
        X = self._data.observations.X
        closest = torch.pdist((X - X[0]) * proportions).min()
        self.stretch = proportions * required_distance(*X.shape) / closest

    def fit(self, warm_start: WarmStart | None = None) -> None:
        active = self.search(warm_start or {})
        for _ in range(_RESCALINGS):
            if not active:
                break
            self._stretch_along(1 / self.hyperparameters().lengthscale)
            active = self.search(warm_start_of(self))


@torch.no_grad()
def factorized_condition(model: GradientEnhancedGP) -> float:
    """The condition number of the matrix that the model's method factorizes."""
    if isinstance(model, BaselineGP):
        return condition_number(model.regularized_matrix()).item()
    factor = solve_model(model).factor
    assert isinstance(factor, DenseFactor | SubspaceFactor)
    parts = (factor.inside, factor.outside) if isinstance(factor, SubspaceFactor) else (factor,)
    roots = torch.cat([torch.linalg.svdvals(part.cholesky.lower) for part in parts])
    return (roots.max() / roots.min()).item() ** 2
