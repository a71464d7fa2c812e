"""Checks a stock ExactGP with our kernel, in a process of its own: BoTorch changes settings."""

import sys
import warnings
from unittest.mock import patch

import gpytorch
import torch
from oracles import KERNELS, assert_close, rand, wave_data

from gpytorch_precon import FloorlessGaussianLikelihood, block_nugget, gershgorin_nugget


class StockGP(gpytorch.models.ExactGP):
    def __init__(self, X, Y, likelihood, kernel):
        super().__init__(X, Y, likelihood)
        self.mean_module = gpytorch.means.ConstantMeanGrad()
        self.covar_module = kernel

    def forward(self, X):
        mean, covariance = self.mean_module(X), self.covar_module(X)
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance)


def check(kernel, likelihood, n, d, nugget):
    X, Y = wave_data(n, d)
    X[1], Y[1] = X[0], Y[0]
    model = StockGP(X, Y, likelihood, kernel).double()
    noise = likelihood.task_noises + (likelihood.noise if likelihood.has_global_noise else 0)
    noisy = kernel(X).to_dense() + noise.repeat(n).diag()
    root = torch.linalg.cholesky(noisy + nugget * noisy.diag().diag())
    normal = torch.distributions.MultivariateNormal(0 * Y.flatten(), scale_tril=root)
    expected_loss = -normal.log_prob(Y.flatten()) / Y.numel()
    expected_gradients = torch.autograd.grad(expected_loss, list(kernel.parameters()))
    X_test = torch.cat([X[:2], rand(3, d)])
    whitened = torch.linalg.solve_triangular(root, kernel(X, X_test).to_dense(), upper=False)
    mean = whitened.T @ torch.linalg.solve_triangular(root, Y.view(-1, 1), upper=False)
    covariance = kernel(X_test).to_dense() - whitened.T @ whitened

    diagonals, cholesky = [], torch.linalg.cholesky

    def spy(matrix, **kwargs):
        diagonals.append(matrix.diag().detach().clone())
        return cholesky(matrix, **kwargs)

    def assert_stable_factorization():
        assert diagonals
        assert all((diagonal == 1 + nugget).all() for diagonal in diagonals)
        diagonals.clear()

    with (
        patch("torch.linalg.cholesky", spy),
        patch("torch.linalg.cholesky_ex", None),
        patch("linear_operator.utils.linear_cg", None),
        patch("linear_operator.utils.lanczos.lanczos_tridiag", None),
    ):
        loss = -gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)(model(X), Y)
        gradients = torch.autograd.grad(loss, list(kernel.parameters()))
        assert_stable_factorization()
        assert_close(loss, expected_loss, 1e-6)
        for actual, expected in zip(gradients, expected_gradients, strict=True):
            assert_close(actual, expected, 1e-4)
        for fast in (False, True):
            with gpytorch.settings.fast_pred_var(fast):
                posterior = model.train().eval()(X_test)
                assert_close(posterior.mean.flatten(), mean.flatten(), 1e-6)
                # A tenth of the nugget: it must be missing from the test and cross blocks.
                assert (posterior.covariance_matrix - covariance).abs().max() < nugget / 10
                assert (posterior.covariance_matrix.diag() > 0).all()
            assert_stable_factorization()


if __name__ == "__main__":
    if sys.argv[1] == "with-botorch":
        import botorch  # noqa: F401
    assert ("botorch" in sys.modules) == (sys.argv[1] == "with-botorch")
    warnings.simplefilter("error")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    scaled, stock = gpytorch.kernels.ScaleKernel, gpytorch.likelihoods.MultitaskGaussianLikelihood
    for kernel_class in KERNELS:
        nugget = (gershgorin_nugget if kernel_class is KERNELS[0] else block_nugget)(6, 2)
        check(kernel_class(), FloorlessGaussianLikelihood(3, 0.0), 6, 2, nugget)
        check(scaled(kernel_class(ard_num_dims=2)), stock(3), 6, 2, nugget)
    # GPyTorch changes its solver at 800 rows.
    for n in (72, 73):
        exact = FloorlessGaussianLikelihood(11, 0.0)
        check(scaled(KERNELS[0]()), exact, n, 10, gershgorin_nugget(n, 10))
    print("checked")
