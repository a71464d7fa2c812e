"""A quasi-Newton Hessian, which remembers what has left the data window."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

from ..problem.arrays import EPS, norm
from ..problem.hessian import Metric

# Older steps were taken too far away to say anything about the present Hessian.
_MEMORY = 100
_RESCALING_STEPS = 5
# A step shows positive curvature if its bend exceeds this share of the bend's terms.
_ROUNDING = 1e3 * EPS
# A Lagrangian's Hessian is indefinite, so a change of gradient can be nearly at right angles to its
# step, which would blow B up. Such a pair is damped by Powell's rule, and B's condition is capped.
_DAMPING, _LARGEST_CONDITION = 0.2, 1e10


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
        """For B = curvature·I. The model then sees the scaled variables."""
        root = np.sqrt(curvature)
        return cls(np.eye(d) / root, np.eye(d) * root, np.full(d, 1 / root))

    def after(self, metric: Metric) -> "Frame":
        """This frame of the metric's coordinates, as one of the steps themselves."""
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
        # Its axes are arbitrary, so B's diagonal along them means nothing.
        units[:] = np.sqrt(latest)
    eigenvalues, axes = np.linalg.eigh((root / units) @ (root / units).T)
    roots = np.sqrt(
        np.maximum(
            eigenvalues, (1 / _LARGEST_CONDITION if indefinite else 4 * EPS) * eigenvalues[-1]
        )
    )
    # The kernel's metric lies halfway between B and its diagonal, which measured best.
    frame = Frame(axes / roots / units, (axes * roots * units).T, roots**-0.5)
    return frame if metric is None else frame.after(metric)
