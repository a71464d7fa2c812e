"""OpenMDAO's private side of a driver, under plain names.

All vectors are flat, and in the driver's scaled units.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging
from openmdao.core.group import Group
from openmdao.vectors.optimizer_vector import OptimizerVector

Kind = Literal["design_var", "objective", "constraint"]

_NO_LIMIT = 1e30  # OpenMDAO writes this for a limit that is not there.
# The methods through which an adjoint reaches each system, and so all of the user's code.
_ADJOINT_METHODS = ("_linearize", "_apply_linear", "_solve_linear")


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

    def row_names(self) -> list[str]:
        """A quoted name for each value of the objective and then the nonlinear constraints."""
        names = [*self._objs, *self.constraint_names(linear=False)]
        sizes = {name: _size(self._responses[name]) for name in names}
        return [
            f"'{name}'[{i}]" if size > 1 else f"'{name}'"
            for name, size in sizes.items()
            for i in range(size)
        ]

    def _variables(self, kind: Kind) -> dict[str, dict[str, Any]]:
        kinds = {"design_var": self._designvars, "objective": self._objs, "constraint": self._cons}
        return kinds[kind]

    def _places(self, kind: Kind) -> dict[str, slice]:
        """Where each variable lies in the flat vector of its kind."""
        return {name: meta["slice"] for name, meta in self._vectors[kind].metadata.items()}

    def scale(self, kind: Kind, values: np.ndarray | float) -> np.ndarray:
        """Apply the scalers and adders, or the autoscaler, to a vector of this kind."""
        own = self._vectors[kind]
        vector = OptimizerVector(kind, np.empty_like(own.asarray()), own.metadata)
        vector.set_data(np.asarray(values), driver_scaling=False)
        getattr(self._autoscaler, f"apply_{kind}_scaling")(vector)
        return vector.asarray()

    def _declared_limits(self, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
        """The limits of all variables of this kind, before they are scaled."""
        size = len(self._vectors[kind].asarray())
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        for name, place in self._places(kind).items():
            meta = self._variables(kind)[name]
            for side, key in (lower, "lower"), (upper, "upper"):
                given = meta[key] if meta.get("equals") is None else meta["equals"]
                if given is not None:
                    side[place] = np.ravel(given)
        return lower, upper

    def limits(self, kind: Kind, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of these variables or constraints, end to end."""
        # A negative scaler turns an upper limit into a lower one. OpenMDAO's own scaled limits
        # miss that, so the declared ones are scaled here.
        low, high = (self.scale(kind, side) for side in self._declared_limits(kind))
        is_reversed = self.scale(kind, 1.0) < self.scale(kind, 0.0)
        lower, upper = np.where(is_reversed, high, low), np.where(is_reversed, low, high)
        lower[lower <= -_NO_LIMIT], upper[upper >= _NO_LIMIT] = -np.inf, np.inf
        places = self._places(kind)
        chosen = np.r_[tuple(places[name] for name in names)]
        return lower[chosen], upper[chosen]

    def describe_variables(self) -> Iterator[tuple[str, str, object]]:
        """Give each variable's kind, its name, and all that ties its scaled values to the model."""
        kinds: tuple[Kind, ...] = "design_var", "objective", "constraint"
        for kind in filter(self._variables, kinds):
            zero, one = self.scale(kind, 0.0), self.scale(kind, 1.0)
            for name, place in self._places(kind).items():
                meta = self._variables(kind)[name]
                meaning = zero[place], one[place], meta["units"], _flat_indices(meta)
                yield kind.replace("_var", " variable"), name, meaning

    def fixed_inputs(self) -> dict[str, object]:
        """The independent values that lead to a response, apart from the design variables."""
        model = self._problem().model
        # The graph that the model keeps has lost the inputs for which no partials are declared.
        graph = model._get_dataflow_graph()
        upstream = _find_upstream(graph, self._responses.values())
        outputs = model._var_allprocs_abs2meta["output"] | model._var_allprocs_discrete["output"]
        inputs: dict[str, object] = {}
        for source, meta in outputs.items():
            if source not in upstream or "openmdao:indep_var" not in meta["tags"]:
                continue
            value = model.get_val(source, get_remote=True)
            if designs := [each for each in self._designvars.values() if each["source"] == source]:
                value = np.delete(value, np.concatenate([_flat_indices(each) for each in designs]))
            # The numbers in the names of automatic sources change with the order of the model.
            name = source
            if source.startswith("_auto_ivc."):
                name = model._resolver.abs2prom(min(graph[source]), "input")
            inputs[name] = value, meta.get("units")
        return inputs

    def set_design(self, x: np.ndarray) -> None:
        vector = self._vectors["design_var"]
        vector.set_data(x.copy(), driver_scaling=True)
        self._autoscaler.apply_design_var_unscaling(vector)
        # Undoing an adder can round a design on its bound to just beyond it.
        inside = np.clip(vector.asarray(), *self._declared_limits("design_var"))
        vector.set_data(inside, driver_scaling=False)
        self._set_design_vars(driver_scaling=False)

    def copy_states(self) -> np.ndarray:
        """Copy all of the model's outputs, for ``restore_states``."""
        return self._problem().model._outputs.asarray(copy=True)

    def restore_states(self, states: np.ndarray) -> None:
        self._problem().model._outputs.set_val(states)

    def run_analysis(self) -> None:
        """Run, count and record one analysis, even one that ends in an ``AnalysisError``."""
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
                raise

    def record_derivatives(self) -> None:
        """Record them with their own analysis. OpenMDAO would file them under the next one."""
        self.iter_count -= 1
        try:
            super().record_derivatives()
        finally:
            self.iter_count += 1

    @contextmanager
    def postpone_adjoint_errors(self) -> Iterator[None]:
        """Under MPI, let a rank on which an adjoint fails go through the rest of it, then raise.

        OpenMDAO does not tell the other ranks, which would wait for this one in their next
        exchange.
        """
        errors: list[Exception] = []
        model = self._problem().model
        systems = model.system_iter(include_self=True) if self.communicator().size > 1 else ()
        with ExitStack() as stack:
            for system in systems:
                for name in _ADJOINT_METHODS:
                    stack.enter_context(_collect_errors(system, name, errors))
                if system.linear_solver is not None:
                    stack.enter_context(_collect_errors(system.linear_solver, "_linearize", errors))
            yield
        if errors:
            # Any later ones may only follow from the first.
            raise errors[0]

    def report_zero_derivatives(self, behavior: str, tolerance: float) -> None:
        """Make OpenMDAO's own check of the latest Jacobian, unless a group differences it."""
        groups = self._problem().model.system_iter(include_self=True, typ=Group)
        if not any(group._has_approx for group in groups):
            totals: Any = self._total_jac
            totals.check_total_jac(raise_error=behavior == "error", tol=tolerance)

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


def _flat_indices(metadata: dict[str, Any]) -> np.ndarray:
    """The elements of its source that a variable stands for."""
    indices = metadata["indices"]
    return np.arange(_size(metadata)) if indices is None else indices.shaped_array(flat=True)


def _find_upstream(graph: Any, variables: Iterable[dict[str, Any]]) -> set[str]:
    """Name the sources of these variables, and all in the model's graph that flows into them."""
    found: set[str] = set()
    latest = {metadata["source"] for metadata in variables}
    while latest:
        found |= latest
        latest = {before for name in latest for before in graph.predecessors(name)} - found
    return found


@contextmanager
def _collect_errors(owner: object, name: str, errors: list[Exception]) -> Iterator[None]:
    """Make one object's method add its errors to ``errors``, instead of raising them."""
    method: Callable[..., object] = getattr(owner, name)
    was_its_own = name in vars(owner)

    def call(*args: object, **keywords: object) -> object:
        try:
            return method(*args, **keywords)
        except Exception as error:
            errors.append(error)
            return None

    setattr(owner, name, call)
    try:
        yield
    finally:
        setattr(owner, name, method) if was_its_own else delattr(owner, name)
