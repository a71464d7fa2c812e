"""What ``hosts/gpytorch.py`` relies on, and the faults in GPyTorch that it works around.

If the test of a fault fails, GPyTorch has mended it, and the workaround can go.
"""

from unittest.mock import patch

import pytest
import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import GammaPrior
from kernels.stock_model import StockGP
from linear_operator.operators import DiagLinearOperator, MaskedLinearOperator
from oracles import assert_close, rand, wave_data

from gpytorch_precon import (
    DiagonallyScaledLinearOperator,
    FloorlessGaussianLikelihood,
    PreconditionedRBFKernelGrad,
)
from gpytorch_precon.hosts.gpytorch import (
    KERNEL_ARGUMENTS,
    ExactPredictionStrategy,
    copy_priors,
    has_own_batch_shape,
    init_without_broadcast,
    is_interleaved,
    share_contents,
)
from gpytorch_precon.hosts.linear_operator import ExactMaskedOperator

RBF = PreconditionedRBFKernelGrad


def masked_model():
    X, Y = wave_data(6, 2)
    Y[0, 1] = torch.nan
    return StockGP(X, Y, FloorlessGaussianLikelihood(3, 0.1), RBF()).double()


def test_the_stack_shows_the_outermost_sum_and_the_columns_that_reach_a_term():
    inner = ScaleKernel(RBF(), active_dims=[1]) + ScaleKernel(RBF())
    outer = ScaleKernel(inner, active_dims=[2, 0]) + ScaleKernel(RBF())
    X, found, prepare = rand(4, 3), [], RBF._prepare_inputs

    def record(kernel, x1, x2, stock_sum):
        found.append(stock_sum)
        return prepare(kernel, x1, x2, stock_sum)

    with patch.object(RBF, "_prepare_inputs", record):
        outer.double()(X).to_dense()
        RBF().double()(X).to_dense()
    *terms, alone = found
    assert alone is None
    assert all(term.kernel is outer and torch.equal(term.inputs, X) for term in terms)
    assert [term.columns.tolist() for term in terms[:2]] == [[0], [2, 0]]
    assert terms[2].columns is None


def test_the_stack_shows_a_product_through_a_sum():
    with pytest.raises(ValueError, match="product rule"):
        ((ScaleKernel(RBF()) + RBF()) * RBF())(torch.rand(3, 2)).to_dense()


def test_only_a_symmetric_mask_around_our_operator_changes_class():
    operator = DiagonallyScaledLinearOperator(torch.eye(3), torch.ones(3), 0.1)
    mask = torch.tensor([True, False, True])

    class Subclass(MaskedLinearOperator):
        pass

    for masked, expected in [
        (MaskedLinearOperator(operator, mask, mask), ExactMaskedOperator),
        (MaskedLinearOperator(operator, mask, mask.roll(1)), MaskedLinearOperator),
        (Subclass(operator, mask, mask), Subclass),
    ]:
        assert masked.shape == (2, 2)
        assert type(masked) is expected


def test_fault_a_masked_likelihood_iterates_whatever_solver_its_base_has():
    model = masked_model()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with (
        settings.observation_nan_policy("mask"),
        settings.max_cholesky_size(5),
        settings.fast_computations(True, True, True),
        patch("linear_operator.utils.linear_cg", side_effect=InterruptedError),
    ):
        assert mll(model(*model.train_inputs), model.train_targets).isfinite()
        with (
            patch("gpytorch_precon.linalg.scaled_operator.make_enclosing_mask_exact"),
            pytest.raises(InterruptedError),
        ):
            mll(model(*model.train_inputs), model.train_targets)


def test_fault_the_default_strategy_counts_masked_entries_as_observed():
    model = masked_model().eval()
    point = model.train_inputs[0][:1] + 1e-3
    with settings.observation_nan_policy("mask"):
        exact = model(point).variance
        assert type(model.prediction_strategy) is ExactPredictionStrategy
        with patch.object(RBF, "prediction_strategy", Kernel.prediction_strategy):
            default = model.train().eval()(point).variance
    assert default[0, 1] < 0.9 * exact[0, 1]


def test_fault_an_error_in_a_kernel_loses_its_active_dims():
    kernel = RBFKernel(active_dims=[0])
    with patch.object(kernel, "forward", side_effect=ValueError), pytest.raises(ValueError):
        kernel(torch.rand(3, 2)).to_dense()
    assert kernel.active_dims is None


def test_fault_a_kernel_drops_unknown_keywords():
    assert RBFKernel(lengthscale=5.0).lengthscale != 5
    assert {"ard_num_dims", "batch_shape", "active_dims", "lengthscale_prior"} <= KERNEL_ARGUMENTS
    with pytest.raises(ValueError, match=r"unknown arguments \['lengthscale'\]"):
        RBF(lengthscale=5.0)


@pytest.mark.parametrize("interleaved", [True, False])
def test_a_distribution_tells_the_order_of_its_rows(interleaved):
    variances = rand(2, 3) + 1
    diagonal = (variances if interleaved else variances.T).flatten().diag()
    distribution = MultitaskMultivariateNormal(0 * variances, diagonal, interleaved=interleaved)
    assert_close(distribution.variance, variances)
    assert is_interleaved(distribution) == interleaved


def test_assignments_reach_the_setters_that_we_override():
    kernel, likelihood = RBF().double(), FloorlessGaussianLikelihood(2).double()
    kernel.lengthscale = 0.1
    assert kernel.lengthscale.item() == pytest.approx(0.1, rel=1e-14, abs=0)
    with pytest.raises(ValueError, match="none negative"):
        likelihood.task_noises = -1.0
    with pytest.raises(ValueError, match="Set task_noises"):
        likelihood.noise = 0.1


@pytest.mark.parametrize("rank", [0, 1])
def test_a_stock_likelihood_adds_its_noise_in_a_form_that_we_recognize(rank):
    prior = MultitaskMultivariateNormal(torch.zeros(4, 3), RBF()(torch.rand(4, 2)))
    noisy = MultitaskGaussianLikelihood(3, rank=rank)(prior)
    assert type(noisy.lazy_covariance_matrix) is DiagonallyScaledLinearOperator


def test_copied_priors_are_the_modules_own():
    source, target = GaussianLikelihood(noise_prior=GammaPrior(1.0, 1.0)), Module()
    source.register_prior("own", GammaPrior(2.0, 3.0), "noise")
    copy_priors(source, target, rand(1))
    assert [(name, prior.rate) for name, _, prior, _, _ in target.named_priors()] == [("own", 3)]


def test_a_twin_shares_parameters_but_not_their_registry():
    kernel = RBFKernel(ard_num_dims=2, active_dims=[0, 2])
    twin = share_contents(kernel, RBFKernel())
    twin.register_prior("own", GammaPrior(2.0, 3.0), "lengthscale")
    assert twin.raw_lengthscale is kernel.raw_lengthscale
    assert (twin.active_dims.tolist(), list(kernel.named_priors())) == ([0, 2], [])


def test_a_sum_only_borrows_its_batch_shape():
    kernel = RBFKernel(batch_shape=torch.Size([2]))
    assert (has_own_batch_shape(kernel), has_own_batch_shape(kernel + kernel)) == (True, False)


def test_the_short_constructor_sets_all_that_the_full_one_does():
    mean, covariance = rand(3, 2), DiagLinearOperator(rand(6))
    full = MultitaskMultivariateNormal(mean, covariance)
    short = object.__new__(MultitaskMultivariateNormal)
    init_without_broadcast(short, mean, covariance)
    assert vars(short).keys() == vars(full).keys()
    assert torch.equal(short.log_prob(0 * mean), full.log_prob(0 * mean))


def test_the_constructor_and_the_hook_that_the_model_skips_hold_only_what_it_replaces():
    model = ExactGP(rand(3, 1), rand(3), GaussianLikelihood())
    own = vars(model).keys() - vars(Module()).keys()
    assert own == {"train_inputs", "_train_targets", "prediction_strategy"}
    model.prediction_strategy = "stale"
    model._clear_cache()
    assert model.prediction_strategy is None
