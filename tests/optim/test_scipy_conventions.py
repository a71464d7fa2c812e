import inspect
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.optimize
import torch
from functions import Recorded, bowl

from gpytorch_precon import Optimizer, minimize


def test_as_a_method_of_scipy_with_args_options_and_bounds():
    function = Recorded(bowl)
    result = scipy.optimize.minimize(
        function,
        [0, 0],
        args=(2.0,),
        jac=True,
        method=minimize,
        tol=1e-10,
        bounds=[(None, 1), (None, None)],
        options={"maxiter": 50},
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.reason) == (True, 0, "converged")
    assert result.x == pytest.approx([1, 2], abs=1e-9)
    assert result.nfev == len(function.points)
    assert np.array_equal(result.history.x, function.points)
    assert (result.fun, list(result.jac)) == (bowl(result.x, 2)[0], list(bowl(result.x, 2)[1]))


@pytest.mark.parametrize("x0", [2, [2.0], np.array([2]), np.float32([2]), np.array(2.0), (2,)])
def test_forms_of_x0_and_a_separate_jac(x0):
    result = minimize(
        lambda x, c: bowl(x, c)[0], x0, 0.3, jac=lambda x, c: bowl(x, c)[1], tol=1e-12
    )
    assert result.x.dtype == np.float64
    assert result.x == pytest.approx([0.3], abs=1e-11)


@pytest.mark.parametrize("x0", [[0, 0], torch.zeros(2), torch.zeros(2, requires_grad=True)])
def test_autograd_for_a_torch_function(x0):
    with torch.no_grad():
        result = minimize(lambda x: torch.cosh(x - 0.7).sum(), x0, tol=1e-12)
    assert result.x == pytest.approx([0.7, 0.7], abs=1e-11)


@pytest.mark.parametrize("function", [lambda x: np.cosh(x).sum(), lambda x: 1.0])
def test_a_function_without_gradients_says_what_to_pass(function):
    with pytest.raises(ValueError, match="jac=True"):
        minimize(function, [1, 1])


def test_a_function_that_overwrites_its_argument_or_reuses_its_output_is_harmless():
    buffer = np.empty(2)

    def function(x):
        value, buffer[:] = bowl(x)
        x[:] = np.nan
        return value, buffer

    assert minimize(function, [0, 0], jac=True).x == pytest.approx([0.5, 0.5], abs=1e-7)


def test_both_forms_of_callback_and_stop_iteration():
    points, values = [], []

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    whole = minimize(bowl, [3, 3], jac=True, callback=points.append)
    assert len(points) == whole.nit
    assert np.array_equal(points[-1], whole.x)
    cut = scipy.optimize.minimize(bowl, [3, 3], jac=True, method=minimize, callback=stop)
    assert (cut.success, cut.status, cut.nit, cut.fun) == (False, 99, 3, values[-1])


def test_maxfev_disp_and_unknown_options(capsys):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxfevv"):
        result = minimize(bowl, [3, 3], jac=True, maxfev=4, disp=True, maxfevv=1)
    assert (result.success, result.reason, result.nfev) == (False, "maxfev", 4)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 6
    assert lines[-1] == result.message


def test_a_start_at_the_minimum_takes_one_evaluation():
    result = minimize(bowl, [0.5, 0.5], jac=True)
    assert (result.success, result.nfev) == (True, 1)


def test_the_default_tolerance_is_met_from_a_start_very_near_the_minimum():
    def function(x):
        return np.exp(x).sum() - 3 * x.sum() + 0.1 * x[0] * x[1], np.exp(x) - 3 + 0.1 * x[::-1]

    first = minimize(function, [0, 1], jac=True)
    assert minimize(function, first.x + 1e-9, jac=True).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": []}, r"x0 must be a vector.*\(0,\)"),
        ({"x_scale": [1, 0]}, "x_scale must be positive"),
        ({"max_step": [1, 1, 1]}, r"max_step must be a number or several.*\(3,\)"),
        ({"x0": [1, np.nan]}, "x0 must be finite"),
        ({"x0": "start"}, "x0 must hold real numbers"),
        ({"jac": "2-point"}, "jac True, a callable or None"),
        ({"tol": -1}, "tol must be .* got -1"),
        ({"maxfev": 0}, "maxfev must be .* got 0"),
        ({"maxfev": "5", "maxiter": 3}, "maxfev must be a number"),
        ({"maxiter": "5"}, "maxiter must be a number"),
        ({"maxfun": "5"}, "maxfun must be a number"),
        ({"gtol": "small"}, "gtol must be a number"),
        ({"omega": "a"}, "omega must be a finite number"),
        ({"initial_radius": 0}, "initial_radius must be positive"),
        ({"callback": 3}, "callback must be callable"),
        ({"checkpoint": 3}, "checkpoint must be a path"),
        ({"checkpoint": "unused.json", "problem_id": 3}, "problem_id must be a string"),
        ({"constraints": 3}, "constraints must be"),
        ({"constraints": {"type": "eq", "fun": sum, "args": 3}}, "'args' must be a sequence"),
        ({"max_cond": 1e20}, "max_cond must be"),
        ({"bounds": [(0, 1)] * 3}, "bounds must have 2 limits"),
        ({"bounds": [(1, 0), (0, 1)]}, "bounds must have each lower limit"),
        ({"bounds": [0, 1]}, "bounds must be Bounds or 2"),
        ({"constraints": {"type": "less", "fun": sum}}, "constraints must be"),
        ({"constraints": scipy.optimize.LinearConstraint([[1, 1, 1]], 0, 1)}, "2 columns"),
        (
            {"constraints": scipy.optimize.LinearConstraint([[1, 1]], 3), "bounds": [(0, 1)] * 2},
            "feasible point",
        ),
    ],
)
def test_bad_arguments_cost_no_evaluation(options, message):
    function = Recorded(bowl)
    with pytest.raises(ValueError, match=message):
        minimize(function, **{"x0": [1, 1], "jac": True, **options})
    assert not function.points


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 1.0, r"must return \(value, gradient\)"),
        (lambda x: (1.0, np.ones(3)), r"gradient must have shape \(2,\); got \(3,\)"),
        (lambda x: (x, x), "value must have 1 number"),
    ],
)
def test_bad_results_are_named(function, message):
    with pytest.raises(ValueError, match=message):
        minimize(function, [1, 1], jac=True)


def test_bad_constraint_functions_and_results_are_named():
    with pytest.raises(ValueError, match="fun and jac must be callable"):
        minimize(bowl, [1, 1], jac=True, constraints={"type": "eq", "fun": 3})
    with pytest.raises(ValueError, match=r"constraints must have 1 \(values, Jacobian\) pairs"):
        Optimizer([1, 1], constraints={"type": "eq"}).tell([1, 1], 0, [1, 1], [3])


def test_the_signature_and_help_of_minimize_show_every_option_of_the_optimizer():
    shown = inspect.signature(minimize).parameters
    for name, option in inspect.signature(Optimizer).parameters.items():
        assert shown[name].default == option.default
        assert f"    {name}: " in minimize.__doc__


def drive(optimizer, function):
    while (x := optimizer.ask()) is not None:
        assert np.array_equal(optimizer.ask(), x)
        optimizer.tell(x, *function(x))
    return optimizer.result()


def test_ask_and_tell_is_the_same_loop_and_a_warm_start_saves_evaluations():
    cold = minimize(bowl, [3, -2, 1], jac=True, tol=1e-10)
    assert np.array_equal(drive(Optimizer([3, -2, 1], tol=1e-10), bowl).history.x, cold.history.x)
    warm, function = Optimizer([3, -2, 1], tol=1e-10), Recorded(bowl)
    for x in cold.history.x[:8]:
        warm.tell(x, *bowl(x))
    assert drive(warm, function).success
    assert len(function.points) <= cold.nfev - 6


def test_a_warm_start_may_be_scattered_repeated_failed_or_out_of_bounds():
    optimizer = Optimizer([0, 0], bounds=[(-1, 0.2), (-1, 1)], tol=1e-10)
    for x in np.array([[0.5, 0.5], [-1, 1], [0, -1], [0, -1], [0.1, 0.9]]):
        optimizer.tell(x, *bowl(x))
    optimizer.tell([0, 0], np.nan, None)
    assert drive(optimizer, bowl).x == pytest.approx([0.2, 0.5], abs=1e-9)


def test_x_keeps_the_shape_of_x0_everywhere():
    right = np.arange(6.0).reshape(2, 3)
    function = Recorded(lambda x: (np.square(x - right).sum(), 2 * (x - right)))
    rule = {"type": "eq", "fun": lambda x: x[:, 0] - 1}
    bounds = scipy.optimize.Bounds(-np.inf, [9, 9, 4])
    result = minimize(function, np.zeros((2, 3)), jac=True, bounds=bounds, constraints=rule)
    assert result.x == pytest.approx(np.array([[1, 1, 2], [1, 4, 4]]))
    assert np.array_equal(result.jac, function(result.x)[1])
    assert np.array_equal(result.history.x, function.points[:-1])
    assert Optimizer(right).ask().tolist() == right.tolist()


def test_multipliers_are_slsqps_in_the_order_of_the_constraints():
    rules = [
        {"type": "ineq", "fun": lambda x: [1e3 * (x[0] - 2), 9 - x[0]]},
        scipy.optimize.LinearConstraint([[0, 1e-3, 0]], 3e-3, np.inf),
        {"type": "eq", "fun": lambda x: x[2] ** 3 + 1},
    ]
    problem = {"fun": lambda x: (x @ x, 2 * x), "x0": [5, 5, -2], "jac": True, "constraints": rules}
    theirs = scipy.optimize.minimize(**problem, method="SLSQP", tol=1e-14).multipliers
    assert minimize(**problem).multipliers == pytest.approx(theirs[[1, 2, 3, 0]], rel=1e-5)


def test_the_objective_is_called_before_the_constraints():
    calls = []
    rule = {"type": "ineq", "fun": lambda x: calls.append("c") or x[0], "jac": lambda x: [1, 0]}
    result = minimize(lambda x: calls.append("f") or bowl(x), [3, 3], jac=True, constraints=rule)
    assert "".join(calls) == "fc" * result.nfev


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda x: np.sum(x**2), "jac=True"),
        (scipy.optimize.rosen, "jac=True"),
        (lambda x: x.copy().sum(), "jac=True"),
        (lambda x: torch.nn.Linear(2, 1)(x), r"\.double\(\)"),
        (lambda x: x @ torch.ones(2), r"\.double\(\)"),
    ],
)
def test_a_function_of_the_wrong_kind_is_told_the_remedy(function, remedy):
    with pytest.raises(ValueError, match=remedy):
        minimize(function, [1, 1])


def test_bounds_from_an_iterator_and_inference_mode():
    with torch.inference_mode():
        result = minimize(
            lambda x: x.cosh().sum(), [2, 2], bounds=zip([1, -1], [3, 3], strict=True)
        )
    assert result.x == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize("name", ["maxfev", "maxfun", "maxiter"])
def test_the_message_names_the_limit_that_ended_the_run(name):
    limits = {"maxfev": 9, "maxfun": 9, "maxiter": 9, name: 2}
    assert f"Raise {name} to go on" in minimize(bowl, [3, 3], jac=True, **limits).message


@dataclass(frozen=True)
class Frozen(Exception):
    code: int


@dataclass(frozen=True)
class WithAResult(Exception):
    result: int


class WithAProperty(Exception):
    @property
    def result(self):
        return self.args[0]


def raising_on_third_call(function, error):
    calls = []

    def call(x):
        calls.append(x)
        if len(calls) == 3:
            raise error
        return function(x)

    return call


@pytest.mark.parametrize("source", ["fun", "autograd", "constraint", "callback", "hess0"])
def test_a_frozen_exception_arrives_as_itself_with_the_result(source):
    error = Frozen(1)
    changes = {
        "fun": {"fun": raising_on_third_call(bowl, error)},
        "autograd": {"fun": raising_on_third_call(lambda x: x.cosh().sum(), error), "jac": None},
        "constraint": {"constraints": {"type": "ineq", "fun": raising_on_third_call(sum, error)}},
        "callback": {"callback": raising_on_third_call(sum, error)},
        "hess0": {"hess0": raising_on_third_call(np.ones_like, error)},
    }
    with pytest.raises(Frozen) as caught:
        minimize(**{"fun": bowl, "x0": [3, 2], "jac": True, **changes[source]})
    assert caught.value is error and error.result.nfev >= 1
    assert f"The {error.result.nfev} finished evaluations" in error.__notes__[0]


@pytest.mark.parametrize("kind", [WithAResult, WithAProperty])
def test_an_exception_keeps_a_result_of_its_own(kind):
    with pytest.raises(kind) as caught:
        minimize(raising_on_third_call(bowl, kind(7)), [3, 2], jac=True)
    assert caught.value.result == 7 and caught.value.optimize_result.nfev == 2
    assert ".optimize_result" in caught.value.__notes__[0]
