"""Calling the user's functions, and reading what they return."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .history import EPS, Evaluation
from .problem import Problem, as_array

_NEEDS_JAC = (
    "Without jac, fun must be a torch function that autograd can differentiate. Otherwise pass "
    "jac=True and return (value, gradient), or pass the gradient's function as jac."
)


def as_argument(x: np.ndarray, device: torch.device | None) -> np.ndarray | Tensor:
    """A copy of x, as a tensor if the user works with tensors."""
    return x.copy() if device is None else torch.tensor(x, device=device)


def evaluate_objective(
    fun: Callable[..., Any],
    jac: Any,
    args: tuple[Any, ...],
    x: np.ndarray,
    device: torch.device | None,
) -> tuple[Any, Any]:
    if callable(jac):
        value = fun(as_argument(x, device), *args)
        failed = not np.isfinite(as_array(value, "The value of fun")).all()
        return value, None if failed else jac(as_argument(x, device), *args)
    if not jac:
        return _by_autograd(fun, args, x, device)
    result = fun(as_argument(x, device), *args)
    if isinstance(result, tuple | list) and len(result) == 2:
        return result[0], result[1]
    if isinstance(result, float) and not np.isfinite(result):
        return result, None
    raise ValueError(f"With jac=True, fun must return (value, gradient); got {result!r}.")


def evaluate_constraints(
    problem: Problem, x: np.ndarray, device: torch.device | None
) -> list[tuple[Any, Any]]:
    """Each nonlinear constraint's values and Jacobian."""
    results = []
    for constraint in problem.nonlinear:
        fun, jac, args = constraint.fun, constraint.jac, constraint.args
        if fun is None:
            raise ValueError(
                "A nonlinear constraint must have a fun, or its values and Jacobian must be "
                "passed to tell() as constraints; got neither."
            )
        if jac is not None:
            results.append((fun(as_argument(x, device), *args), jac(as_argument(x, device), *args)))
        elif device is not None:
            results.append(_by_autograd(fun, args, x, device))
        else:
            results.append(_by_differences(fun, args, x, problem))
    return results


@torch.enable_grad()
def _by_autograd(
    fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray, device: torch.device | None
) -> tuple[Any, Any]:
    point = torch.tensor(x, device=device, requires_grad=True)
    try:
        # A clone, which fun may change in place.
        values = fun(point.clone(), *args)
    except RuntimeError as error:
        if "numpy()" in str(error):
            raise ValueError(_NEEDS_JAC) from error
        raise
    if isinstance(values, Tensor) and values.requires_grad:
        rows = [
            torch.autograd.grad(v, point, retain_graph=True, materialize_grads=True)[0]
            for v in values.flatten()
        ]
        return values, torch.stack(rows)
    if isinstance(values, float | Tensor) and not np.isfinite(as_array(values, "fun")).all():
        return values, None
    raise ValueError(f"{_NEEDS_JAC} It returned {values!r}.")


def _by_differences(
    fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray, problem: Problem
) -> tuple[np.ndarray, np.ndarray]:
    """Second-order differences that stay within the bounds."""

    def at(shift: float, i: int) -> np.ndarray:
        point = x.copy()
        point[i] = np.clip(x[i] + shift, problem.lower[i], problem.upper[i])
        return as_array(fun(point, *args), "The value of a constraint").ravel()

    values = at(0.0, 0)
    jacobian = np.zeros((len(values), len(x)))
    sizes = np.maximum(abs(x), np.linalg.norm(problem.start, np.inf) or 1.0)
    for i in np.flatnonzero(problem.free).tolist():
        below, above = x[i] - problem.lower[i], problem.upper[i] - x[i]
        h = min(EPS ** (1 / 3) * sizes[i], (below + above) / 4)
        if min(below, above) >= h:
            jacobian[:, i] = (at(h, i) - at(-h, i)) / (2 * h)
        else:
            h = h if above > below else -h
            jacobian[:, i] = (4 * at(h, i) - at(2 * h, i) - 3 * values) / (2 * h)
    return values, jacobian


def read_evaluation(
    problem: Problem, x: np.ndarray, results: Sequence[tuple[Any, Any]]
) -> tuple[Evaluation, list[int]]:
    """Check the objective's result and each constraint's. Also gives the constraints' sizes."""
    if len(results) != 1 + len(problem.nonlinear):
        raise ValueError(
            f"constraints must have {len(problem.nonlinear)} (values, Jacobian) pairs; "
            f"got {len(results) - 1}."
        )
    declared = [c.lower.size if c.lower.size > 1 else None for c in problem.nonlinear]
    sizes: Sequence[int | None] = problem.sizes or declared
    names = [("The value", "The gradient")] + [
        ("A constraint's value", "A constraint's Jacobian")
    ] * len(sizes)
    values, gradients = [], []
    for (value, gradient), size, (name, gradient_name) in zip(
        results, [1, *sizes], names, strict=True
    ):
        value = as_array(value, name).ravel()
        if size not in (None, len(value)):
            raise ValueError(f"{name} must have {size} number(s); got {len(value)}.")
        shape = (len(value), len(x))
        failed = not np.isfinite(value).all()
        gradient = np.full(shape, np.nan) if failed else as_array(gradient, gradient_name)
        if gradient.squeeze().shape != tuple(length for length in shape if length > 1):
            expected = shape if len(value) > 1 else shape[1:]
            raise ValueError(f"{gradient_name} must have shape {expected}; got {gradient.shape}.")
        values.append(value)
        gradients.append(gradient.reshape(shape))
    evaluation = Evaluation(x, np.concatenate(values), np.concatenate(gradients))
    return evaluation, [len(value) for value in values[1:]]
