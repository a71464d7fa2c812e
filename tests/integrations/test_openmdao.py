"""GPDriver, against OpenMDAO's own SLSQP driver."""

from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.meshing.mesh_generator import generate_mesh
from openmdao.test_suite.components.sellar import SellarDerivatives

from gpytorch_precon.integrations.openmdao import GPDriver


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(problem, driver):
    problem.driver = driver
    problem.setup()
    return problem, problem.run_driver()


def slsqp():
    return om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-12, disp=False)


def with_every_feature(linear=True):
    problem, vector = om.Problem(reports=False), {"val": [0.5, 0.7, 0.2, 0.9], "units": "m"}
    formulas = [
        "f = -sum((x - 1)**2) - x[0] * x[1]**2 - (y - 2)**2",
        "ring = x**2 + y**2",
        "curve = x[0] * x[1]",
        "line = 3 + x[0] + 2 * x[3] - y",
    ]
    parts = om.ExecComp(
        formulas, x=vector, y=1.0, ring={"shape": 4, "units": "m"}, line={"units": "m"}
    )
    model = problem.model
    model.add_subsystem("parts", parts, promotes=["*"])
    model.add_design_var(
        "x", lower=[0, 0, 10], upper=90, indices=[0, 1, 3], units="cm", ref=50, ref0=5
    )
    model.add_design_var("y", upper=5, adder=1, scaler=3)
    model.add_objective("f", scaler=-10)
    model.add_constraint(
        "ring", lower=1000, upper=[2400, 2600], indices=[0, 1], units="mm", ref=1e3
    )
    model.add_constraint("ring", upper=2.3, indices=[3], alias="last")
    model.add_constraint("curve", equals=0.3, scaler=2)
    model.add_constraint("line", lower=0, upper=3.3, linear=linear, adder=-1, scaler=0.5)
    return problem


def test_scalers_units_indices_and_every_kind_of_constraint():
    ours, result = solved(with_every_feature(), GPDriver())
    # OpenMDAO's own driver gets a linear constraint's matrix without the change of units.
    theirs, _ = solved(with_every_feature(linear=False), slsqp())
    assert result.success and result.exit_status == "SUCCESS"
    for name in ("x", "y", "f", "ring", "line"):
        np.testing.assert_allclose(ours.get_val(name), theirs.get_val(name), atol=1e-5)
    assert ours.get_val("x")[2] == 0.2 and ours.get_val("line") == pytest.approx(3.3)


def test_a_constraint_that_is_wrongly_called_linear_is_no_success(capsys):
    problem = om.Problem(reports=False)
    parts = om.ExecComp(["f = (x - 3)**2", "c = x**2"], x=1.0)
    problem.model.add_subsystem("parts", parts, promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    problem.model.add_constraint("c", upper=4, linear=True)
    problem, result = solved(problem, GPDriver())
    assert problem.get_val("c") == pytest.approx(2.5**2) and not result.success
    assert "linear=True is not linear" in capsys.readouterr().out


class Fragile(om.ExplicitComponent):
    """(x - 0.9)² + exp(-x), whose analysis fails beyond x = 1.3."""

    def setup(self):
        self.add_input("x", 0.5)
        self.add_output("f")
        self.declare_partials("f", "x")
        self.calls, self.interrupt_at = [], None

    def compute(self, inputs, outputs):
        if len(self.calls) == self.interrupt_at:
            raise KeyboardInterrupt
        self.calls.append(x := inputs["x"].item())
        if x > 1.3:
            outputs["f"] = np.nan
            raise om.AnalysisError("diverged")
        outputs["f"] = (x - 0.9) ** 2 + np.exp(-x)

    def compute_partials(self, inputs, partials):
        partials["f", "x"] = 2 * (inputs["x"] - 0.9) - np.exp(-inputs["x"])


def fragile(driver):
    problem = om.Problem(reports=False, driver=driver)
    part = problem.model.add_subsystem("part", Fragile(), promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    problem.setup()
    return problem, part


def test_a_failed_analysis_shrinks_the_step_and_every_case_is_recorded():
    driver = GPDriver()
    driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem, part = fragile(driver)
    result = problem.run_driver()
    x = problem.get_val("x").item()
    assert result.success and max(part.calls) > 1.3
    assert 2 * (x - 0.9) == pytest.approx(np.exp(-x), abs=1e-7)
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert [case["x"].item() for case in cases] == part.calls
    assert result.iter_count == result.model_evals == len(part.calls)


def test_a_run_that_is_cut_short_reports_failure_at_its_best_design(capsys):
    problem, part = fragile(GPDriver(maxiter=2))
    assert not problem.run_driver().success
    assert "Raise maxiter" in capsys.readouterr().out
    assert part.calls == pytest.approx([0.5, 1.5, 0.5])
    assert problem.get_val("f") == pytest.approx(0.16 + np.exp(-0.5))


def test_a_restart_repeats_no_analysis():
    whole = fragile(GPDriver())
    whole[0].run_driver()
    problem, first = fragile(GPDriver(checkpoint="run.json"))
    first.interrupt_at = 4
    with pytest.raises(KeyboardInterrupt):
        problem.run_driver()
    problem, second = fragile(GPDriver(checkpoint="run.json"))
    assert problem.run_driver().success
    assert first.calls + second.calls == whole[1].calls


def test_several_objectives_are_refused():
    problem = with_every_feature()
    problem.model.add_objective("ring", index=2, alias="second")
    with pytest.raises(RuntimeError, match="one scalar objective"):
        solved(problem, GPDriver())


class Bowl(om.ExplicitComponent):
    """f = (x - load)² + xy + (y + 4)² and c = x - y, with x and y the ends of a vector v.

    Under c ≤ 10, the minimum is at x = (load + 11) / 3 for any load from 1.
    """

    def setup(self):
        self.add_input("v", [1.0, 0.0, 1.0], units="m")
        self.add_input("load", 3.0)
        self.add_discrete_input("case", "cruise")
        self.add_output("f")
        self.add_output("c", units="m")
        self.declare_partials("*", "v")
        # These are changes that no input shows.
        self.offset, self.tilt, self.is_down, self.interrupt_at = 0.0, (0.0, 0.0), False, None
        self.designs = []

    def compute(self, inputs, outputs, *_):
        if len(self.designs) == self.interrupt_at:
            raise KeyboardInterrupt
        self.designs.append(inputs["v"].copy())
        if self.is_down:
            raise om.AnalysisError("no licence")
        (x, _, y), (slope, pivot) = inputs["v"], self.tilt
        outputs["f"] = (x - inputs["load"]) ** 2 + x * y + (y + 4) ** 2
        outputs["f"] += self.offset + slope * (x - pivot)
        outputs["c"] = x - y

    def compute_partials(self, inputs, partials, *_):
        x, _, y = inputs["v"]
        partials["f", "v"] = [2 * (x - inputs["load"][0]) + y + self.tilt[0], 0, x + 2 * (y + 4)]
        partials["c", "v"] = [1, 0, -1]


def bowl(design=(), objective=(), constraint=(), **options):
    problem = om.Problem(reports=False, driver=GPDriver(**options))
    model = problem.model
    part = model.add_subsystem("part", Bowl(), promotes=["*"])
    model.add_subsystem("report", om.ExecComp("cost = price * f"), promotes=["*"])
    model.add_design_var("v", **{"lower": -50, "upper": 40, "indices": [0, 2], **dict(design)})
    model.add_objective("f", **dict(objective))
    model.add_constraint("c", **{"upper": 10, **dict(constraint)})
    return problem.setup(), part


def is_solved(problem):
    return problem.run_driver().success and np.allclose(problem["v"], [14 / 3, 0, -16 / 3])


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(
    ("design", "constraint"),
    [
        ({}, {"scaler": -1.0}),
        ({}, {"lower": -3, "ref": 1.0, "ref0": 4.0}),
        ({}, {"upper": None, "equals": 10, "scaler": -2.0, "adder": 1.0}),
        ({"scaler": np.array([-2.0, 3.0])}, {}),
        ({"lower": None, "ref": -1.0}, {"scaler": -1.0}),
    ],
)
def test_a_negative_scaler_keeps_the_limits(design, constraint, linear):
    assert is_solved(bowl(design, constraint={**constraint, "linear": linear})[0])


@pytest.mark.parametrize("linear", [False, True])
def test_no_analysis_leaves_the_bounds_from_a_start_outside_or_by_rounding(linear):
    design = {"lower": 0.1, "adder": 0.7, "scaler": 3.0}
    assert (0.1 + 0.7) * 3 / 3 - 0.7 < 0.1
    problem, part = bowl(design, constraint={"linear": linear}, invalid_desvar_behavior="ignore")
    problem["v"] = [60, 0, -5]
    assert problem.run_driver().success and np.allclose(problem["v"], [2.95, 0, 0.1])
    ends = np.array(part.designs)[:, [0, 2]]
    assert ends.min() == 0.1 and ends.max() <= 40


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("how", ["maxiter", "interrupt", "best design in a new problem"])
def test_running_again_goes_on_as_an_unbroken_run(how, linear):
    posed = {"design": {"units": "inch", "ref": 7.0, "ref0": 0.3}, "constraint": {"linear": linear}}
    posed["design"] |= {"lower": -900, "upper": 900}
    whole, _ = bowl(**posed)
    whole.run_driver()
    problem, part = bowl(**posed, checkpoint="run.json", maxiter=200 if how == "interrupt" else 3)
    if how == "interrupt":
        part.interrupt_at = 2
        with pytest.raises(KeyboardInterrupt):
            problem.run_driver()
    else:
        assert not problem.run_driver().success
    if how.startswith("best"):
        best, (problem, part) = problem["v"], bowl(**posed, checkpoint="run.json")
        problem["v"] = best
    part.interrupt_at, problem.driver.options["maxiter"] = None, 200
    for _ in range(2):
        assert is_solved(problem)
        histories = (each.driver.optimize_result.history.x for each in (problem, whole))
        assert np.array_equal(*histories)


@pytest.mark.parametrize(
    ("posed", "values", "named"),
    [
        ({}, {"load": 9.0}, "input 'load'"),
        ({}, {"case": "climb"}, "input 'case'"),
        ({}, {"v": [1.0, 2.0, 1.0]}, "input 'v'"),
        ({}, {"v": [1.5, 0.0, 1.0]}, "x0"),
        ({"objective": {"scaler": -1.0}}, {}, "scaling, units or indices of objective 'f'"),
        ({"constraint": {"upper": 5, "scaler": 2.0}}, {}, "scaling.* of constraint 'c'"),
        ({"constraint": {"units": "cm"}}, {}, "scaling.* of constraint 'c'"),
        ({"design": {"indices": [2, 0]}}, {}, "scaling.* of design variable 'v'"),
        ({"design": {"upper": 30}}, {}, "bounds"),
        ({"constraint": {"upper": 9}}, {}, "limit on 'c'"),
    ],
)
def test_a_checkpoint_of_another_case_is_refused_by_name_and_left_alone(posed, values, named):
    bowl(checkpoint="run.json", maxiter=2)[0].run_driver()
    content, (problem, part) = Path("run.json").read_bytes(), bowl(**posed, checkpoint="run.json")
    for name, value in values.items():
        problem[name] = value
    with pytest.raises(ValueError, match=f"different .*{named}"):
        problem.run_driver()
    assert Path("run.json").read_bytes() == content and not part.designs


def test_an_input_that_reaches_no_response_may_change():
    bowl(checkpoint="run.json", maxiter=2)[0].run_driver()
    problem, _ = bowl(checkpoint="run.json")
    problem["price"] = 5.0
    assert is_solved(problem)


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("offset", 1.0, "'f' was"),
        ("tilt", (1.0, 14 / 3), "the derivatives of 'f' differ"),
        ("is_down", True, "no licence"),
        ("offset", 1e-3, None),
    ],
)
def test_the_last_analysis_must_agree_with_the_stored_one(name, value, complaint, capsys):
    assert is_solved(bowl(checkpoint="run.json")[0])
    problem, part = bowl(checkpoint="run.json")
    setattr(part, name, value)
    assert problem.run_driver().success == (complaint is None) and len(part.designs) == 1
    assert (complaint or "Optimization Complete") in capsys.readouterr().out


def test_a_run_that_failed_goes_on_once_its_solver_is_back(capsys):
    problem, part = bowl(checkpoint="run.json")
    part.is_down = True
    assert not problem.run_driver().success and "no licence" in capsys.readouterr().out
    assert len(part.designs) == problem.driver.optimize_result.nfev
    part.is_down = False
    assert is_solved(problem)


@pytest.mark.parametrize("atol", [1e-1, 1e-3])
def test_a_solvers_tolerance_is_not_taken_for_a_changed_model(atol, capsys):
    for _ in range(2):
        problem = om.Problem(SellarDerivatives(), GPDriver(checkpoint="run.json"), reports=False)
        model = problem.model
        model.options["nonlinear_solver"] = om.NonlinearBlockGS(atol=atol, rtol=0, iprint=-1)
        model.options["linear_solver"] = om.DirectSolver()
        model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
        model.add_design_var("x", lower=0.0, upper=10.0)
        model.add_objective("obj")
        model.add_constraint("con1", upper=0.0)
        problem.setup().run_driver()
        assert problem["obj"] == pytest.approx(3.18339, abs=atol)
    assert "does not repeat" not in capsys.readouterr().out


class Forgetful(om.ExplicitComponent):
    """y = 2x + 1, with a partial that is declared and never filled."""

    def setup(self):
        self.add_input("x", 25.0)
        self.add_output("y")
        self.declare_partials("y", "x")

    def compute(self, inputs, outputs):
        outputs["y"] = 2 * inputs["x"] + 1


def flat(part, **options):
    problem = om.Problem(reports=False, driver=GPDriver(**options))
    problem.model.add_subsystem("part", part, promotes=["*"])
    problem.model.add_design_var("x", lower=0, upper=25)
    problem.model.add_objective("y")
    return problem.setup()


def test_forgotten_partials_are_warned_of_and_are_no_success(capsys):
    problem = flat(Forgetful())
    with pytest.warns(om.DerivativesWarning, match="cannot be impacted|no impact"):
        assert not problem.run_driver().success
    assert "derivatives of 'y' are all zero" in capsys.readouterr().out and problem["x"] == 25
    with pytest.raises(RuntimeError, match="cannot be impacted"):
        flat(Forgetful(), singular_jac_behavior="error").run_driver()


@pytest.mark.filterwarnings("error::openmdao.utils.om_warnings.DerivativesWarning")
@pytest.mark.parametrize("formula", ["y = (x - 25)**2", "y = 3 + 0 * x"])
def test_a_start_that_is_truly_flat_is_a_success(formula):
    problem = flat(om.ExecComp(formula, x=25.0), singular_jac_behavior="ignore")
    assert problem.run_driver().success and problem["x"] == 25


def test_a_limit_of_zero_still_analyses_the_start():
    result = bowl(maxiter=0)[0].run_driver()
    assert not result.success and result.iter_count == 1


def test_each_recorded_case_has_its_own_derivatives():
    driver = GPDriver(maxiter=2)
    driver.recording_options["record_derivatives"] = True
    driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem, _ = fragile(driver)
    problem.run_driver()
    problem.cleanup()
    start, failed, last = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert failed.derivatives is None
    for case in (start, last):
        assert case.derivatives["f", "x"] == pytest.approx(-0.8 - np.exp(-0.5))


def twisted_wing(scaler):
    """The least drag of a rectangular wing at a fixed lift, by its twist."""
    mesh = generate_mesh({"num_x": 2, "num_y": 9, "wing_type": "rect", "symmetry": True})
    wing = {"name": "wing", "mesh": mesh, "symmetry": True, "S_ref_type": "projected"}
    wing |= {"twist_cp": np.zeros(4), "t_over_c_cp": [0.12], "c_max_t": 0.3, "k_lam": 0.05}
    wing |= {"CL0": 0.0, "CD0": 0.0, "with_viscous": False, "with_wave": False}
    problem = om.Problem(reports=False)
    model = problem.model
    model.add_subsystem("wing", Geometry(surface=wing))
    model.add_subsystem("point", AeroPoint(surfaces=[wing]), promotes_inputs=["alpha", "v", "rho"])
    for name, value, units in [("alpha", 3, "deg"), ("v", 50, "m/s"), ("rho", 1.2, "kg/m**3")]:
        model.set_input_defaults(name, value, units)
    for target in ("wing.def_mesh", "aero_states.wing_def_mesh"):
        model.connect("wing.mesh", f"point.{target}")
    model.add_design_var("wing.twist_cp", lower=-10, upper=10)
    model.add_constraint("point.wing_perf.CL", equals=0.4)
    model.add_objective("point.wing_perf.CD", scaler=scaler)
    return problem


def test_a_wing_with_no_scalers():
    ours, result = solved(twisted_wing(scaler=None), GPDriver())
    theirs, other = solved(twisted_wing(scaler=1e4), slsqp())
    drag = "point.wing_perf.CD"
    assert result.success and result.model_evals < other.model_evals
    assert ours.get_val(drag) == pytest.approx(theirs.get_val(drag), rel=1e-7)


@pytest.mark.parametrize("shift", [0.05, 0.2, 0.5])
def test_long_steps_over_a_hill_do_not_excuse_a_changed_model(shift):
    def run(shift):
        problem = om.Problem(reports=False, driver=GPDriver(checkpoint="run.json"))
        formula = f"f = 1 + 100 * (x[1] - x[0]**2)**2 + (x[0] - {1 + shift})**2"
        problem.model.add_subsystem("part", om.ExecComp(formula, x=[-1.2, 1.0]), promotes=["*"])
        problem.model.add_design_var("x")
        problem.model.add_objective("f")
        return problem.setup().run_driver()

    assert run(0.0).success
    assert not run(shift).success
