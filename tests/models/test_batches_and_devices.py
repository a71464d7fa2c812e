import pytest
import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import fitted, log_likelihood, parameter_gradient, shaken
from oracles import KERNELS, assert_close, rand, randn, tensor, wave, wave_data
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gpytorch_precon import GradientEnhancedGP

RBF, MATERN, RQ = KERNELS


def uneven_batch(n, d):
    """Three members with their own units and gaps."""
    X, Y = wave_data(3, n, d)
    Y = (Y + 0.05 * randn(*Y.shape)) * tensor([1, 1e-6, 1e5])[:, None, None]
    Y[1, 0, 1:] = Y[2, 1, 0] = torch.nan
    if n > d:
        Y[2, :, 1] = torch.nan
    return X, Y


def assert_members_match(batched, singles, tolerance):
    X = rand(4, batched.train_inputs[0].shape[-1])
    for i, single in enumerate(singles):
        assert_close(log_likelihood(batched)[i], log_likelihood(single), tolerance)
        for method in ("posterior", "gradient_posterior"):
            together, alone = (getattr(model, method)(X) for model in (batched, single))
            assert_close(together.mean[i], alone.mean, tolerance)
            assert_close(together.variance[i], alone.variance, tolerance)


@pytest.mark.parametrize("shape", [(12, 2), (5, 6)])
@pytest.mark.parametrize("kernel", [None, MATERN])
def test_one_call_fits_each_member_as_if_alone(shape, kernel):
    X, Y = uneven_batch(*shape)

    def fit(X, Y):
        return fitted(X, Y, covar_module=kernel and kernel(ard_num_dims=shape[1]))

    assert_members_match(fit(X, Y), map(fit, X, Y), 1e-3)


def test_the_batched_fit_does_not_depend_on_botorchs_driver(monkeypatch):
    X, Y = uneven_batch(8, 2)
    expected = log_likelihood(fitted(X, Y, 0.0))
    monkeypatch.setattr(
        "gpytorch_precon.hosts.botorch.get_reasons_against_fast_path", lambda *a: ["old"]
    )
    assert_close(log_likelihood(fitted(X, Y, 0.0)), expected, 1e-8)


@pytest.mark.parametrize("shape", [(6, 2), (4, 6)])
def test_adam_trains_each_member_as_if_alone(shape):
    def train(X, Y):
        model = GradientEnhancedGP(X, Y)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        adam = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(20):
            adam.zero_grad()
            (-mll(model(*model.train_inputs), model.train_targets)).sum().backward()
            adam.step()
        return model

    X, Y = uneven_batch(*shape)
    assert_members_match(train(X, Y), map(train, X, Y), 1e-6)


def test_shared_inputs_and_two_batch_dimensions():
    X, Y = rand(5, 2), randn(2, 3, 5, 3)
    posterior = GradientEnhancedGP(X, Y).posterior(points := rand(7, 1, 3, 4, 2))
    assert posterior.mean.shape == (7, 2, 3, 4, 1)
    alone = GradientEnhancedGP(X, Y[1, 2]).posterior(points[6, 0, 2])
    assert_close(posterior.mean[6, 1, 2], alone.mean)
    assert_close(
        posterior.distribution.covariance_matrix[6, 1, 2], alone.distribution.covariance_matrix
    )


def test_cross_validation_equals_the_folds_fitted_alone():
    X, Y = wave_data(8, 2)
    Y += 0.05 * randn(8, 3)
    results = batch_cross_validation(
        GradientEnhancedGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y)
    )
    assert results.posterior.mean.shape == (8, 1, 1)
    assert_close(results.posterior.mean[0], fitted(X[1:], Y[1:]).posterior(X[:1]).mean, 1e-3)


class Watcher(TorchDispatchMode):
    """Counts operations, and notes those that touch a CPU array."""

    def __init__(self):
        super().__init__()
        self.count, self.stray = 0, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count += 1
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if torch.is_tensor(leaf)]
        if any(leaf.device.type == "cpu" and leaf.dim() for leaf in tensors):
            self.stray.append(function)
        return result


@pytest.mark.parametrize("shape", [(6, 2), (4, 6)])
@pytest.mark.parametrize("noise", [None, 0.0, 0.1])
@pytest.mark.parametrize(
    "kernel", [lambda: None, MATERN, lambda: RQ() * RBF(active_dims=[0]) + RBF()]
)
def test_the_training_step_stays_on_the_models_device(shape, noise, kernel):
    # Meta tensors have no values, so NumPy or a branch on data would raise too.
    model = GradientEnhancedGP(*uneven_batch(*shape), noise, covar_module=kernel()).to("meta")
    with Watcher() as watcher:
        gradient = parameter_gradient(model)
    assert gradient.device.type == "meta"
    assert not watcher.stray


def test_the_training_step_has_no_loop_over_members():
    counts = []
    for members in (2, 20):
        model = GradientEnhancedGP(*wave_data(members, 5, 2))
        parameter_gradient(model)
        with Watcher() as watcher:
            parameter_gradient(model)
        counts.append(watcher.count)
    assert counts[0] == counts[1]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("shape", [(6, 2), (4, 6)])
def test_cuda_agrees_with_the_cpu(shape):
    (X, Y), points = uneven_batch(*shape), rand(4, shape[1])
    model = shaken(GradientEnhancedGP(X, Y))
    expected = parameter_gradient(model), model.posterior(points).variance
    model.cuda()
    assert_close(parameter_gradient(model).cpu(), expected[0], 1e-6)
    assert_close(model.posterior(points.cuda()).variance.cpu(), expected[1], 1e-6)
    assert_close(
        log_likelihood(fitted(X.cuda(), Y.cuda())).cpu(), log_likelihood(fitted(X, Y)), 1e-3
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shape", [(40, 2), (6, 30)])
@pytest.mark.parametrize("max_cond", [None, 2e5])
def test_float32_fits_duplicates_within_its_own_bound(kernel, shape, max_cond):
    X, Y = (tensor.float()[[0, 0, *range(shape[0])]] for tensor in wave_data(*shape))
    model = fitted(X, Y, 0.0, covar_module=kernel(ard_num_dims=shape[1]), max_cond=max_cond)
    posterior = model.posterior(X)
    assert posterior.rsample().dtype == torch.float32
    assert_close(posterior.mean[:, 0], wave(X), 2e-2)
    assert model.nugget >= len(X) / (max_cond or 1e5)


def test_changing_dtype_moves_the_data_and_the_bound():
    X, Y = wave_data(6, 2)
    model = GradientEnhancedGP(X, Y)
    expected, nugget = model.posterior(X).mean, model.nugget
    assert_close(model.float().posterior(X.float()).mean.double(), expected, 1e-2)
    assert model.nugget == pytest.approx(1e5 * nugget, rel=1e-4)
    with pytest.raises(ValueError, match=r"max_cond.*float32"):
        GradientEnhancedGP(X.float(), Y.float(), max_cond=1e10)
