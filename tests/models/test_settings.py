"""Whatever a user sets takes effect or raises."""

import copy

import gpytorch
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import AddedLossTerm, ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior, NormalPrior
from helpers import factorized_sizes, fit, fitted, log_likelihood, parameter_gradient, rebuilt
from oracles import KERNELS, DenseGP, assert_close, rand, tensor, wave_data
from torch.distributions import Normal

from gpytorch_precon import GradientEnhancedGP, PreconditionedRadialKernelGrad, block_nugget
from gpytorch_precon.models.exact import solve_model

RBF, MATERN, RQ = KERNELS


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("input_transform", Normalize(2)),
        ("outcome_transform", Standardize(1)),
        ("likelihood", GaussianLikelihood()),
        ("mean_module", gpytorch.means.ZeroMean()),
        ("covar_module", gpytorch.kernels.PeriodicKernel()),
        ("train_Y", None),
        ("train_targets", None),
        ("max_cond", 1e20),
        ("nugget", 1e-30),
        ("max_memory", -1),
    ],
)
def test_an_assignment_that_cannot_work_is_refused_and_changes_nothing(name, value):
    model, X = GradientEnhancedGP(*wave_data(5, 2)), rand(3, 2)
    before = model.posterior(X).mean
    with pytest.raises(ValueError, match=name):
        setattr(model, name, value)
    assert torch.equal(copy.deepcopy(model).posterior(X).mean, before)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m: m.register_constraint("raw_mean", Interval(0, 1)), "no constraint"),
        (lambda m: m.likelihood.register_constraint("raw_noise", Interval(0, 1)), "train_Yvar"),
        (lambda m: setattr(m.likelihood, "raw_noise", tensor([0.0])), "likelihood.noise"),
        (lambda m: setattr(m.likelihood, "noise", -1.0), "not negative"),
        (lambda m: m.add_module("input_transform", Normalize(2)), "new model"),
        (lambda m: m.pyro_load_from_samples({}), "Pyro"),
        (lambda m: m.fantasize(rand(1, 2), SobolQMCNormalSampler(torch.Size([2])), True), "noise"),
        (lambda m: m.likelihood(m.gradient_posterior(rand(1, 2)).distribution), "of values"),
        (
            lambda m: fit_gpytorch_mll(ExactMarginalLogLikelihood(GaussianLikelihood(), m)),
            "model.likelihood",
        ),
        (lambda m: RBF(lengthscale=0.3), "unknown arguments"),
        (lambda m: MATERN(nu=1.5), "nu must be 2.5"),
    ],
)
def test_other_requests_that_cannot_work_are_refused(action, message):
    with pytest.raises(ValueError, match=message):
        action(GradientEnhancedGP(*wave_data(5, 2)))


def test_an_overridden_forward_is_refused():
    class Model(GradientEnhancedGP):
        def forward(self, X):
            return super().forward(2 * X)

    class Kernel(RBF):
        def forward(self, x1, x2, **params):
            return 2 * super().forward(x1, x2, **params)

    with pytest.raises(ValueError, match="Model overrides"):
        Model(*wave_data(5, 2))
    with pytest.raises(ValueError, match="Kernel overrides"):
        GradientEnhancedGP(*wave_data(5, 2), covar_module=Kernel())


@pytest.mark.parametrize("kernel", [MATERN, lambda: ScaleKernel(RQ(ard_num_dims=2))])
def test_an_assigned_kernel_acts_as_one_that_was_passed(kernel):
    data, X = wave_data(3, 5, 2), rand(3, 2)
    model = GradientEnhancedGP(*data, covar_module=ScaleKernel(RBF()))
    model.posterior(X)
    model.covar_module = kernel()
    expected = GradientEnhancedGP(*data, covar_module=kernel())
    assert_close(model.posterior(X).variance, expected.posterior(X).variance)
    assert dict(model.named_parameters()).keys() == dict(expected.named_parameters()).keys()


@pytest.mark.parametrize("owner", [lambda m: m, lambda m: m.covar_module])
@pytest.mark.parametrize("kernel", [MATERN, lambda: RBF() + RQ(), lambda: ScaleKernel(MATERN())])
def test_a_new_bound_or_nugget_takes_effect(owner, kernel):
    model, X = GradientEnhancedGP(*wave_data(5, 2), 0.0, covar_module=kernel()), rand(3, 2)
    loose = model.posterior(X).variance
    owner(model).max_cond = 100
    assert solve_model(model).nugget == block_nugget(5, 2, 100)
    assert (model.posterior(X).variance > loose).all()
    owner(model).nugget = 0.5
    assert solve_model(model).nugget == 0.5


def test_a_plain_attribute_of_a_users_kernel_is_noticed():
    class Powered(PreconditionedRadialKernelGrad):
        def profile(self, s):
            p = self.powers[0]
            return (1 + s) ** -p, 2 * p * (1 + s) ** (-p - 1), 4 * p * (p + 1) * (1 + s) ** (-p - 2)

    kernel, X = Powered(), rand(3, 2)
    kernel.powers = [1.0]
    model = GradientEnhancedGP(*wave_data(5, 2), 0.01, covar_module=kernel)
    model.posterior(X)
    kernel.powers[0], lengthscale = 3.0, model.hyperparameters().lengthscale
    dense = DenseGP(model, formula=lambda x, y: (1 + ((x - y) / lengthscale).square().sum()) ** -3)
    dense.assert_matches(model, X)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.to(torch.float64).cpu(),
        lambda m: m.train().eval(),
        lambda m: m.load_state_dict(m.state_dict()),
        lambda m: m.requires_grad_(False),
        lambda m: m.covar_module.register_prior("p", NormalPrior(0.0, 1.0), "raw_lengthscale"),
        lambda m: setattr(m, "max_memory", 1e9),
        lambda m: m.train_targets.sum(),
    ],
)
def test_a_change_of_nothing_that_matters_keeps_the_factorization(change):
    model, X = GradientEnhancedGP(*wave_data(5, 2)), rand(3, 2)
    model.posterior(X)
    change(model)
    assert factorized_sizes(lambda: model.posterior(X).variance) == []


def test_a_prediction_in_inference_mode_leaves_later_ones_differentiable():
    X, Y = wave_data(5, 2)
    Y[0, 1] = torch.nan
    model, points = GradientEnhancedGP(X, Y), rand(3, 2).requires_grad_()
    with torch.inference_mode():
        model.set_train_data(X.clone(), Y.clone())
        model.posterior(model.train_inputs[0])
    (gradient,) = torch.autograd.grad(model.posterior(points).mean.sum(), points)
    assert_close(gradient, model.gradient_posterior(points).mean)


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_assigned_noise_is_that_of_the_values(noise, batch):
    model = GradientEnhancedGP(*wave_data(*batch, 5, 2), noise)
    before, level = model.hyperparameters(), 0.1 + rand(*batch, 1)
    model.likelihood.noise = level
    assert_close(model.likelihood.noise, level)
    assert_close(model.hyperparameters().value_noise, level[..., 0])
    assert_close(model.hyperparameters().gradient_noise, before.gradient_noise)
    twin = copy.deepcopy(model)
    twin.initialize(**{"likelihood.noise": 2.0})
    assert_close(twin.likelihood.noise, 2 + 0 * level)
    assert_close(model.likelihood.noise, level)


def test_noise_passed_to_the_likelihood_replaces_its_own():
    (X, Y), points, noise = wave_data(5, 2), rand(3, 2), rand(5, 3)
    model = GradientEnhancedGP(X, Y)
    given = model.likelihood(model(X), noise=noise).log_prob(Y)
    assert_close(given, DenseGP(model, noise).log_likelihood())
    latent = model.eval()(points)
    noisy = model.likelihood(latent, noise=noise[0])
    assert_close(noisy.covariance_matrix, latent.covariance_matrix + noise[0].diag())


def test_the_likelihoods_other_methods_have_no_floor():
    X, Y = wave_data(5, 2)
    model = GradientEnhancedGP(X, 1e-10 * Y).eval()
    latent, noise, y = model(X), model.hyperparameters().value_noise, 1e-10 * rand(5)
    marginal = Normal(latent.mean, (latent.variance + noise).sqrt())
    assert_close(model.likelihood.log_marginal(y, latent), marginal.log_prob(y))
    conditional = Normal(latent.mean, noise.sqrt()).log_prob(y)
    assert_close(model.likelihood(latent.mean).log_prob(y), conditional)
    expected = conditional - latent.variance / noise / 2
    assert_close(model.likelihood.expected_log_prob(y, latent), expected)


def test_a_number_as_observation_noise_is_a_variance():
    model, X = GradientEnhancedGP(*wave_data(5, 2)), rand(3, 2)
    latent = model.posterior(X).variance
    assert_close(model.posterior(X, observation_noise=0.5).variance, latent + 0.5)


def test_the_density_of_other_targets_follows_their_own_gaps():
    X, Y = wave_data(5, 2)
    holed = Y.clone()
    holed[0, 1] = torch.nan
    for trained, given in ((Y, holed), (holed, Y)):
        model = GradientEnhancedGP(X, trained)
        density = model.likelihood(model(X)).log_prob(given)
        assert_close(density, log_likelihood(rebuilt(model, X, given)))


def test_gpytorchs_mask_policy_gives_the_same_likelihood():
    X, Y = wave_data(5, 2)
    Y[0, 1] = torch.nan
    model = GradientEnhancedGP(X, Y)
    with gpytorch.settings.observation_nan_policy("mask"):
        assert_close(log_likelihood(model), DenseGP(model).log_likelihood())


def test_prior_mode_gives_the_prior():
    model, X = GradientEnhancedGP(*wave_data(5, 2)), rand(3, 2)
    dense = DenseGP(model)
    with gpytorch.settings.prior_mode():
        posterior = model.posterior(X)
    assert_close(posterior.mean, dense.means(3)[:, :1])
    assert_close(posterior.distribution.covariance_matrix, dense.prior(X, X)[::3, ::3])


def test_a_filled_gap_needs_a_known_variance():
    (X, Y), noise = wave_data(5, 2), 0.1 + rand(5, 3)
    holed = Y.clone()
    holed[0, 1] = noise[0, 1] = torch.nan
    with pytest.raises(ValueError, match="noise must be given"):
        GradientEnhancedGP(X, holed, noise).set_train_data(targets=Y)


def test_the_extremes_of_train_targets_are_those_of_the_values():
    X, Y = wave_data(2, 5, 2)
    Y[:, 0, 0], Y[..., 1], Y[..., 2] = torch.nan, 100, -100
    targets, values = GradientEnhancedGP(X, Y).train_targets, Y[:, 1:, 0]
    assert torch.equal(targets.max(dim=-1).values, values.amax(-1))
    assert targets.min() == values.min()
    assert torch.equal(targets.argmax(-1), 1 + values.argmax(-1))
    assert type(targets[0]) is type(copy.deepcopy(targets)) is torch.Tensor


@pytest.mark.parametrize("noise", [None, 0.0, 0.01])
@pytest.mark.parametrize(
    "register",
    [
        lambda m: m.register_prior("p", NormalPrior(2.0, 0.1), "raw_mean"),
        lambda m: m.register_prior("p", NormalPrior(-2.0, 0.1), "raw_outputscale"),
        lambda m: m.register_prior("p", NormalPrior(0.0, 0.1), lambda m: m.raw_outputscale.exp()),
    ],
)
def test_the_fit_is_stationary_under_priors_on_the_mean_and_scale(noise, register):
    X, Y = wave_data(8, 2)
    model = GradientEnhancedGP(
        X,
        Y + 0.1 * torch.randn_like(Y),
        noise,
        covar_module=KERNELS[0](ard_num_dims=2),
        ripples=False,
    )
    register(model)
    assert parameter_gradient(fit(model)).abs().max() < 0.05


def test_a_prior_on_the_noise_and_an_added_loss_term_enter_the_fit():
    class Pull(AddedLossTerm):
        def loss(self, *inputs):
            return -1e4 * (model.raw_mean - 3).square()

    model = GradientEnhancedGP(*wave_data(8, 2))
    model.likelihood.register_prior("p", LogNormalPrior(-3.0, 0.01), "noise")
    model.register_added_loss_term("pull")
    model.update_added_loss_term("pull", Pull())
    assert fit(model).likelihood.noise.log().item() == pytest.approx(-3, abs=0.01)
    assert model.raw_mean.item() == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("height", [1.0, 1e3])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_scale_kernel_is_the_output_scale_in_the_users_units(height, noise):
    X, Y = wave_data(8, 2)

    def outputscale(kernel, **options):
        model = fitted(X, height * Y, noise, covar_module=kernel, **options)
        return model.hyperparameters().outputscale.item()

    def limited(kernel, **options):
        return ScaleKernel(kernel, outputscale_constraint=Interval(2**-10, 2**-9), **options)

    assert outputscale(free := ScaleKernel(RBF())) == pytest.approx(outputscale(RBF()), rel=1e-2)
    assert free.outputscale.item() == pytest.approx(outputscale(RBF()), rel=1e-2)
    assert 2**-10 <= outputscale(limited(RBF())) <= 2**-9
    assert 2**-9 <= outputscale(limited(RBF()) + limited(MATERN())) <= 2**-8
    standardized = outputscale(limited(RBF()), outcome_transform=Standardize(1))
    assert 2**-10 <= standardized / (height * Y[:, 0]).var() <= 2**-9
    assert outputscale(ScaleKernel(RBF(), LogNormalPrior(9.0, 1e-3))) == pytest.approx(8103, 0.01)
    frozen = ScaleKernel(RBF()).double()
    frozen.outputscale = tensor(3.0)
    frozen.raw_outputscale.requires_grad_(False)
    assert outputscale(frozen) == pytest.approx(3)


def test_a_constraint_registered_after_construction_limits_the_fit():
    model = GradientEnhancedGP(*wave_data(8, 2), covar_module=ScaleKernel(RBF()))
    model.covar_module.register_constraint("raw_outputscale", GreaterThan(1e4))
    assert fit(model).hyperparameters().outputscale >= 1e4


def test_active_dims_mean_the_same_on_a_scale_kernel_and_inside_it():
    data, X = wave_data(6, 3), rand(4, 3)
    inner = ScaleKernel(RBF(active_dims=[2]) * RQ(active_dims=[0])) + RBF(active_dims=[1])
    outer = ScaleKernel(RBF(active_dims=[0]) * RQ(active_dims=[1]), active_dims=[2, 0])
    models = [
        GradientEnhancedGP(*data, covar_module=kernel)
        for kernel in (inner, outer + RBF(active_dims=[1]))
    ]
    assert_close(*(model.posterior(X).mean for model in models))


def test_a_state_loads_through_a_parent_module():
    X, Y = wave_data(3, 6)
    X = X * torch.logspace(0, 2, 6)
    source, target = (
        torch.nn.ModuleList([GradientEnhancedGP(X, Y, 0.5, covar_module=RBF(), input_transform=t)])
        for t in (Normalize(6), None)
    )
    target.load_state_dict(source.state_dict())
    DenseGP(source[0]).assert_matches(target[0], 0.9 * X)
    with pytest.raises(ValueError, match="Upgrade"):
        target.load_state_dict({**source.state_dict(), "0.state_format": torch.tensor(99)})


def test_an_assigned_state_brings_its_dtype():
    X, Y = wave_data(5, 2)
    source, target = GradientEnhancedGP(X.float(), Y.float()), GradientEnhancedGP(X, Y)
    target.load_state_dict(source.state_dict(), assign=True)
    assert_close(*(model.posterior(X.float() / 2).mean for model in (source, target)), 1e-5)
