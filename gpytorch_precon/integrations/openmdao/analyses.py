"""Running the model and its adjoint, so that all ranks come to the same outcome."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from openmdao.core.analysis_error import AnalysisError

from ...hosts.openmdao import DriverBase
from ...optim.problem.problem import Evaluation
from ..ranks import run_on_all_ranks


class Analyses:
    """The analyses of one run. All vectors are flat, and in the driver's scaled units.

    Attributes:
        latest_failure: What went wrong in the latest analysis or adjoint, if anything did.
    """

    def __init__(self, driver: DriverBase) -> None:
        self._driver, self._comm = driver, driver.communicator()
        self._model_is_at: np.ndarray | None = None
        self._has_checked_jacobian = False
        self.latest_failure = ""

    def is_at(self, x: np.ndarray) -> bool:
        """Whether the model holds a finished analysis of x."""
        return self._model_is_at is not None and np.array_equal(x, self._model_is_at)

    def solve(self, x: np.ndarray) -> bool:
        """Run the model at x, even if it is there, and say whether that worked on every rank."""
        self._model_is_at, self.latest_failure = None, ""
        self._driver.set_design(x)
        states = self._driver.copy_states()
        # Reading the values takes all ranks, so they must first agree that there are any.
        if self._attempt(self._driver.run_analysis) and self._attempt(self._require_finite_values):
            self._model_is_at = x
        else:
            # Diverged states would spoil the start of the next analysis.
            self._driver.restore_states(states)
        return self._model_is_at is not None

    def evaluate(self, x: np.ndarray, reuse: bool = False, adjoint: bool = True) -> Evaluation:
        """Give the objective and then the nonlinear constraints at x. Whatever fails is NaN.

        With ``reuse``, the model is not run if it already holds an analysis of x.
        """
        size = 1 + self._driver.constraint_size(self._driver.constraint_names(linear=False))
        values, gradients = np.full(size, np.nan), np.full((size, len(x)), np.nan)
        if (reuse and self.is_at(x)) or self.solve(x):
            values = self.values("nonlinear")
            if adjoint and (jacobian := self.differentiate("nonlinear")) is not None:
                gradients = jacobian
                self._check_first_jacobian()
        return Evaluation(x, values, gradients)

    def values(self, kind: Literal["linear", "nonlinear"]) -> np.ndarray:
        """Read the linear constraints, or the objective and then the nonlinear ones."""
        objective = self._driver.get_objective_values() if kind == "nonlinear" else {}
        return concatenate(objective, self._driver.get_constraint_values(lintype=kind))

    def differentiate(self, kind: Literal["linear", "nonlinear"]) -> np.ndarray | None:
        """Give the Jacobian of ``values``, or ``None`` if the adjoint fails on any rank."""
        driver, states, found = self._driver, self._driver.copy_states(), []
        compute = driver.linear_jacobian if kind == "linear" else driver.nonlinear_jacobian

        def run_adjoint() -> None:
            with driver.postpone_adjoint_errors():
                found.append(compute())
            if not np.isfinite(found[0]).all():
                raise AnalysisError("A derivative is NaN or infinite.")

        succeeded = False
        try:
            succeeded = self._attempt(run_adjoint)
        finally:
            if not succeeded:
                # Finite differences that are cut short leave the model a step away.
                driver.restore_states(states)
        return found[0] if succeeded else None

    def _attempt(self, action: Callable[[], object]) -> bool:
        """Say whether ``action`` worked on every rank. Other errors are raised on every rank."""
        gather = self._comm.allgather if self._comm.size > 1 else lambda item: [item]
        failure = run_on_all_ranks(action, gather, tolerated=AnalysisError)
        if failure is not None:
            self.latest_failure = failure
        return failure is None

    def _require_finite_values(self) -> None:
        if not np.isfinite(self.values("nonlinear")).all():
            raise AnalysisError("The objective or a constraint is NaN or infinite.")

    def _check_first_jacobian(self) -> None:
        behavior = self._driver.options["singular_jac_behavior"]
        if not self._has_checked_jacobian and behavior != "ignore":
            tolerance = self._driver.options["singular_jac_tol"]
            self._attempt(lambda: self._driver.report_zero_derivatives(behavior, tolerance))
        self._has_checked_jacobian = True


def concatenate(*groups: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(value) for group in groups for value in group.values()])
