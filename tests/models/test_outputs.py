"""Several outputs in one model are the models of each, side by side."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean
from helpers import central_differences, fit, fitted, shaken, value_and_gradient
from oracles import DenseGP, assert_close, rand, tensor, wave, with_gradients

from gpytorch_precon import GradientEnhancedGP, loo_cv

FUNCTIONS = (
    lambda x: 3 + wave(x),
    lambda x: 1e3 * (2 + (3 * x).cos().prod(-1)),
    lambda x: x.sum(-1).exp(),
)


def data(*shape):
    X = rand(*shape)
    return X, torch.cat([with_gradients(f, X) for f in FUNCTIONS], -1)


def sampler(count=4):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@pytest.mark.parametrize("shape", [(6, 2), (3, 4)])
def test_each_output_is_a_dense_gp_and_they_are_independent(shape):
    (X, Y), X_test, d = data(*shape), rand(3, shape[1]), shape[1]
    Y[0, 1], Y[1, d + 1] = torch.nan, torch.nan
    model = shaken(GradientEnhancedGP(X, Y, num_outputs=3))
    assert (model.num_outputs, model.batch_shape) == (3, ())
    values, gradients = model.posterior(X_test), model.gradient_posterior(X_test)
    for posterior, part, width in ((values, slice(0, 1), 1), (gradients, slice(1, None), d)):
        dense = [DenseGP(model.subset_output([i])).posterior(X_test) for i in range(3)]
        assert_close(posterior.mean, torch.cat([mean[:, part] for mean, _ in dense], 1), 1e-7)
        blocks = [c[:, part, :, part].permute(1, 0, 3, 2).reshape(3 * width, -1) for _, c in dense]
        units = torch.block_diag(*blocks).diag().sqrt()
        found = posterior.distribution.covariance_matrix / units / units[:, None]
        assert_close(found, torch.block_diag(*blocks) / units / units[:, None], 1e-6)
        assert_close(posterior.variance.T.flatten() / units, units, 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"outcome_transform": Log(), "input_transform": Normalize(2)},
        lambda: {"covar_module": ScaleKernel(MaternKernel()), "likelihood": GaussianLikelihood()},
        lambda: {"mean_module": LinearMean(2), "outcome_transform": Standardize(3)},
    ],
)
def test_the_batch_is_fitted_as_each_output_would_be_alone(options):
    (X, Y), X_test = data(2, 8, 2), rand(3, 2)
    Y = Y * (1 + 0.01 * torch.randn_like(Y))
    model = fitted(X, Y, num_outputs=3, **options())
    for i, columns in enumerate(Y.split(3, -1)):
        expected = fitted(X, columns, **options()).posterior(X_test)
        for found in (model.posterior(X_test, [i]), model.subset_output([i]).posterior(X_test)):
            assert_close(found.mean, expected.mean, 1e-3)
            assert_close(found.variance, expected.variance, 1e-2)
    whole = model.posterior(X_test).mean
    assert_close(model.posterior(X_test, [2, 0]).mean, whole[..., [2, 0]])
    assert_close(fit(model.subset_output([-1, 0])).posterior(X_test).mean, whole[..., [2, 0]], 1e-3)


def test_values_alone_give_what_single_task_gp_does():
    X, Y = data(6, 2)
    Y, X_test, batch = Y[:, ::3] / tensor([1, 1e3, 1]), rand(4, 2, 2), torch.Size([3])

    def results(kind, **options):
        kernel = ScaleKernel(RBFKernel(batch_shape=batch), batch_shape=batch).double()
        kernel.base_kernel.lengthscale = tensor([0.2, 0.4, 0.6])
        kernel.outputscale = tensor([1, 2, 3])
        mean, noise = ConstantMean(batch_shape=batch), tensor([0.1, 0.2, 0.3]).expand(6, 3)
        model = kind(X, Y, noise, None, kernel, mean, Standardize(3), Normalize(2), **options)
        first = sampler()(model.posterior(X_test, observation_noise=True))
        fantasy = model.fantasize(X_test, sampler()).posterior(X[:2] + 0.1)
        return first, fantasy.mean, fantasy.variance, loo_cv(model).posterior.variance

    ours, theirs = results(GradientEnhancedGP, num_outputs=3), results(SingleTaskGP)
    for found, expected in zip(ours, theirs, strict=True):
        assert_close(found, expected, 1e-6)


@pytest.mark.parametrize("noise", [None, 0.01, tensor([0.01, 0.02, 0.03]).expand(5, 3)])
@pytest.mark.parametrize("gradients", [False, True])
def test_a_fantasy_is_the_model_on_its_data(noise, gradients):
    (X, Y), X_test = data(5, 2), rand(3, 2)
    model = GradientEnhancedGP(X, Y, noise, num_outputs=3, fantasize_gradients=gradients)
    fantasy = model.fantasize(rand(2, 1, 2), sampler())
    assert fantasy.batch_shape == (4, 2)
    targets = fantasy.train_targets[3, 1].transpose(0, 1).flatten(1)
    assert targets[-1].isnan().sum() == (0 if gradients else 6)
    more = noise if noise is None or isinstance(noise, float) else noise[0].expand(6, 3)
    rebuilt = GradientEnhancedGP(fantasy.train_inputs[0][3, 1, 0], targets, more, num_outputs=3)
    rebuilt.load_state_dict(model.state_dict())
    assert_close(fantasy.posterior(X_test).mean[3, 1], rebuilt.posterior(X_test).mean, 1e-7)


@pytest.mark.parametrize("name", ["constrained qLogNEHVI", "LogCEI", "derivative KG"])
def test_acquisition_gradients_agree_with_differences(name):
    X, Y = data(4, 2)
    Y[:, 3:6] /= 1e3
    model = GradientEnhancedGP(X, Y, num_outputs=3, fantasize_gradients=True)
    model.covar_module.lengthscale = 0.2
    if name == "LogCEI":
        function = acq.analytic.LogConstrainedExpectedImprovement(
            model, tensor(4.0), 0, {1: (None, 2)}
        )
    elif name == "derivative KG":
        weights = ScalarizedPosteriorTransform(tensor([1, 1, 0.1]))
        function = acq.qKnowledgeGradient(model, 2, sampler(2), posterior_transform=weights)
    else:
        constraints = [lambda draws: draws[..., 2] - 5]
        function = qLogNoisyExpectedHypervolumeImprovement(
            model, [0, 0, 0], X, sampler(), constraints=constraints, eta=0.5, cache_root=False
        )
    Z = rand(1, 1 if name == "LogCEI" else 3, 2)
    assert_close(value_and_gradient(function, Z)[1], central_differences(function, Z), 1e-5)


def test_shared_parameters_are_fitted_to_all_outputs():
    X = 0.05 + 0.9 * rand(12, 1)
    Y = torch.cat(
        [with_gradients(lambda x, k=k: (k * x[..., 0] ** 0.4).sin(), X) for k in (5, 7)], 1
    )
    warp = Warp(1, [0], bounds=tensor([[0], [1]]))
    model = fitted(X, Y, 0.0, input_transform=warp, num_outputs=2)
    grid = torch.linspace(X.min(), X.max(), 20, dtype=X.dtype)[:, None]
    assert warp.concentration1.item() == pytest.approx(0.4, abs=0.03)
    assert_close(model.posterior(grid).mean, (tensor([5, 7]) * grid**0.4).sin(), 1e-4)


def test_a_users_mean_for_all_outputs_follows_a_subset():
    def mean(X):
        return X.sum(-1) * tensor([[1], [2], [3]])

    model, far = GradientEnhancedGP(*data(4, 2), mean_module=mean, num_outputs=3), 1e3 + rand(2, 2)
    for indices in ([1], [2, 0]):
        expected = far.sum(-1, keepdim=True) * (tensor(indices) + 1)
        assert_close(model.subset_output(indices).posterior(far).mean, expected)


def test_paths_lists_and_new_data_keep_the_outputs_in_order():
    X, Y = data(5, 2)
    model = GradientEnhancedGP(X[:3], Y[:3], 0.0, num_outputs=3)
    model.covar_module.lengthscale = 0.3
    model.set_train_data(X, Y, strict=False)
    values = Y[:, ::3]
    assert_close(get_matheron_path_model(model)(X) / values, values**0, 1e-3)
    listed = ModelListGP(model, model.subset_output([0])).posterior(X)
    assert_close(listed.mean / values[:, [0, 1, 2, 0]], torch.ones(5, 4), 1e-5)


def test_what_cannot_be_done_is_named():
    X, Y = data(4, 2)
    with pytest.raises(ValueError, match="For several outputs, pass num_outputs"):
        GradientEnhancedGP(X, Y)
    with pytest.raises(ValueError, match="num_outputs must be a positive integer"):
        GradientEnhancedGP(X, Y, num_outputs=0)
    limits = Interval(torch.zeros(3, 1, 1), torch.arange(1.0, 4).view(3, 1, 1))
    kernel = RBFKernel(batch_shape=torch.Size([3]), lengthscale_constraint=limits)
    model = GradientEnhancedGP(X, Y, covar_module=kernel, num_outputs=3)
    with pytest.raises(ValueError, match="output_indices must be distinct"):
        model.posterior(X, [3])
    with pytest.raises(ValueError, match="ModelListGP"):
        model.subset_output([0])
