"""What the models rely on in GPyTorch's insides. A failure here means that GPyTorch changed."""

import torch
from gpytorch import Module
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import GammaPrior
from linear_operator.operators import DiagLinearOperator
from oracles import rand

from gpytorch_precon.hosts.gpytorch_models import (
    copy_priors,
    has_own_batch_shape,
    init_without_broadcast,
    share_contents,
)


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
