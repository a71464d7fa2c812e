"""Hessians: the user's first guess, and the quasi-Newton one that outlasts the GP's window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from .problem.arrays import EPS, Numbers, as_array, norm
from .problem.problem import Evaluation, Problem

# A guess may be singular, as a molecule's is along its translations. Its scaled eigenvalues are
# raised to this share of the largest, so that rounding alone cannot drive a step.
_LEAST_EIGENVALUE = 1e-10
_ASYMMETRY = 1e-6  # The relative asymmetry of a guess that is put down to rounding.
_MEMORY = 100  # Older steps were taken too far away to say anything about the present Hessian.
_RESCALING_STEPS = 5  # The size of a guess is corrected by this many of the latest steps.
_ROUNDING = 1e3 * EPS  # A step is convex if step @ change > _ROUNDING * |step| @ |change|.
# A Lagrangian's Hessian is indefinite, so a change of gradient can be nearly at right angles to its
# step, which would blow B up. Powell's rule keeps this share of the curvature that B expected.
_DAMPING = 0.2
_LARGEST_CONDITION = 1e10  # Of B, when it stands for such a Hessian.

Hess0 = Numbers | Callable[[np.ndarray], Numbers]


@dataclass(frozen=True, eq=False)
class Metric:
    """Coordinates z = ``to_z @ step`` in which a Hessian is the identity, and the way back."""

    to_z: np.ndarray
    to_x: np.ndarray

    @classmethod
    def of(cls, hessian: np.ndarray) -> "Metric":
        """Factorize ``hessian``. An indefinite one counts by the sizes of its eigenvalues."""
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

    def __init__(self, hess0: Hess0, problem: Problem) -> None:
        self._shape, self._free = problem.shape, problem.free
        self._function = hess0 if callable(hess0) else None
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

    def _read(self, x: np.ndarray, hess0: Hess0) -> Metric:
        given = hess0(x.reshape(self._shape).copy()) if callable(hess0) else hess0
        matrix = as_array(given.toarray() if hasattr(given, "toarray") else given, "hess0")
        d = len(x)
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


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates w in which a Hessian B is the identity: a step is ``to_x @ w``.

    The model's inputs are ``semi_axes * w``, so the unit ball has those semi-axes.
    """

    to_x: np.ndarray
    to_w: np.ndarray
    semi_axes: np.ndarray

    @classmethod
    def round(cls, d: int, curvature: float) -> "Frame":
        """The frame of B = curvature·I, in which the model sees the scaled variables."""
        root = np.sqrt(curvature)
        return cls(np.eye(d) / root, np.eye(d) * root, np.full(d, 1 / root))

    def after(self, metric: Metric) -> "Frame":
        """Convert this frame from the metric's coordinates to those of the steps themselves."""
        return Frame(metric.to_x @ self.to_x, self.to_w @ metric.to_z, self.semi_axes)


def quasi_newton_frame(
    steps: np.ndarray, changes: np.ndarray, indefinite: bool = False, metric: Metric | None = None
) -> Frame | None:
    """The frame of BFGS on these steps and changes of gradient (``k x d``, oldest first).

    B is rebuilt each time from a scalar that suits the latest step, so that directions never
    explored do not keep the curvature of a region left long ago. ``None`` if no pair is convex.
    With a ``metric``, it starts from the multiple of that which suits the latest few.
    """
    products = np.einsum("kd,kd->k", steps, changes)
    usable = np.flatnonzero(products > _ROUNDING * np.einsum("kd,kd->k", abs(steps), abs(changes)))
    if not len(usable):
        return None
    steps, changes, products = (array[usable[-_MEMORY:]] for array in (steps, changes, products))
    latest = np.linalg.norm(changes[-1]) / np.linalg.norm(steps[-1])
    if metric is not None:
        steps, changes = steps @ metric.to_z.T, changes @ metric.to_x
        latest = np.exp(np.log(products / np.square(steps).sum(1))[-_RESCALING_STEPS:].mean())
    # Updating a root of B keeps it positive semidefinite whatever the rounding.
    root = np.eye(steps.shape[1], order="F") * np.sqrt(latest)
    for step, change, product in zip(steps, changes, products, strict=True):
        image = step @ root
        expected = image @ image
        if indefinite and product < _DAMPING * min(expected, norm(step) * norm(change)):
            share = (1 - _DAMPING) * expected / (expected - product)
            change = share * change + (1 - share) * (root @ image)
            product = step @ change
        image *= np.sqrt(product) / np.linalg.norm(image)
        root = dger(1 / product, change - root @ image, image, a=root, overwrite_a=True)

    units = np.linalg.norm(root, axis=1, keepdims=True)
    if metric is not None:
        # The metric's axes are arbitrary, so B's diagonal along them means nothing.
        units[:] = np.sqrt(latest)
    eigenvalues, axes = np.linalg.eigh((root / units) @ (root / units).T)
    least_share = 1 / _LARGEST_CONDITION if indefinite else 4 * EPS
    roots = np.sqrt(np.maximum(eigenvalues, least_share * eigenvalues[-1]))
    # The kernel's metric lies halfway between B and its diagonal.
    frame = Frame(axes / roots / units, (axes * roots * units).T, roots**-0.5)
    return frame if metric is None else frame.after(metric)
