"""Every route, noise model and pattern of gaps against dense algebra."""

from dataclasses import replace

import pytest
import torch
from helpers import log_likelihood, parameter_gradient, shaken
from hypothesis import given
from hypothesis import strategies as st
from oracles import KERNELS, DenseGP, assert_close, rand, scalar_formula, wave_data

from gpytorch_precon import GradientEnhancedGP
from gpytorch_precon.linalg.factors import SubspaceFactor
from gpytorch_precon.models.exact import solve_model

RBF, MATERN, RQ = KERNELS
GAPS = {
    "none": lambda Y: Y,
    "scattered": lambda Y: Y.masked_fill(rand(*Y.shape) < 0.3, torch.nan),
    "one column": lambda Y: Y.index_fill(-1, torch.tensor([2]), torch.nan),
    "no values": lambda Y: Y.index_fill(-1, torch.tensor([0]), torch.nan),
    "no gradients": lambda Y: Y.index_fill(-1, torch.arange(1, Y.shape[-1]), torch.nan),
    "values only": lambda Y: Y[..., :1],
    "a whole point": lambda Y: Y.index_fill(-2, torch.tensor([1]), torch.nan),
    "one gradient": lambda Y: torch.cat([GAPS["no gradients"](Y[..., :1, :]), Y[..., 1:, :]], -2),
}


def uses_subspace(model):
    return isinstance(solve_model(model).factor, SubspaceFactor)


def force_dense(model):
    model.set_train_data()
    vars(model._data.observations)["layout"] = replace(model._data.observations.layout, tree=None)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("noise", ["learned", "known", "none"])
@pytest.mark.parametrize(("n", "d"), [(6, 2), (4, 7)])
def test_posterior_likelihood_and_covariance(gaps, noise, n, d):
    X, Y = wave_data(n, d)
    Y = GAPS[gaps](Y)
    known = 0.05 * rand(n, d + 1)
    variances = {"learned": None, "known": known[:, : Y.shape[-1]], "none": 0.0}[noise]
    kernel = KERNELS[len(gaps) % 3](ard_num_dims=d)
    model = shaken(GradientEnhancedGP(X, Y, variances, covar_module=kernel, max_cond=1e6))
    dense = DenseGP(model, known if noise == "known" else None)
    dense.assert_matches(model, torch.cat([rand(3, d), X[:1]]))
    assert_close(log_likelihood(model), dense.log_likelihood())
    assert_close(model.train_covariance().to_dense(), dense.matrix, 1e-13)


def test_sums_and_products_in_the_model():
    X, Y = wave_data(5, 2)
    one, two, three = (kernel(ard_num_dims=2) for kernel in KERNELS)
    Y[0, 1:] = torch.nan
    model = shaken(GradientEnhancedGP(X, Y, covar_module=one * two + three))
    f1, f2, f3 = (scalar_formula(k, k.lengthscale[0]) for k in (one, two, three))
    dense = DenseGP(model, formula=lambda x, y: f1(x, y) * f2(x, y) + f3(x, y))
    dense.assert_matches(model, rand(3, 2))
    assert_close(log_likelihood(model), dense.log_likelihood())


@pytest.mark.parametrize(
    "build",
    [
        *(lambda d, kernel=kernel: kernel(ard_num_dims=d) for kernel in KERNELS),
        lambda d: RBF(ard_num_dims=d) * MATERN() + RQ(),
    ],
)
@pytest.mark.parametrize(("n", "d"), [(4, 2), (3, 5)])
@pytest.mark.parametrize("gaps", ["none", "scattered", "one gradient"])
def test_likelihood_gradcheck(build, n, d, gaps):
    X, Y = wave_data(2, n, d)
    X[0, 1] = X[0, 0]
    missing = 0 * GAPS[gaps](Y)
    model = shaken(GradientEnhancedGP(X, Y + missing, covar_module=build(d)))

    def function(X, Y, *parameters):
        model.set_train_data(X, Y + missing)
        return log_likelihood(model)

    inputs = (X.requires_grad_(), Y.requires_grad_(), *model.parameters())
    assert torch.autograd.gradcheck(function, inputs, atol=1e-4, rtol=1e-4, fast_mode=True)


@given(
    kernel_class=st.sampled_from(KERNELS),
    design=st.sampled_from(["spread", "duplicates", "collinear", "cluster"]),
    n=st.integers(1, 6),
    extra=st.integers(1, 5),
    noise=st.sampled_from([None, 0.0]),
    seed=st.integers(0, 1000),
)
def test_the_subspace_route_equals_the_dense_one(kernel_class, design, n, extra, noise, seed):
    torch.manual_seed(seed)
    d = n + extra
    X, Y = wave_data(n, d)
    kernel = kernel_class(ard_num_dims=d).double()
    if design == "duplicates":
        X[n // 2 :] = X[0].clone()
    elif design == "collinear":
        X = rand(n, 1) * rand(d)
    elif design == "cluster":
        X[1:] = 1 + 1e-12 * X[1:]
        kernel.lengthscale = 1e-12
    model = shaken(GradientEnhancedGP(X, Y, noise, covar_module=kernel, max_cond=1e6))
    X_test = X[-1] + 0.3 * model.hyperparameters().lengthscale * rand(3, d)

    def results():
        value, gradient = model.posterior(X_test), model.gradient_posterior(X_test)
        moments = value.mean, value.variance, gradient.mean, gradient.variance
        return *moments, log_likelihood(model), parameter_gradient(model)

    assert uses_subspace(model)
    by_subspace = results()
    force_dense(model)
    assert not uses_subspace(model)
    for actual, expected in zip(by_subspace, results(), strict=True):
        assert_close(actual, expected, 1e-7)


def test_known_gradient_noise_takes_the_subspace_route_only_with_one_lengthscale():
    X, Y = wave_data(4, 9)
    noise = rand(4, 1).expand(4, 10) / 10
    for kernel, expected in ((RBF(), True), (RBF(ard_num_dims=9), False)):
        model = shaken(GradientEnhancedGP(X, Y, noise, covar_module=kernel))
        assert uses_subspace(model) == expected
        DenseGP(model, noise).assert_matches(model, rand(2, 9))
        gradient = parameter_gradient(model)
        force_dense(model)
        assert_close(gradient, parameter_gradient(model))


def test_chunks_and_batches_of_test_points_change_nothing(monkeypatch):
    model = shaken(GradientEnhancedGP(*wave_data(5, 2)))
    dense, X = DenseGP(model), rand(2, 3, 4, 2)
    monkeypatch.setattr("gpytorch_precon.linalg.memory.CHUNK_ELEMENTS", 50)
    dense.assert_matches(model, X[1, 2])
    mean, covariance = dense.posterior(X[1, 2])
    posterior = model.posterior(X)
    assert_close(posterior.mean[1, 2], mean[:, :1])
    assert_close(posterior.distribution.covariance_matrix[1, 2], covariance[:, 0, :, 0])
    assert_close(model.gradient_posterior(X).mean[1, 2], mean[:, 1:])


@pytest.mark.parametrize(("n", "d"), [(4, 2), (3, 4)])
def test_posterior_gradcheck(n, d):
    model = shaken(GradientEnhancedGP(*wave_data(n, d)))

    def moments(X):
        value, gradient = model.posterior(X), model.gradient_posterior(X)
        joint = value.distribution.covariance_matrix
        return value.mean, value.variance, joint, gradient.mean, gradient.variance

    assert torch.autograd.gradcheck(moments, rand(2, 2, d).requires_grad_(), fast_mode=True)
