"""Predictions from each point's nearest data, by many small exact systems."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter

import numpy as np
import torch
from joblib import Parallel, delayed
from scipy.spatial import KDTree
from torch import Tensor

from ..linalg.cholesky import diagonal_of, to_correlation
from ..linalg.memory import chunk_length
from .data import Observations
from .held_out import twin_radius
from .prediction import Prediction
from .predictor import ExactPredictor
from .prior import Prior

# A task takes a few tenths of a second, which dwarfs the cost of sending it to a worker.
_POINTS_PER_TASK = 64


class NeighbourIndex:
    """The points of ``data`` (unbatched) that have any entry, by distance over ``lengthscales``."""

    def __init__(self, data: Observations, lengthscales: Tensor) -> None:
        self.rows = (~data.Y.isnan().all(-1)).nonzero().squeeze(-1)
        self._origin, self._lengthscales = data.X[0].detach(), lengthscales.detach()
        self._tree = KDTree(self._scale(data.X[self.rows]), balanced_tree=False)

    def _scale(self, X: Tensor) -> np.ndarray:
        return ((X.detach() - self._origin) / self._lengthscales).cpu().double().numpy()

    def nearest(self, X: Tensor, count: int) -> Tensor:
        """The rows of the data nearest to each of ``X`` (``... x d``), nearest first."""
        count = min(count, len(self.rows))
        found = self._tree.query(self._scale(X), list(range(1, count + 1)))[1]
        return self.rows[torch.as_tensor(found, device=self.rows.device)]

    def nearest_without_twins(self, X: Tensor, count: int) -> Tensor:
        """As ``nearest`` for ``q x d`` of the data's own points, but without them and their twins.

        It gives fewer than ``count`` rows for all if too few are left for one.
        """
        radius = twin_radius(self._tree.data)
        twins = self._tree.query_ball_point(self._scale(X), radius, return_length=True)
        count = min(count, len(self.rows) - twins.max())
        ranks = torch.as_tensor(twins[:, None] + np.arange(count), device=X.device)
        return self.nearest(X, twins.max() + count).gather(1, ranks)


@dataclass(frozen=True, eq=False)
class LocalPredictor:
    """The ``Predictor`` of unbatched data, from ``neighbours`` points at a time, or from all.

    The variances and the learned noise are multiplied by ``variance_factor``.
    """

    prior: Prior
    data: Observations
    nugget: float
    neighbours: int | None
    variance_factor: Tensor
    # Gives the number of neighbours for targets of another shape.
    neighbours_for: Callable[[torch.Size], int | None] = field(repr=False)

    @cached_property
    def whole(self) -> ExactPredictor:
        return ExactPredictor(self.prior, self.data, self.nugget)

    @cached_property
    def index(self) -> NeighbourIndex:
        return NeighbourIndex(self.data, self.prior.lengthscales)

    def extend(self, added: Observations, nugget: float) -> "LocalPredictor":
        data = self.data.append(added)
        return replace(self, data=data, nugget=nugget, neighbours=self.neighbours_for(data.Y.shape))

    def new_noise(self) -> Tensor:
        prior = self.prior
        if prior.noise is not None:
            noise = replace(prior.noise, variances=prior.noise.variances * self.variance_factor)
            prior = replace(prior, noise=noise)
        return prior.typical_noise(self.data)

    def predict(
        self, X: Tensor, components: slice, max_memory: float | None, as_data: bool = False
    ) -> "LocalPrediction":
        return LocalPrediction(self, X, components, max_memory)


class LocalPrediction:
    """The ``Prediction`` from neighbours.

    Each point's mean and variance are the same whatever else is asked for. The correlations
    between points are those of one system, on the data nearest to any of them.
    """

    def __init__(
        self, predictor: LocalPredictor, X: Tensor, components: slice, max_memory: float | None
    ) -> None:
        self._predictor, self._X = predictor, X
        self._components, self._max_memory = components, max_memory

    @cached_property
    def _exact(self) -> Prediction:
        return self._predictor.whole.predict(self._X, self._components, self._max_memory)

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        predictor, points = self._predictor, self._X.flatten(0, -2)
        assert predictor.neighbours is not None
        rows = predictor.index.nearest(points, predictor.neighbours)
        moments = marginals(predictor, points, rows, self._components, self._max_memory)
        return tuple(moment.unflatten(0, self._X.shape[:-1]) for moment in moments)

    def mean(self) -> Tensor:
        return self._exact.mean() if self._predictor.neighbours is None else self._marginals[0]

    def variance(self) -> Tensor:
        is_exact = self._predictor.neighbours is None
        variance = self._exact.variance() if is_exact else self._marginals[1]
        return variance * self._predictor.variance_factor

    def covariance(self) -> Tensor:
        predictor, deviations = self._predictor, self.variance().flatten(-2).sqrt()
        if predictor.neighbours is None:
            return self._exact.covariance() * predictor.variance_factor
        if deviations.shape[-1] == 1:
            return deviations.square().unsqueeze(-1)
        sets = self._X.reshape(-1, *self._X.shape[-2:])
        rows = self._shared_rows(sets, predictor.neighbours)
        parts = _predictions(
            predictor.prior,
            predictor.data.select_points(rows),
            predictor.nugget,
            sets,
            self._components,
            self._max_memory,
        )
        joint = torch.cat([part.covariance() for part in parts])
        joint = joint.view(*deviations.shape, -1)
        correlation = to_correlation(joint, diagonal_of(joint).sqrt())
        return correlation * deviations.unsqueeze(-1) * deviations.unsqueeze(-2)

    def _shared_rows(self, sets: Tensor, count: int) -> Tensor:
        """For each set of q points: each one's nearest row, then its second nearest, and so on."""
        if (q := sets.shape[-2]) > count:
            raise ValueError(
                f"A joint posterior can hold at most as many points as there are neighbours, "
                f"{count}; got {q}. Pass fewer (a shorter X_baseline, for one), or raise "
                "neighbours. Means and variances have no such limit."
            )
        by_rank = self._predictor.index.nearest(sets, count).mT.flatten(-2).tolist()
        count = min(count, len(self._predictor.index.rows))
        return torch.tensor([list(dict.fromkeys(r))[:count] for r in by_rank], device=sets.device)


def marginals(
    predictor: LocalPredictor, X: Tensor, rows: Tensor, components: slice, max_memory: float | None
) -> tuple[Tensor, Tensor]:
    """The means and variances (``q x C``) at ``X`` (``q x d``), each from its own ``rows``.

    Unless autograd needs them, large requests go through joblib, and so to its active backend.
    """
    prior, data = predictor.prior, predictor.data
    if not len(X):
        return (X.new_empty(0, X.shape[-1] + 1)[:, components],) * 2
    tasks = (
        delayed(_marginals)(
            prior, data.select_points(some), predictor.nugget, x, components, max_memory
        )
        for x, some in zip(X.split(_POINTS_PER_TASK), rows.split(_POINTS_PER_TASK), strict=True)
    )
    has_graph = torch.is_grad_enabled() and any(t.requires_grad for t in (X, data, prior))
    if has_graph or len(X) <= _POINTS_PER_TASK:
        parts = [function(*arguments) for function, arguments, _ in tasks]
    else:
        parts = Parallel()(tasks)
    means, variances = zip(*parts, strict=True)
    return torch.cat(means), torch.cat(variances)


def _marginals(
    prior: Prior,
    data: Observations,
    nugget: float,
    X: Tensor,
    components: slice,
    max_memory: float | None,
) -> tuple[Tensor, Tensor]:
    parts = _predictions(prior, data, nugget, X.unsqueeze(-2), components, max_memory)
    means, variances = zip(*((part.mean(), part.variance()) for part in parts), strict=True)
    return torch.cat(means).squeeze(-2), torch.cat(variances).squeeze(-2)


def _predictions(
    prior: Prior,
    data: Observations,
    nugget: float,
    X: Tensor,
    components: slice,
    max_memory: float | None,
) -> Iterator[Prediction]:
    """At sets of points (``b x q x d``), each from its own member of ``data``, a few at a time."""
    k, width = data.Y.shape[-2:]
    for members in torch.arange(len(X), device=X.device).split(
        chunk_length((k * min(k, width)) ** 2)
    ):
        some = data.rearrange(itemgetter(members))
        yield ExactPredictor(prior, some, nugget).predict(X[members], components, max_memory)
