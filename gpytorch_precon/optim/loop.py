"""The one mutable thing in the optimizer: the present run, and its checkpoint."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..linalg.modes import one_blas_thread, outside_inference_mode
from ..linalg.nugget import check_max_cond
from ..models.exact import GradientEnhancedGP
from .acceptance import judged, set_aside
from .checkpoint import Checkpoint
from .identity import identity_of
from .iteration import BREAKDOWNS, planned, verdict_on
from .problem.arrays import as_point
from .problem.functions import evaluate_constraints, read_objective, with_constraints
from .problem.hessian import HessianGuess
from .problem.scipy_forms import read_problem, read_sizes
from .result import result_of
from .smoothing import estimated
from .state import Run, Settings
from .step.local_model import LocalModel, Surrogate
from .step.plain_surrogate import NoisySurrogate
from .step.quasi_newton_surrogate import QuasiNewtonSurrogate
from .verdicts import Reason, Verdict


def new_run(
    x0: Any,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    maxfev: int | None = None,
    noisy: bool = False,
    initial_radius: float | None = None,
    omega: float = 0.0,
    max_cond: float = 1e14,
    x_scale: Any = None,
    max_step: Any = None,
    hess0: Any = None,
) -> Run:
    """A run with no evaluation yet, from the arguments of ``minimize``."""
    problem = read_problem(x0, bounds, constraints, x_scale)
    _check_number("tol", tol, "at least 0", lambda value: value >= 0)
    _check_number("maxfev", maxfev, "at least 1", lambda value: value >= 1)
    _check_number(
        "initial_radius", initial_radius, "positive and finite", lambda r: 0 < r < math.inf
    )
    _check_number("omega", omega, "finite", math.isfinite)
    if noisy and hess0 is not None:
        raise ValueError("hess0 shapes the model of exact data, so it needs noisy=False.")
    scales, caps = (
        read_sizes(value, name, problem.shape)
        for name, value in (("x_scale", x_scale), ("max_step", max_step))
    )
    settings = Settings(
        tol,
        200 + (20 if noisy else 100) * len(problem.x0) if maxfev is None else maxfev,
        bool(noisy),
        omega,
        check_max_cond(max_cond),
        initial_radius,
        None if scales is None else scales[problem.free],
        np.full(problem.free.sum(), np.inf) if caps is None else caps[problem.free],
        None if hess0 is None else HessianGuess(hess0, problem),
    )
    return Run(problem, settings)


def _check_number(name: str, value: Any, expected: str, holds: Callable[[float], bool]) -> None:
    if value is not None and not (isinstance(value, Real) and holds(float(value))):
        raise ValueError(f"{name} must be a number that is {expected}; got {value!r}.")


@contextmanager
def _own_arithmetic() -> Iterator[None]:
    """For our computations, which test for overflow themselves. The user's run outside it."""
    with one_blas_thread(), outside_inference_mode(grad=False), np.errstate(all="ignore"):
        yield


class Loop:
    """Ask and tell on flat vectors. ``args`` only enters the checkpoint's identity."""

    def __init__(
        self,
        run: Run,
        checkpoint: str | PathLike[str] | None = None,
        problem_id: str = "",
        args: tuple[Any, ...] | None = None,
        surrogate: Surrogate | None = None,
    ) -> None:
        settings = run.settings
        self._surrogate = surrogate or (
            NoisySurrogate(settings.max_cond, search=False)
            if settings.noisy
            else QuasiNewtonSurrogate(settings.max_cond)
        )
        self._local: LocalModel | None = None
        self._checkpoint = None
        if checkpoint is not None:
            identity = identity_of(run.problem, settings.noisy, problem_id, args)
            self._checkpoint = Checkpoint(checkpoint, identity)
            with _own_arithmetic():
                run = self._checkpoint.resumed(run)
        self.run, self.verdict = run, Verdict(Reason.RUNNING)
        self._review()

    def ask(self) -> np.ndarray | None:
        # An interruption may have come between storing an evaluation and judging it.
        if self.run.latest is not None or self.run.state.awaits_estimate:
            self._review()
        if self.verdict.reason is Reason.RUNNING and self.run.state.pending is None:
            if (hess0 := self.run.settings.hess0) is not None and self.run.state.centre is not None:
                # The user's function runs here, where an error of its own is not taken for ours.
                hess0.at(self.run.best.x)
            with self._as_verdict():
                outcome = planned(self.run, self._surrogate)
                self.verdict, self._local = outcome.verdict, outcome.local or self._local
                if self.verdict.reason is Reason.RUNNING:
                    self.run = outcome.run
            self._save()
        return np.array(self.run.state.pending) if self.verdict.reason is Reason.RUNNING else None

    def tell(
        self,
        x: Any,
        value: Any,
        gradient: Any,
        constraints: Sequence[tuple[Any, Any]] | None = None,
    ) -> None:
        problem = self.run.problem
        new = read_objective(problem, as_point(x, "x", problem.shape).ravel(), value, gradient)
        if self.run.latest_is_whole:
            self._review()
        run, unfinished = self.run, self.run.latest
        if constraints is None and problem.nonlinear:
            # The objective is safe even if a constraint now raises.
            self._store(run.with_latest(problem, new))
            with _own_arithmetic():
                scales = run.first_scales if run.state.centre is None else run.units.variables
            constraints = evaluate_constraints(problem, new.x, scales)
        new, sizes = with_constraints(problem, new, constraints or ())
        if sizes != problem.sizes:
            problem = replace(problem, sizes=sizes)
        if unfinished is not None and not np.array_equal(unfinished.x, new.x):
            failed = with_constraints(problem, unfinished, [([np.nan] * m, None) for m in sizes])
            run = set_aside(run.with_latest(problem, failed[0])).with_state(
                pending=run.state.pending
            )
        self._store(run.with_latest(problem, new))
        self._review()
        # While the run goes on, the next ask stores the judgement.
        if self.verdict.reason is not Reason.RUNNING:
            self._save()

    def result(self) -> OptimizeResult:
        with _own_arithmetic():
            return result_of(self.run, self.verdict)

    def model(self) -> GradientEnhancedGP | None:
        with _own_arithmetic():
            return None if self._local is None or self._local.model is None else self._local.model()

    def _store(self, run: Run) -> None:
        self.run = run
        self._save()

    def _save(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(self.run)

    def _review(self) -> None:
        """Judge the latest evaluation, which is safely stored by now."""
        with self._as_verdict():
            if self.run.latest_is_whole:
                self.run = judged(self.run)
            if self.run.state.awaits_estimate:
                self.run = estimated(self.run)
            self.verdict = verdict_on(self.run)

    @contextmanager
    def _as_verdict(self) -> Iterator[None]:
        """A breakdown of our own arithmetic ends the run, and does not escape."""
        try:
            with _own_arithmetic():
                yield
        except BREAKDOWNS as error:
            if self.run.latest_is_whole:
                self.run = set_aside(self.run)
            detail = f" The optimizer's own arithmetic broke down: {error!r}"
            self.verdict = Verdict(Reason.STALLED, detail=detail)
