"""``minimize``, with SciPy's conventions."""

import inspect
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .loop import Loop, new_run
from .problem.functions import evaluate_objective
from .verdicts import Reason, Verdict


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    noisy: bool = False,
    *,
    disp: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    problem_id: str = "",
    initial_radius: float | None = None,
    omega: float = 0.0,
    max_cond: float = 1e14,
    x_scale: Any = None,
    max_step: Any = None,
    hess0: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Find a local minimum of an expensive function in few evaluations.

    It also works as ``scipy.optimize.minimize(..., method=minimize)``. If an exception or
    Ctrl-C ends the run, the exception carries the result so far as ``.result``.

    Args:
        fun: ``fun(x, *args)``. x is a float64 array, or a tensor if ``x0`` is one or ``jac``
            is None. NaN or infinity shrinks the step.
        x0: The start: a number, list, array or tensor. x keeps its shape.
        args: Further arguments to ``fun`` and ``jac``.
        jac: True if ``fun`` returns (value, gradient); the gradient's function; or None for
            autograd on a torch function.
        bounds: ``Bounds``, or (min, max) pairs. No evaluation violates them.
        constraints: ``LinearConstraint``, ``NonlinearConstraint`` or SciPy's dicts.
        tol: On the 2-norm of the gradient, projected gradient or KKT residual. By default
            each variable is judged in its own scale.
        callback: Called after each iteration with the best x, or with an ``OptimizeResult`` if
            its one parameter is ``intermediate_result``. ``StopIteration`` ends the run.
        maxfev: The most evaluations. By default 200 + 100d, or 200 + 20d if ``noisy``.
        noisy: Whether to learn the noise in values and gradients.
        disp: Whether to print a line for each evaluation.
        checkpoint: A JSON file to write after each evaluation, and to resume from if it exists.
        problem_id: A name that the checkpoint must match.
        initial_radius: The length of the first step.
        omega: ω in the acquisition function μ + ωσ, for steps that meet no constraint.
        max_cond: The bound on the condition number of the GP's matrix.
        x_scale: Each variable's typical size. By default the sizes are found, and adapted.
        max_step: A cap on the change of any variable in a step, or one for each.
        hess0: A first guess at the Hessian: a matrix, its diagonal, or a function of x that gives
            either. The run rescales it.
        **options: SciPy's ``gtol``, ``maxiter`` and ``maxfun``. Others get a warning.
    """
    if not callable(fun) or not (jac is None or isinstance(jac, bool | np.bool_) or callable(jac)):
        raise ValueError(
            f"fun must be callable, and jac True, a callable or None; got {fun!r} and {jac!r}."
        )
    tol, iterations = options.pop("gtol", tol), options.pop("maxiter", None)
    limits = [maxfev, options.pop("maxfun", None), None if iterations is None else iterations + 1]
    if unknown := [name for name, value in options.items() if value is not None]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2
        )
    args = args if isinstance(args, tuple) else (args,)
    run = new_run(
        x0,
        bounds=bounds,
        constraints=constraints,
        tol=tol,
        maxfev=min((limit for limit in limits if limit is not None), default=None),
        noisy=noisy,
        initial_radius=initial_radius,
        omega=omega,
        max_cond=max_cond,
        x_scale=x_scale,
        max_step=max_step,
        hess0=hess0,
    )
    loop = Loop(run, checkpoint, problem_id, args)
    try:
        while (x := loop.ask()) is not None:
            loop.tell(x, *evaluate_objective(run.problem, fun, jac, args, x))
            if disp:
                _show_progress(loop.result())
            if callback is not None and _callback_stops(callback, loop.result()):
                loop.verdict = Verdict(Reason.CALLBACK)
    except BaseException as error:
        partial = error.result = loop.result()  # type: ignore[attr-defined]
        if partial.nfev:
            error.add_note(
                f"The {partial.nfev} finished evaluations are in this exception's .result."
            )
        raise
    result = loop.result()
    if disp:
        print(result.message)
    return result


def _show_progress(result: OptimizeResult) -> None:
    if result.nfev == 1:
        print(f"{'evaluation':>10} {'value':>18} {'best value':>18} {'optimality':>11}")
    latest = result.history.fun[-1]
    print(
        f"{result.nfev:>10} {latest:>18.10e} {result.fun:>18.10e} {result.optimality:>11.3e}",
        flush=True,
    )


def _callback_stops(callback: Callable[..., Any], result: OptimizeResult) -> bool:
    if result.nit == 0:
        return False
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False
    try:
        callback(intermediate_result=result) if wants_result else callback(result.x)
    except StopIteration:
        return True
    return False
