import numpy as np
import pytest
import torch
from functions import Recorded, bowl, rosenbrock
from helpers import fitted
from oracles import assert_close, tensor, wave_data
from scipy.optimize import minimize as scipy_minimize

from gpytorch_precon import (
    GradientEnhancedGP,
    TrustRegion,
    TrustRegionAcquisition,
    minimize,
    select_window,
)
from gpytorch_precon.optim.curvature import Frame, quasi_newton_frame
from gpytorch_precon.optim.surrogates import LocalData, QuasiNewtonSurrogate
from gpytorch_precon.paper.rosenbrock import latin_starts


@pytest.mark.parametrize(("d", "limit"), [(2, 28), (5, 52), (10, 82)])
def test_rosenbrock_reaches_1e_12_without_repeating_a_point(d, limit):
    function = Recorded(rosenbrock)
    result = minimize(function, latin_starts(d)[0], jac=True, tol=1e-12)
    assert result.success
    assert np.linalg.norm(rosenbrock(result.x)[1]) <= 1e-12
    assert result.nfev == len(np.unique(function.points, axis=0)) == len(function.points) <= limit


def test_an_ill_conditioned_quadratic_takes_far_fewer_evaluations_than_lbfgsb():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
    hessian = rotation * np.geomspace(1, 1e5, 12) @ rotation.T

    def quadratic(x):
        return x @ hessian @ x / 2, hessian @ x

    ours = minimize(quadratic, np.ones(12), jac=True, tol=1e-4)
    options = {"gtol": 1e-4, "ftol": 0}
    other = scipy_minimize(quadratic, np.ones(12), jac=True, method="L-BFGS-B", options=options)
    assert ours.success
    assert ours.nfev < other.nfev / 2


@pytest.mark.parametrize(
    ("width", "height", "offset"), [(1e-9, 1, 0), (1e6, 1e-20, 0), (1, 1e12, 0), (1, 1, 1e10)]
)
def test_units_and_offsets_do_not_matter(width, height, offset):
    def function(x):
        value, gradient = rosenbrock(x / width)
        return height * value + offset, height * gradient / width

    result = minimize(function, np.array([-1.2, 1]) * width, jac=True)
    assert result.success
    assert result.x / width == pytest.approx([1, 1], abs=1e-6)
    assert result.nfev < 45


def test_values_with_a_solvers_tolerance_do_not_stop_the_gradients():
    generator = np.random.default_rng(0)

    def function(x):
        value, gradient = bowl(x)
        return value + 1e-9 * generator.normal(), gradient

    assert minimize(function, np.zeros(4), jac=True, tol=1e-11).success


@pytest.mark.parametrize("seed", range(3))
def test_noisy_gradients_end_far_below_the_noise(seed):
    generator = np.random.default_rng(seed)

    def function(x):
        value, gradient = rosenbrock(x)
        return value, gradient + 1e-2 * generator.normal(size=2)

    result = minimize(function, latin_starts(2)[seed], jac=True, noisy=True, maxfev=60)
    assert np.linalg.norm(rosenbrock(result.x)[1]) < 1e-5


def test_noise_in_the_values_too_is_averaged_under_a_bound_and_a_constraint():
    generator = np.random.default_rng(0)

    def function(x):
        value, gradient = bowl(x, 1.0)
        return value + 1e-2 * generator.normal(), gradient + 1e-2 * generator.normal(size=2)

    options = {
        "bounds": [(None, 0.3), (None, None)],
        "constraints": {"type": "ineq", "fun": lambda x: 0.25 - x @ x},
    }
    result = minimize(function, [-0.4, 0], jac=True, noisy=True, maxfev=25, **options)
    exact = scipy_minimize(bowl, [-0.4, 0], (1.0,), "SLSQP", jac=True, tol=1e-12, **options)
    assert result.x == pytest.approx(exact.x, abs=1e-2)


def test_many_dimensions_never_build_the_dense_matrix(monkeypatch):
    monkeypatch.setattr("gpytorch_precon.inference.systems.observed_matrix", None)
    weights = np.linspace(1, 3, 200)
    result = minimize(
        lambda x: (weights @ np.cosh(x), weights * np.sinh(x)), np.ones(200), jac=True
    )
    assert result.success
    assert abs(result.x).max() < 1e-6


def test_the_global_random_state_is_left_alone():
    before = torch.get_rng_state()
    minimize(bowl, [0, 0], jac=True, maxfev=5)
    assert torch.equal(torch.get_rng_state(), before)


def test_the_frame_whitens_a_hessian_that_satisfies_the_last_secant():
    generator = np.random.default_rng(0)
    steps = generator.normal(size=(4, 6))
    changes = steps * np.geomspace(1, 1e3, 6)
    frame = quasi_newton_frame(steps, changes)
    assert frame.to_w.T @ frame.to_w @ steps[-1] == pytest.approx(changes[-1])
    assert frame.to_w @ frame.to_x == pytest.approx(np.eye(6), abs=1e-12)
    assert quasi_newton_frame(steps, -changes) is None


def test_the_window_has_the_centre_then_the_latest_then_the_nearest():
    X = tensor([[5.0], [0.0], [0.2], [-0.1], [9.0], [8.0]])
    assert select_window(X, centre=1, size=4, latest=2).tolist() == [1, 4, 5, 3]


def test_the_trust_region_follows_the_step():
    region = TrustRegion(1.0)
    assert region.updated(1.0, True).radius == 2
    assert region.updated(0.01, True).radius == 0.5
    assert region.updated(0.4, False).radius == 0.2
    assert region.updated(0.4, False, overshoot=1e6).radius == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda X, model: select_window(X, 7, 2), "centre"),
        (lambda X, model: select_window(X, 0.5, 2), "centre"),
        (lambda X, model: select_window(X, 0, "2"), "size"),
        (lambda X, model: select_window(X, 0, 2, -1), "latest"),
        (lambda X, model: select_window(X.tolist(), 0, 2), "X"),
        (lambda X, model: TrustRegion("a"), "radius"),
        (lambda X, model: TrustRegion(1).updated("a", True), "step_length"),
        (lambda X, model: TrustRegion(1).updated(1, True, None), "overshoot"),
        (lambda X, model: TrustRegionAcquisition(None, X[0], 1), "model"),
        (lambda X, model: TrustRegionAcquisition(model, [0, 0], 1), "centre"),
        (lambda X, model: TrustRegionAcquisition(model, X[0], "a"), "radius"),
        (lambda X, model: TrustRegionAcquisition(model, X[0], [1, 1, 1]), "radius"),
        (lambda X, model: TrustRegionAcquisition(model, X[0], 1, "a"), "omega"),
        (lambda X, model: TrustRegionAcquisition(model, X[0], 1, gradient=[1, 1]), "gradient"),
    ],
)
def test_the_pieces_of_the_loop_name_a_bad_argument(call, name):
    X, Y = wave_data(3, 2)
    with pytest.raises(ValueError, match=f"^{name} must"):
        call(X, GradientEnhancedGP(X, Y))


def test_the_pieces_of_the_loop_take_tensors_and_indices_from_the_end():
    X = tensor([[5.0], [0.0], [0.2]])
    assert select_window(X, X.argmin(), np.int64(2), 0).tolist() == [1, 2]
    assert select_window(X, -1, 2, 0).tolist() == [2, 1]
    assert TrustRegion(tensor(1.0)).updated(X[2].norm(), False).radius == 0.1


@pytest.mark.parametrize("omega", [0.0, 2.0])
def test_the_acquisition_is_the_fall_of_the_papers_function(omega):
    X, Y = wave_data(6, 2)
    model, radius = fitted(X, Y, 0.0), 0.2
    acquisition = TrustRegionAcquisition(model, X[0], radius, omega)
    V = 3 * torch.rand(500, 1, 2, dtype=X.dtype) - 1.5

    def paper(points):
        posterior = model.posterior(points)
        return (posterior.mean + omega * posterior.variance.sqrt()).flatten()

    fall = paper(X[:1]) - paper(X[0] + acquisition.to_step(V))
    slope = model.gradient_posterior(X[:1]).mean.norm()
    assert_close(acquisition(V), fall / (slope * radius), 1e-7)
    step = acquisition.best_step()
    assert step.norm() <= radius * (1 + 1e-15)
    assert paper(X[:1]) - paper(X[:1] + step) >= fall.max()


@pytest.mark.parametrize(("n", "d"), [(5, 2), (4, 9)])
def test_the_loops_own_mean_is_that_of_the_model_that_it_reports(n, d):
    X, Y = (each.numpy() for each in wave_data(n, d))
    steps, pairs = X - X[0], np.c_[np.zeros(n - 1, int), np.arange(1, n)]
    values, gradients = Y[None, :, 0] - Y[0, 0], Y[None, :, 1:]
    data = LocalData(steps, values, 0 * values, gradients, 0, pairs, np.arange(n))
    local = QuasiNewtonSurrogate(1e8)(data, Frame.round(d, 1.0), {})
    axes, w = local.frame.semi_axes, local.frame.to_w @ steps.mean(0)
    points = tensor(np.array([0 * w, w * axes]))
    means = local.model().posterior(points).mean[:, 0].numpy()
    slopes = local.model().gradient_posterior(points).mean.numpy() * axes
    linear = gradients[0, 0] @ local.frame.to_x - slopes[0]
    (change,), (slope,) = local.mean(w)
    # The quadratic has a Hessian, the identity in its frame, only if some step was convex.
    bend = w * (((gradients[0] - gradients[0, 0]) * steps).sum(1) > 0).any()
    assert change == pytest.approx(means[1] - means[0] + (linear + bend / 2) @ w, rel=1e-6)
    assert slope == pytest.approx(slopes[1] + linear + bend, rel=1e-5)
