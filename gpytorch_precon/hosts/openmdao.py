"""OpenMDAO's private side of a driver, under plain names.

All vectors are flat, and in the driver's scaled units.
"""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging

_NO_LIMIT = 1e30  # OpenMDAO writes this for a limit that is not there.


class DriverBase(Driver):
    """A ``Driver`` that runs analyses and adjoints on flat vectors. A subclass adds ``run``."""

    def __init__(self, supports: dict[str, bool], options: dict[str, Any]) -> None:
        super().__init__(**options)
        for feature, is_supported in supports.items():
            self.supports[feature] = is_supported
        self.supports._read_only = True

    def declare_options(self) -> None:
        """Declare the subclass's options, before the user's are set."""

    def _declare_options(self) -> None:
        self.declare_options()

    def _get_name(self) -> str:
        return "GPDriver"

    def begin_run(self) -> None:
        """Forget an earlier run, and make OpenMDAO's own checks of the problem."""
        self.result.reset()
        self.iter_count = 0
        self._total_jac = self._total_jac_linear = None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()

    def communicator(self) -> Any:
        """The problem's MPI communicator, or OpenMDAO's stand-in for one."""
        return self._problem().comm

    def design_names(self) -> list[str]:
        return list(self._designvars)

    def objective_names(self) -> list[str]:
        return list(self._objs)

    def constraint_names(self, linear: bool | None = None) -> list[str]:
        """The names of all constraints, or of only the linear or the nonlinear ones."""
        items = self._cons.items()
        return [name for name, meta in items if linear in (None, bool(meta.get("linear")))]

    def objective_size(self) -> int:
        return sum(map(_size, self._objs.values()))

    def constraint_size(self, names: list[str]) -> int:
        return sum(_size(self._cons[name]) for name in names)

    def limits(
        self, kind: Literal["design_var", "constraint"], names: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of these variables or constraints, end to end."""
        scaled = self._autoscaler.get_bounds_scaling(kind)
        metadata = self._designvars if kind == "design_var" else self._cons
        lowers, uppers = [], []
        for name in names:
            given, size = scaled[name], _size(metadata[name])
            low, high = (given.lower, given.upper) if given.equals is None else (given.equals,) * 2
            lowers.append(np.broadcast_to(-np.inf if low is None else low, size))
            uppers.append(np.broadcast_to(np.inf if high is None else high, size))
        lower, upper = np.concatenate(lowers, dtype=float), np.concatenate(uppers, dtype=float)
        lower[lower <= -_NO_LIMIT], upper[upper >= _NO_LIMIT] = -np.inf, np.inf
        return lower, upper

    def set_design(self, x: np.ndarray) -> None:
        self._vectors["design_var"].set_data(x.copy(), driver_scaling=True)
        self._set_design_vars(driver_scaling=True)

    def copy_states(self) -> np.ndarray:
        """Copy all of the model's outputs, for ``restore_states``."""
        return self._problem().model._outputs.asarray(copy=True)

    def restore_states(self, states: np.ndarray) -> None:
        self._problem().model._outputs.set_val(states)

    def run_analysis(self) -> bool:
        """Run, count and record one analysis. Return whether it ended with no ``AnalysisError``."""
        model = self._problem().model
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                with model._relevance.nonlinear_active("iter"):
                    self._run_solve_nonlinear()
            except AnalysisError:
                model._clear_iprint()
                # OpenMDAO counts only the analyses that return.
                self.result.model_evals += 1
                return False
        return True

    def nonlinear_jacobian(self) -> np.ndarray:
        """The derivatives of the objective and then the nonlinear constraints, ``(1 + m) x d``."""
        if self._total_jac is None:
            self._problem().get_total_coloring(self._coloring_info, run_model=False)
        names = [*self._objs, *self.constraint_names(linear=False)]
        return self._compute_totals(names, self.design_names(), "array").copy()

    def linear_jacobian(self) -> np.ndarray:
        """The matrix of the linear constraints, with a row for each of their values."""
        names = self.constraint_names(linear=True)
        matrix = self._compute_totals(names, self.design_names(), "array").copy()
        totals: Any = self._total_jac_linear
        if not (totals._resp_unit_scalers or totals._desvar_unit_scalers):
            # OpenMDAO applies the scalers to this matrix, but may leave out changes of units.
            rows = _unit_factors(self._cons[name] for name in names)
            matrix *= rows[:, None] / _unit_factors(self._designvars.values())
        return matrix


def _size(metadata: dict[str, Any]) -> int:
    if metadata["indices"] is not None:
        return metadata["indices"].indexed_src_size
    return metadata["global_size" if metadata["distributed"] else "size"]


def _unit_factors(variables: Iterable[dict[str, Any]]) -> np.ndarray:
    """From the model's units to the driver's, for each element of each variable."""
    return np.concatenate([np.full(_size(v), v.get("unit_scaler") or 1.0) for v in variables])
