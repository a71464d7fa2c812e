"""``minimize``, with SciPy's conventions."""

import hashlib
import inspect
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning
from torch import Tensor

from .functions import evaluate_constraints, evaluate_objective
from .optimizer import Optimizer
from .problem import as_array
from .stopping import Reason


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
    **options: Any,
) -> OptimizeResult:
    """Find a local minimum of an expensive function in few evaluations.

    It also works as ``scipy.optimize.minimize(..., method=minimize)``. If an exception or
    Ctrl-C ends the run, the exception carries the result so far as ``.result``.

    Args:
        fun: ``fun(x, *args)``. x is a float64 array, or a tensor if ``x0`` is one or ``jac``
            is None. NaN or infinity shrinks the step.
        x0: The start: a number, list, array or tensor.
        args: Further arguments to ``fun`` and ``jac``.
        jac: True if ``fun`` returns (value, gradient); the gradient's function; or None for
            autograd on a torch function.
        bounds: ``Bounds``, or (min, max) pairs. No evaluation violates them.
        constraints: ``LinearConstraint``, ``NonlinearConstraint`` or SciPy's dicts.
        tol: On the 2-norm of the gradient, projected gradient or KKT residual. By default
            1e-8 of the first, and at most 1e-5.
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
    optimizer = Optimizer(
        x0,
        bounds=bounds,
        constraints=constraints,
        tol=tol,
        maxfev=min((limit for limit in limits if limit is not None), default=None),
        noisy=noisy,
        checkpoint=checkpoint,
        problem_id=problem_id if checkpoint is None else problem_id + _fingerprint(args),
        initial_radius=initial_radius,
        omega=omega,
        max_cond=max_cond,
    )
    try:
        while (x := optimizer.ask()) is not None:
            # Constraints first, so that an error in them cannot cost an evaluation of fun.
            limited = evaluate_constraints(optimizer.run.problem, x, optimizer.device)
            optimizer.tell(x, *evaluate_objective(fun, jac, args, x, optimizer.device), limited)
            if disp:
                _show_progress(optimizer.result())
            if callback is not None and _callback_stops(callback, optimizer.result()):
                optimizer.reason = Reason.CALLBACK
    except BaseException as error:
        partial = error.result = optimizer.result()  # type: ignore[attr-defined]
        if partial.nfev:
            error.add_note(
                f"The {partial.nfev} finished evaluations are in this exception's .result."
            )
        raise
    result = optimizer.result()
    if disp:
        print(result.message)
    return result


def _fingerprint(args: tuple[Any, ...]) -> str:
    """A digest of the arguments that are numbers or arrays, which tells problems apart."""
    arrays = [
        as_array(argument, "args").astype("<f8").tobytes()
        for argument in args
        if isinstance(argument, int | float | np.integer | np.floating)
        or (isinstance(argument, np.ndarray) and argument.dtype.kind in "iuf")
        or (isinstance(argument, Tensor) and argument.is_floating_point())
    ]
    return f" args {hashlib.sha256(b''.join(arrays)).hexdigest()[:16]}" if arrays else ""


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
