"""The paper's acquisition function, μ + ωσ, in a form that survives deep convergence."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.optim import optimize_acqf
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from ...models.exact import GradientEnhancedGP
from ..problem.arrays import norm
from .local_model import Mean

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The shares of the downhill step among which the search picks its start.
_FRACTIONS = 0.5 ** np.arange(16)
# The fold has no slope at the region's edge, so a start stays just inside it.
_LONGEST_START = 0.99
# The function is in units of slope x radius, so only the tolerance on its gradient is of use.
_SEARCH = {"factr": 0, "pgtol": 1e-5, "maxiter": 100, "maxls": 10}


class MeanChange:
    """μ(centre + step) - μ(centre), as the integral of the mean's gradient along the step.

    Near a minimum the plain difference is lost in rounding. A linear term makes the slope at
    the centre equal ``gradient``, if given, and ``curvature`` adds ½ Σ curvature·step². All of
    ``centre``, ``gradient`` and ``curvature`` are ``batch x d``.
    """

    def __init__(
        self,
        model: GradientEnhancedGP,
        centre: Tensor,
        gradient: Tensor | None = None,
        curvature: Tensor | None = None,
    ) -> None:
        self.model, self._centre = model, centre.unsqueeze(-2)
        self._nodes = centre.new_tensor((_NODES + 1) / 2).unsqueeze(-1)
        self._weights = centre.new_tensor(_WEIGHTS / 2)
        with torch.no_grad():
            own = model.gradient_posterior(self._centre).mean
        self.gradient = own.squeeze(-2) if gradient is None else gradient
        self._correction = self.gradient.unsqueeze(-2) - own
        self._curvature = 0.0 if curvature is None else curvature.unsqueeze(-2)

    def slope(self, steps: Tensor) -> Tensor:
        """The gradient after each step, ``... x q x d``."""
        mean = self.model.gradient_posterior(self._centre + steps).mean
        return mean + self._correction + self._curvature * steps

    def __call__(self, step: Tensor) -> Tensor:
        """``... x 1 x d`` to ``...``."""
        return (self.slope(self._nodes * step) * step).sum(-1) @ self._weights


class _FoldedAcquisition(AcquisitionFunction):
    """A function on a trust region, which BoTorch maximizes over a box that is folded onto it.

    ``gradient`` and ``curvature`` describe the function near the centre, to size it and start it.
    """

    # What ``optimize_acqf`` climbs with. By default it is BoTorch's own, which uses autograd.
    generate: Callable[..., tuple[Tensor, Tensor]] | None = None

    def __init__(
        self, model: Any, radius: Tensor, gradient: Tensor, curvature: Tensor | float
    ) -> None:
        super().__init__(model)
        self.radius, slope = radius, gradient * radius
        self.bounds = torch.stack([torch.full_like(slope, side * math.pi / 2) for side in (-1, 1)])
        self._unit = torch.where(slope.norm() > 0, slope.norm(), 1)
        # The quadratic's minimum, or the region's edge straight downhill.
        self._downhill = -slope / (curvature * radius**2).maximum(self._unit)

    def to_step(self, V: Tensor) -> Tensor:
        """The step from the centre, radius·v sin|v|/|v|, for points ``... x d`` of the box."""
        return self.radius * V * torch.sinc(V.norm(dim=-1, keepdim=True) / math.pi)

    def best_step(self) -> Tensor:
        """The step, ``d``, that ``optimize_acqf`` finds from the centre downhill. No randomness."""
        # The best point of that ray beats the centre, which some corners of the box map back to.
        trials = self._downhill * self._downhill.new_tensor(_FRACTIONS).view(-1, 1, 1)
        lengths = trials.norm(dim=-1, keepdim=True)
        trials = trials * torch.where(
            lengths > 0, lengths.clamp(max=_LONGEST_START).asin() / lengths, 1
        )
        with torch.no_grad():
            start = trials[self(trials).argmax(0, keepdim=True)]
        # A line search that ends in rounding has still done its work, though BoTorch warns.
        with warnings.catch_warnings(record=True), torch.enable_grad():
            warnings.simplefilter("ignore", OptimizationWarning)
            candidate, _ = optimize_acqf(
                self,
                self.bounds,
                q=1,
                num_restarts=1,
                batch_initial_conditions=start,
                options=dict(_SEARCH),
                gen_candidates=self.generate,
                retry_on_optimization_warning=False,
            )
        return self.to_step(candidate[0])


class TrustRegionAcquisition(_FoldedAcquisition):
    """The fall of μ + ωσ from ``centre``, over a trust region, in units of slope x radius.

    BoTorch maximizes it over the box ``bounds``, which ``to_step`` folds onto the region.

    Args:
        model: A fitted model.
        centre: The best point, ``d``.
        radius: The region's radius, or ``d`` semi-axes.
        omega: ω. Positive values avoid uncertain points, and negative ones seek them.
        gradient: The exact gradient at the centre, ``d``, for the mean to match.
        curvature: The diagonal Hessian, ``d``, of a quadratic about the centre that was taken
            out of the model's data.
    """

    def __init__(
        self,
        model: GradientEnhancedGP,
        centre: Tensor,
        radius: float | Tensor,
        omega: float = 0.0,
        gradient: Tensor | None = None,
        curvature: Tensor | None = None,
    ) -> None:
        semi_axes = torch.as_tensor(radius, dtype=centre.dtype, device=centre.device)
        if centre.dim() != 1 or not ((semi_axes > 0) & semi_axes.isfinite()).all():
            raise ValueError(
                "centre must have shape (d,) and radius be positive and finite; "
                f"got {tuple(centre.shape)} and {radius}."
            )
        change = MeanChange(model, centre, gradient, curvature)
        super().__init__(model, semi_axes, change.gradient, 0.0 if curvature is None else curvature)
        self.centre, self.omega, self._change = centre, omega, change

    @t_batch_mode_transform(expected_q=1)
    def forward(self, V: Tensor) -> Tensor:
        """``b x 1 x d`` points of the box to ``b`` values."""
        step = self.to_step(V)
        change = self._change(step)
        if self.omega:
            points = self.centre + torch.cat([step, torch.zeros_like(step)], -2)
            deviations = self.model.posterior(points).variance.sqrt()[..., 0]
            change = change + self.omega * (deviations[..., 0] - deviations[..., 1])
        return -change / self._unit


class MeanAcquisition(_FoldedAcquisition):
    """The same for ω = 0, on a ball, from a mean that gives its own gradient and needs no graph."""

    def __init__(self, mean: Mean, gradient: np.ndarray, curvature: float, radius: float) -> None:
        tensors = torch.tensor(radius, dtype=torch.float64), torch.from_numpy(gradient)
        super().__init__(None, *tensors, curvature)
        self._mean, self._sizes = mean, (radius, self._unit.item())
        self.generate = self._climb

    def forward(self, V: Tensor) -> Tensor:
        """``b x 1 x d`` points of the box to ``b`` values."""
        results = [self._value_and_gradient(v) for v in V.detach().numpy().reshape(-1, V.shape[-1])]
        values, gradients = (
            torch.from_numpy(np.array(each)) for each in zip(*results, strict=True)
        )
        # The second term is zero, and gives autograd the gradient.
        return values + ((V - V.detach()).reshape(gradients.shape) * gradients).sum(-1)

    def _climb(self, start: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        """L-BFGS-B from one start, ``1 x 1 x d``, with no tensor in its loop."""

        def loss(v: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._value_and_gradient(v)
            if np.isnan(gradient).any():
                raise FloatingPointError("The acquisition function's gradient is NaN.")
            return -value, -gradient

        best, least, _ = scipy.optimize.fmin_l_bfgs_b(
            loss, start.numpy().ravel(), bounds=self.bounds.T.numpy(), **_SEARCH
        )
        return torch.from_numpy(best).view_as(start), start.new_tensor([-least])

    def _value_and_gradient(self, v: np.ndarray) -> tuple[float, np.ndarray]:
        (radius, unit), angle = self._sizes, float(norm(v))
        direction, shrink = (v / angle, math.sin(angle) / angle) if angle else (v, 1.0)
        (change,), (slope,) = self._mean(radius * shrink * v)
        through_fold = shrink * slope + (math.cos(angle) - shrink) * (slope @ direction) * direction
        return -change / unit, -radius / unit * through_fold
