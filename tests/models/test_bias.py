"""Gradients with a systematic error, against a dense GP of that error."""

import warnings

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.exceptions import InputDataWarning
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RQKernel
from helpers import central_differences, fitted, log_likelihood, rebuilt, value_and_gradient
from oracles import assert_close, autograd_matrix, rand, tensor, wave, wave_data

from gpytorch_precon import GradientEnhancedGP, loo_cv

SCALE, CONSTANT, FIELD, POTENTIAL, FIELD_LENGTH, POTENTIAL_LENGTH = 0.8, 0.02, 0.05, 0.1, 0.7, 1.3
LENGTHSCALE, NOISE = tensor([0.3, 0.5]), 0.01


def biased(X, Y, noise=NOISE):
    model = GradientEnhancedGP(X, Y, noise, biased_gradients=True, fantasize_gradients=True)
    model.covar_module.lengthscale = LENGTHSCALE
    numbers = [SCALE, CONSTANT, FIELD, POTENTIAL, FIELD_LENGTH, POTENTIAL_LENGTH]
    model.bias.raw.data = tensor(numbers).log()
    return model


def gaussian(length):
    return lambda x, y: torch.exp(-((x - y) / LENGTHSCALE / length).square().sum() / 2)


def dense(model, X):
    """The covariances of the true entries at X, and of the observed ones without their noise."""
    variance, n = model.hyperparameters().outputscale, len(X)
    true = variance * autograd_matrix(gaussian(1), X, X)
    is_slope = torch.arange(3 * n) % 3 > 0
    error = POTENTIAL * POTENTIAL_LENGTH**2 * autograd_matrix(gaussian(POTENTIAL_LENGTH), X, X)
    each = CONSTANT + FIELD * autograd_matrix(gaussian(FIELD_LENGTH), X, X)[::3, ::3]
    error = error * is_slope * is_slope[:, None]
    error += torch.kron(each.contiguous(), torch.cat([tensor([0]), LENGTHSCALE**-2]).diag())
    factors = torch.where(is_slope, tensor(SCALE), 1)
    return true, factors, (true + variance * error) * factors * factors[:, None]


@pytest.mark.parametrize("gaps", [False, True])
def test_the_likelihood_the_posterior_and_the_fantasies_are_those_of_dense_algebra(gaps):
    (X, Y), X_test = wave_data(5, 2), rand(2, 2)
    if gaps:
        Y[0, 1:], Y[1, 0], Y[:, 2] = torch.nan, torch.nan, torch.nan
    model = biased(X, Y)
    true, factors, observed = dense(model, torch.cat([X, X_test]))
    seen, new = Y.flatten().isfinite().nonzero()[:, 0], torch.arange(15, 21)
    noisy = observed + NOISE * torch.eye(21, dtype=X.dtype)
    matrix = noisy[seen][:, seen] + model.nugget * noisy.diag()[seen].diag()
    means = model.hyperparameters().mean * (torch.arange(21) % 3 == 0)
    residual = Y.flatten()[seen] - means[seen]
    normal = torch.distributions.MultivariateNormal(0 * residual, matrix)
    assert_close(log_likelihood(model), normal.log_prob(residual))

    def posterior(cross, prior):
        solved = torch.linalg.solve(matrix, cross[new][:, seen].T).T
        return means[new] + solved @ residual, prior[new][:, new] - solved @ cross[new][:, seen].T

    mean, covariance = posterior(true * factors, true)
    assert_close(model.posterior(X_test).mean[:, 0], mean[::3])
    assert_close(
        model.gradient_posterior(X_test).variance, covariance.diag().view(2, 3)[:, 1:], 1e-7
    )

    mean, covariance = posterior(observed, noisy)
    sampler = SobolQMCNormalSampler(torch.Size([1]), seed=0)
    fantasy = model.fantasize(X_test, sampler)
    expected = mean + torch.linalg.cholesky(covariance) @ sampler.base_samples.flatten()
    assert_close(fantasy.train_targets[0, 5:].flatten(), expected, 1e-7)
    whole = rebuilt(
        model, fantasy.train_inputs[0][0], fantasy.train_targets[0], NOISE, biased_gradients=True
    )
    assert_close(fantasy.posterior(X + 0.1).mean[0], whole.posterior(X + 0.1).mean)


def test_the_bound_holds_at_nearly_equal_points():
    matrix = biased(1 + 1e-9 * rand(8, 2), rand(8, 3), 0.0).train_covariance()
    shifted = matrix.correlation + matrix.nugget * torch.eye(24)
    assert 1e9 < torch.linalg.cond(shifted) <= 1e10 * (1 + 1e-5)


def test_paths_leave_one_out_and_the_knowledge_gradient_know_of_the_bias():
    (X, Y), X_test = wave_data(4, 2), rand(3, 2)
    model = biased(X, Y)
    draws, posterior = (
        draw_matheron_paths(model, torch.Size([4000]))(X_test),
        model.posterior(X_test),
    )
    assert_close(draws.var(0), posterior.variance[:, 0], 0.2)
    others = rebuilt(model, X[1:], Y[1:], NOISE, biased_gradients=True)
    assert_close(loo_cv(model).posterior.mean[0], others.posterior(X[:1]).mean, 1e-6)
    function = qKnowledgeGradient(model, 2, SobolQMCNormalSampler(torch.Size([2]), seed=0))
    assert_close(
        value_and_gradient(function, X_test)[1], central_differences(function, X_test), 1e-5
    )


@pytest.mark.parametrize("options", [dict, lambda: {"covar_module": RQKernel(ard_num_dims=3)}])
def test_a_scale_is_found_for_the_output_that_has_one(options):
    (X, Y), X_test = wave_data(20, 3), rand(50, 3)
    off = Y * tensor([1, 0.85, 0.85, 0.85])
    model = fitted(X, torch.cat([Y, off], -1), num_outputs=2, biased_gradients=True, **options())
    assert model.hyperparameters().gradient_scale.tolist() == pytest.approx([1, 0.85], abs=2e-3)
    errors = (model.posterior(X_test).mean - wave(X_test)[:, None]).std(0)
    default = (fitted(X, Y, **options()).posterior(X_test).mean[:, 0] - wave(X_test)).std()
    assert errors[0] < 1.05 * default and errors[1] < 2 * default


def test_a_smooth_error_is_reported_and_removed():
    (X, Y), X_test = wave_data(25, 2), rand(50, 2)
    Y[:, 1:] += 0.1 * (3 * X.flip(1)).cos()
    models = [fitted(X, Y, biased_gradients=flag) for flag in (False, True)]
    errors = [(model.posterior(X_test).mean[:, 0] - wave(X_test)).std() for model in models]
    assert errors[1] < errors[0] / 3
    assert not models[0].hyperparameters().gradient_bias.any()
    assert models[1].hyperparameters().gradient_bias.min() > 1e-3


def test_the_warning_suggests_the_option_and_then_keeps_to_wrong_signs():
    X, Y = wave_data(30, 2)
    halved, negated = (Y * tensor([1, factor, factor]) for factor in (0.5, -1))
    with pytest.warns(InputDataWarning, match="biased_gradients=True"):
        fitted(X, halved)
    with warnings.catch_warnings(action="error", category=InputDataWarning):
        fitted(X, halved, biased_gradients=True)
    with pytest.warns(InputDataWarning, match="opposite sign"):
        fitted(X, negated, biased_gradients=True)
