"""GPDriver, against OpenMDAO's own SLSQP driver."""

import numpy as np
import openmdao.api as om
import pytest
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.meshing.mesh_generator import generate_mesh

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
