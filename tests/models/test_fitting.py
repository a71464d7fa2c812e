import warnings

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize, Standardize
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from helpers import factorized_sizes, fitted, log_likelihood, parameter_gradient
from oracles import (
    KERNELS,
    DenseGP,
    assert_close,
    rand,
    randn,
    tensor,
    wave,
    wave_data,
    with_gradients,
)
from torch.distributions import MultivariateNormal

from gpytorch_precon import (
    GradientEnhancedGP,
    PreconditionedRadialKernelGrad,
    PreconditionedRBFKernelGrad,
    PreconditionedRQKernelGrad,
)

RBF, MATERN, RQ = KERNELS


def noisy_data(*shape, value=0.05, slope=0.1):
    X, Y = wave_data(*shape)
    return X, Y + randn(*Y.shape) * tensor([value] + [slope] * shape[-1])


@pytest.mark.parametrize("noise", [None, 0.0, 0.01])
@pytest.mark.parametrize("shape", [(12, 2), (5, 8)])
def test_the_fit_is_a_stationary_point_of_the_ordinary_likelihood(noise, shape):
    X, Y = noisy_data(*shape)
    # The default kernel comes with weak priors, unless the data is exact.
    kernel = None if noise == 0 else PreconditionedRBFKernelGrad(ard_num_dims=shape[1])
    model = fitted(X, Y, noise, covar_module=kernel)
    assert not model.training
    assert parameter_gradient(model).abs().max() < 0.02
    assert log_likelihood(model) > log_likelihood(GradientEnhancedGP(X, Y, noise))


def test_value_and_gradient_noise_are_learned_separately_and_without_a_floor():
    hyper = fitted(*noisy_data(50, 2, value=0.01, slope=0.3)).hyperparameters()
    assert hyper.value_noise.sqrt().item() == pytest.approx(0.01, rel=0.3)
    assert hyper.gradient_noise.sqrt().tolist() == pytest.approx([0.3, 0.3], rel=0.3)
    exact = fitted(*noisy_data(25, 2, value=0, slope=0.3))
    assert exact.hyperparameters().value_noise < exact.nugget * exact.hyperparameters().outputscale


@pytest.mark.parametrize("noise", [None, 0.02])
def test_observation_noise_adds_the_noise(noise):
    model, X = fitted(*noisy_data(10, 2), noise), rand(3, 2)
    hyper, latent = model.hyperparameters(), model.posterior(X).variance
    assert noise is None or hyper.value_noise.item() == pytest.approx(noise)
    assert_close(model.posterior(X, observation_noise=True).variance, latent + hyper.value_noise)
    assert_close(model.likelihood(model(X)).variance, latent[:, 0] + hyper.value_noise)
    given = rand(3, 1)
    noisy = model.posterior(X, observation_noise=given)
    assert_close(noisy.distribution.covariance_matrix.diag(), (latent + given)[:, 0])
    slopes = model.gradient_posterior(X).variance + hyper.gradient_noise
    assert_close(model.gradient_posterior(X, observation_noise=True).variance, slopes)


@pytest.mark.parametrize("noise", [None, 0.0, 1e-3])
@pytest.mark.parametrize("kernel", [None, MATERN])
def test_units_change_the_answers_only_by_those_units(noise, kernel):
    (X, Y), X_test = noisy_data(12, 3), rand(5, 3)
    widths, shift, height = tensor([1e-7, 3, 1e5]), tensor([1e-5, -40, 1e7]), 1e-14
    units = height / torch.cat([tensor([1]), widths])
    shifted = Y * units + tensor([1e3 * height, 0, 0, 0])
    plain = fitted(X, Y, noise, covar_module=kernel and kernel(ard_num_dims=3))
    scaled = fitted(
        X * widths + shift,
        shifted,
        noise and noise * units**2,
        covar_module=kernel and kernel(ard_num_dims=3),
    )
    points = X_test * widths + shift
    assert_close(scaled.posterior(points).mean / height - 1e3, plain.posterior(X_test).mean, 1e-4)
    assert_close(
        scaled.posterior(points).variance / height**2, plain.posterior(X_test).variance, 1e-3
    )
    assert_close(
        scaled.gradient_posterior(points).mean / units[1:],
        plain.gradient_posterior(X_test).mean,
        1e-4,
    )


@pytest.mark.parametrize(
    "transforms",
    [
        lambda: {"input_transform": Normalize(2), "outcome_transform": Standardize(1)},
        lambda: {"input_transform": Normalize(2, bounds=tensor([[-5, 0], [500, 2]]))},
        lambda: {"input_transform": Normalize(2, indices=[1]), "outcome_transform": Standardize(3)},
    ],
)
def test_habitual_transforms_give_the_same_answer(transforms):
    (X, Y), X_test, widths = noisy_data(10, 2), rand(4, 2), tensor([300, 0.1])
    X, X_test, Y = X * widths, X_test * widths, Y / torch.cat([tensor([1]), widths])
    model, plain = fitted(X, Y, **transforms()), fitted(X, Y)
    assert_close(model.posterior(X_test).mean, plain.posterior(X_test).mean, 1e-5)
    assert_close(model.hyperparameters().lengthscale, plain.hyperparameters().lengthscale, 1e-3)
    DenseGP(model).assert_matches(model, X_test)


def test_normalize_sets_the_units_of_the_kernels_own_lengthscale():
    kernel = RBF().double()
    kernel.lengthscale = 0.5
    transform = Normalize(2, bounds=tensor([[0, 0], [4, 10]]))
    model = GradientEnhancedGP(*wave_data(4, 2), covar_module=kernel, input_transform=transform)
    assert_close(model.hyperparameters().lengthscale, tensor([2, 5]))


DEGENERATE = {
    "one point": lambda X: (X[:1], wave),
    "a constant": lambda X: (X, lambda x: 0 * x.sum(-1) + 0.1),
    "zero": lambda X: (X, lambda x: 0 * x.sum(-1)),
    "a plane": lambda X: (X, lambda x: x.sum(-1)),
    "an input that never varies": lambda X: (X.index_fill(1, torch.tensor([1]), 0.4), wave),
    "one point, repeated": lambda X: (X[:1].repeat(4, 1), wave),
    "20 points within 1e-8": lambda X: (0.5 + 1e-8 * X[[0, *range(19)]], wave),
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("noise", [None, 0.0])
def test_degenerate_data_fits_without_a_warning(case, noise):
    X, function = DEGENERATE[case](rand(20, 3))
    Y = with_gradients(function, X)
    with warnings.catch_warnings(action="error"):
        model = fitted(X, Y, noise)
        posterior = model.posterior(torch.cat([X, rand(3, 3)]))
        draws = posterior.rsample(torch.Size([2000]))
    assert ((draws - posterior.mean).square().mean(0) / posterior.variance - 1).abs().max() < 0.2
    assert (posterior.variance > 0).all()
    assert (posterior.mean[: len(X), 0] - Y[:, 0]).abs().max() < 1e-3
    assert (model.gradient_posterior(X).mean - Y[:, 1:]).abs().max() < 1e-3


def test_all_gradients_missing_equals_values_only_and_gradients_alone_give_differences():
    (X, Y), X_test = wave_data(12, 2), rand(5, 2)
    values, slopes = Y.clone(), Y.clone()
    values[:, 1:], slopes[:, 0] = torch.nan, torch.nan
    expected, actual = fitted(X, Y[:, :1]).posterior(X_test), fitted(X, values).posterior(X_test)
    assert torch.equal(actual.mean, expected.mean)
    assert torch.equal(actual.variance, expected.variance)
    assert_close(fitted(X, slopes).posterior(X_test).mean[:, 0].diff(), wave(X_test).diff(), 1e-2)


def test_missing_entries_cost_no_rows():
    X, Y = wave_data(300, 40)
    Y[2:, 1:] = Y[:, 3:] = torch.nan
    model = GradientEnhancedGP(X, Y, max_memory=3e6)
    values = Y.flatten()[~Y.flatten().isnan()]
    means = (Y * 0 + torch.eye(1, 41) * model.hyperparameters().mean).flatten()
    dense = MultivariateNormal(means[~means.isnan()], model.train_covariance().to_dense())
    assert dense.event_shape == (304,)
    assert_close(log_likelihood(model), dense.log_prob(values))


def test_priors_constraints_and_frozen_parameters_are_respected():
    X, Y = noisy_data(10, 2)

    def lengthscales(**options):
        return (
            fitted(X, Y, covar_module=RBF(ard_num_dims=2, **options)).hyperparameters().lengthscale
        )

    assert lengthscales().min() > 0.3
    assert_close(lengthscales(lengthscale_constraint=Interval(0.1, 0.2)), tensor([0.2, 0.2]), 1e-6)
    assert lengthscales(lengthscale_constraint=GreaterThan(5.0, transform=None)).min() >= 5
    assert_close(
        lengthscales(lengthscale_prior=LogNormalPrior(-2.0, 1e-3)), tensor([-2, -2]).exp(), 1e-3
    )
    kernel = RQ().double()
    kernel.lengthscale, alpha = 0.123, kernel.alpha.item()
    kernel.raw_lengthscale.requires_grad_(False)
    fitted(X, Y, covar_module=kernel)
    assert kernel.lengthscale.item() == pytest.approx(0.123)
    assert kernel.alpha.item() != pytest.approx(alpha)


def test_an_additive_kernel_beats_a_full_one_on_an_additive_function():
    def additive(x):
        return (7 * x[..., 0]).sin() + (9 * x[..., 1]).cos()

    X, X_test = rand(8, 2), rand(100, 2)
    kernel = RBF(active_dims=[0]) + ScaleKernel(RBF(active_dims=[1]))
    errors = [
        (
            fitted(X, with_gradients(additive, X), covar_module=k).posterior(X_test).mean[:, 0]
            - additive(X_test)
        ).std()
        for k in (kernel, None)
    ]
    assert errors[0] < errors[1] / 5


def test_options_of_fit_gpytorch_mll():
    model = GradientEnhancedGP(*noisy_data(8, 2))
    mll, before = ExactMarginalLogLikelihood(model.likelihood, model), log_likelihood(model)
    fit_gpytorch_mll(mll, optimizer=fit_gpytorch_mll_torch, optimizer_kwargs={"step_limit": 5})
    by_adam = log_likelihood(model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 10}}, max_attempts=2)
    assert before < by_adam < log_likelihood(model)
    with pytest.raises(ValueError, match="maxitr"):
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxitr": 10}})


def test_an_interrupted_fit_changes_nothing(monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    model = GradientEnhancedGP(*noisy_data(8, 2))
    before = log_likelihood(model)
    monkeypatch.setattr("gpytorch_precon.fitting.likelihood.Likelihood.finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert log_likelihood(model) == before


def test_a_users_kernel_with_an_unconstrained_parameter_is_fitted():
    class Cauchy(PreconditionedRadialKernelGrad):
        def __init__(self):
            super().__init__()
            self.log_power = torch.nn.Parameter(torch.zeros(1, 1))

        def profile(self, s):
            p = self.log_power.exp()
            return (1 + s) ** -p, 2 * p * (1 + s) ** (-p - 1), 4 * p * (p + 1) * (1 + s) ** (-p - 2)

    model = fitted(*noisy_data(12, 2), covar_module=Cauchy())
    assert model.covar_module.log_power.abs() > 0.1
    assert parameter_gradient(model).abs().max() < 0.02


@pytest.mark.parametrize("kernel", [PreconditionedRBFKernelGrad, PreconditionedRQKernelGrad])
@pytest.mark.parametrize("shape", [(12, 2), (2, 12, 2)])
def test_a_time_limit_ends_the_search_at_its_best_point_so_far(kernel, shape):
    X, Y = noisy_data(*shape)

    def run(seconds):
        model = GradientEnhancedGP(X, Y, covar_module=kernel(ard_num_dims=2))
        mll, options = ExactMarginalLogLikelihood(model.likelihood, model), {"timeout_sec": seconds}
        sizes = factorized_sizes(lambda: fit_gpytorch_mll(mll, optimizer_kwargs=options))
        return len(sizes), log_likelihood(model).sum()

    unfitted = GradientEnhancedGP(X, Y, covar_module=kernel(ard_num_dims=2))
    (few, reached), (many, best) = run(0), run(None)
    assert few < many / 2
    assert log_likelihood(unfitted).sum() < reached < best
    assert run(1e6) == (many, best)
    with pytest.raises(ValueError, match="timeout_sec must be a number"):
        run("1")
