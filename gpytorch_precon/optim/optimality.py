"""The first-order conditions at an evaluation."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .history import Evaluation
from .polyhedron import Polyhedron
from .problem import Problem


@dataclass(frozen=True)
class Optimality:
    """``residual`` is the 2-norm of the gradient, projected gradient or KKT conditions.

    ``multipliers`` are the least-squares ones for the rows of ``linearized``.
    """

    residual: float
    violation: float
    multipliers: np.ndarray


def linearized(problem: Problem, at: Evaluation) -> Polyhedron:
    """The steps that keep the nonlinear constraints to first order, then the linear ones."""
    linear, (lower, upper) = problem.linear_steps(at.x), problem.nonlinear_limits()
    return Polyhedron(
        np.vstack([at.gradients[1:, problem.free], linear.rows]),
        np.r_[lower - at.values[1:], linear.lower],
        np.r_[upper - at.values[1:], linear.upper],
    )


def optimality_at(problem: Problem, at: Evaluation) -> Optimality:
    if not at.finite:
        return Optimality(np.nan, np.nan, np.empty(0))
    gradient = at.gradients[0, problem.free]
    if not problem.is_constrained:
        return Optimality(float(np.linalg.norm(gradient)), 0.0, np.empty(0))
    steps = linearized(problem, at)
    indices, signs, limits = steps.one_sided()
    # A bound counts only where x is on it. Others count in proportion to their slack.
    counts = (indices < len(steps.rows) - len(problem.bounded)) | (limits >= 0)
    indices, signs, limits = indices[counts], signs[counts], limits[counts]
    slacks = np.where(steps.lower[indices] == steps.upper[indices], 0, np.maximum(-limits, 0))
    system = np.vstack([(signs[:, None] * steps.rows[indices]).T, np.diag(slacks)[slacks > 0]])
    target = np.r_[gradient, np.zeros(len(system) - len(gradient))]
    multipliers, weights = np.zeros(len(steps.rows)), np.zeros(len(indices))
    if system.size:
        sizes = np.linalg.norm(system, axis=0)
        sizes[sizes == 0] = 1
        weights = nnls(system / sizes, target, maxiter=30 * sum(system.shape))[0] / sizes
    np.add.at(multipliers, indices, signs * weights)
    violation = steps.violation(np.zeros(len(gradient)))
    residual = np.linalg.norm(np.r_[system @ weights - target, violation])
    return Optimality(float(residual), float(violation.max()), multipliers)
