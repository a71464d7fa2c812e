"""A derivative is right, or asking for it raises."""

import copy

import gpytorch
import pytest
import torch
from helpers import log_likelihood, parameter_gradient, shaken
from oracles import KERNELS, assert_close, rand, wave_data
from torch.autograd import grad, gradcheck, gradgradcheck

from gpytorch_precon import GradientEnhancedGP

both_routes = pytest.mark.parametrize("shape", [(4, 2), (3, 4)])


@both_routes
def test_the_likelihoods_second_derivative_raises_and_its_first_keeps_its_value(shape):
    model = shaken(GradientEnhancedGP(*wave_data(*shape)))
    parameters = list(model.parameters())
    slopes = grad(log_likelihood(model), parameters, create_graph=True)
    assert_close(torch.cat([slope.flatten() for slope in slopes]), parameter_gradient(model))
    for slope, parameter in zip(slopes, parameters, strict=True):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            grad(slope.sum(), parameter, retain_graph=True)


def test_the_dense_covariance_has_second_derivatives():
    model = shaken(GradientEnhancedGP(*wave_data(3, 2)))
    parameters = (model.covar_module.raw_lengthscale, model.raw_outputscale)
    assert gradgradcheck(lambda *_: model.train_covariance().to_dense(), parameters, fast_mode=True)


@both_routes
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("columns", [1, None])
def test_the_posterior_has_second_derivatives(shape, kernel, columns):
    X, Y = wave_data(*shape)
    model = shaken(GradientEnhancedGP(X, Y[:, :columns], covar_module=kernel()))

    def moments(points):
        value, gradient = model.posterior(points), model.gradient_posterior(points)
        return value.mean, value.distribution.covariance_matrix, gradient.mean, gradient.variance

    assert gradgradcheck(moments, rand(2, shape[1]).requires_grad_(), fast_mode=True)


@both_routes
def test_the_likelihood_is_differentiable_in_known_noise_and_in_the_inputs_given(shape):
    X, Y = wave_data(*shape)
    kernel = KERNELS[0]().double()
    kernel.lengthscale = 0.5

    def by_noise(noise):
        return log_likelihood(GradientEnhancedGP(X, Y, noise, covar_module=kernel))

    assert gradcheck(by_noise, torch.full_like(Y, 0.1).requires_grad_())
    model, leaf = GradientEnhancedGP(X, Y, 0.1, covar_module=kernel), X.clone().requires_grad_()
    (given,) = grad(model.likelihood(model(leaf)).log_prob(Y), leaf)
    model.set_train_data(leaf)
    assert_close(given, grad(log_likelihood(model), leaf)[0])


@both_routes
def test_a_posterior_is_differentiable_in_everything_once_caches_are_not_detached(shape):
    (X, Y), points = wave_data(*shape), rand(2, shape[1])
    model = shaken(GradientEnhancedGP(X, Y, covar_module=KERNELS[2](ard_num_dims=shape[1])))
    assert not model.posterior(points).variance.requires_grad

    def moments(X, Y, *parameters):
        model.set_train_data(X, Y)
        with gpytorch.settings.detach_test_caches(False):
            posterior = model.posterior(points)
        return posterior.mean, posterior.variance

    inputs = (X.requires_grad_(), Y.requires_grad_(), *model.parameters())
    assert gradcheck(moments, inputs, fast_mode=True)


def with_a_new_lengthscale(model):
    model.covar_module.lengthscale = 0.7
    return model


@both_routes
@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.to(torch.float64).train().eval(),
        copy.deepcopy,
        with_a_new_lengthscale,
        lambda model: model.condition_on_observations(model.train_inputs[0][:0], rand(0, 1)),
        lambda model: model.condition_on_observations(
            model.train_inputs[0][:1].detach(), torch.nan * rand(1, 1)
        ),
    ],
)
def test_conditioned_data_stays_differentiable(shape, change):
    model, points = shaken(GradientEnhancedGP(*wave_data(*shape))), rand(2, shape[1])

    def moments(X, Y):
        posterior = change(model.condition_on_observations(X, Y)).posterior(points)
        return posterior.mean, posterior.variance

    new = [tensor.requires_grad_() for tensor in wave_data(1, shape[1])]
    assert gradcheck(moments, new, fast_mode=True)
