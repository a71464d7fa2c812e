"""A first guess at the Hessian."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from gpytorch_precon import Optimizer, minimize

RNG = np.random.default_rng(0)
AXES = np.linalg.qr(RNG.normal(size=(20, 20)))[0]
HESSIAN = AXES * np.geomspace(1, 1e6, 20) @ AXES.T


def quadratic(x):
    return x @ HESSIAN @ x / 2, HESSIAN @ x


def test_the_true_hessian_makes_the_first_step_newtons():
    result = minimize(quadratic, np.ones(20), jac=True, hess0=HESSIAN, tol=1e-6)
    assert result.success and result.nfev <= 3 and abs(result.history.x[1]).max() < 1e-5


@pytest.mark.parametrize("factor", [1e-4, 1, 1e4])
def test_a_rough_guess_of_any_size_saves_most_evaluations(factor):
    rough = factor * AXES * np.geomspace(1, 1e6, 20) * RNG.uniform(0.5, 2, 20) @ AXES.T
    plain, guided = (
        minimize(quadratic, np.ones(20), jac=True, hess0=h, tol=1e-4) for h in (None, rough)
    )
    assert guided.success and guided.nfev < 0.6 * plain.nfev


def test_a_diagonal_is_its_matrix_and_sets_the_units():
    units = np.array([1e-6, 1, 1e5])

    def run(units, hess0):
        def scaled(x):
            return rosen(x / units), rosen_der(x / units) / units

        return minimize(scaled, -units, jac=True, hess0=hess0, maxfev=8).history.x / units

    expected = run(units**0, [500, 700, 200])
    for hess0 in ([500, 700, 200] / units**2, np.diag([500, 700, 200] / units**2)):
        np.testing.assert_allclose(run(units, hess0), expected, rtol=1e-3)


def test_a_function_is_renewed_under_bounds_and_constraints():
    points = []

    def hessian(x):
        points.append(x)
        return rosen_hess(x) + 1e3 * np.diag([1, 0, 0]) * (x[1] > 3 * x[0] ** 2)

    disk = {"type": "ineq", "fun": lambda x: 1 - x[:2] @ x[:2], "jac": lambda x: [*-2 * x[:2], 0]}
    problem = {"jac": rosen_der, "bounds": [(0, 1), (0, 1), (0.3, 0.3)], "constraints": disk}
    expected, found = (
        minimize(rosen, [0.5, 0.1, 0.3], hess0=h, **problem) for h in (None, hessian)
    )
    assert found.success
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    assert len({tuple(x) for x in points}) > 2


def test_a_checkpoint_resumes_exactly(tmp_path):
    options = {"jac": rosen_der, "hess0": lambda x: abs(rosen_hess(x)), "tol": 1e-8}
    whole = minimize(rosen, [-1.2, 1], **options)
    minimize(rosen, [-1.2, 1], checkpoint=tmp_path / "run.json", maxfev=6, **options)
    resumed = minimize(rosen, [-1.2, 1], checkpoint=tmp_path / "run.json", **options)
    assert np.array_equal(resumed.history.x, whole.history.x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hess0": np.eye(3)}, "2 x 2 matrix"),
        ({"hess0": [1, 0]}, "positive diagonal"),
        ({"hess0": [[1, 1], [0, 1]]}, "symmetric"),
        ({"hess0": [1, 1], "noisy": True}, "noisy=False"),
    ],
)
def test_a_bad_guess_is_refused_before_any_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        Optimizer([0, 0], **options)
