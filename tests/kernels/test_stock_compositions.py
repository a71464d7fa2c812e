"""The bound in a stock ExactGP, under GPyTorch's masks, noises, sums and fantasies."""

from unittest.mock import patch

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import RBFKernelGrad, ScaleKernel
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from oracles import KERNELS, assert_close, autograd_matrix, rand, scalar_formula, wave_data
from stock_model import StockGP
from torch.distributions import MultivariateNormal

from gpytorch_precon import DiagonallyScaledLinearOperator, FloorlessGaussianLikelihood

RBF, MATERN, RQ = KERNELS


def stock(X, Y, kernel, likelihood=None):
    likelihood = likelihood or FloorlessGaussianLikelihood(Y.shape[-1], 0.0)
    return StockGP(X, Y, likelihood, kernel).double()


def training_covariance(model):
    return model.likelihood(model.forward(*model.train_inputs)).lazy_covariance_matrix


def assert_bounded(operator, expected, max_cond):
    """``operator`` is ``expected`` with a relative nugget, and keeps the bound."""
    assert type(operator) is DiagonallyScaledLinearOperator
    assert_close(operator.to_dense(), expected + operator.nugget * expected.diag().diag(), 1e-12)
    shifted = operator.correlation + operator.nugget * torch.eye(len(expected))
    assert torch.linalg.cond(shifted) <= max_cond


def test_masked_entries_are_left_out_exactly_at_any_size():
    (X, Y), points = wave_data(8, 2), rand(3, 2)
    Y[0, 1] = Y[3, 0] = torch.nan
    model, seen = stock(X, Y, ScaleKernel(RBF(max_cond=1e6))), ~Y.flatten().isnan()
    matrix, y = training_covariance(model).to_dense()[seen][:, seen], Y.flatten()[seen]
    density = MultivariateNormal(0 * y, matrix).log_prob(y) / Y.numel()
    kernel = model.covar_module
    cross = kernel(points, X).to_dense()[:, seen]
    with (
        settings.observation_nan_policy("mask"),
        settings.max_cholesky_size(5),
        settings.fast_computations(True, True, True),
        patch("linear_operator.utils.linear_cg", None),
    ):
        actual = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y)
        posterior = model.eval()(points)
    assert_close(actual, density)
    raw = kernel.base_kernel.raw_lengthscale
    assert_close(*(torch.autograd.grad(each, raw)[0] for each in (actual, density)), 1e-7)
    assert_close(posterior.mean.flatten(), cross @ torch.linalg.solve(matrix, y), 1e-7)
    expected = kernel(points).to_dense() - cross @ torch.linalg.solve(matrix, cross.T)
    assert_close(posterior.covariance_matrix, expected, 1e-7)


@pytest.mark.parametrize("global_noise", [False, True])
def test_a_low_rank_noise_keeps_the_bound(global_noise):
    X, Y = wave_data(1, 2)
    likelihood = MultitaskGaussianLikelihood(3, rank=1, has_global_noise=global_noise)
    model = stock(X.repeat(6, 1), Y.repeat(6, 1), ScaleKernel(RBF(max_cond=1e6)), likelihood)
    likelihood.task_noise_covar_factor.data.mul_(1e3)
    block = likelihood.task_noise_covar + (likelihood.noise * torch.eye(3) if global_noise else 0)
    expected = model.covar_module(X.repeat(6, 1)).to_dense() + torch.block_diag(*[block] * 6)
    assert_bounded(training_covariance(model), expected, 1e6)


@pytest.mark.parametrize(
    "combine",
    [
        lambda ours, theirs: ours + theirs,
        lambda ours, theirs: theirs + ours,
        lambda ours, theirs: ScaleKernel(theirs) + ScaleKernel(ours) + theirs,
        lambda ours, theirs: ScaleKernel(ScaleKernel(ours) + theirs),
    ],
)
def test_a_sum_with_a_stock_kernel_keeps_the_bound_in_any_order(combine):
    (X, Y), points = wave_data(4, 2), rand(3, 2)
    X, Y = X.repeat(2, 1), Y.repeat(2, 1)
    model = stock(X, Y, combine(RBF(max_cond=1e6), RBFKernelGrad()))
    twin = combine(RBFKernelGrad(), RBFKernelGrad()).double()
    operator = training_covariance(model)
    assert_bounded(operator, twin(X).to_dense(), 1e6)
    cross = twin(points, X).to_dense()
    expected = twin(points).to_dense() - cross @ torch.linalg.solve(operator.to_dense(), cross.T)
    assert_close(model.eval()(points).covariance_matrix, expected, 1e-7)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ScaleKernel(RBF(active_dims=[2, 0])) + ScaleKernel(RQ(active_dims=[1])),
        lambda: ScaleKernel(RBF(), active_dims=[2, 0]) + ScaleKernel(RQ(), active_dims=[1]),
        lambda: ScaleKernel(RBF(), active_dims=[2, 0]) + ScaleKernel(RQ(active_dims=[1])),
    ],
)
def test_scaled_kernels_with_active_dims_line_up_in_a_stock_sum(build):
    kernel, (X, Y), other = build().double(), wave_data(5, 3), rand(5, 3)
    one, two = (scalar_formula(k.base_kernel, k.base_kernel.lengthscale[0]) for k in kernel.kernels)

    def formula(x, y):
        return kernel.kernels[0].outputscale * (one(x[::2], y[::2]) + two(x[1:2], y[1:2]))

    expected = autograd_matrix(formula, X, other)
    assert_close(kernel(X, other).to_dense(), expected, 1e-13)
    assert_close(kernel(X, other, diag=True), expected.diag(), 1e-13)
    assert_bounded(training_covariance(stock(X, Y, kernel)), autograd_matrix(formula, X, X), 1e10)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_fantasy_equals_the_model_built_on_everything(fast, batch):
    (X, Y), points, new = wave_data(20, 2), rand(5, 2), rand(*batch, 2, 3)
    with settings.fast_pred_var(fast):
        model = stock(X[:-2], Y[:-2], ScaleKernel(RBF())).eval()
        model(points)
        fantasy = model.get_fantasy_model(X[-2:], new)(points)
        Y[-2:] = new.view(-1, 2, 3)[-1]
        whole = stock(X, Y, ScaleKernel(RBF())).eval()(points)
    assert_close(fantasy.mean.view(-1, 5, 3)[-1], whole.mean, 1e-5)
    assert_close(fantasy.covariance_matrix.view(-1, 15, 15)[-1], whole.covariance_matrix, 1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stock_product_is_refused_under_torch_compile():
    kernel = (ScaleKernel(RBF()) * RBF()).double()
    with pytest.raises(ValueError, match="product rule"):
        torch.compile(lambda x: kernel(x).to_dense(), backend="eager")(rand(3, 2))


def test_active_dims_survive_batch_indexing_expansion_and_errors():
    X, kernel = rand(4, 3), RBF(active_dims=[2, 0], ard_num_dims=2).double()
    expected = kernel(X).to_dense()
    for whole in (kernel, kernel + kernel):
        member = whole.expand_batch(torch.Size([2]))[1]
        assert_close(member(X).to_dense(), whole(X).to_dense())
    kernel.max_cond = 0.5
    with pytest.raises(ValueError, match="max_cond"):
        kernel(X).to_dense()
    assert_close(kernel(X, diag=True), expected.diag())


def test_the_floorless_likelihood_takes_noise_by_call_and_by_assignment():
    (X, Y), noise = wave_data(4, 2), rand(4, 3)
    model = stock(X, Y, RBF())
    prior = model.covar_module(X).to_dense()
    given = model.likelihood(model(X), noise=noise).lazy_covariance_matrix
    assert_bounded(given, prior + noise.flatten().diag(), 1e10)
    model.likelihood.task_noises = 0.1
    assert_bounded(training_covariance(model), prior + 0.1 * torch.eye(12).double(), 1e10)
    with pytest.raises(ValueError, match="task_noises"):
        model.likelihood.noise = 0.1
