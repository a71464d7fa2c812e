"""The start, bounds and constraints, read from SciPy's forms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from .history import EPS
from .polyhedron import Polyhedron


def as_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy of a number, list, array, sparse matrix or tensor."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    try:
        array = np.asarray(value.toarray() if issparse(value) else value)
        if value is not None and not np.iscomplexobj(array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers; got {value!r}.")


def as_point(value: Any, name: str, d: int | None = None) -> np.ndarray:
    point = np.atleast_1d(as_array(value, name))
    if point.ndim != 1 or point.size == 0 or d not in (None, point.size):
        expected = "a vector that is not empty" if d is None else f"a vector of {d} numbers"
        raise ValueError(f"{name} must be {expected}; got shape {point.shape}.")
    if not np.isfinite(point).all():
        raise ValueError(f"{name} must be finite; got {point}.")
    return point


@dataclass(frozen=True)
class Nonlinear:
    fun: Callable[..., Any] | None
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray


class Problem:
    """What is known before any evaluation. ``free`` marks the variables that can move."""

    def __init__(self, x0: Any, bounds: Any, constraints: Any) -> None:
        self.x0 = as_point(x0, "x0")
        d = len(self.x0)
        self.lower, self.upper = _read_bounds(bounds, d)
        self.free = self.lower < self.upper
        self.nonlinear: list[Nonlinear] = []
        # The number of values from each nonlinear constraint, once one evaluation is in.
        self.sizes: list[int] | None = None
        linear = [(np.empty((0, d)), np.empty(0), np.empty(0))]
        single = isinstance(constraints, dict | LinearConstraint | NonlinearConstraint)
        for constraint in [constraints] if single else constraints or ():
            if isinstance(constraint, LinearConstraint):
                linear.append(_read_linear(constraint, d))
            else:
                self.nonlinear.append(_read_nonlinear(constraint))
        self.linear = Polyhedron(*(np.concatenate(parts) for parts in zip(*linear, strict=True)))
        self.bounded = np.flatnonzero(
            self.free & (np.isfinite(self.lower) | np.isfinite(self.upper))
        )
        self.is_constrained = bool(self.nonlinear or len(self.linear.rows) or len(self.bounded))
        self.start = self._feasible_start()

    def nonlinear_limits(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = list(zip(self.nonlinear, self.sizes or (), strict=True))
        lower = [np.broadcast_to(constraint.lower, size) for constraint, size in pairs]
        upper = [np.broadcast_to(constraint.upper, size) for constraint, size in pairs]
        return np.concatenate([[], *lower]), np.concatenate([[], *upper])

    def linear_steps(self, x: np.ndarray) -> Polyhedron:
        """The steps of the free variables from x that keep the linear constraints, then bounds."""
        picks = (self.bounded[:, None] == np.arange(len(x))).astype(float)
        rows = np.vstack([self.linear.rows, picks])
        lower = np.r_[self.linear.lower, self.lower[self.bounded]] - rows @ x
        upper = np.r_[self.linear.upper, self.upper[self.bounded]] - rows @ x
        # A step of zero must count as feasible where only rounding says otherwise.
        rounding = np.r_[4 * EPS * (abs(self.linear.rows) @ abs(x)), np.zeros(len(picks))]
        lower[abs(lower) <= rounding], upper[abs(upper) <= rounding] = 0, 0
        return Polyhedron(rows[:, self.free], lower, upper)

    def admits(self, x: np.ndarray) -> bool:
        """Whether x keeps the bounds, and the linear constraints to half of its digits."""
        slack = EPS**0.5 * np.linalg.norm(self.linear.rows, axis=1) * np.linalg.norm([x, self.x0])
        inside = (self.lower <= x).all() and (x <= self.upper).all()
        return bool(inside and (self.linear.violation(x) <= slack).all())

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """x after a step of the free variables, exactly on each bound that it reaches."""
        target = x.copy()
        target[self.free] += step
        margin = 4 * EPS * np.maximum(abs(x), abs(target))
        target = np.where(target <= self.lower + margin, self.lower, target)
        return np.where(target >= self.upper - margin, self.upper, target)

    def _feasible_start(self) -> np.ndarray:
        x = np.clip(self.x0, self.lower, self.upper)
        if not self.linear.violation(x).any():
            return x
        nearest = self.linear_steps(x).project(np.zeros(self.free.sum()))
        if nearest is None:
            raise ValueError(
                "The bounds and linear constraints must leave a feasible point; got none."
            )
        return self.moved(x, nearest[0])

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must share with this problem."""
        return {
            "x0": self.x0,
            "bounds": [self.lower, self.upper],
            "linear_constraints": [self.linear.rows, self.linear.lower, self.linear.upper],
            "nonlinear_constraints": [[each.lower, each.upper] for each in self.nonlinear],
        }


def _limits(
    lower: Any, upper: Any, name: str, size: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.atleast_1d(as_array(lower, name), as_array(upper, name))
    size = max(lower.size, upper.size) if size is None else size
    if not {lower.shape, upper.shape} <= {(1,), (size,)}:
        raise ValueError(
            f"{name} must have {size} limits a side; got {lower.shape} and {upper.shape}."
        )
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(
            f"{name} must have each lower limit at most its upper; got {lower} and {upper}."
        )
    return np.broadcast_to(lower, size), np.broadcast_to(upper, size)


def _read_bounds(bounds: Bounds | Sequence[Any] | None, d: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        return _limits(-np.inf, np.inf, "bounds", d)
    if isinstance(bounds, Bounds):
        return _limits(bounds.lb, bounds.ub, "bounds", d)
    try:
        lower = [-np.inf if low is None else float(low) for low, _ in bounds]
        upper = [np.inf if high is None else float(high) for _, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be Bounds or {d} (min, max) pairs; got {bounds!r}."
        ) from None
    return _limits(lower, upper, "bounds", d)


def _read_linear(constraint: LinearConstraint, d: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.atleast_2d(as_array(constraint.A, "A LinearConstraint's A"))
    if rows.shape[1] != d or not np.isfinite(rows).all():
        raise ValueError(f"A LinearConstraint's A must be finite, with {d} columns; got {rows}.")
    return rows, *_limits(constraint.lb, constraint.ub, "A LinearConstraint", len(rows))


def _read_nonlinear(constraint: Any) -> Nonlinear:
    if isinstance(constraint, NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            raise ValueError("keep_feasible must be False for a NonlinearConstraint; got True.")
        limits = _limits(constraint.lb, constraint.ub, "A NonlinearConstraint")
        return Nonlinear(
            constraint.fun, constraint.jac if callable(constraint.jac) else None, (), *limits
        )
    kind = str(constraint.get("type")).lower() if isinstance(constraint, dict) else None
    if kind not in ("eq", "ineq") or constraint.keys() - {"type", "fun", "jac", "args"}:
        raise ValueError(
            "constraints must be LinearConstraint, NonlinearConstraint, or dicts with a 'type' of "
            f"'eq' or 'ineq', 'fun', and optionally 'jac' and 'args'; got {constraint!r}."
        )
    limits = _limits(0, 0 if kind == "eq" else np.inf, "constraints")
    return Nonlinear(
        constraint.get("fun"), constraint.get("jac"), tuple(constraint.get("args", ())), *limits
    )
