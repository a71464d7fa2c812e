"""The loop, as ask and tell."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult
from torch import Tensor

from ..linalg.nugget import check_max_cond
from ..models.gp import GradientEnhancedGP
from ..models.search import one_blas_thread
from . import checkpoint as checkpoints
from .acceptance import judge
from .functions import evaluate_constraints, read_evaluation
from .history import EPS, Evaluation, State
from .optimality import Optimality, optimality_at
from .problem import Problem, as_point
from .proposal import exact_penalty, fit_local_model, propose, violation_weights
from .stopping import Reason, gradient_error, has_run_away, is_still_falling
from .surrogates import PlainSurrogate, QuasiNewtonSurrogate, Surrogate
from .trust_region import TrustRegion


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
        max_cond: float = 1e13,
    ) -> None:
        self._problem = problem = Problem(x0, bounds, constraints)
        _check_number("tol", tol, lowest=0)
        _check_number("maxfev", maxfev, lowest=1)
        _check_number("initial_radius", initial_radius, lowest=math.ulp(0))
        _check_number("omega", omega, lowest=-math.inf)
        self._tol, self._noisy, self._omega = tol, bool(noisy), omega
        self._maxfev = 200 + (20 if noisy else 100) * len(problem.x0) if maxfev is None else maxfev
        self._radius = initial_radius or _default_radius(problem)
        self._device = x0.device if isinstance(x0, Tensor) else None
        check_max_cond(max_cond)
        self._surrogate: Surrogate = (
            PlainSurrogate(max_cond, noisy=True) if noisy else QuasiNewtonSurrogate(max_cond)
        )
        self.model: GradientEnhancedGP | None = None

        self._history: list[Evaluation] = []
        self._state = State()
        self._path = None if checkpoint is None else Path(checkpoint)
        self._identity = {
            **problem.identity(),
            "noisy": self._noisy,
            "problem_id or args": problem_id,
        }
        if self._path is not None and self._path.exists():
            stored = checkpoints.load(self._path, self._identity)
            self._history, self._state = stored.history, stored.state
            problem.sizes = stored.constraint_sizes
        else:
            # A path that cannot be written should fail before an evaluation is paid for.
            self._save()
        self._optimality = [optimality_at(problem, each) for each in self._history]
        self._reason = self._why_stop()

    def ask(self) -> np.ndarray | None:
        """The next point to evaluate, the same until it is told; or ``None`` if the run is over."""
        if self._reason is Reason.RUNNING and self._state.pending is None:
            with one_blas_thread(), torch.no_grad():
                self._plan()
            self._save()
        return np.array(self._state.pending) if self._reason is Reason.RUNNING else None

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
        problem = self._problem
        x = as_point(x, "x", len(problem.x0))
        if constraints is None:
            constraints = evaluate_constraints(problem, x, self._device)
        new, problem.sizes = read_evaluation(problem, x, [(value, gradient), *constraints])
        with np.errstate(all="ignore"):
            optimality = optimality_at(problem, new)
            new, state = self._absorb(new, optimality)
            self._history.append(new)
            self._optimality.append(optimality)
            self._state = state
            self._save()
            self._reason = self._why_stop()

    def result(self) -> OptimizeResult:
        """The best point so far, the history, and why the run ended."""
        history, d, centre = self._history, len(self._problem.x0), self._state.centre
        record = OptimizeResult(
            x=np.array([each.x for each in history]).reshape(-1, d),
            fun=np.array([each.values[0] for each in history]),
            jac=np.array([each.gradients[0] for each in history]).reshape(-1, d),
            optimality=np.array([each.residual for each in self._optimality]),
        )
        best = {
            "x": self._problem.start.copy(),
            "fun": np.nan,
            "jac": np.full(d, np.nan),
            "optimality": np.nan,
        }
        if centre is not None:
            best = {name: column[centre].copy() for name, column in record.items()}
        if self._state.estimated_optimality is not None:
            best["optimality"] = self._state.estimated_optimality
        status, message = self._reason.value
        return OptimizeResult(
            **best,
            maxcv=np.nan if centre is None else self._optimality[centre].violation,
            success=status == 0,
            status=status,
            reason=self._reason.name.lower(),
            message=message,
            nfev=len(history),
            njev=len(history),
            nit=max(len(history) - 1, 0),
            history=record,
        )

    def _absorb(self, new: Evaluation, optimality: Optimality) -> tuple[Evaluation, State]:
        """The evaluation as it is stored, and the state after it."""
        problem, history, old = self._problem, self._history, self._state
        state, index = replace(old, pending=None, used=1.0), len(history)
        admitted = new.finite and problem.admits(new.x)
        if old.centre is None:
            return new, replace(state, centre=index if admitted else None, last_progress=index)

        asked = old.pending is not None and np.array_equal(old.pending, new.x)
        if not asked and new.finite:
            needed = exact_penalty(optimality.multipliers, violation_weights(history))
            old = replace(old, penalty=max(old.penalty, needed))
        verdict = judge(problem, history, old, new, self._optimality[old.centre], optimality)
        improved = verdict.improved and admitted
        step = (new.x - history[old.centre].x)[problem.free]
        if step.any():
            region = TrustRegion(1 / old.used if asked else 1.0)
            state.reach = (step * region.updated(1.0, improved, verdict.overshoot).radius).tolist()
        lowest = np.nanmin([each.residual for each in self._optimality[old.last_progress :]])
        if not asked or (improved and verdict.clear) or optimality.residual < 0.9 * lowest:
            state.last_progress = index
        state.value_error = verdict.value_error
        if improved:
            state.centre = index
        return replace(new, origin=old.centre, wild=bool(verdict.wild)), state

    def _plan(self) -> None:
        """Set the pending point, or the reason to stop."""
        problem, history, state = self._problem, self._history, replace(self._state)
        if state.centre is None:
            self._state.pending = problem.start.tolist()
            return
        if state.reach is None:
            state.reach = (self._radius * np.eye(1, problem.free.sum())[0]).tolist()
        centre, multipliers = history[state.centre], self._optimality[state.centre].multipliers
        local = fit_local_model(problem, history, state, multipliers, self._surrogate)
        self.model = local.model
        reach = np.array(state.reach)
        proposal = propose(problem, history, centre, local, reach, multipliers, self._omega)
        x = problem.moved(centre.x, proposal.step)
        if not np.isfinite(x).all() or any(np.array_equal(x, each.x) for each in history):
            self._reason = self._diagnose()
            return
        self._state = replace(
            state,
            pending=x.tolist(),
            used=proposal.used,
            penalty=max(proposal.penalty, (proposal.penalty + state.penalty) / 2),
            warm_start=local.warm_start,
        )

    def _tolerance(self) -> float:
        if self._tol is not None:
            return self._tol
        # Relative, but never looser than SciPy's default.
        return min(1e-8 * self._initial_residual(), 1e-5)

    def _initial_residual(self) -> float:
        return next(each.residual for each in self._optimality if not np.isnan(each.residual))

    def _why_stop(self) -> Reason:
        history, state = self._history, self._state
        if state.centre is None:
            tried = any(np.array_equal(each.x, self._problem.start) for each in history)
            return Reason.NOT_FINITE if tried else Reason.RUNNING
        first, best = next(each for each in history if each.finite), history[state.centre]
        previous = best if best.origin is None else history[best.origin]
        if has_run_away(first, best, self._radius):
            return Reason.UNBOUNDED
        if self._optimality[state.centre].residual <= self._tolerance() and not is_still_falling(
            first, previous, best, self._radius
        ):
            wrong = gradient_error(history) > max(
                self._tolerance(), 1e-6 * self._initial_residual()
            )
            return Reason.WRONG_GRADIENT if wrong else Reason.CONVERGED
        if len(history) - state.last_progress > 20 + self._problem.free.sum() // 2:
            return self._diagnose()
        return Reason.MAXFEV if len(history) >= self._maxfev else Reason.RUNNING

    def _diagnose(self) -> Reason:
        """Why no step helps."""
        history, centre = self._history, self._state.centre
        assert centre is not None
        optimality, best = self._optimality[centre], history[centre]
        if any(each.values[0] == -np.inf for each in history[-10:]):
            return Reason.UNBOUNDED
        if gradient_error(history) > optimality.residual / 10:
            return Reason.WRONG_GRADIENT
        if optimality.violation > max(
            self._tolerance(), best.rounding[1:].max(initial=0) / EPS**0.5
        ):
            return Reason.INFEASIBLE
        if sum(not each.finite for each in history[-10:]) >= 3:
            return Reason.NOT_FINITE
        if self._tol is None and optimality.residual <= 1e-5 * self._largest_residual():
            return Reason.PRECISION
        return Reason.STALLED

    def _largest_residual(self) -> float:
        pairs = zip(self._history, self._optimality, strict=True)
        return max(at.residual for each, at in pairs if each.finite and not each.wild)

    def _save(self) -> None:
        if self._path is not None:
            stored = checkpoints.Checkpoint(self._history, self._state, self._problem.sizes)
            checkpoints.save(self._path, self._identity, stored)


def _default_radius(problem: Problem) -> float:
    """A unit step, as in L-BFGS-B, unless the start or the bounds show that to be absurd."""
    size = float(np.linalg.norm(problem.start[problem.free]))
    radius = min(max(1.0, 1e-2 * size), 1e3 * size) if size else 1.0
    return min(radius, float(np.linalg.norm(problem.upper - problem.lower)) / 2) or 1.0


def _check_number(name: str, value: Any, lowest: float) -> None:
    if value is not None and not (isinstance(value, Real) and lowest <= float(value) < math.inf):
        bound = "" if lowest == -math.inf else " that is positive" if lowest else ", at least 0"
        raise ValueError(f"{name} must be a finite number{bound}; got {value!r}.")
