"""What a SingleTaskGP script passes: its priors, means and transforms take effect in a fit."""

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import VaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.models.utils import gpytorch_modules as stock
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels, likelihoods, means
from gpytorch.constraints import Interval
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import NormalPrior
from helpers import (
    central_differences,
    fit,
    fitted,
    log_likelihood,
    parameter_gradient,
    value_and_gradient,
)
from oracles import assert_close, rand, randn, tensor, wave, wave_data, with_gradients

from gpytorch_precon import GradientEnhancedGP

UNIT_BOX = tensor([[0, 0], [1, 1]])


def sampler(count=4):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def noisy_data(n=12):
    X, Y = wave_data(n, 2)
    return X, Y + 0.03 * randn(n, 3)


def test_turbos_model_keeps_its_constraints_and_reads_as_it_expects():
    likelihood = likelihoods.GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-6))
    base = kernels.MaternKernel(2.5, ard_num_dims=2, lengthscale_constraint=Interval(0.005, 0.25))
    X, Y = wave_data(12, 2)
    model = GradientEnhancedGP(X, Y, covar_module=kernels.ScaleKernel(base), likelihood=likelihood)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(likelihood, model))
    assert model.covar_module.base_kernel.lengthscale.max().item() == pytest.approx(0.25, rel=1e-4)
    assert torch.equal(base.lengthscale, model.covar_module.base_kernel.lengthscale)
    assert torch.equal(likelihood.noise, model.likelihood.noise) and likelihood.noise <= 1e-6
    assert_close(model.hyperparameters().value_noise, likelihood.noise[0] * Y[:, 0].var())


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_stock_priors_find_single_task_gps_optimum_in_any_units(unit):
    (X, Y), X_test = noisy_data(20), rand(5, 2)

    def posterior(kind):
        kernel = stock.get_matern_kernel_with_gamma_prior(2)
        likelihood = stock.get_gaussian_likelihood_with_gamma_prior()
        return fit(kind(X, unit * Y[:, :1], None, likelihood, kernel)).posterior(X_test, None, True)

    ours, theirs = posterior(GradientEnhancedGP), posterior(SingleTaskGP)
    assert_close(ours.mean, theirs.mean, 1e-3)
    # BoTorch rounds a variance up to 1e-10.
    assert_close(*(p.distribution.covariance_matrix for p in (ours, theirs)), 1e-2)


def test_the_fit_is_stationary_under_stock_priors_with_gradients():
    kernel = kernels.ScaleKernel(stock.get_covar_module_with_dim_scaled_prior(2))
    likelihood = stock.get_gaussian_likelihood_with_lognormal_prior()
    model = fitted(*noisy_data(), likelihood=likelihood, covar_module=kernel)
    assert parameter_gradient(model).abs().max() < 0.05


def test_one_column_of_variances_is_the_values_and_the_rest_is_learned():
    X, Y = wave_data(40, 2)
    Y[:, 1:] += 0.2 * randn(40, 2)
    model = fitted(X, Y, torch.full((40, 1), 1e-6, dtype=X.dtype))
    found = model.hyperparameters()
    assert found.value_noise == pytest.approx(1e-6)
    assert_close(found.gradient_noise.sqrt(), tensor([0.2, 0.2]), 0.25)
    more = model.condition_on_observations(X[:2] + 0.1, Y[:2])._data.observations.noise
    assert_close(more.variances[-1, :1], tensor([1e-6]))
    assert not more.is_known[:, 1:].any()


@pytest.mark.parametrize("kind", [means.LinearMean, means.LinearMeanGrad])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e4, 1e-9), (-50, 1e9)])
def test_a_linear_mean_is_fitted_in_any_units(kind, offset, unit):
    X, Y = noisy_data()
    far = tensor([[40, -30]])
    expected = fitted(X, Y, mean_module=means.LinearMean(2))
    slopes = torch.autograd.grad(log_likelihood(expected), list(expected.mean_module.parameters()))
    assert max(slope.abs().max() for slope in slopes) < 0.02
    found = fitted(X + offset, unit * Y, mean_module=kind(2)).posterior(far + offset).mean
    assert_close(found / unit, expected.posterior(far).mean, 1e-3)


def test_a_constant_mean_is_the_default_unless_it_has_a_prior():
    X, Y = noisy_data()
    expected = fitted(X, Y).hyperparameters().mean
    for mean in (means.ConstantMean(), means.ConstantMeanGrad()):
        assert_close(fitted(X, Y, mean_module=mean).hyperparameters().mean, expected, 1e-3)
    pinned = fitted(X, Y, mean_module=means.ConstantMean(NormalPrior(7.0, 1e-3)))
    assert pinned.hyperparameters().mean == pytest.approx(7, abs=1e-3)


def test_a_physical_models_parameters_are_recovered():
    class Decay(torch.nn.Module):
        def __init__(self, size, rate):
            super().__init__()
            self.size, self.rate = (torch.nn.Parameter(tensor(v)) for v in (size, rate))

        def forward(self, X):
            return self.size * torch.exp(-self.rate * X[..., 0])

    X, mean = 1e3 * rand(15, 2), Decay(0.0, 1e-3)
    Y = with_gradients(lambda x: Decay(5e6, 4e-3)(x) + 1e3 * wave(x / 300), X).detach()
    fitted(X, Y, mean_module=mean)
    assert [mean.size.item(), mean.rate.item()] == pytest.approx([5e6, 4e-3], rel=5e-3)


@pytest.mark.parametrize("mean", [lambda X: X @ tensor([2, -1]) + 3, means.LinearMean(2)])
def test_a_mean_that_explains_everything_is_the_prediction(mean):
    X, X_test = rand(6, 2), 5 * rand(3, 2)
    model = fit(fitted(X, with_gradients(lambda x: x @ tensor([2, -1]) + 3, X), mean_module=mean))
    assert_close(model.posterior(X_test).mean[:, 0], X_test @ tensor([2, -1]) + 3)


def test_a_mean_outside_autograd_can_bring_its_own_gradient():
    def mean(X):
        return with_gradients(wave, X.detach())

    model = GradientEnhancedGP(*wave_data(3, 2), mean_module=mean)
    X = (5 * rand(2, 2)).requires_grad_()
    assert_close(torch.autograd.grad(model.posterior(X).mean.sum(), X)[0], mean(X)[:, 1:])


def test_a_change_to_the_mean_or_the_warp_reaches_the_posterior():
    warp, mean = inputs.Warp(2, [0], bounds=UNIT_BOX), means.LinearMean(2)
    model, X = (
        GradientEnhancedGP(*wave_data(4, 2), mean_module=mean, input_transform=warp),
        rand(3, 2),
    )
    for parameter in (warp.concentration0, mean.weights):
        before = model.posterior(X).mean
        parameter.data += 0.5
        assert (model.posterior(X).mean - before).abs().max() > 1e-3


def test_a_learned_warp_maximizes_the_density_in_the_users_units():
    X, grid = (torch.linspace(0.02, 0.98, count).double()[:, None] for count in (10, 50))
    Y = with_gradients(lambda x: (12 * x[..., 0] ** 0.3).sin(), X)
    warp, truth = inputs.Warp(1, [0], bounds=UNIT_BOX[:, :1]), (12 * grid**0.3).sin()
    plain, warped = fitted(X, Y, 0.0), fitted(X, Y, 0.0, input_transform=warp)
    assert log_likelihood(warped) > log_likelihood(plain) + 10
    errors = [(model.posterior(grid).mean - truth).abs().max() for model in (plain, warped)]
    assert errors[1] < errors[0] / 100

    warp.concentration1.data.fill_(0.5)

    def density(concentration):
        warp.concentration0.data = concentration.detach()
        return log_likelihood(noisy)

    noisy, start = GradientEnhancedGP(X, Y, 0.01, input_transform=warp), tensor([1.3])
    by_autograd = torch.autograd.grad(density(start), warp.concentration0)[0]
    assert_close(by_autograd, central_differences(density, start), 1e-5)


def test_a_warp_with_learned_bounds_takes_the_gradients_on_them():
    (X, Y), X_test = wave_data(12, 2), 0.3 + 0.4 * rand(5, 2)
    model = fitted(X, Y, input_transform=inputs.Warp(2, [0, 1]))
    assert not model._data.latent().Y.isnan().any()
    assert_close(model.posterior(X_test).mean[:, 0], wave(X_test), 1e-3)


def test_perturbed_inputs_give_risk_measures():
    (X, Y), X_test, shifts = wave_data(6, 2), rand(4, 2), 0.1 * randn(3, 2)
    X_test[0], shifts[0] = 0, -0.1
    perturbation = inputs.InputPerturbation(shifts, bounds=UNIT_BOX)
    model, plain = GradientEnhancedGP(X, Y, input_transform=perturbation), GradientEnhancedGP(X, Y)
    moved = (X_test[:, None] + shifts).flatten(0, 1)
    found, expected = model.posterior(X_test), plain.posterior(moved.clamp(0, 1))
    assert_close(found.mean, expected.mean)
    assert_close(found.distribution.covariance_matrix, expected.distribution.covariance_matrix)
    is_free, gradients = moved == moved.clamp(0, 1), model.gradient_posterior(X_test)
    assert_close(gradients.mean, plain.gradient_posterior(moved.clamp(0, 1)).mean * is_free)
    assert torch.equal(gradients.rsample()[0] != 0, is_free) and not is_free.all()
    assert model.fantasize(X_test, sampler()).train_targets.shape == (4, 10, 3)

    model.covar_module.lengthscale = 0.2
    risk = qLogNoisyExpectedImprovement(model, X, sampler(), VaR(0.6, n_w=3), prune_baseline=True)
    Z = 0.3 + 0.4 * rand(1, 2, 2)
    assert_close(value_and_gradient(risk, Z)[1], central_differences(risk, Z), 1e-4)


@pytest.mark.parametrize(
    "transform",
    [
        outcomes.Log,
        lambda: outcomes.ChainedOutcomeTransform(a=outcomes.Log(), b=outcomes.Standardize(1)),
    ],
)
def test_log_normal_moments_are_those_of_the_draws(transform):
    X = rand(3, 2)
    model = GradientEnhancedGP(
        X, with_gradients(lambda x: wave(x).exp(), X), outcome_transform=transform()
    )
    model.covar_module.lengthscale, X_test = 0.3, rand(2, 2)
    for posterior in (model.posterior(X_test), model.gradient_posterior(X_test)):
        draws = sampler(2**16)(posterior)
        assert_close(posterior.mean, draws.mean(0), 2e-3)
        assert_close(posterior.variance, draws.var(0), 1e-2)


def test_bilog_keeps_the_gradient_at_a_value_of_zero_and_has_no_mean():
    X, Y = wave_data(5, 2)
    Y[:, 0] -= Y[0, 0].item()
    model = GradientEnhancedGP(X, Y, 0.0, outcome_transform=outcomes.Bilog())
    model.covar_module.lengthscale = 0.3
    assert_close(model.gradient_posterior(X).rsample()[0], Y[:, 1:], 1e-3)
    with pytest.raises(NotImplementedError, match="no closed form"):
        _ = model.posterior(X).mean


def test_a_list_conditions_a_model_with_an_outcome_transform():
    X, Y = wave_data(5, 2)
    model = GradientEnhancedGP(X, Y.abs(), outcome_transform=outcomes.Log())
    conditioned = ModelListGP(model).condition_on_observations([rand(1, 2)], tensor([[7.0]]))
    assert conditioned.models[0].train_targets[-1, 0] == pytest.approx(7)


def without_a_value():
    Y = wave_data(5, 2)[1].abs()
    Y[0, 0] = torch.nan
    return Y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covar_module": kernels.MaternKernel(0.5)}, "too rough.*no gradient.*nu=2.5"),
        ({"covar_module": kernels.ScaleKernel(kernels.MaternKernel(1.5))}, "too rough"),
        ({"covar_module": kernels.RBFKernel() + kernels.LinearKernel()}, "pass a mean_module"),
        ({"likelihood": likelihoods.FixedNoiseGaussianLikelihood(torch.ones(5))}, "as train_Yvar"),
        ({"likelihood": likelihoods.GaussianLikelihood(), "train_Yvar": 0.1}, "Pass one of them"),
        ({"mean_module": lambda X: X.detach().sum(-1)}, "autograd cannot follow"),
        ({"mean_module": lambda X: X[0]}, r"Index inputs as X\[\.\.\., i\]"),
        ({"mean_module": lambda X: (X[..., 0] - 2).log()}, "must be finite"),
        ({"input_transform": inputs.FilterFeatures(torch.tensor([0]))}, "mixes, adds or drops"),
        ({"input_transform": inputs.AppendFeatures(rand(2, 1))}, "only InputPerturbation"),
        ({"input_transform": inputs.Warp(2, [0], bounds=UNIT_BOX / 10)}, "flat outside its bounds"),
        ({"input_transform": inputs.Log10([0]), "train_X": -rand(5, 2)}, "needs positive inputs"),
        ({"outcome_transform": outcomes.Log(), "train_Y": -rand(5, 3)}, "need positive values"),
        ({"outcome_transform": outcomes.Power(2), "train_Y": -rand(5, 3)}, "invertible"),
        ({"outcome_transform": outcomes.Log(), "train_Y": without_a_value()}, "needs the value"),
    ],
)
def test_what_is_unsupported_names_the_alternative(arguments, message):
    X, Y = wave_data(5, 2)
    with pytest.raises(ValueError, match=message):
        GradientEnhancedGP(**{"train_X": X, "train_Y": Y, **arguments})
