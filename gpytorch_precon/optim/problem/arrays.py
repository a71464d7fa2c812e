"""Reading the user's numbers, and measuring them without overflow."""

from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse

EPS = float(np.finfo(float).eps)


def as_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy of a number, list, array, sparse matrix or tensor."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    try:
        array = np.asarray(value.toarray() if issparse(value) else value)
        if value is not None and not np.iscomplexobj(array):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold real numbers; got {value!r}.")


def as_point(value: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A finite array of at least one dimension: of any shape, or else of ``shape`` or flat."""
    point = np.atleast_1d(as_array(value, name))
    if point.size == 0:
        raise ValueError(f"{name} must be a vector or array that is not empty; got {point.shape}.")
    if shape is not None and point.shape not in (shape, (np.prod(shape),)):
        raise ValueError(f"{name} must have the shape of x0, {shape}; got {point.shape}.")
    if not np.isfinite(point).all():
        raise ValueError(f"{name} must be finite; got {point}.")
    return point


def for_each_variable(value: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A flat array with an entry for each variable, from one that is flat or broadcasts."""
    d = int(np.prod(shape))
    try:
        return value if value.shape == (d,) else np.broadcast_to(value, shape).ravel()
    except ValueError:
        raise ValueError(f"{name}, one for each variable; got shape {value.shape}.") from None


def norm(array: np.ndarray, axis: int = -1) -> Any:
    """The 2-norm along ``axis``. No square is formed, so none overflows or underflows."""
    return np.hypot.reduce(array, axis=axis, initial=0.0)


def nonzero(sizes: Any) -> np.ndarray:
    """``sizes`` with ones in place of zeros, to divide by."""
    return np.where(sizes > 0, sizes, 1.0)
