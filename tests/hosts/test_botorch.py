"""What the package relies on in BoTorch's insides. A failure here means that BoTorch changed."""

import warnings

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.posteriors import TransformedPosterior
from gpytorch.mlls import ExactMarginalLogLikelihood
from oracles import rand

from gpytorch_precon.hosts.botorch import CALLER_OF_FIT, count_inputs, find_batched_lbfgs, is_linear


def test_transforms_tell_their_size_and_whether_they_are_affine():
    assert count_inputs(Normalize(5, indices=[1])) == 5
    assert (is_linear(Standardize(1)), is_linear(Log())) == (True, False)


def test_a_warning_from_custom_fit_names_the_line_that_asked_for_the_fit():
    class Warns(SingleTaskGP):
        def custom_fit(self, mll, **options):
            warnings.warn("here", stacklevel=CALLER_OF_FIT)

    def ask(model):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    with pytest.warns(match="here") as caught:
        ask(Warns(rand(3, 1), rand(3, 1)))
    assert (caught[0].filename, caught[0].lineno) == (__file__, ask.__code__.co_firstlineno + 1)


def test_the_batched_lbfgs_solves_each_problem_and_says_which_it_asks_for():
    centres = np.array([[1.0], [-2.0]])

    def bowls(points, batch_indices):
        offsets = points - centres[batch_indices]
        return (offsets**2).sum(1), 2 * offsets

    results = find_batched_lbfgs()(bowls, 0 * centres, [(-5, 5)], pass_batch_indices=True)[2]
    assert np.allclose([result.x for result in results], centres)


def test_the_hooks_that_the_model_overrides_are_still_used():
    calls = []

    class Hooked(SingleTaskGP):
        _supports_cache_root = False

        def _set_transformed_inputs(self):
            calls.append("transform")

    X = rand(4, 1)
    model = Hooked(X, rand(4, 1)).eval()
    assert "transform" in calls
    assert not qLogNoisyExpectedImprovement(model, X)._cache_root
    stock = SingleTaskGP(X, rand(4, 1), input_transform=Normalize(1)).eval()
    assert torch.equal(stock._original_train_inputs, X)
    posterior = TransformedPosterior(stock.posterior(X), torch.exp)
    assert posterior._extended_shape(torch.Size([2])) == (2, 4, 1)
