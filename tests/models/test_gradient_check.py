"""The warning about gradients that contradict the values."""

import warnings

import pytest
import torch
from botorch import test_functions
from botorch.exceptions import InputDataWarning
from helpers import fitted
from oracles import rand, randn, with_gradients

from gpytorch_precon.inference.data import Observations
from gpytorch_precon.models.gradient_check import find_contradiction

# None of these had a part in choosing the check's thresholds.
HONEST = [
    test_functions.Beale(),
    test_functions.Cosine8(),
    test_functions.DixonPrice(5),
    test_functions.DropWave(),
    test_functions.HolderTable(),
    test_functions.ThreeHumpCamel(),
]


def smooth_data(n):
    X = rand(n, 2)
    return X, with_gradients(lambda x: (3 * x).sin().sum(-1), X)


def columns(Y, value, gradient):
    return torch.cat([value * Y[:, :1], gradient * Y[:, 1:]], 1)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda X, Y: (X, columns(Y, -1, 1)), "negated for maximization.*forces"),
        (lambda X, Y: (X, columns(Y, 10, 1)), "multiplied by about 1[01].*chain rule"),
        (lambda X, Y: (X, columns(Y, 0.1, 1)), r"multiplied by about 0\.1.*chain rule"),
        (lambda X, Y: (X * torch.tensor([10, 0.1]), Y), r"about 0\.1\d*, 1[01]\..*chain rule"),
        (lambda X, Y: (X, (Y - Y.mean()) / Y.std()), "standardized"),
        (lambda X, Y: (X, (Y - Y.mean(0)) / Y.std(0)), "standardized"),
        (lambda X, Y: (X, torch.cat([Y[:, :1], (2 * X.flip(1)).sin()], 1)), "other objectives"),
    ],
)
def test_the_fit_names_the_likely_cause(mistake, cause):
    with pytest.warns(InputDataWarning, match=cause) as caught:
        fitted(*mistake(*smooth_data(20)))
    assert caught[0].filename.endswith("helpers.py")


def test_the_warning_names_the_batch_member_in_any_units_and_despite_gaps():
    X, Y = smooth_data(15)
    Y[:3, 1] = torch.nan
    X, Y = 1e-9 * X, columns(Y, 1e20, 1e29)
    with pytest.warns(InputDataWarning, match=r"member \(1,\).*opposite sign"):
        fitted(X, torch.stack([Y, columns(Y, 1, -1)]))


def test_an_error_that_train_yvar_declares_is_no_contradiction():
    X, Y = smooth_data(15)
    with warnings.catch_warnings(action="error"):
        fitted(X, columns(Y, 1, 2), torch.tensor([0.0, 9.0, 9.0]))


@pytest.mark.parametrize("noise", [(0, 0), (0.1, 0.1), (1, 0), (0, 1), (0, 5)])
def test_honest_data_sets_it_off_in_under_two_percent_of_fits(noise):
    def is_accused(function, n):
        low, high = function.bounds
        X = low + (high - low) * rand(n, function.dim)
        Y = with_gradients(function.evaluate_true, X)
        Y = Y + columns(Y.std(0) * randn(*Y.shape), *noise)
        return find_contradiction(Observations(X, Y, None)) is not None

    alarms = [is_accused(function, n) for function in HONEST for n in (6, 10, 25) * 15]
    assert sum(alarms) / len(alarms) < 0.02
