"""The first-order conditions at an evaluation."""

from dataclasses import dataclass

import numpy as np

from .arrays import nonzero, norm
from .evaluation import Evaluation
from .polyhedron import nonnegative_least_squares
from .problem import Problem

# Constraint gradients that differ by less than this share count as dependent. It is above the
# error of a differenced Jacobian, whose noise huge multipliers could use to cancel any gradient.
JACOBIAN_ERROR = 1e-7
# Linear constraints are exact, so only rounding has to be kept out.
_LINEAR_ERROR = 1e-10
# A bound takes part within these scaled distances. Beside other constraints a near one must, or
# they would stand in for it with huge multipliers.
_ON_BOUND, _NEAR_BOUND = 1e-12, 1e-2


@dataclass(frozen=True, eq=False)
class Optimality:
    """How far an evaluation is from the first-order conditions.

    Attributes:
        residual: The 2-norm of the gradient, projected gradient or KKT conditions.
        violation: The largest of any constraint. Both are in the user's units.
        multipliers: For the rows of ``Problem.linearized``, with the gradient as their sum.
        gradient: That of the Lagrangian in the scaled variables.
        scaled_residual: The residual in the scaled variables, in the objective's unit.
    """

    residual: float
    violation: float
    multipliers: np.ndarray
    gradient: np.ndarray
    scaled_residual: float


UNKNOWN = Optimality(np.nan, np.nan, np.empty(0), np.empty(0), np.nan)


def optimality_at(
    problem: Problem, at: Evaluation, scales: np.ndarray, within: float = np.inf
) -> Optimality:
    """The conditions with least-squares multipliers.

    A constraint takes part in proportion to how near it is, and not at all beyond the scaled
    distance ``within``.
    """
    if not at.finite:
        return UNKNOWN
    gradient, steps = at.gradients[0, problem.free], problem.linearized(at)
    indices, signs, limits = steps.one_sided()
    sizes = nonzero(norm(steps.rows * scales))
    slacks = np.where((steps.lower == steps.upper)[indices], 0, np.maximum(-limits, 0))
    is_bound = indices >= len(steps.rows) - len(problem.bounded)
    counts = slacks / sizes[indices] <= np.where(
        is_bound, min(within, _NEAR_BOUND if problem.has_constraints else _ON_BOUND), within
    )
    indices, signs, slacks, is_bound = (a[counts] for a in (indices, signs, slacks, is_bound))

    normals = signs[:, None] * steps.rows[indices] * scales / sizes[indices, None]
    weights = np.maximum(normals @ (gradient * scales), 0)
    if not is_bound.all():
        errors = np.where(indices < len(at.values) - 1, JACOBIAN_ERROR, _LINEAR_ERROR)
        system = np.vstack([normals.T, np.diag(np.hypot(slacks / sizes[indices], errors))])
        weights = nonnegative_least_squares(system, np.r_[gradient * scales, 0 * errors])
    weights = weights / sizes[indices]
    multipliers = np.bincount(indices, signs * weights, len(steps.rows)).astype(float)
    remainder = gradient - multipliers @ steps.rows
    remainder[steps.rows[indices[is_bound & (weights > 0) & (slacks == 0)]].any(0)] = 0

    violations = steps.violation(0 * gradient)
    scaled = [remainder * scales, weights * slacks, norm(gradient * scales) * violations / sizes]
    return Optimality(
        float(norm(np.r_[remainder, weights * slacks, violations])),
        float(violations.max(initial=0)),
        multipliers,
        scaled[0],
        float(norm(np.concatenate(scaled))),
    )
