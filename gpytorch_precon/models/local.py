"""The model for data that is too large for one factorization."""

from numbers import Integral
from typing import Any, Self

import scipy.optimize
import torch
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.types import DEFAULT
from torch import Tensor

from ..inference.leave_one_out import leave_one_out
from ..inference.neighbours import LocalPredictor, NeighbourIndex, marginals
from ..inference.observations import Observations
from ..inference.prediction import VALUE
from ..inference.prior import Prior
from ..inference.scales import scales_of
from .gradient_model import GradientModel

# Up to this many rows, one factorization of all the data is faster than one for each point asked.
_MOST_ROWS_AT_ONCE = 5000
# By default a neighbourhood has about this many rows, which take some milliseconds to factorize.
# With many inputs, the subspace route gives that size to the fewest points.
_ROWS, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 880, 30, 200
# The fit sums the likelihoods of some neighbourhoods, each of this many rows. Predictions from all
# the data reach further, so they take fewer and larger ones.
_FIT_FOR_NEIGHBOURS, _FIT_FOR_WHOLE = (8, 440), (2, 1200)
# The variances are calibrated on this many points, each left out in turn, within these limits.
_CALIBRATION_POINTS, _VARIANCE_FACTORS = 200, (0.05, 1e6)


class LocalGradientGP(GradientModel):
    """Predicts each point from its nearest data, by ``GradientEnhancedGP``'s exact method.

    It takes that model's arguments, but one output and no batch. Its mean jumps slightly where the
    neighbours change.

    Args:
        neighbours: How many points each prediction uses. By default all of them while they have at
            most 5000 entries, and otherwise as many as have about 880.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | float | None = None,
        likelihood: Any = None,
        covar_module: Any = None,
        mean_module: Any = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
        *,
        neighbours: int | None = None,
        max_cond: float | None = None,
        nugget: Any = None,
        max_memory: float | None = None,
    ) -> None:
        if neighbours is not None and not (isinstance(neighbours, Integral) and neighbours > 1):
            raise ValueError(f"neighbours must be an integer above 1 or None; got {neighbours!r}.")
        _refuse_batches(train_X=train_X, train_Y=train_Y)
        # Set first, since the rest of the construction asks for the size of a system.
        self._neighbours = neighbours
        parts = (likelihood, covar_module, mean_module, outcome_transform, input_transform)
        limits = {"max_cond": max_cond, "nugget": nugget, "max_memory": max_memory}
        super().__init__(train_X, train_Y, train_Yvar, *parts, **limits)
        self.register_buffer("variance_factor", train_X.new_ones(()))

    @property
    def neighbours(self) -> int:
        """How many points each prediction uses."""
        return self.points_per_system(len(self.observations.X))

    def _neighbours_for(self, n: int) -> int | None:
        """``None`` stands for all n points."""
        if self._neighbours is not None:
            return self._neighbours if self._neighbours < n else None
        width = self.observations.Y.shape[-1]
        usual = min(max(_ROWS // width, _FEWEST_NEIGHBOURS), _MOST_NEIGHBOURS)
        return None if n * width <= _MOST_ROWS_AT_ONCE or n <= usual else usual

    def points_per_system(self, n: int) -> int:
        return self._neighbours_for(n) or n

    def points_per_fit(self, n: int) -> int:
        count, rows = self._plan_for_fit(n)
        usual = max(rows // self.observations.Y.shape[-1], _FEWEST_NEIGHBOURS)
        is_cheaper_whole = n**3 <= count * usual**3
        return min(n if is_cheaper_whole else usual, self.points_per_system(n))

    def _plan_for_fit(self, n: int) -> tuple[int, int]:
        return _FIT_FOR_NEIGHBOURS if self._neighbours_for(n) else _FIT_FOR_WHOLE

    def predictor_for(self, prior: Prior, data: Observations, nugget: float) -> LocalPredictor:
        neighbours, factor = self._neighbours_for(len(data.X)), self.variance_factor.clone()
        return LocalPredictor(prior, data, nugget, neighbours, factor, self._neighbours_for)

    def data_for_fit(self) -> Observations:
        """Neighbourhoods, as a batch that shares its hyperparameters."""
        data, n = self.observations.detached(), len(self.observations.X)
        if (size := self.points_per_fit(n)) == n:
            return data
        latent = self.latent_data()
        index = NeighbourIndex(latent, scales_of(latent).from_slopes)
        count = min(self._plan_for_fit(n)[0], 2 * n // size)
        return data.at(index.nearest(latent.X[_sample(index.rows, count)], size))

    @torch.no_grad()
    def finish_fit(self) -> None:
        """Scale the variances so that left-out values miss by one deviation, on average."""
        predictor = self.frozen().predictor
        prior, data = predictor.prior, predictor.data
        rows = _sample(data.Y[:, 0].isfinite().nonzero().squeeze(-1), _CALIBRATION_POINTS)
        if len(rows) < 2:
            return
        if predictor.neighbours is None:
            means, variances = leave_one_out(predictor.whole.solution(self.max_memory), rows)
        else:
            near = predictor.index.nearest(data.X[rows], predictor.neighbours + 1)
            # A point need not be the first of its own neighbours, if it has duplicates.
            others = near.gather(1, (near == rows[:, None]).int().argsort(stable=True)[:, :-1])
            moments = marginals(predictor, data.X[rows], others, VALUE, self.max_memory)
            means, variances = (each.squeeze(-1) for each in moments)
        left_out = data.at(rows)
        noise = prior.noise_of(left_out)[0]
        if self.likelihood.is_learned:
            variances, noise = variances + noise, 0 * noise
        self.variance_factor.fill_(_factor((left_out.Y[:, 0] - means).square(), variances, noise))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | float | None = None
    ) -> Self:
        _refuse_batches(X=X, Y=Y)
        return super().condition_on_observations(X, Y, noise)

    def __call__(self, X: Tensor) -> Any:
        if self.training:
            _refuse("has no likelihood of all the data", "Train it with fit_gpytorch_mll")
        return super().__call__(X)

    def fantasize(self, *args: Any, **kwargs: Any) -> None:
        _refuse("has no fantasies", "Use LogEI or qLogEI, or GradientEnhancedGP on fewer points")


@DrawMatheronPaths.register(LocalGradientGP)
def _draw_paths(model: LocalGradientGP, **_: Any) -> None:
    _refuse("has no sample paths", "Use GradientEnhancedGP on fewer points")


def _refuse(fact: str, advice: str) -> None:
    raise ValueError(f"LocalGradientGP {fact}. {advice}.")


def _refuse_batches(**tensors: Any) -> None:
    for name, tensor in tensors.items():
        if isinstance(tensor, Tensor) and tensor.dim() > 2:
            _refuse(
                f"takes no batch; got {name} of shape {tuple(tensor.shape)}",
                "Build a model for each member, and join them in a ModelListGP",
            )


def _sample(rows: Tensor, count: int) -> Tensor:
    """The same at every call, and without a draw from the user's random numbers."""
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")
    return rows[order[:count].to(rows.device)]


def _factor(squared_errors: Tensor, variances: Tensor, noise: Tensor) -> float:
    if not squared_errors.any():
        return 1.0

    def excess(factor: float) -> float:
        return (squared_errors / (factor * variances + noise)).mean().item() - 1

    low, high = _VARIANCE_FACTORS
    if excess(low) <= 0 or excess(high) >= 0:
        return low if excess(low) <= 0 else high
    return scipy.optimize.brentq(excess, low, high, rtol=1e-4)
