"""Each of SingleTaskGP's options: against a dense GP, against SingleTaskGP, and by differences."""

import copy
import io
import math
from dataclasses import dataclass, field

import pytest
import torch
from botorch import acquisition as acq
from botorch.cross_validation import loo_cv as stock_loo_cv
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels, means
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import central_differences, fit, log_likelihood, value_and_gradient
from oracles import assert_close, autograd_matrix, rand, tensor, wave, with_gradients

from gpytorch_precon import GradientEnhancedGP, loo_cv

BOUNDS = tensor([[0.2, 0.0], [1.8, 4.0]])
LENGTHSCALE, OUTPUTSCALE, NOISE = tensor([0.3, 0.2]), 1.7, 0.02


def data(n=6):
    X = 0.5 + rand(n, 2)
    return X, with_gradients(lambda x: 2 + wave(x), X)


class Physics(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(tensor(1.3))

    def forward(self, X):
        return (self.rate * X[..., 0]).sin() * X[..., 1]


class Offset(means.Mean):
    """Keeps latent draws positive, where a power can be undone."""

    def forward(self, X):
        return X.new_full(X.shape[:-1], 9.0)


def set_to(module, **values):
    for name, value in values.items():
        getattr(module.double(), name).data = tensor(value)
    return module


def warp():
    transform = inputs.Warp(2, [0, 1], bounds=BOUNDS, eps=1e-15)
    return set_to(transform, concentration0=[1.5, 0.7], concentration1=[0.8, 1.4])


def by_hand_normalized(X):
    return (X - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])


def by_hand_warped(X):
    return 1 - (1 - by_hand_normalized(X) ** tensor([0.8, 1.4])) ** tensor([1.5, 0.7])


def by_hand_log(X):
    return torch.stack([X[..., 0].log10(), X[..., 1]], -1)


def linear(kind):
    return set_to(kind(2), weights=[[0.5], [-1.0]], bias=[0.3])


def by_hand_linear(X):
    return 0.5 * X[..., 0] - X[..., 1] + 0.3


def gaussian(s):
    return torch.exp(-s / 2)


def matern(s):
    rho = torch.where(s > 0, 5 * s, 1).sqrt()
    return torch.where(s > 0, (1 + rho + rho**2 / 3) * torch.exp(-rho), 1 - 5 * s / 6)


@dataclass
class Option:
    """Builders of the constructor's arguments, and the same things written out by hand."""

    arguments: dict = field(default_factory=dict)
    kernel: type = kernels.RBFKernel
    profile: object = gaussian
    inputs: object = lambda X: X
    mean: object = lambda U: 0 * U[..., 0]
    values: object = lambda y: y
    inverse: object = None
    for_values_alone: bool = True


OPTIONS = {
    "RBFKernel": Option(),
    "MaternKernel": Option(kernel=kernels.MaternKernel, profile=matern),
    "RQKernel": Option(
        kernel=kernels.RQKernel, profile=lambda s: (1 + s / (2 * math.log(2))) ** -math.log(2)
    ),
    "RBFKernelGrad": Option(kernel=kernels.RBFKernelGrad, for_values_alone=False),
    "Matern52KernelGrad": Option(
        kernel=kernels.Matern52KernelGrad, profile=matern, for_values_alone=False
    ),
    "ConstantMean": Option(
        {"mean_module": lambda: set_to(means.ConstantMean(), raw_constant=2.5)},
        mean=lambda U: 2.5 + 0 * U[..., 0],
    ),
    "LinearMean": Option({"mean_module": lambda: linear(means.LinearMean)}, mean=by_hand_linear),
    "LinearMeanGrad": Option(
        {"mean_module": lambda: linear(means.LinearMeanGrad)},
        mean=by_hand_linear,
        for_values_alone=False,
    ),
    "physics": Option({"mean_module": Physics}, mean=lambda U: (1.3 * U[..., 0]).sin() * U[..., 1]),
    "Normalize and a mean": Option(
        {
            "input_transform": lambda: inputs.Normalize(2, bounds=BOUNDS),
            "mean_module": lambda: linear(means.LinearMean),
        },
        inputs=by_hand_normalized,
        mean=by_hand_linear,
    ),
    "Log10": Option({"input_transform": lambda: inputs.Log10([0])}, inputs=by_hand_log),
    "Warp and a mean": Option(
        {"input_transform": warp, "mean_module": lambda: linear(means.LinearMean)},
        inputs=by_hand_warped,
        mean=by_hand_linear,
    ),
    "chained inputs": Option(
        {
            "input_transform": lambda: inputs.ChainedInputTransform(
                first=inputs.Log10([0]), second=inputs.Normalize(2, bounds=BOUNDS)
            )
        },
        inputs=lambda X: by_hand_normalized(by_hand_log(X)),
    ),
    "Log": Option({"outcome_transform": outcomes.Log}, values=torch.log, inverse=torch.exp),
    "Power": Option(
        {"outcome_transform": lambda: outcomes.Power(0.5), "mean_module": Offset},
        values=torch.sqrt,
        inverse=torch.square,
        mean=lambda U: 9 + 0 * U[..., 0],
    ),
    "Bilog": Option(
        {"outcome_transform": outcomes.Bilog},
        values=lambda y: y.sign() * y.abs().log1p(),
        inverse=lambda z: z.sign() * z.abs().expm1(),
    ),
    "Log and Log10": Option(
        {"outcome_transform": outcomes.Log, "input_transform": lambda: inputs.Log10([0])},
        inputs=by_hand_log,
        values=torch.log,
        inverse=torch.exp,
    ),
}
each_option = pytest.mark.parametrize("option", OPTIONS.values(), ids=OPTIONS)


def build(kind, option, X, Y, noise=None):
    kernel = kernels.ScaleKernel(option.kernel(ard_num_dims=2)).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = tensor(OUTPUTSCALE), LENGTHSCALE
    arguments = {"mean_module": means.ZeroMean(), "outcome_transform": None}
    arguments |= {name: make() for name, make in option.arguments.items()}
    if noise is None:
        arguments["likelihood"] = GaussianLikelihood().double()
        arguments["likelihood"].noise = tensor(NOISE)
    return kind(X, Y, noise, covar_module=kernel, **arguments)


class Dense:
    """The GP of the transformed values over the user's inputs, differentiated by autograd."""

    def __init__(self, option, X, Y, noise, nugget):
        self.option, self.X = option, X
        slopes = with_gradients(lambda y: option.values(y[..., 0]), Y[:, :1])
        latent = torch.cat([slopes[:, :1], Y[:, 1:] * slopes[:, 1:]], 1)
        noisy = self.prior(X, X) + (noise * slopes[:, 1:] ** 2).expand(-1, 3).flatten().diag()
        self.matrix = noisy + nugget * noisy.diag().diag()
        self.residual = (latent - self.means(X)).flatten()

    def means(self, X):
        return with_gradients(lambda x: self.option.mean(self.option.inputs(x)), X)

    def prior(self, x1, x2):
        def formula(x, y):
            gap = (self.option.inputs(x) - self.option.inputs(y)) / LENGTHSCALE
            return OUTPUTSCALE * self.option.profile(gap.square().sum())

        return autograd_matrix(formula, x1, x2)

    def posterior(self, X, kept=slice(None)):
        cross = self.prior(X, self.X)[:, kept]
        solved = torch.linalg.solve(self.matrix[kept][:, kept], cross.T).T
        mean = self.means(X) + (solved @ self.residual[kept]).view(len(X), 3)
        return mean, self.prior(X, X) - solved @ cross.T


@each_option
@pytest.mark.parametrize("shape", ["dense", "subspace"])
def test_the_likelihood_and_the_posteriors_are_those_of_a_dense_gp(option, shape):
    (X, Y), X_test = data(6 if shape == "dense" else 2), 0.5 + rand(3, 2)
    noise = NOISE if shape == "dense" else 0.0
    model = build(GradientEnhancedGP, option, X, Y, noise)
    dense = Dense(option, X, Y, noise, model.nugget)
    normal = torch.distributions.MultivariateNormal(0 * dense.residual, dense.matrix)
    assert_close(log_likelihood(model), normal.log_prob(dense.residual), 1e-7)

    mean, covariance = dense.posterior(X_test)
    values, gradients = model.posterior(X_test), model.gradient_posterior(X_test)
    if option.inverse is None:
        is_value = torch.arange(9) % 3 == 0
        for posterior, rows in ((values, is_value), (gradients, ~is_value)):
            assert_close(posterior.mean.flatten(), mean.flatten()[rows], 1e-7)
            assert_close(posterior.variance.flatten(), covariance.diag()[rows], 1e-7)
            assert_close(posterior.distribution.covariance_matrix, covariance[rows][:, rows], 1e-7)
        return
    base, one = torch.randn(1, 3, 3, dtype=X.dtype), torch.Size([1])
    draw = mean + (torch.linalg.cholesky(covariance) @ base.flatten()).view(3, 3)
    slopes = with_gradients(lambda z: option.inverse(z[..., 0]), draw[:, :1])[:, 1:]
    assert_close(gradients.rsample_from_base_samples(one, base)[0], slopes * draw[:, 1:], 1e-6)
    draw = mean[:, 0] + torch.linalg.cholesky(covariance[::3, ::3]) @ base[0, 0]
    assert_close(
        values.rsample_from_base_samples(one, base[0, :1])[0, :, 0], option.inverse(draw), 1e-6
    )


@pytest.mark.parametrize("name", [name for name in OPTIONS if OPTIONS[name].for_values_alone])
def test_values_alone_give_what_single_task_gp_does(name):
    (X, Y), X_test = data(), 0.5 + rand(4, 3, 2)
    ours, theirs = (
        build(kind, OPTIONS[name], X, Y[:, :1]) for kind in (GradientEnhancedGP, SingleTaskGP)
    )
    expected = 6 * ExactMarginalLogLikelihood(theirs.likelihood, theirs)(
        theirs(X), theirs.train_targets
    )
    assert_close(log_likelihood(ours), expected, 1e-6)

    def results(model):
        sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
        fantasy = model.fantasize(X_test, sampler)
        posteriors = [
            model.posterior(X_test, observation_noise=True),
            fantasy.posterior(X[:3] + 0.1),
        ]
        return [SobolQMCNormalSampler(torch.Size([4]), seed=1)(each) for each in posteriors]

    for found, expected in zip(results(ours), results(theirs), strict=True):
        assert_close(found, expected, 1e-6)


@each_option
@pytest.mark.parametrize("name", ["qLogEI", "qKG", "derivative KG"])
def test_acquisition_gradients_agree_with_differences(option, name):
    model = build(GradientEnhancedGP, option, *data(4))
    model.fantasize_gradients = name == "derivative KG"
    outer, inner = (SobolQMCNormalSampler(torch.Size([k]), seed=0) for k in (2, 4))
    if name == "qLogEI":
        function = acq.qLogExpectedImprovement(model, tensor(1.0), inner)
    else:
        objective = acq.IdentityMCObjective()
        function = acq.qKnowledgeGradient(model, 2, outer, objective, inner_sampler=inner)
    Z = 0.8 + 0.3 * rand(1, 3, 2)
    gradient = value_and_gradient(function, Z)[1]
    assert gradient[0, 0].abs().min() > 0
    assert_close(gradient, central_differences(function, Z), 1e-5)


@each_option
def test_the_condition_bound_holds_at_nearly_equal_points(option):
    X = 1 + 1e-9 * rand(8, 2)
    model = build(GradientEnhancedGP, option, X, with_gradients(lambda x: 2 + wave(x), X), 0.0)
    matrix = model.train_covariance()
    shifted = matrix.correlation + matrix.nugget * torch.eye(24)
    assert 1e9 < torch.linalg.cond(shifted) <= 1e10 * (1 + 1e-5)


@each_option
def test_leave_one_out_drops_each_point_with_its_gradient(option):
    X, Y = data()
    model = build(GradientEnhancedGP, option, X, Y, NOISE)
    dense = Dense(option, X, Y, NOISE, model.nugget)
    folds = [dense.posterior(X[i, None], torch.arange(18) // 3 != i) for i in range(6)]
    result = loo_cv(model, observation_noise=False, untransform=False)
    assert_close(result.posterior.mean.flatten(), torch.stack([m[0, 0] for m, _ in folds]), 1e-7)
    assert_close(
        result.posterior.variance.flatten(), torch.stack([c[0, 0] for _, c in folds]), 1e-7
    )
    assert torch.equal(loo_cv(model).observed_Y, Y[:, None, :1])


@pytest.mark.parametrize("name", ["RBFKernel", "LinearMean", "Log"])
def test_leave_one_out_of_values_alone_is_botorchs(name):
    X, Y = data()
    ours, theirs = (
        build(kind, OPTIONS[name], X, Y[:, :1]) for kind in (GradientEnhancedGP, SingleTaskGP)
    )
    for found in (loo_cv(ours), loo_cv(theirs)):
        expected = stock_loo_cv(theirs)
        assert_close(found.posterior.mean, expected.posterior.mean, 1e-6)
        assert_close(found.posterior.variance, expected.posterior.variance, 1e-6)
        assert_close(found.observed_Y, expected.observed_Y)


@each_option
def test_conditioning_saving_and_lists_keep_the_predictions(option):
    (X, Y), X_test = data(), 0.5 + rand(3, 2)

    def draws(model):
        return SobolQMCNormalSampler(torch.Size([2]), seed=0)(model.posterior(X_test))

    whole, file = fit(build(GradientEnhancedGP, option, X, Y)), io.BytesIO()
    expected = draws(whole)
    torch.save(whole.state_dict(), file)
    part = build(GradientEnhancedGP, option, X[:4], Y[:4])
    part.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    conditioned = part.condition_on_observations(X[4:], Y[4:])
    assert torch.equal(conditioned.train_targets, Y)
    for model in (conditioned, copy.deepcopy(conditioned)):
        assert_close(draws(model), expected, 1e-5)
    assert ModelListGP(whole, part).posterior(X_test).rsample().shape == (1, 3, 2)


@each_option
def test_paths_pass_through_exact_data_with_its_slopes(option):
    X, Y = data(4)
    paths = draw_matheron_paths(build(GradientEnhancedGP, option, X, Y, 0.0), torch.Size([1]))
    values = paths(X.requires_grad_())[0]
    assert_close(torch.cat([values[:, None], torch.autograd.grad(values.sum(), X)[0]], 1), Y, 2e-3)
