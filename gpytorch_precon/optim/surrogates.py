"""The local models that the loop fits around its best point."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..fitting.profile_likelihood import ProfileLikelihood
from ..kernels.likelihood import log_positive
from ..kernels.profiles import PreconditionedRQKernelGrad
from ..models.gp import GradientEnhancedGP
from ..models.training import fit_problem
from .curvature import Frame, quasi_newton_frame
from .history import EPS
from .window import select_window

# Under noise, in radii of the 2d + 2 points that come first.
_WIDEST_WINDOW = 10


@dataclass(frozen=True)
class LocalData:
    """n evaluations of k functions (the Lagrangian, then constraints), less the centre's values.

    ``steps`` is ``n x d``, ``values`` and ``errors`` are ``k x n``, and ``gradients`` is
    ``k x n x d``. Each row of ``pairs`` indexes the start and end of a step that was taken.
    """

    steps: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    gradients: np.ndarray
    centre: int
    pairs: np.ndarray

    def sharpened_values(self) -> np.ndarray:
        """The values, moved within their errors towards the trapezoid rule on the gradients.

        Near a minimum the values differ by rounding alone, while the gradients still resolve.
        """
        slopes = (self.gradients + self.gradients[:, self.centre, None]) / 2
        return np.clip(
            (slopes * self.steps).sum(-1), self.values - self.errors, self.values + self.errors
        )


@dataclass(frozen=True)
class LocalModel:
    """A model of the k functions, with the centre at its origin and inputs ``frame.stretch * w``.

    ``gradient`` and ``curvature`` are as for ``MeanChange``. There is no model of one point.
    """

    frame: Frame
    model: GradientEnhancedGP | None = None
    gradient: Tensor | None = None
    curvature: Tensor | None = None
    window: np.ndarray | None = None
    warm_start: dict[str, list[float]] = field(default_factory=dict)


class Surrogate(Protocol):
    def __call__(
        self, data: LocalData, fallback: Frame, warm_start: dict[str, list[float]]
    ) -> LocalModel: ...


def _targets(values: np.ndarray, gradients: np.ndarray) -> Tensor:
    """``k x n x (d+1)``, without the batch dimension if k is 1."""
    return torch.from_numpy(np.concatenate([values[..., None], gradients], -1)).squeeze(0)


@dataclass(frozen=True)
class QuasiNewtonSurrogate:
    """For exact data: a quasi-Newton quadratic, and a GP of what it leaves unexplained."""

    max_cond: float

    # Lengthscales to try, in radii of the window. A grid has no local optima to stick in.
    _LENGTHSCALES = np.geomspace(0.3, 60, 18)
    # Heavy tails suit the fast-growing high derivatives of real objectives.
    _ALPHA = 0.5

    def __call__(
        self, data: LocalData, fallback: Frame, warm_start: dict[str, list[float]]
    ) -> LocalModel:
        convex = quasi_newton_frame(*_secants(data))
        frame, d = convex or fallback, data.steps.shape[1]
        whitened = data.steps @ frame.to_w.T
        size = min(8, d + 4)
        window = select_window(
            torch.from_numpy(whitened * frame.stretch), data.centre, size
        ).numpy()
        w, slopes = whitened[window], data.gradients[:, window] @ frame.to_x
        curvature = np.zeros((len(slopes), 1, d))
        curvature[0] = convex is not None
        values = data.sharpened_values()[:, window] - ((slopes[:, :1] + curvature * w / 2) * w).sum(
            -1
        )
        Y = _targets(values, (slopes - slopes[:, :1] - curvature * w) / frame.stretch)
        return LocalModel(
            frame,
            self._fit(torch.from_numpy(w * frame.stretch), Y),
            torch.from_numpy(slopes[:, 0] / frame.stretch).squeeze(0),
            torch.from_numpy(curvature[:, 0] / frame.stretch**2).squeeze(0),
        )

    def _fit(self, X: Tensor, Y: Tensor) -> GradientEnhancedGP:
        kernel = PreconditionedRQKernelGrad(
            lengthscale_constraint=log_positive(), batch_shape=Y.shape[:-2]
        ).double()
        kernel.alpha = self._ALPHA
        kernel.raw_alpha.requires_grad_(False)
        radius = X.norm(dim=-1).max()
        model = GradientEnhancedGP(X, Y, 0.0, covar_module=kernel, max_cond=self.max_cond)
        likelihood = ProfileLikelihood(fit_problem(model))
        everywhere = radius.expand(*Y.shape[:-2], X.shape[-1])
        guesses = [likelihood.space.guess(factor * everywhere) for factor in self._LENGTHSCALES]
        likelihood.finish(likelihood.ranked(guesses)[0][0])
        return model


def _secants(data: LocalData) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and the Lagrangian's changes of gradient along them."""
    start, end = data.pairs.T
    values, gradients = data.values[0], data.gradients[0]
    steps, changes = data.steps[end] - data.steps[start], gradients[end] - gradients[start]
    # The values reveal a cubic term, which moves the curvature from the middle of a step to its
    # better end (Zhang, Deng and Chen, 1999). Half of that correction measured best.
    products = (steps * changes).sum(1)
    trapezoid = (steps * (gradients[start] + gradients[end])).sum(1) / 2
    rise = values[end] - values[start]
    cubic = 6 * (rise - trapezoid) * np.sign(rise)
    reliable = products > 1e3 * data.errors[0, end]
    share = np.divide(cubic, products, out=np.zeros_like(cubic), where=reliable)
    return steps, changes * (1 + np.clip(share, -0.7, 3) / 2)[:, None]


@dataclass(frozen=True)
class PlainSurrogate:
    """The default model on a window of the data, in the user's units: the paper's, or noisy."""

    max_cond: float
    noisy: bool
    # False keeps the hyperparameters of the warm start.
    search: bool = True

    def _window(self, steps: Tensor, centre: int) -> Tensor:
        d = steps.shape[1]
        if not self.noisy:
            return select_window(steps, centre, min(12, max(8, 2 * d + 2)))
        # As many points as keep the matrix near 600 rows, for noise to average out.
        window = select_window(steps, centre, max(20, min(6 * d + 20, 600 // (d + 1))))
        # Distant points raise the prior variance, and with it the nugget that blurs the values.
        distances = steps[window].norm(dim=-1)
        core = distances[: 2 * d + 2].max()
        return window[distances <= _WIDEST_WINDOW * core] if core > 0 else window

    def __call__(
        self, data: LocalData, fallback: Frame, warm_start: dict[str, list[float]]
    ) -> LocalModel:
        steps = torch.from_numpy(data.steps)
        window = self._window(steps, data.centre).numpy()
        values = data.values if self.noisy else data.sharpened_values()
        Y = _targets(values[:, window], data.gradients[:, window])
        model, warm_start = self.fit(steps[window], Y, warm_start)
        return LocalModel(fallback, model, window=window, warm_start=warm_start)

    def fit(
        self, X: Tensor, Y: Tensor, warm_start: dict[str, list[float]]
    ) -> tuple[GradientEnhancedGP, dict[str, list[float]]]:
        model = GradientEnhancedGP(X, Y, None if self.noisy else 0.0, max_cond=self.max_cond)
        likelihood = ProfileLikelihood(fit_problem(model))
        if warm_start and not self.search:
            likelihood.finish(resumed(model, likelihood, warm_start))
            return model, warm_start
        noises = ((EPS, 1e-4), (1e-4, 1e-4), (EPS, 1.0)) if self.noisy else (None,)
        points, losses = likelihood.ranked(first_guesses(model, likelihood, warm_start, noises))
        likelihood.finish(likelihood.descend(points[0], losses[0], maxiter=15, ftol=1e-6)[0])
        return model, warm_start_of(model)


def first_guesses(
    model: GradientEnhancedGP,
    likelihood: ProfileLikelihood,
    warm_start: dict[str, list[float]],
    noises: tuple[tuple[float, float] | None, ...] = (None,),
) -> list[Tensor]:
    """A few equal lengthscales of the window's size, and the last solution."""
    X, batch = likelihood.problem.data.X, likelihood.problem.data.batch_shape
    radius = (X - X[0]).norm(dim=-1).max().expand(*batch, X.shape[-1])
    guesses = [
        likelihood.space.guess(f * radius, noise) for f in (0.3, 1, 3, 10) for noise in noises
    ]
    return [*guesses, resumed(model, likelihood, warm_start)] if warm_start else guesses


def warm_start_of(model: GradientEnhancedGP) -> dict[str, list[float]]:
    """The searched parameters, all of which belong to the kernel or the likelihood."""
    searched = ((name, p) for name, p in model.named_parameters() if p.requires_grad)
    return {name: p.flatten().tolist() for name, p in searched if "." in name}


def resumed(
    model: GradientEnhancedGP, likelihood: ProfileLikelihood, warm_start: dict[str, list[float]]
) -> Tensor:
    for name, values in warm_start.items():
        parameter = model.get_parameter(name)
        last = parameter.new_tensor(values).view(*parameter.shape[:-1], -1)
        # The number of noise levels follows the size of the window.
        parameter.data.copy_(last if last.shape == parameter.shape else last.mean(-1, keepdim=True))
    return likelihood.space.current()
