"""Three wings of OpenAeroStruct (Jasa, Hwang and Martins, 2018; Apache-2.0), scaled or not.

The flight conditions, materials, limits and scalers are those of its documentation's examples.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh
from openaerostruct.structures.wingbox_fuel_vol_delta import WingboxFuelVolDelta

UNITS = {
    "v": "m/s",
    "alpha": "deg",
    "re": "1/m",
    "rho": "kg/m**3",
    "CT": "1/s",
    "R": "m",
    "W0": "kg",
    "speed_of_sound": "m/s",
    "cg": "m",
    "empty_cg": "m",
}
CRUISE = {"v": 248.136, "alpha": 5.0, "Mach_number": 0.84, "re": 1e6, "rho": 0.38}
MISSION = {"CT": 9.80665 * 17e-6, "R": 11.165e6, "W0": 0.4 * 3e5, "speed_of_sound": 295.4}


def surface(wing_type: str, stations: int, controls: int, **settings) -> dict:
    shape = {"num_x": 2, "num_y": stations, "num_twist_cp": controls, "wing_type": wing_type}
    mesh, twist = generate_mesh({**shape, "symmetry": True})
    usual = {
        "name": "wing",
        "symmetry": True,
        "S_ref_type": "wetted",
        "mesh": mesh,
        "twist_cp": twist,
    }
    drag = {
        "CL0": 0.0,
        "CD0": 0.015,
        "k_lam": 0.05,
        "c_max_t": 0.303,
        "with_viscous": True,
        "with_wave": False,
    }
    return {**usual, **drag, "t_over_c_cp": np.array([0.15]), **settings}


def flying(conditions: dict) -> om.Problem:
    problem, given = om.Problem(reports=False), om.IndepVarComp()
    for name, value in conditions.items():
        given.add_output(name, value, units=UNITS.get(name))
    problem.model.add_subsystem("conditions", given, promotes=["*"])
    return problem


def aerodynamic(scaled: bool) -> om.Problem:
    """The least drag at a fixed lift, by the twist."""
    wing, conditions = surface("CRM", 7, 5), {**CRUISE, "cg": np.zeros(3)}
    problem = flying(conditions)
    model = problem.model
    model.add_subsystem("wing", Geometry(surface=wing))
    model.add_subsystem("point", AeroPoint(surfaces=[wing]), promotes_inputs=list(conditions))
    model.connect("wing.mesh", ["point.wing.def_mesh", "point.aero_states.wing_def_mesh"])
    model.connect("wing.t_over_c", "point.wing_perf.t_over_c")
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_constraint("point.wing_perf.CL", equals=0.5)
    model.add_objective("point.wing_perf.CD", scaler=1e4 if scaled else None)
    return problem


def flexible(wing: dict, conditions: dict, sections: list[str]) -> om.Problem:
    """``sections`` names what the structure's stresses need from its geometry."""
    conditions = {"load_factor": 1.0, "empty_cg": np.zeros(3), **conditions}
    problem = flying(conditions)
    model = problem.model
    model.add_subsystem("wing", AerostructGeometry(surface=wing))
    model.add_subsystem("point", AerostructPoint(surfaces=[wing]), promotes_inputs=list(conditions))
    for name in ("local_stiff_transformed", "nodes", "mesh"):
        model.connect(f"wing.{name}", f"point.coupled.wing.{name}")
    for name in ("nodes", "t_over_c", *sections):
        model.connect(f"wing.{name}", f"point.wing_perf.{name}")
    for name in ("cg_location", "structural_mass"):
        model.connect(f"wing.{name}", f"point.total_perf.wing_{name}")
    model.add_constraint("point.wing_perf.failure", upper=0)
    model.add_constraint("point.L_equals_W", equals=0)
    return problem


def structure(**settings) -> dict:
    loads = {"struct_weight_relief": False, "distributed_fuel_weight": False}
    return {**loads, "exact_failure_constraint": False, **settings}


def tube(scaled: bool) -> om.Problem:
    """The least fuel, by the twist, the angle of attack and the walls of a tubular spar."""
    material = {"E": 70e9, "G": 30e9, "yield": 500e6, "safety_factor": 2.5, "mrho": 3e3}
    spar = structure(fem_model_type="tube", fem_origin=0.35, wing_weight_ratio=2.0, **material)
    wing = surface("CRM", 5, 5, thickness_cp=np.array([0.1, 0.2, 0.3]), **spar)
    problem = flexible(wing, CRUISE | MISSION, ["radius", "thickness"])
    model = problem.model
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, scaler=1e2 if scaled else None)
    model.add_design_var("alpha", lower=-10, upper=10)
    model.add_constraint("point.wing_perf.thickness_intersects", upper=0)
    model.add_objective("point.fuelburn", scaler=1e-5 if scaled else None)
    return problem


def wingbox(scaled: bool) -> om.Problem:
    """The same for a box with skins and spars, in a NACA section, that holds the fuel."""
    x = np.linspace(0.1, 0.6, 26).astype(complex)
    y = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1015 * x**4)
    material = {"E": 73.1e9, "G": 27.5e9, "yield": 420e6, "safety_factor": 1.5, "mrho": 2.78e3}
    box = structure(fem_model_type="wingbox", wing_weight_ratio=1.25, **material)
    box |= {"data_x_upper": x, "data_x_lower": x, "data_y_upper": y, "data_y_lower": -y}
    box |= {"original_wingbox_airfoil_t_over_c": 0.12, "strength_factor_for_upper_skin": 1.0}
    box |= {"S_ref_type": "projected", "CD0": 0.0078, "with_wave": True, "c_max_t": 0.38}
    wing = surface("uCRM_based", 11, 4, fuel_density=803.0, Wf_reserve=15000.0, **box)
    wing["twist_cp"], wing["t_over_c_cp"] = np.array([4.0, 5, 8, 9]), np.array([8, 8, 10, 8]) / 100
    wing["spar_thickness_cp"] = np.array([4, 5, 8, 10]) / 1000
    wing["skin_thickness_cp"] = np.array([5, 10, 15, 25]) / 1000
    cruise = {"v": 250.8, "alpha": 0.0, "Mach_number": 0.85, "re": 6.1e6, "rho": 0.348}
    mission = {"CT": 0.53 / 3600, "R": 14.307e6, "W0": 163e3, "speed_of_sound": 295.07}
    sections = ["Qz", "J", "A_enc", "htop", "hbottom", "hfront", "hrear", "spar_thickness"]
    problem = flexible(wing, cruise | mission, sections)
    model = problem.model
    model.add_subsystem("tank", WingboxFuelVolDelta(surface=wing))
    model.connect("wing.struct_setup.fuel_vols", "tank.fuel_vols")
    model.connect("point.fuelburn", "tank.fuelburn")
    for name, lower, upper, scaler in (
        ("twist_cp", -15, 15, 0.1),
        ("spar_thickness_cp", 0.003, 0.1, 1e2),
        ("skin_thickness_cp", 0.003, 0.1, 1e2),
        ("geometry.t_over_c_cp", 0.07, 0.2, 10),
    ):
        model.add_design_var(f"wing.{name}", lower, upper, scaler=scaler if scaled else None)
    model.add_constraint("tank.fuel_vol_delta", lower=0)
    model.add_objective("point.fuelburn", scaler=1e-5 if scaled else None)
    return problem


WINGS = {"Aerodynamic": aerodynamic, "Tube": tube, "Wingbox": wingbox}
