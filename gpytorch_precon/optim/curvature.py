"""A quasi-Newton Hessian, which remembers what has left the data window."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger

_MEMORY = 100
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Frame:
    """Coordinates w in which a Hessian B is the identity: a step is ``to_x @ w``.

    The model's inputs are ``stretch * w``.
    """

    to_x: np.ndarray
    to_w: np.ndarray
    stretch: np.ndarray

    @classmethod
    def round(cls, d: int, curvature: float) -> "Frame":
        """For B = curvature·I. The model then sees the user's own units."""
        root = np.sqrt(curvature)
        return cls(np.eye(d) / root, np.eye(d) * root, np.full(d, 1 / root))


def quasi_newton_frame(steps: np.ndarray, changes: np.ndarray) -> Frame | None:
    """The frame of BFGS on these steps and changes of gradient (``k x d``, oldest first).

    B is rebuilt each time from a scalar that suits the latest step, so that directions never
    explored do not keep the curvature of a region left long ago. ``None`` if no pair is convex.
    """
    products = np.einsum("kd,kd->k", steps, changes)
    usable = np.flatnonzero(products > 1e3 * _EPS * np.einsum("kd,kd->k", abs(steps), abs(changes)))
    if not len(usable):
        return None
    steps, changes, products = (array[usable[-_MEMORY:]] for array in (steps, changes, products))
    latest = np.linalg.norm(changes[-1]) / np.linalg.norm(steps[-1])
    # Updating a root of B keeps it positive semidefinite whatever the rounding.
    root = np.eye(steps.shape[1], order="F") * np.sqrt(latest)
    for step, change, product in zip(steps, changes, products, strict=True):
        image = step @ root
        image *= np.sqrt(product) / np.linalg.norm(image)
        root = dger(1 / product, change - root @ image, image, a=root, overwrite_a=True)

    units = np.linalg.norm(root, axis=1, keepdims=True)
    eigenvalues, axes = np.linalg.eigh((root / units) @ (root / units).T)
    roots = np.sqrt(np.maximum(eigenvalues, 4 * _EPS * eigenvalues[-1]))
    # The kernel's metric lies halfway between B and its diagonal, which measured best.
    return Frame(axes / roots / units, (axes * roots * units).T, roots**-0.5)
