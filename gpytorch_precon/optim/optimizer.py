"""The loop, as ask and tell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from torch import Tensor

from ..fitting.lbfgs import one_blas_thread
from ..linalg.nugget import check_max_cond
from ..models.gp import GradientEnhancedGP
from . import checkpoint as checkpoints
from .acceptance import absorb
from .functions import evaluate_constraints, read_evaluation
from .optimality import optimality_at
from .problem import Problem, as_point
from .proposal import fit_local_model, propose
from .run import Run
from .smoothing import settle, smoothed
from .stopping import Reason, StoppingRule
from .surrogates import PlainSurrogate, QuasiNewtonSurrogate, Surrogate

_MOST_HALVINGS = 60


class Optimizer:
    """The optimizer behind ``minimize``, for functions that are evaluated elsewhere.

    ``ask`` gives the next point and ``tell`` takes its result. Telling earlier evaluations
    before the first ``ask`` is a warm start. The arguments are those of ``minimize``.

    Attributes:
        model: The GP behind the latest step, in the loop's own coordinates, or ``None``.
    """

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        constraints: Any = (),
        tol: float | None = None,
        maxfev: int | None = None,
        noisy: bool = False,
        checkpoint: str | PathLike[str] | None = None,
        problem_id: str = "",
        initial_radius: float | None = None,
        omega: float = 0.0,
        max_cond: float = 1e14,
    ) -> None:
        problem = Problem(x0, bounds, constraints)
        _check_number("tol", tol, "at least 0", lambda value: value >= 0)
        _check_number("maxfev", maxfev, "at least 1", lambda value: value >= 1)
        _check_number(
            "initial_radius",
            initial_radius,
            "positive and finite",
            lambda value: 0 < value < math.inf,
        )
        _check_number("omega", omega, "finite", math.isfinite)
        self.max_cond, self._noisy, self._omega = check_max_cond(max_cond), bool(noisy), omega
        self._rule = StoppingRule(
            tol,
            200 + (20 if noisy else 100) * len(problem.x0) if maxfev is None else maxfev,
            initial_radius or _default_radius(problem),
        )
        self.device = x0.device if isinstance(x0, Tensor) else None
        self.model: GradientEnhancedGP | None = None

        self.run = run = Run(problem)
        self._path = None if checkpoint is None else Path(checkpoint)
        self._identity = {
            **problem.identity(),
            "noisy": self._noisy,
            "problem_id": problem_id,
        }
        if self._path is not None and self._path.exists():
            stored = checkpoints.load(self._path, self._identity)
            run.history, run.state, problem.sizes = (
                stored.history,
                stored.state,
                stored.constraint_sizes,
            )
            run.optimality = [optimality_at(problem, each) for each in run.history]
        else:
            # A path that cannot be written should fail before an evaluation is paid for.
            self._save()
        self.reason = Reason.RUNNING
        self._review()

    def ask(self) -> np.ndarray | None:
        """The next point to evaluate, the same until it is told; or ``None`` if the run is over."""
        if self.run.state.unsettled:
            self._review()
        if self.reason is Reason.RUNNING and self.run.state.pending is None:
            self._plan()
            self._save()
        return np.array(self.run.state.pending) if self.reason is Reason.RUNNING else None

    def tell(
        self,
        x: Any,
        value: Any,
        gradient: Any,
        constraints: Sequence[tuple[Any, Any]] | None = None,
    ) -> None:
        """Record an evaluation, asked for or not. NaN or infinity marks one that failed.

        ``constraints`` has the values and Jacobian of each nonlinear constraint. By default
        their functions are called.
        """
        run = self.run
        x = as_point(x, "x", len(run.problem.x0))
        if constraints is None:
            constraints = evaluate_constraints(run.problem, x, self.device)
        new, run.problem.sizes = read_evaluation(run.problem, x, [(value, gradient), *constraints])
        with np.errstate(all="ignore"):
            optimality = optimality_at(run.problem, new)
            new, state = absorb(run, new, optimality, self._noisy, self._rule.tolerance(run))
        self.run = Run(run.problem, [*run.history, new], [*run.optimality, optimality], state)
        self._save()
        self._review()

    def result(self) -> OptimizeResult:
        """The best point so far, the history, and why the run ended."""
        run, d = self.run, len(self.run.problem.x0)
        history = OptimizeResult(
            x=np.array([each.x for each in run.history]).reshape(-1, d),
            fun=np.array([each.values[0] for each in run.history]),
            jac=np.array([each.gradients[0] for each in run.history]).reshape(-1, d),
            optimality=np.array([each.residual for each in run.optimality]),
        )
        status, message = self.reason.value
        count = len(run.history)
        result = OptimizeResult(
            message=message,
            success=status == 0,
            status=status,
            reason=self.reason.name.lower(),
            x=run.problem.start.copy(),
            fun=np.nan,
            jac=np.full(d, np.nan),
            optimality=np.nan,
            maxcv=np.nan,
            nfev=count,
            njev=count,
            nit=max(count - 1, 0),
            history=history,
        )
        if run.state.centre is not None:
            result.update(
                x=run.best.x.copy(),
                fun=float(run.best.values[0]),
                jac=run.best.gradients[0].copy(),
                optimality=run.residual,
                maxcv=run.optimality[run.centre].violation,
            )
        return result

    def _surrogate(self) -> Surrogate:
        """What each step is planned on."""
        if self._noisy:
            return PlainSurrogate(self.max_cond, noisy=True, search=False)
        return QuasiNewtonSurrogate(self.max_cond)

    @one_blas_thread()
    @torch.no_grad()
    def _review(self) -> None:
        """Finish judging the latest evaluation, which is safely stored by now."""
        if self.run.state.unsettled:
            self.run.state = settle(self.run, PlainSurrogate(self.max_cond, noisy=True))
        self.reason = self._rule.after_evaluation(self.run, self._noisy)

    @one_blas_thread()
    @torch.no_grad()
    def _plan(self) -> None:
        """Set the pending point, or the reason to stop."""
        run, problem = self.run, self.run.problem
        if run.state.centre is None:
            run.state.pending = problem.start.tolist()
            return
        if not problem.free.any():
            self.reason = self._rule.when_stuck(run, self._noisy)
            return
        if (probe := self._rule.probe(run)) is not None:
            pending = problem.moved(run.best.x, probe).tolist()
            run.state = replace(run.state, pending=pending, used=1.0, probe=len(run.history))
            return
        if run.state.reach is None:
            run.state.reach = (
                self._rule.initial_radius * np.eye(1, problem.free.sum())[0]
            ).tolist()
        # Noisy multipliers would only add their noise to the Lagrangian.
        multipliers = run.optimality[run.centre].multipliers * (not self._noisy)
        local = fit_local_model(run, multipliers, self._surrogate())
        self.model, centre = local.model, run.best
        if self._noisy and local.model is not None:
            centre = smoothed(run, local, [run.centre])[0][0]
        for _ in range(_MOST_HALVINGS):
            proposal = propose(run, centre, local, multipliers, self._omega)
            x = problem.moved(centre.x, proposal.step)
            if not np.isfinite(x).all() or np.array_equal(x, centre.x):
                break
            if not any(np.array_equal(x, each.x) for each in run.history):
                self.run.state = replace(
                    run.state,
                    pending=x.tolist(),
                    used=proposal.used,
                    penalty=max(proposal.penalty, (proposal.penalty + run.state.penalty) / 2),
                    warm_start=local.warm_start,
                )
                return
            # That point is known to be no better, so this counts as a failed step.
            shrunk = np.multiply(run.state.reach, min(proposal.used, 1.0) / 2)
            run = replace(run, state=replace(run.state, reach=shrunk.tolist()))
        self.reason = self._rule.when_stuck(run, self._noisy)

    def _save(self) -> None:
        if self._path is not None:
            run = self.run
            stored = checkpoints.Checkpoint(run.history, run.state, run.problem.sizes)
            checkpoints.save(self._path, self._identity, stored)


def _default_radius(problem: Problem) -> float:
    """A unit step, as in L-BFGS-B, unless the start or the bounds show that to be absurd."""
    size = float(np.linalg.norm(problem.start[problem.free]))
    radius = min(max(1.0, 1e-2 * size), 1e3 * size) if size else 1.0
    return min(radius, float(np.linalg.norm(problem.upper - problem.lower)) / 2) or 1.0


def _check_number(name: str, value: Any, expected: str, holds: Callable[[float], bool]) -> None:
    if value is not None and not (isinstance(value, Real) and holds(float(value))):
        raise ValueError(f"{name} must be a number that is {expected}; got {value!r}.")
