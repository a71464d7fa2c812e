"""The data near the best point, and what a model of them offers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...models.exact import GradientEnhancedGP
from ...models.warm_start import WarmStart
from ..problem.hessian import Metric
from .curvature import Frame

# From a step w in a frame to the change of each of k functions, and their gradients (``k x d``).
Mean = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class LocalData:
    """n evaluations of k functions (the Lagrangian, then constraints), less the centre's values.

    All is in scaled units. ``steps`` is ``n x d``, ``values`` and ``errors`` are ``k x n``, and
    ``gradients`` is ``k x n x d``. Each row of ``pairs`` indexes the start and end of a step that
    was taken, and ``indices`` has each evaluation's place in the history.
    """

    steps: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    gradients: np.ndarray
    centre: int
    pairs: np.ndarray
    indices: np.ndarray
    # That of the user's guess at the Hessian, if there is one.
    metric: Metric | None = None

    def sharpened_values(self) -> np.ndarray:
        """The values, moved within their errors towards the trapezoid rule on the gradients.

        Near a minimum the values differ by rounding alone, while the gradients still resolve.
        """
        slopes = (self.gradients + self.gradients[:, self.centre, None]) / 2
        return np.clip(
            (slopes * self.steps).sum(-1), self.values - self.errors, self.values + self.errors
        )


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A model of the k functions, with the centre at its origin. One point has only a frame.

    Attributes:
        best_step: From a radius and ω to the step w that minimizes μ + ωσ, if k is 1.
        model: Builds the GP, whose inputs are ``frame.semi_axes * w``.
        window: The places in the history of the GP's data.
    """

    frame: Frame
    mean: Mean | None = None
    best_step: Callable[[float, float], np.ndarray] | None = None
    model: Callable[[], GradientEnhancedGP] | None = None
    window: np.ndarray | None = None
    warm_start: WarmStart = field(default_factory=dict)


class Surrogate(Protocol):
    """Fits a local model. ``fallback`` is the frame to use without a better one."""

    def __call__(self, data: LocalData, fallback: Frame, warm_start: WarmStart) -> LocalModel: ...


def as_targets(values: np.ndarray, gradients: np.ndarray) -> Tensor:
    """``k x n x (d+1)``, without the batch dimension if k is 1."""
    return torch.from_numpy(np.concatenate([values[..., None], gradients], -1)).squeeze(0)
