"""The loop, as ask and tell."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..models.exact import GradientEnhancedGP
from .loop import Loop, new_run


class Optimizer:
    """The optimizer behind ``minimize``, for functions that are evaluated elsewhere.

    ``ask`` gives the next point and ``tell`` takes its result. Telling earlier evaluations
    before the first ``ask`` is a warm start. The arguments are those of ``minimize``.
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
        x_scale: Any = None,
        max_step: Any = None,
        hess0: Any = None,
    ) -> None:
        run = new_run(
            x0,
            bounds=bounds,
            constraints=constraints,
            tol=tol,
            maxfev=maxfev,
            noisy=noisy,
            initial_radius=initial_radius,
            omega=omega,
            max_cond=max_cond,
            x_scale=x_scale,
            max_step=max_step,
            hess0=hess0,
        )
        self._loop = Loop(run, checkpoint, problem_id)

    @property
    def model(self) -> GradientEnhancedGP | None:
        """The GP behind the latest step, in the loop's own coordinates."""
        return self._loop.model()

    def ask(self) -> np.ndarray | None:
        """The next point to evaluate, the same until it is told; or ``None`` if the run is over."""
        x = self._loop.ask()
        return None if x is None else x.reshape(self._loop.run.problem.shape)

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
        self._loop.tell(x, value, gradient, constraints)

    def result(self) -> OptimizeResult:
        """The best point so far, the history, and why the run ended."""
        return self._loop.result()
