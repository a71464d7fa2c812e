"""Against mpmath, and against the paper's own fits."""

import mpmath
import pytest
import torch
from helpers import fitted
from oracles import KERNELS, assert_close, rand, randn, wave, with_gradients

from gpytorch_precon.paper.illustrations import two_sines
from gpytorch_precon.paper.maps import ten_point_design


def exact_block(kernel, lengthscale, x, y):
    """The textbook derivatives of each kernel, in mpmath."""
    u = [(p - q) / scale**2 for p, q, scale in zip(x, y, lengthscale, strict=True)]
    s = sum((p - q) * each for p, q, each in zip(x, y, u, strict=True))
    if isinstance(kernel, KERNELS[0]):
        phi = a = b = mpmath.exp(-s / 2)
    elif isinstance(kernel, KERNELS[1]):
        rho = mpmath.sqrt(5 * s)
        phi, a, b = (p * mpmath.exp(-rho) / 3 for p in (3 + 3 * rho + rho**2, 5 + 5 * rho, 25))
    else:
        alpha = mpmath.mpf(kernel.alpha.item())
        base = 1 + s / (2 * alpha)
        phi, a, b = base**-alpha, base ** (-alpha - 1), (1 + 1 / alpha) * base ** (-alpha - 2)
    dims = range(len(u))
    slopes = [
        [-a * u[i], *((i == j) * a / lengthscale[i] ** 2 - b * u[i] * u[j] for j in dims)]
        for i in dims
    ]
    return [[phi, *(a * each for each in u)], *slopes]


@mpmath.workdps(50)
def exact_posterior(model, X_test):
    def exact(tensor):
        return mpmath.matrix(tensor.tolist()).tolist()

    def covariance(rows, columns):
        blocks = [
            [exact_block(model.covar_module, lengthscale, x, y) for y in columns] for x in rows
        ]
        return mpmath.matrix(
            [[e for block in row for e in block[i]] for row in blocks for i in range(width)]
        )

    hyper, width = model.hyperparameters(), X_test.shape[-1] + 1
    lengthscale, X = exact(hyper.lengthscale[None])[0], exact(model.train_inputs[0])
    matrix = covariance(X, X)
    for i in range(matrix.rows):
        matrix[i, i] *= 1 + mpmath.mpf(model.nugget)
    residual = mpmath.matrix(model.train_targets.flatten().tolist())
    for i in range(0, matrix.rows, width):
        residual[i] -= hyper.mean.item()
    inverse, moments = matrix**-1, []
    for x in exact(X_test):
        cross = covariance([x], X)[0, :]
        mean = hyper.mean.item() + (cross * inverse * residual)[0]
        moments.append([mean, hyper.outputscale.item() * (1 - (cross * inverse * cross.T)[0])])
    return torch.tensor([[float(m) for m in row] for row in moments], dtype=torch.float64).T


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("width", "height"), [(1e-9, 1e-20), (1e-9, 1e12), (1e6, 1e-20), (1e6, 1e12)]
)
@pytest.mark.parametrize(("n", "d"), [(8, 2), (4, 5)])
def test_clustered_data_at_extreme_scales(kernel, width, height, n, d):
    unit = rand(n, d)
    unit[2:] = unit[1] + randn(n - 2, d) * torch.logspace(-2, -9, n - 2)[:, None]
    X = 1 + width * unit
    Y = with_gradients(lambda x: height * wave((x - 1) / width), X)
    model = fitted(X, Y, 0.0, covar_module=kernel(ard_num_dims=d))
    X_test = torch.cat([X[-2:], X[1] + 1e-3 * width * randn(2, d), 1 + width * rand(2, d)])
    mean, variance = exact_posterior(model, X_test)
    posterior = model.posterior(X_test)
    assert (posterior.mean[:, 0] - mean).abs().max() < 1e-5 * height
    assert (posterior.variance[:, 0] / variance - 1).abs().max() < 1e-3


def test_the_papers_one_dimensional_fit():
    X = torch.tensor([[3.5], [4.5], [5.5], [6.5]], dtype=torch.float64)
    hyper = fitted(X, two_sines(X), 0.0).hyperparameters()
    assert 1 / hyper.lengthscale.item() == pytest.approx(1.769, abs=5e-4)
    assert hyper.mean.item() == pytest.approx(-0.6124, abs=5e-5)
    assert hyper.outputscale.item() == pytest.approx(1.0233, abs=5e-5)


def test_the_papers_ten_point_fit():
    model = fitted(*ten_point_design(), 0.0)
    assert model.train_covariance().nugget == pytest.approx(1.5018e-9, rel=5e-5, abs=0)
    assert (1 / model.hyperparameters().lengthscale).tolist() == pytest.approx(
        [23.08, 12.27], abs=0.01
    )


def test_a_sine_is_interpolated_in_value_and_slope():
    X = torch.linspace(0, 6, 10, dtype=torch.float64)[:, None]
    model, grid = fitted(X, torch.cat([X.sin(), X.cos()], 1)), 6 * rand(50, 1)
    assert_close(model.posterior(grid).mean, grid.sin(), 1e-4)
    assert_close(model.gradient_posterior(grid).mean, grid.cos(), 1e-4)
