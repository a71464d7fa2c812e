"""The user's first guess at the Hessian, ``hess0``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import as_array, norm
from .evaluation import Evaluation
from .problem import Problem

# A guess may be singular, as a molecule's is along its translations. Its scaled eigenvalues are
# raised to this share of the largest, so that rounding alone cannot drive a step.
_LEAST_EIGENVALUE = 1e-10
_ASYMMETRY = 1e-6


@dataclass(frozen=True, eq=False)
class Metric:
    """Coordinates z = ``to_z @ step`` in which a Hessian is the identity, and the way back."""

    to_z: np.ndarray
    to_x: np.ndarray

    @classmethod
    def of(cls, hessian: np.ndarray) -> "Metric":
        """An indefinite matrix counts by the sizes of its eigenvalues."""
        units = np.sqrt(abs(hessian.diagonal()))
        eigenvalues, axes = np.linalg.eigh(hessian / units / units[:, None])
        roots = np.sqrt(np.maximum(abs(eigenvalues), _LEAST_EIGENVALUE * abs(eigenvalues).max()))
        return cls((axes * roots).T * units, axes / roots / units[:, None])

    def in_units(self, variables: np.ndarray, function: float) -> "Metric":
        root = np.sqrt(function)
        return Metric(self.to_z * variables / root, self.to_x / variables[:, None] * root)

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        return -self.to_x @ (gradient @ self.to_x)


class HessianGuess:
    """``hess0`` over the free variables: a matrix, its diagonal, or a function giving either."""

    def __init__(self, hess0: Any, problem: Problem) -> None:
        self._shape, self._free = problem.shape, problem.free
        self._function: Callable[[np.ndarray], Any] | None = hess0 if callable(hess0) else None
        self._latest = problem.start, self._read(problem.start, hess0)

    def at(self, x: np.ndarray) -> Metric:
        if self._function is not None and not np.array_equal(x, self._latest[0]):
            self._latest = x, self._read(x, self._function)
        return self._latest[1]

    def scales(self, first: Evaluation | None) -> np.ndarray:
        """Sizes for the variables that even out the diagonal, and make the first step a unit."""
        metric = self._latest[1] if first is None else self.at(first.x)
        sizes = 1 / norm(metric.to_z, 0)
        if first is None:
            return sizes
        return sizes * (norm(metric.newton_step(first.gradients[0, self._free]) / sizes) or 1)

    def _read(self, x: np.ndarray, hess0: Any) -> Metric:
        given = hess0(x.reshape(self._shape).copy()) if callable(hess0) else hess0
        matrix, d = (
            as_array(given.toarray() if hasattr(given, "toarray") else given, "hess0"),
            len(x),
        )
        if matrix.shape in ((), (d,), self._shape):
            matrix = np.diag(np.broadcast_to(matrix.ravel(), d))
        if matrix.shape not in ((d, d), self._shape * 2):
            raise ValueError(
                f"hess0 must be a {d} x {d} matrix, or its diagonal; got shape {matrix.shape}."
            )
        matrix = matrix.reshape(d, d)[np.ix_(self._free, self._free)]
        if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
            raise ValueError(
                "hess0 must be finite, with a positive diagonal. Give each variable a rough "
                "curvature, or leave hess0 out."
            )
        sizes = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        if (abs(matrix - matrix.T) > _ASYMMETRY * np.maximum(sizes, abs(matrix))).any():
            raise ValueError("hess0 must be symmetric. Pass (H + H.T) / 2.")
        return Metric.of(matrix) if len(matrix) else Metric(matrix, matrix)
