"""Autograd through every acquisition function, against central differences and SingleTaskGP."""

import warnings

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_step_lookahead import make_best_f
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import Positive
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from helpers import central_differences, factorized_sizes, fitted, value_and_gradient
from oracles import KERNELS, assert_close, rand, tensor, wave_data

from gpytorch_precon import GradientEnhancedGP
from gpytorch_precon.linalg.factors import SubspaceFactor
from gpytorch_precon.models.exact import solve_model

BEST = tensor(1.0)


def sampler(count=4):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def points(model, count):
    return rand(count, model.train_inputs[0].shape[-1])


def first_output():
    return GenericMCObjective(lambda samples, X: samples[..., 0])


def lookahead(model, depth):
    return acq.qMultiStepLookahead(
        model,
        [1] * depth,
        samplers=[sampler(2) for _ in range(depth)],
        valfunc_cls=[acq.qLogExpectedImprovement] * (depth + 1),
        valfunc_argfacs=[make_best_f] * (depth + 1),
        inner_mc_samples=[4] * (depth + 1),
    )


# Each builder takes two models, and comes with the number of points that the function takes.
WITHOUT_FANTASIES = {
    "LogEI": (lambda m, _: acq.LogExpectedImprovement(m, BEST), 1),
    "UCB": (lambda m, _: acq.UpperConfidenceBound(m, 2.0), 1),
    "PI": (lambda m, _: acq.ProbabilityOfImprovement(m, BEST), 1),
    "mean": (lambda m, _: acq.PosteriorMean(m), 1),
    "qLogEI": (lambda m, _: acq.qLogExpectedImprovement(m, BEST, sampler()), 2),
    "qUCB": (lambda m, _: acq.qUpperConfidenceBound(m, 2.0, sampler()), 2),
    "qLogNEI": (
        lambda m, _: acq.qLogNoisyExpectedImprovement(m, points(m, 3), sampler(), cache_root=False),
        2,
    ),
    "qMES": (lambda m, _: acq.qMaxValueEntropy(m, points(m, 20), num_y_samples=8), 1),
    "GIBBON": (lambda m, _: qLowerBoundMaxValueEntropy(m, points(m, 20)), 1),
    "PES": (lambda m, _: qPredictiveEntropySearch(m, points(m, 2)), 1),
    "Thompson": (lambda m, _: PathwiseThompsonSampling(m), 2),
    "LogCEI": (
        lambda *pair: LogConstrainedExpectedImprovement(
            ModelListGP(*pair), BEST, 0, {1: (None, 0.0)}
        ),
        1,
    ),
    "qLogNEHVI": (
        lambda *pair: qLogNoisyExpectedHypervolumeImprovement(
            ModelListGP(*pair), [-2, -3], points(pair[0], 3), sampler(), cache_root=False
        ),
        2,
    ),
}
WITH_FANTASIES = {
    "qKG": (lambda m, _: acq.qKnowledgeGradient(m, 2, sampler(2)), 4),
    "qKG with a pending point": (
        lambda m, _: acq.qKnowledgeGradient(m, 2, sampler(2), X_pending=points(m, 1)),
        3,
    ),
    "qKG over a list": (
        lambda *pair: acq.qKnowledgeGradient(
            ModelListGP(*pair), 2, sampler(2), objective=first_output(), inner_sampler=sampler()
        ),
        3,
    ),
    "qMES with a pending point": (
        lambda m, _: acq.qMaxValueEntropy(
            m, points(m, 20), 2, num_y_samples=8, X_pending=points(m, 1)
        ),
        1,
    ),
    "JES": (lambda m, _: qJointEntropySearch(m, points(m, 2), 1.5 + rand(2, 1)), 1),
    "qNIPV": (lambda m, _: acq.qNegIntegratedPosteriorVariance(m, points(m, 5)), 2),
    "lookahead": (lambda m, _: lookahead(m, 1), 3),
    "two-step lookahead": (lambda m, _: lookahead(m, 2), 7),
}
FUNCTIONS = WITHOUT_FANTASIES | WITH_FANTASIES


@pytest.mark.parametrize(
    ("name", "gradients"),
    [*((name, False) for name in FUNCTIONS), *((name, True) for name in WITH_FANTASIES)],
)
@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("route", ["dense", "subspace"])
def test_autograd_agrees_with_central_differences(name, gradients, noise, route):
    X, Y = wave_data(4, 2) if route == "dense" else wave_data(3, 3)
    models = [
        GradientEnhancedGP(
            X, sign * Y, noise, covar_module=KERNELS[0](), fantasize_gradients=gradients
        )
        for sign in (1, -1)
    ]
    for model in models:
        model.covar_module.lengthscale = 0.3
        assert isinstance(solve_model(model).factor, SubspaceFactor) == (route == "subspace")
    build, q = FUNCTIONS[name]
    function, candidates = build(*models), rand(5, 1, q, X.shape[-1])
    # Differences are too coarse a reference where the function is very flat or very steep.
    found = [(value_and_gradient(function, Z)[1], Z) for Z in candidates]
    gradient, Z = min(found, key=lambda pair: pair[0].norm().log().abs())
    assert gradient[0, 0].abs().max() > 0
    assert_close(gradient, central_differences(function, Z), 1e-5)


def twins(sign, noise):
    """Our model of values alone, and a SingleTaskGP with the same hyperparameters."""
    torch.manual_seed(0)
    X, Y = wave_data(6, 2)
    Y = sign * Y[:, :1]
    ours = GradientEnhancedGP(X, Y, noise, max_cond=1e14)
    ours.covar_module.lengthscale = tensor([0.3, 0.5])
    ours.likelihood.noise = 0.01
    hyper = ours.hyperparameters()
    stock = SingleTaskGP(
        X,
        Y,
        noise and torch.full_like(Y, noise),
        likelihood=None if noise else GaussianLikelihood(noise_constraint=Positive()),
        covar_module=ScaleKernel(RBFKernel(ard_num_dims=2)),
        outcome_transform=None,
    )
    if noise is None:
        stock.likelihood.noise = hyper.value_noise
    stock.covar_module.base_kernel.lengthscale = hyper.lengthscale
    stock.covar_module.outputscale, stock.mean_module.constant = hyper.outputscale, hyper.mean
    return ours, stock


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("observation_noise", [False, True, tensor([[0.1], [0.2], [0.3]])])
def test_on_values_alone_the_posterior_is_single_task_gps(noise, observation_noise):
    X = rand(3, 2)
    ours, stock = (m.posterior(X, observation_noise=observation_noise) for m in twins(1, noise))
    assert_close(ours.mean, stock.mean)
    assert_close(ours.distribution.covariance_matrix, stock.distribution.covariance_matrix)


# Our sample paths have other random features, so their draws differ.
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "Thompson"])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_on_values_alone_acquisition_is_single_task_gps(name, noise):
    (build, q), functions = FUNCTIONS[name], []
    for pair in zip(twins(1, noise), twins(-1, noise), strict=True):
        torch.manual_seed(2)
        functions.append(build(*pair))
    X = rand(1, q, 2)
    (value, gradient), expected = (value_and_gradient(function, X) for function in functions)
    assert_close(value, expected[0], 1e-6)
    # SingleTaskGP's autograd misses part of the path through its fantasies.
    slopes = central_differences(functions[1], X) if name in WITH_FANTASIES else expected[1]
    assert_close(gradient, slopes, 1e-5)


@pytest.mark.parametrize("name", WITHOUT_FANTASIES)
def test_optimize_acqf_factorizes_the_training_data_once(name):
    X, Y = wave_data(7, 2)
    models, (build, q) = [fitted(X, sign * Y, 0.01) for sign in (1, -1)], FUNCTIONS[name]

    def search():
        with warnings.catch_warnings(action="ignore"):
            optimize_acqf(build(*models), tensor([[0, 0], [1, 1]]), q, 2, 8, {"maxiter": 5})

    assert factorized_sizes(search).count((21, 21)) == (2 if name in ("LogCEI", "qLogNEHVI") else 1)


def test_lookahead_refactorizes_nothing_after_its_first_call():
    function = lookahead(GradientEnhancedGP(*wave_data(7, 2)), 2)
    value_and_gradient(function, rand(1, 7, 2))
    assert (21, 21) not in factorized_sizes(lambda: value_and_gradient(function, rand(1, 7, 2)))
