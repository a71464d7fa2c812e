"""What is known before any evaluation: the start, the bounds and the constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .arrays import EPS
from .evaluation import Evaluation
from .polyhedron import Polyhedron, excess

# A sum of products is off by a few roundings of its terms.
_ROUNDINGS = 4


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """``position`` is its place among all the user's constraints."""

    fun: Callable[..., Any] | None
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    position: int


@dataclass(frozen=True, eq=False)
class Problem:
    """All vectors are flat. The user's functions see x in ``shape``, and on ``device`` if any.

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
        """Marks the variables that can move."""
        return self.lower < self.upper

    @cached_property
    def bounded(self) -> np.ndarray:
        """The indices of the free variables that have a bound."""
        return np.flatnonzero(self.free & (np.isfinite(self.lower) | np.isfinite(self.upper)))

    @property
    def has_constraints(self) -> bool:
        """Whether there is any, other than bounds."""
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
        """Of the nonlinear constraints, ``... x m``, from all the values, ``... x (1 + m)``."""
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

    def linearized(self, at: Evaluation) -> Polyhedron:
        """The steps that keep the nonlinear constraints to first order, then ``linear_steps``."""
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

    def moved(self, x: np.ndarray, step: np.ndarray, error: np.ndarray | float = 0.0) -> np.ndarray:
        """x after a step of the free variables, on each bound that it reaches to its ``error``."""
        target = x.copy()
        target[self.free] += step
        margin = _ROUNDINGS * EPS * np.maximum(abs(x), abs(target))
        margin[self.free] += error
        target = np.where(target <= self.lower + margin, self.lower, target)
        return np.where(target >= self.upper - margin, self.upper, target)
