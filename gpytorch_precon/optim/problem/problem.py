"""The problem's bounds and constraints, its evaluations, and their first-order conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .arrays import EPS, nonzero, norm
from .qp import Polyhedron, excess, nonnegative_least_squares

_ROUNDINGS = 4  # A computed value is off by a few roundings of its terms.
# Constraint gradients that differ by less than this share count as dependent. It is above the
# error of a differenced Jacobian, whose noise huge multipliers could use to cancel any gradient.
JACOBIAN_ERROR = 1e-7
_LINEAR_ERROR = 1e-10  # Linear constraints are exact, so only rounding has to be kept out.
_ON_BOUND = 1e-12  # A bound gets a multiplier within this scaled distance.
# Beside other constraints a near bound gets one too, or they would stand in for it with huge ones.
_NEAR_BOUND = 1e-2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective and then the m nonlinear constraints, at one point.

    ``values`` is ``1 + m`` and ``gradients`` is ``(1 + m) x d``. ``origin`` is the index of
    the best point at the time. An outlier is too far off to help a local model.
    """

    x: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    origin: int | None = None
    outlier: bool = False

    @cached_property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.gradients).all())

    @cached_property
    def rounding(self) -> np.ndarray:
        """The uncertainty of each value from rounding it and x."""
        return _ROUNDINGS * (EPS * abs(self.values) + EPS * abs(self.gradients) @ abs(self.x))

    def defects(self, origin: "Evaluation") -> tuple[np.ndarray, np.ndarray]:
        """Return each function's defect and bend (``1 + m``) on the step from ``origin``.

        The defect is by how much the values miss the trapezoid rule on the gradients, and the bend
        is the change of slope times the step. If the function is convex or concave on the step,
        the defect is at most half the bend.
        """
        step = self.x - origin.x
        before, after = origin.gradients @ step, self.gradients @ step
        return self.values - origin.values - (before + after) / 2, after - before


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """A nonlinear constraint. ``position`` is its place among all the user's constraints."""

    fun: Callable[..., Any] | None
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    position: int


@dataclass(frozen=True, eq=False)
class Problem:
    """What is known before any evaluation: the start, the bounds and the constraints.

    All vectors are flat. The user's functions see x in ``shape``, and on ``device`` if any.

    Attributes:
        start: The point nearest ``x0`` that keeps the bounds and the linear constraints.
        linear_positions: For each linear row, its constraint's place among the user's.
        sizes: The number of values from each nonlinear constraint, once one evaluation is in.
    """

    x0: np.ndarray
    start: np.ndarray
    shape: tuple[int, ...]
    device: torch.device | None
    lower: np.ndarray
    upper: np.ndarray
    linear: Polyhedron
    linear_positions: np.ndarray
    nonlinear: tuple[Nonlinear, ...]
    sizes: tuple[int, ...] | None = None

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the variables that their bounds allow to move."""
        return self.lower < self.upper

    @cached_property
    def bounded(self) -> np.ndarray:
        """The indices of the free variables that have a bound."""
        return np.flatnonzero(self.free & (np.isfinite(self.lower) | np.isfinite(self.upper)))

    @property
    def has_constraints(self) -> bool:
        """Whether there is any constraint other than bounds."""
        return bool(self.nonlinear or len(self.linear.rows))

    @cached_property
    def nonlinear_limits(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = list(zip(self.nonlinear, self.sizes or (), strict=True))
        lower = [np.broadcast_to(constraint.lower, size) for constraint, size in pairs]
        upper = [np.broadcast_to(constraint.upper, size) for constraint, size in pairs]
        return np.concatenate([[], *lower]), np.concatenate([[], *upper])

    def row_positions(self) -> np.ndarray:
        """For each nonlinear row and then each linear one, its constraint's place."""
        nonlinear = np.repeat([each.position for each in self.nonlinear], self.sizes or 0)
        return np.r_[nonlinear, self.linear_positions].astype(int)

    def violations(self, values: np.ndarray) -> np.ndarray:
        """The nonlinear constraints' violations, ``... x m``, from values ``... x (1 + m)``."""
        return excess(values[..., 1:], *self.nonlinear_limits)

    def linear_steps(self, x: np.ndarray) -> Polyhedron:
        """The steps of the free variables from x that keep the linear constraints, then bounds."""
        picks = (self.bounded[:, None] == np.arange(len(x))).astype(float)
        rows = np.vstack([self.linear.rows, picks])
        lower = np.r_[self.linear.lower, self.lower[self.bounded]] - rows @ x
        upper = np.r_[self.linear.upper, self.upper[self.bounded]] - rows @ x
        # A step of zero must count as feasible where only rounding says otherwise.
        rounding = np.r_[_ROUNDINGS * EPS * (abs(self.linear.rows) @ abs(x)), np.zeros(len(picks))]
        lower[abs(lower) <= rounding], upper[abs(upper) <= rounding] = 0, 0
        return Polyhedron(rows[:, self.free], lower, upper)

    def linearize(self, at: Evaluation) -> Polyhedron:
        """Give the steps that keep the constraints to first order: nonlinear, linear, bounds."""
        linear, (lower, upper) = self.linear_steps(at.x), self.nonlinear_limits
        return Polyhedron(
            np.vstack([at.gradients[1:, self.free], linear.rows]),
            np.r_[lower - at.values[1:], linear.lower],
            np.r_[upper - at.values[1:], linear.upper],
        )

    def admits(self, x: np.ndarray, scales: np.ndarray) -> bool:
        """Whether x keeps the bounds, and the linear constraints to half of its digits."""
        sizes = abs(x)
        sizes[self.free] += scales
        slack = EPS**0.5 * (abs(self.linear.rows) @ sizes)
        inside = (self.lower <= x).all() and (x <= self.upper).all()
        return bool(inside and (self.linear.violation(x) <= slack).all())

    def move(self, x: np.ndarray, step: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
        """Step the free variables, and put each that ends within ``error`` of a bound on it."""
        target = x.copy()
        target[self.free] += step
        margin = _ROUNDINGS * EPS * np.maximum(abs(x), abs(target))
        margin[self.free] += error
        target = np.where(target <= self.lower + margin, self.lower, target)
        return np.where(target >= self.upper - margin, self.upper, target)


@dataclass(frozen=True, eq=False)
class Optimality:
    """How far an evaluation is from the first-order conditions.

    Attributes:
        residual: The 2-norm of the gradient, projected gradient or KKT conditions.
        violation: The largest violation of a constraint. Like ``residual``, in the user's units.
        multipliers: For the rows of ``Problem.linearize``, with the gradient as their sum.
        gradient: The Lagrangian's gradient in the scaled variables.
        scaled_residual: The residual in the scaled variables, in the objective's unit.
    """

    residual: float
    violation: float
    multipliers: np.ndarray
    gradient: np.ndarray
    scaled_residual: float


UNKNOWN = Optimality(np.nan, np.nan, np.empty(0), np.empty(0), np.nan)


def optimality_at(
    problem: Problem, at: Evaluation, scales: np.ndarray, within: float = np.inf
) -> Optimality:
    """Measure the first-order conditions, with least-squares multipliers.

    A constraint takes part in proportion to how near it is, and not at all beyond the scaled
    distance ``within``.
    """
    if not at.finite:
        return UNKNOWN
    gradient, steps = at.gradients[0, problem.free], problem.linearize(at)
    indices, signs, limits = steps.one_sided()
    sizes = nonzero(norm(steps.rows * scales))
    slacks = np.where((steps.lower == steps.upper)[indices], 0, np.maximum(-limits, 0))
    is_bound = indices >= len(steps.rows) - len(problem.bounded)
    counts = slacks / sizes[indices] <= np.where(
        is_bound, min(within, _NEAR_BOUND if problem.has_constraints else _ON_BOUND), within
    )
    indices, signs, slacks, is_bound = (a[counts] for a in (indices, signs, slacks, is_bound))

    normals = signs[:, None] * steps.rows[indices] * scales / sizes[indices, None]
    weights = np.maximum(normals @ (gradient * scales), 0)
    if not is_bound.all():
        errors = np.where(indices < len(at.values) - 1, JACOBIAN_ERROR, _LINEAR_ERROR)
        system = np.vstack([normals.T, np.diag(np.hypot(slacks / sizes[indices], errors))])
        weights = nonnegative_least_squares(system, np.r_[gradient * scales, 0 * errors])
    weights = weights / sizes[indices]
    multipliers = np.bincount(indices, signs * weights, len(steps.rows)).astype(float)
    remainder = gradient - multipliers @ steps.rows
    remainder[steps.rows[indices[is_bound & (weights > 0) & (slacks == 0)]].any(0)] = 0

    violations = steps.violation(0 * gradient)
    scaled = [remainder * scales, weights * slacks, norm(gradient * scales) * violations / sizes]
    return Optimality(
        float(norm(np.r_[remainder, weights * slacks, violations])),
        float(violations.max(initial=0)),
        multipliers,
        scaled[0],
        float(norm(np.concatenate(scaled))),
    )
