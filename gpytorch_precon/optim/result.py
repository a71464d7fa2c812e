"""A run as SciPy's ``OptimizeResult``, in the user's units and shapes."""

import numpy as np
from scipy.optimize import OptimizeResult

from .problem.optimality import optimality_at
from .state import Run
from .verdicts import Verdict

# A constraint that is further than this scaled distance from its limit has no multiplier.
_INACTIVE = 1e-3


def result_of(run: Run, verdict: Verdict) -> OptimizeResult:
    shape, status = run.problem.shape, verdict.reason.value[0]
    paid = run.history if run.latest is None else (*run.history, run.latest)
    residuals = [each.residual for each in run.optimality]
    history = OptimizeResult(
        x=np.array([each.x for each in paid]).reshape(-1, *shape),
        fun=np.array([each.values[0] for each in paid]),
        jac=np.array([each.gradients[0] for each in paid]).reshape(-1, *shape),
        optimality=np.array(residuals + [np.nan] * (len(paid) - len(residuals))),
    )
    positions = run.problem.row_positions()
    result = OptimizeResult(
        message=verdict.message,
        success=status == 0,
        status=status,
        reason=verdict.reason.name.lower(),
        x=run.problem.start.reshape(shape).copy(),
        fun=np.nan,
        jac=np.full(shape, np.nan),
        multipliers=np.full(len(positions), np.nan),
        optimality=np.nan,
        maxcv=np.nan,
        nfev=len(paid),
        njev=len(paid),
        nit=max(len(paid) - 1, 0),
        history=history,
    )
    if run.state.centre is not None:
        at = optimality_at(run.problem, run.best, run.first_scales, _INACTIVE)
        result.update(
            x=run.best.x.reshape(shape).copy(),
            fun=float(run.best.values[0]),
            jac=run.best.gradients[0].reshape(shape).copy(),
            multipliers=at.multipliers[positions.argsort(stable=True)],
            optimality=run.residual,
            maxcv=at.violation,
        )
    return result
