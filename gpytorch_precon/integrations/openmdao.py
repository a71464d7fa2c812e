"""An OpenMDAO driver."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

try:
    from openmdao.core.analysis_error import AnalysisError
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "GPDriver needs OpenMDAO. Install gpytorch_precon with its openmdao extra."
    ) from error

from ..hosts.openmdao import DriverBase
from ..optim.optimizer import Optimizer
from .ranks import SharedOptimizer

__all__ = ["GPDriver"]

# A linear constraint may be missed by this share of its terms, since its matrix may be differenced.
_LINEAR_TOLERANCE = 1e-6
# The options that go to ``Optimizer`` as they are.
_PASSED_ON = ("tol", "noisy", "checkpoint", "x_scale", "max_step", "hess0")
_SUPPORTS = {
    "optimization": True,
    "gradients": True,
    "inequality_constraints": True,
    "equality_constraints": True,
    "two_sided_constraints": True,
    "linear_constraints": True,
    "simultaneous_derivatives": True,
    "multiple_objectives": False,
    "integer_design_vars": False,
    "distributed_design_vars": False,
}


class _Analysis(NamedTuple):
    """The objective and then the nonlinear constraints at x, in the driver's scaled units."""

    x: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def tell_to(self, optimizer: Optimizer) -> None:
        constraints = [(self.values[1:], self.gradients[1:])] if len(self.values) > 1 else None
        optimizer.tell(self.x, self.values[0], self.gradients[0], constraints)


class GPDriver(DriverBase):
    """Minimizes in few analyses, by ``gpytorch_precon.Optimizer``. It needs no scalers.

    Options may be given as keywords, or set in ``options``. After a run, ``optimize_result`` is
    the optimizer's result, in the driver's scaled units.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(_SUPPORTS, options)
        self.optimize_result: OptimizeResult | None = None
        self.fail = False

    def declare_options(self) -> None:
        declare = self.options.declare
        declare("maxiter", 200, types=int, lower=1, desc="The most analyses, over all restarts.")
        declare("tol", None, allow_none=True, desc="On the optimality, in the scaled units.")
        declare("disp", True, types=(bool, int), desc="Whether to print how the run ended.")
        declare("checkpoint", None, allow_none=True, desc="A file to write and to resume from.")
        declare("noisy", False, types=bool, desc="Whether to learn noise in the responses.")
        for name in ("x_scale", "max_step", "hess0"):
            declare(name, None, allow_none=True, desc="As in minimize, in the scaled units.")

    def run(self) -> bool:
        """Optimize, and leave the model at the best design. As in OpenMDAO, true means failure."""
        self.begin_run()
        self._check_problem()
        self._model_is_at: np.ndarray | None = None
        x0, comm = _concatenate(self.get_design_var_values()), self.communicator()
        bounds = Bounds(*self.limits("design_var", self.design_names()))
        linear = self._linear_constraint(x0) if self.constraint_names(linear=True) else None
        constraints = [] if linear is None else [linear]
        if names := self.constraint_names(linear=False):
            constraints.append(NonlinearConstraint(None, *self.limits("constraint", names)))
        all_names = [*self.design_names(), *self.objective_names(), *self.constraint_names()]
        build = partial(
            Optimizer,
            x0,
            bounds=bounds,
            constraints=constraints,
            maxfev=self.options["maxiter"],
            problem_id=" ".join(all_names),
            **{name: self.options[name] for name in _PASSED_ON},
        )
        shared = SharedOptimizer(
            build, comm.rank == 0, comm.bcast if comm.size > 1 else lambda item: item
        )
        while (x := shared(Optimizer.ask)) is not None:
            shared(self._analyse(x).tell_to)
        self.optimize_result = result = shared(Optimizer.result)
        flaw = self._check_answer(result.x, x0, linear) if np.isfinite(result.fun) else ""
        self.fail = not result.success or bool(flaw)
        if comm.rank == 0 and (self.options["disp"] or self.fail):
            outcome = "FAILED" if self.fail else "complete"
            message = flaw or result.message.replace("maxfev", "maxiter")
            print(f"Optimization {outcome} after {result.nfev} analyses. {message}")
        return self.fail

    def _check_problem(self) -> None:
        if not self.design_names():
            raise RuntimeError("GPDriver needs a design variable. Call add_design_var.")
        if (size := self.objective_size()) != 1:
            raise RuntimeError(
                f"GPDriver needs one scalar objective; got {size} values. Combine them, or make "
                "the others constraints."
            )

    def _check_answer(self, x: np.ndarray, x0: np.ndarray, linear: LinearConstraint | None) -> str:
        """Leave the model at the answer, and name any flaw there that the optimizer cannot see."""
        if not self._solve_at(x):
            return "The model failed when it was run again at the best design."
        if linear is not None:
            values, terms = self._linear_values(), abs(linear.A) @ (abs(x) + abs(x0))
            lower, upper = self.limits("constraint", self.constraint_names(linear=True))
            slack = _LINEAR_TOLERANCE * (terms + abs(values))
            if (np.maximum(lower - values, values - upper) > slack).any():
                return "A constraint with linear=True is not linear, and is violated. Remove that."
        return ""

    def _linear_constraint(self, x0: np.ndarray) -> LinearConstraint:
        """Read the matrix and the constant term from one analysis, which the first step reuses."""
        if not self._solve_at(x0):
            raise AnalysisError("The model fails at the start. Start from another design.")
        matrix = self.linear_jacobian()
        constant = self._linear_values() - matrix @ x0
        lower, upper = self.limits("constraint", self.constraint_names(linear=True))
        return LinearConstraint(matrix, lower - constant, upper - constant)

    def _linear_values(self) -> np.ndarray:
        return _concatenate(self.get_constraint_values(lintype="linear"))

    def _nonlinear_values(self) -> np.ndarray:
        constraints = self.get_constraint_values(lintype="nonlinear")
        return _concatenate(self.get_objective_values(), constraints)

    def _solve_at(self, x: np.ndarray) -> bool:
        """Bring the model to x, and say whether its analysis succeeded on every rank."""
        if self._model_is_at is not None and np.array_equal(x, self._model_is_at):
            return True
        self._model_is_at = None
        self.set_design(x)
        states, comm = self.copy_states(), self.communicator()
        succeeded = self.run_analysis() and bool(np.isfinite(self._nonlinear_values()).all())
        if comm.size > 1:
            succeeded = all(comm.allgather(succeeded))
        if succeeded:
            self._model_is_at = x
        else:
            # Diverged states would spoil the start of the next analysis.
            self.restore_states(states)
        return succeeded

    def _analyse(self, x: np.ndarray) -> _Analysis:
        """Run the analysis and its adjoint at x. Whatever fails is NaN."""
        size = 1 + self.constraint_size(self.constraint_names(linear=False))
        values, gradients = np.full(size, np.nan), np.full((size, len(x)), np.nan)
        if self._solve_at(x):
            values = self._nonlinear_values()
            with suppress(AnalysisError):
                gradients = self.nonlinear_jacobian()
        return _Analysis(x, values, gradients)


def _concatenate(*groups: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(value) for group in groups for value in group.values()])
