"""An OpenMDAO driver."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

try:
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.driver import Driver, RecordingDebugging
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "GPDriver needs OpenMDAO. Install gpytorch_precon with its openmdao extra."
    ) from error

from ..optim.loop import Loop, new_run
from .ranks import SharedLoop

__all__ = ["GPDriver"]

# OpenMDAO has long written this for a limit that is not there.
_NO_LIMIT = 1e30
# A linear constraint may be missed by this share of its terms, since its matrix may be differenced.
_LINEAR_TOLERANCE = 1e-6
# The arguments of ``minimize`` that are passed on as they are.
_PASSED_ON = ("tol", "noisy", "x_scale", "max_step", "hess0")


class _Analysis(NamedTuple):
    """The objective and then the nonlinear constraints at x, in the driver's scaled units."""

    x: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def tell_to(self, loop: Loop) -> None:
        constraints = [(self.values[1:], self.gradients[1:])] if len(self.values) > 1 else None
        loop.tell(self.x, self.values[0], self.gradients[0], constraints)


class GPDriver(Driver):
    """Minimizes in few analyses, by ``gpytorch_precon.minimize``. It needs no scalers.

    Options may be given as keywords, or set in ``options``. After a run, ``optimize_result`` is
    ``minimize``'s result, in the driver's scaled units.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in (
            "optimization",
            "gradients",
            "inequality_constraints",
            "equality_constraints",
            "two_sided_constraints",
            "linear_constraints",
            "simultaneous_derivatives",
        ):
            self.supports[feature] = True
        for feature in ("multiple_objectives", "integer_design_vars", "distributed_design_vars"):
            self.supports[feature] = False
        self.supports._read_only = True
        self.optimize_result: OptimizeResult | None = None
        self.fail = False

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("maxiter", 200, types=int, lower=1, desc="The most analyses, over all restarts.")
        declare("tol", None, allow_none=True, desc="On the optimality, in the scaled units.")
        declare("disp", True, types=(bool, int), desc="Whether to print how the run ended.")
        declare("checkpoint", None, allow_none=True, desc="A file to write and to resume from.")
        declare("noisy", False, types=bool, desc="Whether to learn noise in the responses.")
        for name in ("x_scale", "max_step", "hess0"):
            declare(name, None, allow_none=True, desc="As in minimize, in the scaled units.")

    def _get_name(self) -> str:
        return "GPDriver"

    def run(self) -> bool:
        """Optimize, and leave the model at the best design. As in OpenMDAO, true means failure."""
        self.result.reset()
        self.iter_count = 0
        self._total_jac = self._total_jac_linear = None
        self._check_problem()
        self._model_is_at: np.ndarray | None = None
        x0, comm = _joined(self.get_design_var_values()), self._problem().comm
        bounds, constraints = Bounds(*self._limits("design_var", list(self._designvars))), []
        linear = self._linear_constraint(x0) if self._constraints(linear=True) else None
        if linear is not None:
            constraints.append(linear)
        if names := self._constraints(linear=False):
            constraints.append(NonlinearConstraint(None, *self._limits("constraint", names)))

        def build() -> Loop:
            options = {name: self.options[name] for name in _PASSED_ON}
            maxfev = self.options["maxiter"]
            run = new_run(x0, bounds=bounds, constraints=constraints, maxfev=maxfev, **options)
            identity = " ".join([*self._designvars, *self._objs, *self._cons])
            return Loop(run, self.options["checkpoint"], identity)

        shared = SharedLoop(
            build, comm.rank == 0, comm.bcast if comm.size > 1 else lambda item: item
        )
        while (x := shared(Loop.ask)) is not None:
            shared(self._analysed(x).tell_to)
        self.optimize_result = result = shared(Loop.result)
        flaw = self._flaw_at(result.x, x0, linear) if np.isfinite(result.fun) else ""
        self.fail = not result.success or bool(flaw)
        if comm.rank == 0 and (self.options["disp"] or self.fail):
            outcome = "FAILED" if self.fail else "complete"
            message = flaw or result.message.replace("maxfev", "maxiter")
            print(f"Optimization {outcome} after {result.nfev} analyses. {message}")
        return self.fail

    def _flaw_at(self, x: np.ndarray, x0: np.ndarray, linear: LinearConstraint | None) -> str:
        """Leave the model at the answer, and say what is wrong there that the loop cannot see."""
        if not self._solved(x):
            return "The model failed when it was run again at the best design."
        if linear is not None:
            values, terms = self._linear_values(), abs(linear.A) @ (abs(x) + abs(x0))
            lower, upper = self._limits("constraint", self._constraints(linear=True))
            slack = _LINEAR_TOLERANCE * (terms + abs(values))
            if (np.maximum(lower - values, values - upper) > slack).any():
                return "A constraint with linear=True is not linear, and is violated. Remove that."
        return ""

    def _check_problem(self) -> None:
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError("GPDriver needs a design variable. Call add_design_var.")
        if (size := sum(map(_size, self._objs.values()))) != 1:
            raise RuntimeError(
                f"GPDriver needs one scalar objective; got {size} values. Combine them, or make "
                "the others constraints."
            )

    def _constraints(self, linear: bool) -> list[str]:
        return [name for name, meta in self._cons.items() if bool(meta.get("linear")) == linear]

    def _limits(self, kind: str, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The scaled lower and upper limits of these variables or constraints, end to end."""
        scaled = self._autoscaler.get_bounds_scaling(kind)
        metadata = self._designvars if kind == "design_var" else self._cons
        ends = []
        for name in names:
            each, size = scaled[name], _size(metadata[name])
            pair = (each.lower, each.upper) if each.equals is None else (each.equals,) * 2
            ends.append(
                [
                    np.broadcast_to(s if e is None else e, size)
                    for e, s in zip(pair, (-np.inf, np.inf), strict=True)
                ]
            )
        lower, upper = np.concatenate(ends, 1)
        return np.where(lower <= -_NO_LIMIT, -np.inf, lower), np.where(
            upper >= _NO_LIMIT, np.inf, upper
        )

    def _linear_constraint(self, x0: np.ndarray) -> LinearConstraint:
        """Its matrix and its constant term take one analysis, which the first step then reuses."""
        names = self._constraints(linear=True)
        if not self._solved(x0):
            raise AnalysisError("The model fails at the start. Start from another design.")
        matrix = self._compute_totals(names, list(self._designvars), "array").copy()
        totals: Any = self._total_jac_linear
        if not (totals._resp_unit_scalers or totals._desvar_unit_scalers):
            # OpenMDAO applies the scalers to this matrix, but may leave out changes of units.
            rows = _unit_factors([self._cons[name] for name in names])
            matrix *= rows[:, None] / _unit_factors(list(self._designvars.values()))
        constant = self._linear_values() - matrix @ x0
        return LinearConstraint(
            matrix, *(end - constant for end in self._limits("constraint", names))
        )

    def _linear_values(self) -> np.ndarray:
        return _joined(self.get_constraint_values(lintype="linear"))

    def _solved(self, x: np.ndarray) -> bool:
        """Bring the model to x, and say whether its analysis succeeded."""
        if self._model_is_at is not None and np.array_equal(x, self._model_is_at):
            return True
        model, self._model_is_at = self._problem().model, None
        self._vectors["design_var"].set_data(x.copy(), driver_scaling=True)
        self._set_design_vars(driver_scaling=True)
        states, has_failed = model._outputs.asarray(copy=True), False
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                with model._relevance.nonlinear_active("iter"):
                    self._run_solve_nonlinear()
            except AnalysisError:
                model._clear_iprint()
                # OpenMDAO counts only the analyses that return.
                self.result.model_evals += 1
                has_failed = True
        has_failed = has_failed or not np.isfinite(self._responses_now()).all()
        if self._on_any_rank(has_failed):
            # Diverged states would spoil the start of the next analysis.
            model._outputs.set_val(states)
            return False
        self._model_is_at = x
        return True

    def _on_any_rank(self, flag: bool) -> bool:
        comm = self._problem().comm
        return any(comm.allgather(flag)) if comm.size > 1 else flag

    def _responses_now(self) -> np.ndarray:
        constraints = self.get_constraint_values(lintype="nonlinear")
        return _joined(self.get_objective_values(), constraints)

    def _analysed(self, x: np.ndarray) -> _Analysis:
        names = [*self._objs, *self._constraints(linear=False)]
        size = 1 + sum(_size(self._cons[name]) for name in names[1:])
        failed = _Analysis(x, np.full(size, np.nan), np.full((size, len(x)), np.nan))
        if not self._solved(x):
            return failed
        values = self._responses_now()
        try:
            if self._total_jac is None:
                self._problem().get_total_coloring(self._coloring_info, run_model=False)
            gradients = self._compute_totals(names, list(self._designvars), "array").copy()
        except AnalysisError:
            gradients = failed.gradients
        return _Analysis(x, values, gradients)


def _size(metadata: dict[str, Any]) -> int:
    if metadata["indices"] is not None:
        return metadata["indices"].indexed_src_size
    return metadata["global_size" if metadata["distributed"] else "size"]


def _unit_factors(variables: list[dict[str, Any]]) -> np.ndarray:
    """From the model's units to the driver's, for each element of each variable."""
    return np.concatenate([np.full(_size(v), v.get("unit_scaler") or 1.0) for v in variables])


def _joined(*groups: dict[str, np.ndarray]) -> np.ndarray:
    return np.concatenate([np.ravel(value) for group in groups for value in group.values()])
