import numpy as np
import pytest
from functions import Recorded, bowl, rosenbrock
from scipy.optimize import approx_fprime, rosen

from gpytorch_precon import minimize


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_step_out_of_the_domain_is_shrunk(bad):
    def barrier(x):
        return (bad, x * bad) if (x <= 0).any() else ((10 * x - np.log(x)).sum(), 10 - 1 / x)

    result = minimize(barrier, [3, 0.5], jac=True, tol=1e-9)
    assert not np.isfinite(result.history.fun).all()
    assert result.success
    assert result.x == pytest.approx([0.1, 0.1])


@pytest.mark.parametrize("period", [3, 5])
def test_a_solver_that_fails_now_and_then(period):
    def flaky(x):
        value, gradient = rosenbrock(x)
        return value, gradient * (np.nan if len(function.points) % period == 0 else 1)

    function = Recorded(flaky)
    assert minimize(function, [-1.2, 1], jac=True, tol=1e-8).x == pytest.approx([1, 1])


def test_the_run_slides_along_an_edge_of_the_domain():
    hessian = np.array([[1.0, 3], [3, 10]])

    def walled(x):
        return (np.nan, None) if x[1] < -0.2 else (x @ hessian @ x / 2, hessian @ x)

    result = minimize(walled, [4, -0.1], jac=True, tol=1e-8)
    assert np.isnan(result.history.fun).sum() >= 3
    assert result.success


def test_no_finite_start_is_reported():
    result = minimize(lambda x: (np.nan, x), [1, 1], jac=True)
    assert (result.success, result.reason, result.nfev) == (False, "not_finite", 1)


def test_a_huge_value_does_not_poison_the_model():
    def steep(x):
        return np.cosh(200 * x).sum(), 200 * np.sinh(200 * x)

    result = minimize(steep, [0.01, -0.004], jac=True, tol=1e-8)
    assert result.history.fun.max() > 1e50
    assert result.success
    assert result.nfev < 25


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_keeps_what_was_evaluated(error):
    def breaking(x):
        if len(function.points) == 5:
            raise error
        return bowl(x)

    function = Recorded(breaking)
    with pytest.raises(error) as caught:
        minimize(function, [3, 3], jac=True)
    partial = caught.value.result
    assert np.array_equal(partial.history.x, function.points[:4])
    assert partial.fun == partial.history.fun.min()
    assert not partial.success


WRONG = {
    "sign": lambda x, g: -g,
    "one sign": lambda x, g: g * [1, -1, 1],
    "offset": lambda x, g: g + 0.1,
    "missing component": lambda x, g: g * [1, 0, 1],
    "swapped": lambda x, g: g[::-1],
    "another function's": lambda x, g: x - 1,
}


@pytest.mark.parametrize("x0", [[2, -1, 1.5], [-2, -1, -0.5]])
@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_gradient_is_no_false_success(kind, x0):
    result = minimize(lambda x: (bowl(x)[0], WRONG[kind](x, bowl(x)[1])), x0, jac=True)
    if result.success:
        assert result.x == pytest.approx([0.5] * 3, abs=1e-5)
    else:
        assert result.reason == "wrong_gradient"


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x.sum(), np.ones(2)),
        lambda x: (-x @ x, -2 * x),
        lambda x: (x[0] ** 2 - x[1], np.array([2 * x[0], -1])),
        lambda x: (-np.exp(x).sum(), -np.exp(x)),
        lambda x: (-np.log1p(x @ x), -2 * x / (1 + x @ x)),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
def test_an_unbounded_function_says_so(function):
    result = minimize(function, [1, 2], jac=True)
    assert (result.success, result.reason) == (False, "unbounded")


def test_an_unreachable_tolerance_stalls_at_the_minimum():
    def function(x):
        return np.exp(x).sum() - 3.3 * x.sum() + x.prod(), np.exp(x) - 3.3 + x[::-1] + 1e-17

    result = minimize(function, [0, 1], jac=True, tol=1e-30)
    assert (result.success, result.reason) == (False, "stalled")
    assert result.optimality < 1e-14
    assert result.nfev < 40


@pytest.mark.parametrize("weight", [0, 1])
def test_a_variable_that_is_unused_or_already_right_is_no_wrong_gradient(weight):
    def function(x):
        value, gradient = bowl(x[:2])
        return value + weight * x[2] ** 2, [*gradient, 2 * weight * x[2]]

    assert minimize(function, [2, 1, 0], jac=True).success


def test_the_small_error_of_finite_differences_is_no_failure():
    result = minimize(rosen, [-1.2, 1, 1], jac=lambda x: approx_fprime(x, rosen))
    assert result.success
    assert result.x == pytest.approx([1, 1, 1], abs=1e-4)
    assert result.nfev < 60


@pytest.mark.parametrize("x0", [[3.0], [3.0, 1.0, 2.0]])
def test_a_tolerance_of_zero_ends_before_underflow(x0):
    result = minimize(lambda x: (1e-3 * x @ x, 2e-3 * x), x0, jac=True, tol=0)
    assert result.success
    assert abs(result.x).max() < 1e-38


def test_a_steep_start_does_not_excuse_a_wrong_gradient():
    result = minimize(lambda x: (rosenbrock(x)[0], rosenbrock(x)[1] + 0.01), [12, -12], jac=True)
    assert result.reason == "wrong_gradient"
