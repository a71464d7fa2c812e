"""How much of its data a model factorizes at once: all of it, or neighbourhoods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import scipy.optimize
import torch
from torch import Tensor

from ..inference.data import Observations, shuffle
from ..inference.held_out import leave_one_out
from ..inference.neighbours import LocalPredictor, NeighbourIndex, marginals
from ..inference.prediction import VALUE
from ..inference.predictor import ExactPredictor, Predictor
from ..inference.prior import Prior
from ..inference.scales import measure_scales
from .data import TrainingData

# Up to this many rows, one factorization of all the data is faster than one for each point asked.
_MOST_ROWS_AT_ONCE = 5000
# By default a neighbourhood has about this many rows, which take some milliseconds to factorize.
_NEIGHBOURHOOD_ROWS = 880
_FEWEST_NEIGHBOURS = 30  # With many inputs, the subspace route factorizes the square of this.
_MOST_NEIGHBOURS = 200  # With few inputs, further points are too far away to add anything.
# The variances are calibrated on this many points, which pins their size to about a tenth.
_CALIBRATION_POINTS = 200
# A lucky sample must not make the intervals vanish. The upper limit only brackets the root.
_VARIANCE_FACTOR_LIMITS = (0.05, 1e6)


class _FitPlan(NamedTuple):
    """A fit adds up the losses of this many neighbourhoods, each of about this many rows."""

    neighbourhoods: int
    rows: int


_PLAN_FOR_NEIGHBOURS = _FitPlan(neighbourhoods=8, rows=440)
# Predictions from all the data reach further, so their fit takes fewer and larger neighbourhoods.
_PLAN_FOR_ALL_POINTS = _FitPlan(neighbourhoods=2, rows=1200)


class Solver(Protocol):
    """``shape`` is always that of the targets, ``... x n x (d+1 or 1)``.

    A solver has no state of its own. It asks the model to hold any as buffers, which are saved.
    """

    def make_buffers(self, like: Tensor) -> dict[str, Tensor]:
        """The solver's buffers, at their initial values."""

    def points_per_system(self, shape: torch.Size) -> int:
        """How many points are factorized together in a prediction."""

    def points_per_fit(self, shape: torch.Size) -> int:
        """How many points are factorized together in a fit."""

    def data_for_fit(self, data: TrainingData) -> Observations:
        """What a fit maximizes the likelihood of. Any extra batch shares its hyperparameters."""

    def make_predictor(
        self, prior: Prior, data: Observations, nugget: float, buffers: Mapping[str, Tensor]
    ) -> Predictor: ...

    def calibrate(self, predictor: Predictor, max_memory: float | None) -> dict[str, float]:
        """Estimate the buffers' values, after a fit."""


class ExactSolver:
    def make_buffers(self, like: Tensor) -> dict[str, Tensor]:
        return {}

    def points_per_system(self, shape: torch.Size) -> int:
        return shape[-2]

    def points_per_fit(self, shape: torch.Size) -> int:
        return shape[-2]

    def data_for_fit(self, data: TrainingData) -> Observations:
        return data.observations.detach()

    def make_predictor(
        self, prior: Prior, data: Observations, nugget: float, buffers: Mapping[str, Tensor]
    ) -> Predictor:
        return ExactPredictor(prior, data, nugget)

    def calibrate(self, predictor: Predictor, max_memory: float | None) -> dict[str, float]:
        return {}


@dataclass(frozen=True)
class NeighbourSolver:
    """Uses ``neighbours`` points at a time. ``None`` chooses by the size of the data."""

    neighbours: int | None

    def _count_neighbours(self, shape: torch.Size) -> int | None:
        """``None`` stands for all the points."""
        n, width = shape[-2:]
        if self.neighbours is not None:
            return self.neighbours if self.neighbours < n else None
        usual = min(max(_NEIGHBOURHOOD_ROWS // width, _FEWEST_NEIGHBOURS), _MOST_NEIGHBOURS)
        return None if n * width <= _MOST_ROWS_AT_ONCE or n <= usual else usual

    def _plan_fit(self, shape: torch.Size) -> _FitPlan:
        return _PLAN_FOR_NEIGHBOURS if self._count_neighbours(shape) else _PLAN_FOR_ALL_POINTS

    def make_buffers(self, like: Tensor) -> dict[str, Tensor]:
        return {"variance_factor": like.new_ones(())}

    def points_per_system(self, shape: torch.Size) -> int:
        return self._count_neighbours(shape) or shape[-2]

    def points_per_fit(self, shape: torch.Size) -> int:
        (n, width), plan = shape[-2:], self._plan_fit(shape)
        usual = max(plan.rows // width, _FEWEST_NEIGHBOURS)
        is_cheaper_whole = n**3 <= plan.neighbourhoods * usual**3
        return min(n if is_cheaper_whole else usual, self.points_per_system(shape))

    def data_for_fit(self, data: TrainingData) -> Observations:
        whole = data.observations.detach()
        n, size = len(whole.X), self.points_per_fit(whole.Y.shape)
        if size == n:
            return whole
        latent = data.latent()
        index = NeighbourIndex(latent, measure_scales(latent).from_slopes)
        count = min(self._plan_fit(whole.Y.shape).neighbourhoods, 2 * n // size)
        return whole.select_points(index.nearest(latent.X[_sample(index.rows, count)], size))

    def make_predictor(
        self, prior: Prior, data: Observations, nugget: float, buffers: Mapping[str, Tensor]
    ) -> Predictor:
        neighbours, factor = (
            self._count_neighbours(data.Y.shape),
            buffers["variance_factor"].clone(),
        )
        return LocalPredictor(prior, data, nugget, neighbours, factor, self._count_neighbours)

    @torch.no_grad()
    def calibrate(self, predictor: Predictor, max_memory: float | None) -> dict[str, float]:
        """Scale the variances so that left-out values miss by one deviation, on average."""
        assert isinstance(predictor, LocalPredictor)
        prior, data = predictor.prior, predictor.data
        rows = _sample(data.Y[:, 0].isfinite().nonzero().squeeze(-1), _CALIBRATION_POINTS)
        if len(rows) < 2:
            return {}
        if predictor.neighbours is None:
            means, variances = leave_one_out(predictor.whole.solution(max_memory), rows)
        else:
            others = predictor.index.nearest_without_twins(data.X[rows], predictor.neighbours)
            if not others.numel():
                return {}
            moments = marginals(predictor, data.X[rows], others, VALUE, max_memory)
            means, variances = (moment.squeeze(-1) for moment in moments)
        left_out = data.select_points(rows)
        noise = prior.noise_of(left_out)[0]
        if prior.noise is not None and prior.noise.for_values:
            variances, noise = variances + noise, 0 * noise
        squared_errors = (left_out.Y[:, 0] - means).square()
        return {"variance_factor": _solve_for_factor(squared_errors, variances, noise)}


def _sample(rows: Tensor, count: int) -> Tensor:
    return rows[shuffle(len(rows), rows.device)[:count]]


def _solve_for_factor(squared_errors: Tensor, variances: Tensor, noise: Tensor) -> float:
    """The factor on ``variances`` that, with ``noise``, makes the mean standardized error 1."""
    if not squared_errors.any():
        return 1.0

    def excess(factor: float) -> float:
        return (squared_errors / (factor * variances + noise)).mean().item() - 1

    low, high = _VARIANCE_FACTOR_LIMITS
    if excess(low) <= 0 or excess(high) >= 0:
        return low if excess(low) <= 0 else high
    return scipy.optimize.brentq(excess, low, high, rtol=1e-4)
