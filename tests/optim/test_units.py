"""The user's units and origin do not matter, and the user's sizes are obeyed."""

import numpy as np
import pytest
from constrained_problems import CONSTRAINED
from functions import Recorded, bowl, rosenbrock
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds

from gpytorch_precon import minimize


def in_units(function, units, height=1.0):
    def scaled(x):
        value, gradient = function(x / units)
        return height * value, height * gradient / units

    return scaled


@settings(max_examples=12)
@given(seed=st.integers(0, 10_000), decades=st.sampled_from([3, 8]), at_origin=st.booleans())
def test_each_variable_converges_in_its_own_unit(seed, decades, at_origin):
    generator = np.random.default_rng(seed)
    *units, height = 10 ** generator.uniform(-decades, decades, 4)
    start = (not at_origin) * generator.uniform(1, 3, 3) * units
    result = minimize(in_units(bowl, np.array(units), height), start, jac=True)
    assert result.success
    assert result.x / units == pytest.approx([0.5] * 3, abs=1e-6)
    assert result.nfev < 40


@pytest.mark.parametrize("stiffness", [1e8, 1e16])
def test_a_dominant_slope_does_not_hide_another_variable(stiffness):
    weights = np.array([stiffness, 1])
    result = minimize(lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)), [2, 3], jac=True)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("tiny", [1e-17, 1e-9])
def test_a_start_that_is_tiny_by_chance_is_no_unit(tiny):
    rule = {"type": "eq", "fun": lambda x: x.sum() - 1.5}
    result = minimize(bowl, [2, tiny, 1], jac=True, constraints=rule)
    assert result.x == pytest.approx([0.5] * 3, abs=1e-6)
    assert result.nfev < 20


def test_a_constrained_problem_in_mixed_units():
    (problem,) = (each for each in CONSTRAINED if each.objective.name == "HS71")
    units = np.array([1e-2, 1, 1, 1e2])
    limits = [
        {"type": "ineq", "fun": lambda x: 1e3 * (np.prod(x / units) - 25)},
        {"type": "eq", "fun": lambda x: 1e-3 * (np.square(x / units).sum() - 40)},
    ]
    start, box = units * problem.objective.start, Bounds(units, 5 * units)
    result = minimize(
        in_units(problem.objective, units), start, jac=True, bounds=box, constraints=limits
    )
    assert result.success
    assert problem.kkt_residual(result.x / units) < 1e-6


@pytest.mark.parametrize("box", [None, np.array([4, 3]), np.array([4e-3, 3e4])])
def test_the_first_step_does_not_depend_on_the_origin(box):
    units, steps = np.ones(2) if box is None else box / 4, []
    for shift in (np.zeros(2), units * [1e3, -5e4]):
        start = units * [-1.2, 1] + shift
        bounds = None if box is None else Bounds(start - box, start + box)
        function = in_units(rosenbrock, units)
        result = minimize(
            lambda x, s, f=function: f(x - s), start, (shift,), True, bounds, maxfev=2
        )
        steps.append(np.diff(result.history.x, axis=0) / units)
    assert steps[0] == pytest.approx(steps[1], rel=1e-8)


def test_x_scale_makes_the_run_that_of_the_scaled_problem():
    units = 2.0 ** np.array([-20, 30])
    plain = minimize(rosenbrock, [-1.2, 1], jac=True, x_scale=1, maxfev=8)
    scaled = minimize(
        in_units(rosenbrock, units), units * [-1.2, 1], jac=True, x_scale=units, maxfev=8
    )
    assert scaled.history.x / units == pytest.approx(plain.history.x)


def test_initial_radius_is_the_first_steps_length_in_the_users_units():
    units = np.array([1e-3, 1e3])
    result = minimize(in_units(bowl, units), 2 * units, jac=True, initial_radius=7.0, maxfev=2)
    assert np.linalg.norm(np.diff(result.history.x, axis=0)) == pytest.approx(7, rel=0.02)


@pytest.mark.parametrize("cap", [0.3, [0.2, np.inf]])
@pytest.mark.parametrize("rules", [(), {"type": "ineq", "fun": lambda x: 1 - x @ x}])
def test_max_step_caps_each_variables_change_from_the_best_point(cap, rules):
    function, centres = Recorded(bowl), [np.array([3.0, -2])]
    result = minimize(
        function, centres[0], jac=True, constraints=rules, max_step=cap, callback=centres.append
    )
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-6)
    changes = abs(np.array(function.points[1:]) - centres[:-1]) / cap
    assert changes.max() == pytest.approx(1, rel=0.1)
    assert changes.max() <= 1 + 1e-12
