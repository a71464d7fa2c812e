"""Honest data on which plain maximum likelihood has no sensible maximum."""

from dataclasses import replace

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from botorch.models.transforms.input import Log10
from botorch.test_functions import Hartmann
from gpytorch.kernels import MaternKernel
from gpytorch.priors import LogNormalPrior
from helpers import fit, fitted, parameter_gradient, shaken
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_close, rand, randn, wave, wave_data, with_gradients

from gpytorch_precon import GradientEnhancedGP, LocalGradientGP, PreconditionedRBFKernelGrad
from gpytorch_precon.fitting.likelihood import Likelihood, compute_loss
from gpytorch_precon.inference.systems import SubspaceSystem, training_system
from gpytorch_precon.models.fit_problem import make_problem


def peaks(X):
    return -Hartmann(3).evaluate_true(X[..., :3].clamp(0, 1))


def two_of_many(X):
    return (4 * X[..., 0]).sin() + X[..., 0] * (3 * X[..., 1]).cos()


FUNCTIONS = {
    "peaks": peaks,
    "wave": lambda X: wave(X[..., :3]),
    "plateau": lambda X: (X[..., 0] + X[..., 1] * X[..., 2] - 0.7).relu() ** 2,
    "saturating": lambda X: (6 * (X[..., 0] - X[..., 1] + X[..., 2] / 3)).tanh(),
}
# What a fourth and a fifth input add.
EXTRAS = {
    "nothing": lambda X: 0 * X.sum(-1),
    "next to nothing": lambda X: 1e-8 * (3 * X).sin().sum(-1),
    "little": lambda X: 1e-3 * (3 * X).sin().sum(-1),
    "a line": lambda X: 0.3 * X.sum(-1),
    "a parabola": lambda X: 0.3 * X.square().sum(-1),
}
DESIGNS = {
    "spread": lambda X: X,
    "repeated": lambda X: X.repeat(2, 1),
    "nearly repeated": lambda X: torch.cat([X, X + 1e-9 * randn(*X.shape)]),
    "clustered": lambda X: torch.cat([X, 0.5 + 1e-3 * randn(*X.shape)]),
}


def rmse(model, function, X):
    return (model.posterior(X).mean[:, 0] - function(X)).square().mean().sqrt()


def coverage(model, function, X):
    posterior = model.posterior(X)
    misses = (posterior.mean[:, 0] - function(X)).abs() / posterior.variance[:, 0].sqrt()
    return (misses < 1.96).double().mean()


def one_of(options):
    return st.sampled_from(list(options)).map(options.get)


seeds, powers = st.integers(0, 10**6), st.integers(-8, 8)


@given(one_of(FUNCTIONS), one_of(EXTRAS), one_of(DESIGNS), seeds, powers, powers)
def test_exact_data_is_reproduced_with_usable_lengthscales(main, extra, design, seed, x, y):
    torch.manual_seed(seed)
    X, units = design(rand(14, 5)), torch.logspace(0, x, 5, dtype=torch.float64)

    def function(points):
        return 10.0**y * (main(points / units) + extra((points / units)[..., 3:]))

    model = fitted(X * units, with_gradients(function, X * units))
    assert rmse(model, function, X * units) < 0.1 * function(X * units).std()
    assert (model.hyperparameters().lengthscale / units).max() < 300


@settings(max_examples=20)
@given(one_of(FUNCTIONS), seeds)
def test_an_unused_input_or_a_repeated_row_changes_predictions_little(function, seed):
    torch.manual_seed(seed)
    X, new = rand(16, 4), rand(200, 4)
    Y = with_gradients(function, X)
    plain = fitted(X[:, :3], Y[:, :4])
    expected, error = plain.posterior(new[:, :3]).mean, rmse(plain, function, new[:, :3])
    rows = [*range(16), 0, 0, 5]
    for found in (
        fitted(X, Y).posterior(new).mean,
        fitted(X[rows, :3], Y[rows, :4]).posterior(new[:, :3]).mean,
    ):
        assert (found - expected).square().mean().sqrt() < error + 1e-3 * Y[:, 0].std()


@pytest.mark.parametrize(
    ("d", "build"),
    [
        (40, GradientEnhancedGP),
        (6, lambda X, Y: GradientEnhancedGP(X, Y, 0.0)),
        (6, lambda X, Y: GradientEnhancedGP(X, Y, 1e-10)),
        (6, lambda X, Y: GradientEnhancedGP(X, Y, biased_gradients=True)),
        (6, lambda X, Y: GradientEnhancedGP(X, Y, covar_module=MaternKernel(ard_num_dims=6))),
        (6, lambda X, Y: GradientEnhancedGP(X.float(), Y.float())),
        (6, lambda X, Y: LocalGradientGP(X, Y, neighbours=8)),
    ],
)
def test_unused_inputs_spoil_no_kind_of_model(d, build):
    X, new = rand(12, d), rand(300, d)
    model = fit(build(X, with_gradients(peaks, X))).double()
    assert rmse(model, peaks, X) < 0.1 * peaks(X).std()
    assert coverage(model, peaks, new) > 0.6
    lengthscales = model.hyperparameters().lengthscale
    assert lengthscales[:3].max() < lengthscales[3:].min() <= lengthscales.max() < 100


def test_each_member_of_a_batch_has_its_own_unused_inputs_and_repeats():
    X, new = rand(2, 12, 4), rand(20, 4)
    X[1, 6:9] = X[1, :3]
    Y = torch.stack([with_gradients(peaks, X[0]), with_gradients(wave, X[1])])
    together = fitted(X, Y).posterior(new).mean
    for member in range(2):
        assert_close(together[member], fitted(X[member], Y[member]).posterior(new).mean, 1e-2)


def test_copies_of_noisy_rows_do_not_hide_the_noise_but_replicates_measure_it():
    X, Y = wave_data(20, 2)
    noisy = Y + 0.05 * randn(2, 20, 3)
    once = fitted(X, noisy[0]).hyperparameters().value_noise
    copied = fitted(X.repeat(2, 1), noisy[0].repeat(2, 1)).hyperparameters().value_noise
    assert copied.item() == pytest.approx(once.item(), rel=1e-2)
    replicated = fitted(X.repeat(2, 1), noisy.flatten(0, 1)).hyperparameters().value_noise
    assert replicated.sqrt().item() == pytest.approx(0.05, rel=0.3)


def test_a_linear_input_keeps_its_exact_slope():
    X = rand(15, 4)
    model = fitted(X, with_gradients(lambda x: peaks(x) + 2 * x[..., 3], X))
    assert_close(model.gradient_posterior(X).mean[:, 3], 2 + 0 * X[:, 3], 1e-2)


@pytest.mark.parametrize(("n", "d"), [(7, 5), (4, 5), (4, 9)])
def test_trivial_derivatives_count_as_given_as_in_dense_algebra(n, d):
    X = rand(n, d)
    Y = with_gradients(peaks, X)
    Y[0, 1:] = torch.nan
    model = shaken(GradientEnhancedGP(X, Y))
    likelihood = Likelihood(make_problem(model))
    prior, evidence = likelihood.prior(), likelihood.evidence
    system = training_system(prior, evidence.data, model.nugget, None)
    assert isinstance(system, SubspaceSystem) == (n < d)
    is_unused = (torch.arange(d + 1) > 3).expand(n, -1)[~Y.isnan()]
    expected = model.train_covariance().to_dense()[is_unused][:, is_unused].logdet() / 2
    whole = replace(evidence, trivial=None)
    found = (
        compute_loss(system, prior, whole, False).nats
        - compute_loss(system, prior, evidence, False).nats
    )
    assert_close(found, expected, 1e-8)
    by_lengthscale = (
        torch.autograd.grad(t, model.covar_module.raw_lengthscale)[0] for t in (found, expected)
    )
    assert_close(*by_lengthscale, 1e-6)


def test_a_users_prior_replaces_the_default_ones():
    X, Y = wave_data(8, 3)
    Y = Y + 0.1 * randn(8, 4)
    assert parameter_gradient(fitted(X, Y, ripples=False)).abs().max() > 0.2
    model = GradientEnhancedGP(X, Y, ripples=False)
    model.covar_module.register_prior("own", LogNormalPrior(1.0, 0.5), "lengthscale")
    assert parameter_gradient(fit(model)).abs().max() < 0.02


def test_the_default_priors_leave_no_trace_in_the_state():
    X, Y = wave_data(8, 3)
    model = fitted(X, Y)
    own = GradientEnhancedGP(X, Y, covar_module=PreconditionedRBFKernelGrad(ard_num_dims=3))
    assert (list(model.named_priors()), model.state_dict().keys()) == ([], own.state_dict().keys())


@pytest.mark.parametrize("gradients", [0, 1])
def test_with_few_or_no_slopes_the_values_still_find_the_inputs_that_matter(gradients):
    X, new = rand(30, 12), rand(200, 12)
    Y = with_gradients(two_of_many, X)
    Y[gradients:, 1:] = torch.nan
    stock = fit(SingleTaskGP(X, Y[:, :1]))
    assert rmse(fitted(X, Y), two_of_many, new) < rmse(stock, two_of_many, new)


def test_a_linear_input_whose_derivative_is_the_only_one_observed():
    def function(x):
        return two_of_many(x) + 2 * x[..., 2]

    X = rand(20, 3)
    Y = with_gradients(function, X)
    Y[:, 1:3] = torch.nan
    assert rmse(fitted(X, Y), function, X) < 0.05 * Y[:, 0].std()


def test_points_that_are_decades_apart_under_a_logarithm_are_no_repeats():
    X = 10 ** (-10 * rand(25, 1))
    Y = with_gradients(lambda x: x[..., 0] ** 2 * (2 + x[..., 0].log().sin()), X)
    model = GradientEnhancedGP(X, Y, input_transform=Log10([0]), outcome_transform=Log())
    assert make_problem(model).data.Y.isfinite().sum() == 50
