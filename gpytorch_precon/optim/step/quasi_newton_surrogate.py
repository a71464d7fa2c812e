"""The model of exact data: a quasi-Newton quadratic, and a GP of what it leaves unexplained."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...fitting.likelihood import best_on_grid
from ...kernels.profiles import PreconditionedRQKernelGrad
from ...kernels.structure import log_positive
from ...linalg.nugget import block_nugget
from ...models.exact import GradientEnhancedGP
from ...models.fit import fit_model
from ...models.warm_start import WarmStart
from ..problem.arrays import nonzero, norm
from .acquisition import MeanAcquisition, TrustRegionAcquisition
from .curvature import Frame, quasi_newton_frame
from .local_model import LocalData, LocalModel, as_targets
from .window import select_window

# Lengthscales to try, in radii of the window. A grid has no local optima to stick in.
_LENGTHSCALES = np.geomspace(0.3, 60, 18)
# The rational quadratic's α. Heavy tails suit the fast-growing high derivatives of real objectives.
_ALPHA = 0.5
# Older points reach the step through the Hessian. Larger windows measured no better.
_LARGEST_WINDOW, _SPARE_POINTS = 8, 4
# The values show a cubic term only on steps whose bend is this far above their errors.
_CLEAR_BEND = 1e3
# The limits on the cubic term's relative change of a curvature, of which half measured best.
_CUBIC_LIMITS = (-0.7, 3.0)


@dataclass(frozen=True)
class QuasiNewtonSurrogate:
    """``with_gp=False`` leaves the quadratic alone, to measure what the GP earns."""

    max_cond: float
    with_gp: bool = True

    def __call__(self, data: LocalData, fallback: Frame, warm_start: WarmStart) -> LocalModel:
        convex = quasi_newton_frame(*_secants(data), len(data.values) > 1, data.metric)
        frame, d = convex or fallback, data.steps.shape[1]
        if not self.with_gp:
            return LocalModel(frame)
        whitened = data.steps @ frame.to_w.T
        size = min(_LARGEST_WINDOW, d + _SPARE_POINTS)
        inputs = torch.from_numpy(whitened * frame.semi_axes)
        window = select_window(inputs, data.centre, size).numpy()
        w, slopes = whitened[window], data.gradients[:, window] @ frame.to_x
        gradient, curvature = slopes[:, 0], np.eye(len(slopes), 1) * (convex is not None)
        quadratic_slopes = gradient[:, None] + curvature[..., None] * w
        quadratic = ((gradient[:, None] + quadratic_slopes) * w).sum(-1) / 2
        remainder = data.sharpened_values()[:, window] - quadratic, slopes - quadratic_slopes
        fitted = _RemainderMean.fitted(w, *remainder, frame.semi_axes, self.max_cond)
        mean = _Total(fitted, gradient - fitted(0 * w[0])[1], curvature)

        @cache
        def model() -> GradientEnhancedGP:
            X = torch.from_numpy(w * frame.semi_axes)
            Y = as_targets(remainder[0], remainder[1] / frame.semi_axes)
            return _as_model(X, Y, fitted.lengthscales, self.max_cond)

        def best_step(radius: float, omega: float) -> np.ndarray:
            if not omega:
                return (
                    MeanAcquisition(mean, gradient[0], curvature[0, 0], radius).best_step().numpy()
                )
            axes = torch.from_numpy(frame.semi_axes)
            known = torch.from_numpy(gradient[0]) / axes, curvature[0, 0] / axes**2
            acquisition = TrustRegionAcquisition(model(), 0 * axes, radius * axes, omega, *known)
            return (acquisition.best_step() / axes).numpy()

        return LocalModel(frame, mean, best_step, model)


@dataclass(frozen=True, eq=False)
class _RemainderMean:
    """The posterior mean of k functions of w, in closed form and without autograd.

    In units of each function's lengthscale, ``points`` and ``slope_weights`` are ``k x n x d``.
    ``rates`` (``k x d``) takes w to those units.
    """

    lengthscales: np.ndarray
    rates: np.ndarray
    points: np.ndarray
    value_weights: np.ndarray
    slope_weights: np.ndarray

    @classmethod
    def fitted(
        cls,
        w: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        axes: np.ndarray,
        max_cond: float,
    ) -> "_RemainderMean":
        # In units of the window and of each function's size, no square can overflow.
        radius = norm(w * axes).max()
        X, Y = w * axes / radius, np.concatenate([values[..., None], slopes * radius / axes], -1)
        sizes = nonzero(abs(Y).max((1, 2), keepdims=True))
        inputs, targets, grid = map(torch.from_numpy, (X, Y / sizes, _LENGTHSCALES))
        nugget = block_nugget(len(X), len(axes), max_cond)
        found = best_on_grid(_kernel(()).radial(len(axes)), inputs, targets, grid, nugget)
        lengthscales, weights = found[0].numpy(), found[1].numpy().swapaxes(1, 2) * sizes
        each = lengthscales[:, None, None]
        rates = axes / radius / lengthscales[:, None]
        return cls(radius * lengthscales, rates, X / each, weights[..., 0], weights[..., 1:] / each)

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (self.rates * w)[:, None]
        gaps = z - self.points
        before = 1 + np.square(self.points).sum(-1) / (2 * _ALPHA)
        # Near a minimum, the plain difference of two values of the kernel is lost in rounding.
        growth = np.log1p((z * (gaps - self.points)).sum(-1) / (2 * _ALPHA * before))
        after = before * np.exp(growth)
        a = after ** (-_ALPHA - 1)
        along = (gaps * self.slope_weights).sum(-1)
        changes = (
            self.value_weights * before**-_ALPHA * np.expm1(-_ALPHA * growth)
            + a * (z * self.slope_weights).sum(-1)
            + a * np.expm1((_ALPHA + 1) * growth) * (self.points * self.slope_weights).sum(-1)
        )
        radial = a * (self.value_weights + (1 + 1 / _ALPHA) * along / after)
        slopes = a[..., None] * self.slope_weights - radial[..., None] * gaps
        return changes.sum(-1), slopes.sum(1) * self.rates


@dataclass(frozen=True, eq=False)
class _Total:
    """The remainder plus a quadratic, whose linear term makes the centre's gradient exact."""

    remainder: _RemainderMean
    linear: np.ndarray
    curvature: np.ndarray

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        changes, slopes = self.remainder(w)
        bend = self.curvature * w
        return changes + (self.linear + bend / 2) @ w, slopes + self.linear + bend


def _new_kernel(batch_shape: tuple[int, ...]) -> PreconditionedRQKernelGrad:
    kernel = PreconditionedRQKernelGrad(
        log_positive(), lengthscale_constraint=log_positive(), batch_shape=torch.Size(batch_shape)
    )
    kernel.double().requires_grad_(False).alpha = _ALPHA
    return kernel


_kernel = cache(_new_kernel)


def _as_model(
    X: Tensor, Y: Tensor, lengthscales: np.ndarray, max_cond: float
) -> GradientEnhancedGP:
    kernel = _new_kernel(Y.shape[:-2])
    kernel.lengthscale = torch.from_numpy(lengthscales).view(kernel.raw_lengthscale.shape)
    model = GradientEnhancedGP(X, Y, 0.0, covar_module=kernel, max_cond=max_cond)
    fit_model(model)
    return model


def _secants(data: LocalData) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and the Lagrangian's changes of gradient along them."""
    start, end = data.pairs.T
    values, gradients = data.values[0], data.gradients[0]
    steps, changes = data.steps[end] - data.steps[start], gradients[end] - gradients[start]
    # The values reveal a cubic term, which moves the curvature from the middle of a step to its
    # better end (Zhang, Deng and Chen, 1999).
    bends = (steps * changes).sum(1)
    trapezoid = (steps * (gradients[start] + gradients[end])).sum(1) / 2
    rise = values[end] - values[start]
    cubic = 6 * (rise - trapezoid) * np.sign(rise)
    reliable = bends > _CLEAR_BEND * data.errors[0, end]
    share = np.divide(cubic, bends, out=np.zeros_like(cubic), where=reliable)
    return steps, changes * (1 + np.clip(share, *_CUBIC_LIMITS) / 2)[:, None]
