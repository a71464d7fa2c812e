"""The step that a local model proposes within the trust region."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..problem.arrays import EPS, norm
from ..problem.hessian import Metric
from ..problem.optimality import JACOBIAN_ERROR
from ..problem.polyhedron import Polyhedron
from .curvature import Frame
from .local_model import LocalModel
from .quadratic import feasibility_step, quadratic_step
from .refinement import refined_step

# A step within this share of its length from a bound has missed it by the frame's rounding.
_FRAME_ROUNDING = 1e-9
# So has one within this many roundings of the gradient, but never one this share of its length off.
_ROUNDINGS, _LARGEST_SNAP = 100, 1e-3
# A long thin frame magnifies a row's error. It counts up to this factor, or exact rows would yield.
_MOST_AMPLIFIED = 10
# The linearized constraints are met if this share of their violation is left. A fall by less than
# the second share is rounding, and sets no penalty.
_MET, _LEAST_FALL = 0.1, 1e-6
# The step must promise this many times the objective's rise, in the penalty that it saves.
_PENALTY_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Caps:
    """Limits on a scaled step, beside the trust region.

    Attributes:
        max_step: The user's, on the change of each run of ``moving_together`` variables.
        longest: On its length over that of the radius vector, in ``metric`` if there is one.
    """

    max_step: np.ndarray
    moving_together: int
    longest: float
    metric: Metric | None

    def over_users(self, step: np.ndarray) -> float:
        shares = abs(step / self.max_step)
        if self.moving_together > 1:
            shares = norm(shares.reshape(-1, self.moving_together))
        return float(shares.max())

    def over_longest(self, step: np.ndarray, radius_vector: np.ndarray) -> float:
        if self.metric is not None:
            step, radius_vector = self.metric.to_z @ step, self.metric.to_z @ radius_vector
        return float(norm(step) / (self.longest * norm(radius_vector)))


@dataclass(frozen=True, eq=False)
class Region:
    """Where a step may go, in the scaled variables.

    Attributes:
        steps: The m nonlinear constraints to first order, and then the linear ones and bounds.
        bounds: ``2 x d``, the bounds on the step alone.
        radius_vector: A step that reaches the edge of the trust region.
    """

    steps: Polyhedron
    m: int
    bounds: np.ndarray
    radius_vector: np.ndarray
    caps: Caps


@dataclass(frozen=True, eq=False)
class Proposal:
    """A scaled step, and what to judge it by.

    Attributes:
        step_fraction: Its length over the radius.
        penalty: A price on violation at which it pays.
        is_relaxed: Whether the linearized constraints could not be met within the region.
    """

    step: np.ndarray
    step_fraction: float
    penalty: float = 0.0
    is_relaxed: bool = False


def optimality_step(
    region: Region, local: LocalModel, gradient: np.ndarray, multipliers: np.ndarray, omega: float
) -> Proposal:
    """The step that lowers the objective, whose ``gradient`` this is, and the violation."""
    frame, m = local.frame, region.m
    steps, errors = region.steps.through(frame.to_x), _row_errors(region, frame)
    gradient = gradient @ frame.to_x
    multipliers = np.r_[multipliers, np.zeros(len(steps.rows) - len(multipliers))]

    def within(radius: float) -> Proposal:
        if local.best_step is not None and not m and not multipliers.any():
            w = local.best_step(radius, omega)
            if not steps.violation(w).any():
                return _proposal(region, frame, w, radius, gradient)
        start = quadratic_step(gradient, steps, errors, radius)
        w = (
            start.w
            if local.mean is None
            else refined_step(local.mean, start, multipliers, m, radius)
        )
        before, after = (norm(steps.violation(p)[:m]) for p in (0 * w, start.w))
        rise = gradient @ start.w + start.w @ start.w / 2
        return replace(
            _proposal(region, frame, w, radius, gradient),
            penalty=_PENALTY_MARGIN * rise / (before - after)
            if after < before * (1 - _LEAST_FALL)
            else 0.0,
            is_relaxed=bool(after > _MET * before),
        )

    return _within_caps(region, frame, within)


def restoration_step(region: Region, frame: Frame, curvature: float) -> Proposal:
    """The step that lowers the violation alone, whose second-order term is ``curvature`` |w|²."""
    steps, errors = region.steps.through(frame.to_x), _row_errors(region, frame)

    def within(radius: float) -> Proposal:
        w = feasibility_step(steps, errors, curvature, radius)
        return _proposal(region, frame, w, radius, 0 * w)

    return _within_caps(region, frame, within)


def _row_errors(region: Region, frame: Frame) -> np.ndarray:
    """The uncertainty in the frame of each nonlinear row, whose entries each have an error."""
    rows, lengths = region.steps.rows[: region.m], norm(frame.to_x)
    sizes = np.minimum(norm(rows * lengths), _MOST_AMPLIFIED * norm(rows @ frame.to_x))
    return JACOBIAN_ERROR * np.where(sizes > 0, sizes, lengths.min())


def _within_caps(region: Region, frame: Frame, within: Callable[[float], Proposal]) -> Proposal:
    caps = region.caps

    def overrun(step: np.ndarray) -> float:
        return max(caps.over_longest(step, region.radius_vector), caps.over_users(step))

    radius = float(norm(frame.to_w @ region.radius_vector))
    proposal = within(radius)
    if (factor := overrun(proposal.step)) > 1:
        proposal = within(radius * proposal.step_fraction / factor)
    # A smaller ball turns the step, so it can still pass the user's cap.
    excess = max(caps.over_users(proposal.step), 1.0)
    return replace(proposal, step=proposal.step / excess)


def _proposal(
    region: Region, frame: Frame, w: np.ndarray, radius: float, gradient: np.ndarray
) -> Proposal:
    """The step for w, ending on each bound that only the rounding of the frame keeps it from."""
    step, (below, above) = frame.to_x @ w, region.bounds
    rounding = _FRAME_ROUNDING * norm(w) + _ROUNDINGS * EPS * norm(gradient)
    margin = np.minimum(norm(frame.to_x) * rounding, _LARGEST_SNAP * norm(step))
    nearer = np.where(step - below < above - step, below, above)
    return Proposal(np.where(abs(step - nearer) <= margin, nearer, step), float(norm(w)) / radius)
