"""BoTorch's stock acquisition functions, by value and through optimize_acqf."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling, gen_candidates_scipy
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.multi_objective.hypervolume import Hypervolume
from botorch.utils.multi_objective.pareto import is_non_dominated
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import SumMarginalLogLikelihood
from helpers import fitted, shaken
from oracles import KERNELS, DenseGP, assert_close, rand, randn, tensor, wave_data

from gpytorch_precon import GradientEnhancedGP

BOX = tensor([[0, 0], [1, 1]])


def sampler(count=2048):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def uncertain_model(sign=1, **options):
    X, Y = wave_data(5, 2)
    model = GradientEnhancedGP(X, sign * Y, 0.01, **options)
    model.covar_module.lengthscale = 0.25
    return model


def dense_draws(model, X, count=100_000):
    mean, covariance = DenseGP(model).posterior(X)
    return torch.distributions.MultivariateNormal(mean[:, 0], covariance[:, 0, :, 0]).sample(
        (count,)
    )


def test_improvement_and_confidence_bounds_have_their_dense_values():
    model, X = uncertain_model(), rand(2, 2)
    train_X, best = model.train_inputs[0], model.train_targets[:, 0].median()
    draws = dense_draws(model, torch.cat([X, train_X]))
    first, larger, incumbent = draws[:, 0], draws[:, :2].amax(1), draws[:, 2:].amax(1)
    for actual, expected in (
        (acq.LogExpectedImprovement(model, best)(X[:1]).exp(), (first - best).relu().mean()),
        (acq.UpperConfidenceBound(model, 4)(X[:1]), first.mean() + 2 * first.std()),
        (
            acq.qLogExpectedImprovement(model, best, sampler())(X).exp(),
            (larger - best).relu().mean(),
        ),
        (
            acq.qLogNoisyExpectedImprovement(model, train_X, sampler())(X).exp(),
            (larger - incumbent).relu().mean(),
        ),
    ):
        assert actual.item() == pytest.approx(expected.item(), rel=0.05)


@pytest.mark.parametrize("gradients", [False, True])
def test_the_knowledge_gradient_has_its_dense_value(gradients):
    model = uncertain_model(fantasize_gradients=gradients)
    candidate, grid, width = rand(1, 2), rand(30, 2), 3 if gradients else 1
    mean, covariance = DenseGP(model).posterior(torch.cat([candidate, grid]))
    root = torch.linalg.cholesky(covariance[0, :width, 0, :width] + 0.01 * torch.eye(width))
    gain = torch.linalg.solve_triangular(root, covariance[0, :width, 1:, 0], upper=False)
    expected = (mean[1:, 0] + randn(100_000, width) @ gain).amax(1).mean()
    maximizers = grid[
        model.fantasize(candidate, sampler(1024)).posterior(grid).mean.argmax(1)[:, 0]
    ]
    function = acq.qKnowledgeGradient(model, 1024, sampler(1024))
    assert function(torch.cat([candidate, maximizers])).item() == pytest.approx(
        expected.item(), abs=3e-3
    )


def test_max_value_entropy_equals_single_task_gps_on_values_alone():
    X, Y = wave_data(6, 2)
    ours = GradientEnhancedGP(X, Y[:, :1], 0.01)
    stock = SingleTaskGP(
        X,
        Y[:, :1],
        0.01 + 0 * Y[:, :1],
        covar_module=ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=2)),
        outcome_transform=None,
    )
    hyper = ours.hyperparameters()
    stock.covar_module.base_kernel.lengthscale = hyper.lengthscale
    stock.covar_module.outputscale, stock.mean_module.constant = hyper.outputscale, hyper.mean
    candidates, points, values = rand(50, 2), rand(7, 1, 2), []
    for model in (ours, stock):
        torch.manual_seed(1)
        values.append(acq.qMaxValueEntropy(model, candidates)(points))
    assert_close(*values, 1e-4)


def pair():
    return ModelListGP(uncertain_model(), uncertain_model(-1))


def first_output():
    return GenericMCObjective(lambda samples, X: samples[..., 0])


BUILDERS = {
    "LogEI": lambda: acq.LogExpectedImprovement(uncertain_model(), 1.0),
    "UCB": lambda: acq.UpperConfidenceBound(uncertain_model(), 2.0),
    "qLogEI": lambda: acq.qLogExpectedImprovement(uncertain_model(), 1.0),
    "qLogNEI": lambda: acq.qLogNoisyExpectedImprovement(m := uncertain_model(), m.train_inputs[0]),
    "qKG": lambda: acq.qKnowledgeGradient(uncertain_model(), 4),
    "qKG with gradients": lambda: acq.qKnowledgeGradient(
        uncertain_model(fantasize_gradients=True), 4
    ),
    "qKG over a list": lambda: acq.qKnowledgeGradient(pair(), 4, objective=first_output()),
    "qMES": lambda: acq.qMaxValueEntropy(uncertain_model(), rand(50, 2)),
    "Thompson": lambda: PathwiseThompsonSampling(uncertain_model()),
    "Thompson over a list": lambda: PathwiseThompsonSampling(pair(), first_output()),
    "LogCEI": lambda: LogConstrainedExpectedImprovement(pair(), 1.0, 0, {1: (None, 0.0)}),
    "constrained qLogNEI": lambda: acq.qLogNoisyExpectedImprovement(
        pair(), rand(4, 2), objective=first_output(), constraints=[lambda samples: samples[..., 1]]
    ),
    "qLogNEHVI": lambda: qLogNoisyExpectedHypervolumeImprovement(pair(), [-2, -3], rand(4, 2)),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_optimize_acqf_climbs_above_its_starts(name):
    function, q = BUILDERS[name](), 1 if name in ("LogEI", "UCB", "LogCEI") else 2
    gains = []

    def climb(starts, acquisition, **options):
        ends = gen_candidates_scipy(starts, acquisition, **options)
        gains.append(acquisition(ends[0]).max() - acquisition(starts).max())
        return ends

    candidates, _ = optimize_acqf(
        function,
        BOX,
        q,
        num_restarts=2,
        raw_samples=32,
        options={"maxiter": 25},
        gen_candidates=climb,
        sequential=name == "qMES",
    )
    assert candidates.shape == (q, 2)
    assert min(gains) > 1e-4


def test_hypervolume_improvement_has_its_dense_value():
    model, baseline, X, reference = pair(), rand(3, 2), rand(1, 2), tensor([-2, -3])
    draws = torch.stack([dense_draws(m, torch.cat([baseline, X]), 3000) for m in model.models], -1)

    def volume(points):
        return Hypervolume(reference).compute(points[is_non_dominated(points)])

    gains = tensor([volume(draw) - volume(draw[:-1]) for draw in draws])
    function = qLogNoisyExpectedHypervolumeImprovement(model, reference, baseline, sampler(512))
    assert (function(X).exp() - gains.mean()).abs() < 4 * gains.std() / 3000**0.5


def test_a_model_list_is_fitted_member_by_member():
    X, Y = wave_data(8, 2)
    model = ModelListGP(GradientEnhancedGP(X, Y), GradientEnhancedGP(X, Y.flip(0)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    points = rand(3, 2)
    assert_close(model.posterior(points).mean[:, 1:], fitted(X, Y.flip(0)).posterior(points).mean)


def test_max_posterior_sampling_picks_each_point_as_often_as_it_is_the_maximum():
    model, X = uncertain_model(), rand(4, 2)
    picks = MaxPosteriorSampling(model)(X, num_samples=4000)
    shares = (picks[:, None, 0] == X[:, 0]).double().mean(0)
    expected = dense_draws(model, X).argmax(1).bincount(minlength=4) / 100_000
    assert (shares - expected).abs().max() < 0.03


@pytest.mark.parametrize(
    "kernel", [*KERNELS, lambda: KERNELS[0]() * KERNELS[1]() + ScaleKernel(KERNELS[2]())]
)
@pytest.mark.parametrize(("n", "d"), [(3, 2), (2, 4)])
def test_sample_paths_have_the_posteriors_moments(kernel, n, d):
    X, Y = wave_data(n, d)
    Y[0, 0] = torch.nan
    model, points = shaken(GradientEnhancedGP(X, Y, covar_module=kernel())), 2 * rand(3, d)
    draws = torch.cat([draw_matheron_paths(model, torch.Size([300]))(points) for _ in range(20)])
    posterior = model.posterior(points)
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.06 * draws.std(0)).all()
    assert_close(draws.T.cov(), posterior.distribution.covariance_matrix, 0.08)


@pytest.mark.parametrize("height", [1e-15, 1.0, 1e12])
@pytest.mark.parametrize("in_list", [False, True])
def test_joint_samples_at_duplicate_and_dense_points(height, in_list):
    X, Y = wave_data(6, 1)
    model = fitted(X, height * Y, 0.0)
    grid = torch.linspace(-1, 2, 300, dtype=torch.float64)[:, None]
    points = torch.cat([grid[:1], grid, X, X])
    posterior = (ModelListGP(model, model) if in_list else model).posterior(points)
    draws, deviations = (
        posterior.rsample(torch.Size([2000]))[..., 0],
        model.posterior(points).variance.sqrt(),
    )
    assert (draws.std(0) / deviations[:, 0] - 1).abs().max() < 0.1
    assert (draws[:, 0] - draws[:, 1]).std() < 1e-5 * model.hyperparameters().outputscale.sqrt()


@pytest.mark.filterwarnings("error:The gradients in train_Y")
def test_a_loop_on_a_numpy_function_finds_its_maximum():
    def evaluate(x):
        offset = x.numpy() - np.array([0.2, 0.4, 0.6, 0.8])
        value = np.exp(-2 * offset @ offset)
        return torch.tensor(np.r_[value, -4 * value * offset])

    X = rand(3, 4)
    for _ in range(20):
        Y = torch.stack([evaluate(x) for x in X])
        function = acq.LogExpectedImprovement(fitted(X, Y, 0.0), Y[:, 0].max())
        options = {"sample_around_best": True}
        candidate, _ = optimize_acqf(
            function, BOX.repeat(1, 2), 1, 2, 64, options, retry_on_optimization_warning=False
        )
        X = torch.cat([X, candidate])
    assert Y[:, 0].max() > 1 - 1e-4
