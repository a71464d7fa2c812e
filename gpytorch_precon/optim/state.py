"""Everything that is known about a run. It is never edited, only replaced."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..models.warm_start import WarmStart
from .problem.arrays import norm
from .problem.evaluation import Evaluation
from .problem.hessian import HessianGuess, Metric
from .problem.optimality import Optimality, optimality_at
from .problem.problem import Problem
from .problem.units import Units, adapted_scales, first_scales, function_units

# Only this many of the latest evaluations shape a step, so that its cost does not grow.
_MEMORY = 150
# A function's unit is its typical slope over this many of the latest evaluations.
_RECENT = 10
# Every state of a run has the same first scales, so they are found once for each problem.
_FIRST_SCALES: WeakKeyDictionary[Problem, tuple[Evaluation | None, np.ndarray]] = (
    WeakKeyDictionary()
)


@dataclass(frozen=True, eq=False)
class Settings:
    """The user's options. ``x_scale`` and ``max_step`` have an entry for each free variable.

    ``max_step`` caps the length of each run of ``moving_together`` variables, such as an atom's.
    """

    tol: float | None
    maxfev: int
    noisy: bool
    omega: float
    max_cond: float
    initial_radius: float | None
    x_scale: np.ndarray | None
    max_step: np.ndarray
    hess0: HessianGuess | None = None
    moving_together: int = 1


@dataclass(frozen=True)
class State:
    """With the evaluations, all that decides the next point. Indices are into the history.

    Attributes:
        centre: The best evaluation, and the centre of the trust region.
        radius_vector: A step to the region's edge. Unlike a length, it survives a change of metric.
        pending: The point that was asked for.
        step_fraction: The length of its step over the radius.
        penalty: The price of a unit of scaled violation, in the objective's units.
        value_error: The error in the values, as short steps have shown it.
        last_progress: The latest evaluation that was a clear gain.
        probe: The first of the evaluations that test a verdict before it is given.
        restoration: The evaluation with which the restoration phase began, while it lasts.
        funnel: The best point when restoration last began. The run may not get as infeasible again.
        awaits_estimate: Under noise, whether the model has yet to judge the latest point.
        estimated_optimality: Under noise, the model's view of the best point.
        warm_start: The hyperparameters of the last plain model.
    """

    centre: int | None = None
    radius_vector: list[float] | None = None
    pending: list[float] | None = None
    step_fraction: float = 1.0
    penalty: float = 0.0
    value_error: float = 0.0
    last_progress: int = 0
    probe: int | None = None
    restoration: int | None = None
    funnel: int | None = None
    awaits_estimate: bool = False
    estimated_optimality: float | None = None
    warm_start: WarmStart = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Run:
    """``history`` has been judged, and ``optimality`` has an entry for each of its evaluations.

    ``latest`` has been paid for but not judged. It may still lack its constraints.
    """

    problem: Problem
    settings: Settings
    history: tuple[Evaluation, ...] = ()
    optimality: tuple[Optimality, ...] = ()
    state: State = field(default_factory=State)
    latest: Evaluation | None = None

    def with_state(self, **changes: Any) -> "Run":
        changed = replace(self, state=replace(self.state, **changes))
        keeps_units = not changes.keys() & {"centre", "restoration"}
        return self._lending_to(changed) if keeps_units else changed

    def with_latest(self, problem: Problem, latest: Evaluation) -> "Run":
        return self._lending_to(replace(self, problem=problem, latest=latest))

    def _lending_to(self, other: "Run") -> "Run":
        """``other``, which has the same history and centre, with what was computed from those."""
        vars(other).update(
            {key: item for key, item in vars(self).items() if key not in vars(other)}
        )
        return other

    @property
    def latest_is_whole(self) -> bool:
        """Whether there is a latest evaluation, and it has its constraints."""
        sizes = self.problem.sizes
        return (
            self.latest is not None
            and sizes is not None
            and len(self.latest.values) == 1 + sum(sizes)
        )

    @property
    def centre(self) -> int:
        assert self.state.centre is not None
        return self.state.centre

    @property
    def best(self) -> Evaluation:
        return self.history[self.centre]

    @property
    def first(self) -> Evaluation:
        """The first evaluation that did not fail."""
        return next(each for each in self.history if each.finite)

    @property
    def residual(self) -> float:
        """The optimality of the best point: as observed or, under noise, as estimated."""
        estimate = self.state.estimated_optimality
        return self.optimality[self.centre].residual if estimate is None else estimate

    def usable(self, end: int | None = None) -> list[int]:
        """The centre, and the latest evaluations before ``end`` that a model can learn from."""
        end = len(self.history) if end is None else end
        latest = range(max(end - _MEMORY, 0), end)
        kept = {i for i in latest if self.history[i].finite and not self.history[i].outlier}
        return sorted(kept | {self.centre} if end == len(self.history) or not kept else kept)

    @cached_property
    def first_scales(self) -> np.ndarray:
        """The variables' scales as the first evaluation showed them."""
        return self.scales_from(next((e for e in self.history if e.finite), None))

    def scales_from(self, first: Evaluation | None) -> np.ndarray:
        problem, hess0 = self.problem, self.settings.hess0
        if self.settings.x_scale is not None:
            return self.settings.x_scale
        known = _FIRST_SCALES.get(problem)
        if known is None or known[0] is not first:
            scales = first_scales(problem, first) if hess0 is None else hess0.scales(first)
            known = _FIRST_SCALES[problem] = first, scales
        return known[1]

    @cached_property
    def metric(self) -> Metric | None:
        """That of ``hess0`` at the best point, in the scaled units."""
        if self.settings.hess0 is None:
            return None
        metric = self.settings.hess0.at(self.best.x)
        return metric.in_units(self.units.variables, self.units.functions[0])

    @cached_property
    def units(self) -> Units:
        """They follow the run, but stand still during restoration, whose measure they define."""
        usable, scales = self.usable(self.state.restoration), self.first_scales
        # Noise would swamp the changes of gradient that show the curvature.
        is_given = self.settings.x_scale is not None or self.settings.hess0 is not None
        if not is_given and not self.settings.noisy and len(usable) > 1:
            scales = self._adapted(usable)
        recent = [self.history[i] for i in usable[-_RECENT:]]
        return Units(scales, function_units(self.problem, recent, scales))

    def _adapted(self, usable: list[int]) -> np.ndarray:
        history, free = self.history, self.problem.free
        weights = self.lagrangian_weights(self.optimality[usable[-1]].multipliers)
        pairs = [(history[i], history[o]) for i in usable if (o := history[i].origin) is not None]
        steps = np.array([end.x - start.x for end, start in pairs]).reshape(-1, len(free))
        changes = np.array([weights @ (end.gradients - start.gradients) for end, start in pairs])
        changes = changes.reshape(steps.shape)
        visited = [self.first, *(start for _, start in pairs), history[usable[-1]]]
        return adapted_scales(
            self.problem, self.first_scales, visited, steps[:, free], changes[:, free]
        )

    @cached_property
    def at_centre(self) -> Optimality:
        """The first-order conditions at the best point, in the present units."""
        return optimality_at(self.problem, self.best, self.units.variables)

    def lagrangian_weights(self, multipliers: np.ndarray) -> np.ndarray:
        """Its weights on the objective and the nonlinear constraints."""
        return np.r_[1, -multipliers[: len(self.best.values) - 1]]

    def scaled_step(self, evaluation: Evaluation, origin: Evaluation | None = None) -> np.ndarray:
        """From ``origin``, which is the best point by default."""
        return (evaluation.x - (origin or self.best).x)[self.problem.free] / self.units.variables

    def scaled_gradients(self, evaluation: Evaluation) -> np.ndarray:
        """Of each function, in its own unit, along the scaled variables: ``(1 + m) x d``."""
        return evaluation.gradients[:, self.problem.free] * self.units.variables

    def violation(self, values: np.ndarray) -> Any:
        """The norm of the scaled violations, for values ``... x (1 + m)``. It is a distance."""
        return norm(self.problem.violations(values) / self.units.functions[1:])

    def merit(self, values: np.ndarray, penalty: float) -> Any:
        return values[..., 0] + penalty * self.violation(values)

    @cached_property
    def extent(self) -> float:
        """The size of the problem in the scaled variables: the way gone, or else a first step."""
        travel = float(norm(self.scaled_step(self.first)))
        return max(travel, min(self.distance_from_origin, 1.0)) or 1.0

    @property
    def distance_from_origin(self) -> float:
        """That of the best point, in the scaled variables. It sets the rounding of a step."""
        return float(norm(self.best.x[self.problem.free] / self.units.variables))

    def latest_steps(self, count: int) -> list[tuple[Evaluation, Evaluation]]:
        """The latest evaluations that did not fail, each with the point that it was tried from."""
        pairs = [(e, self.history[e.origin]) for e in self.history[-count:] if e.origin is not None]
        return [(end, start) for end, start in pairs if end.finite and (end.x != start.x).any()]

    def centres(self) -> list[Evaluation]:
        """The first evaluation, and the latest ones that have been the best."""
        origins = {self.history[i].origin for i in self.usable()}
        return [self.first, *(self.history[i] for i in origins if i is not None), self.best]
