"""The warning about gradients that contradict the values."""

import warnings

import pytest
import torch
from botorch.exceptions import InputDataWarning
from contradictions import HONEST, MISTAKES, ROUGH, SMOOTH, columns, rates, sample
from helpers import fitted


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("Only the values negated", "negated for maximization.*forces"),
        ("Only the values times 10", "multiplied by about 1[01].*chain rule"),
        ("Only the values over 10", r"multiplied by about 0\.1.*chain rule"),
        ("Inputs in other units", r"about 0\.1\d*, 1[01]\..*chain rule"),
        ("Standardized as a whole", "standardized"),
        ("Standardized by column", "standardized"),
        ("Other objectives", "other objectives"),
    ],
)
def test_the_fit_names_the_likely_cause(mistake, cause):
    with pytest.warns(InputDataWarning, match=cause) as caught:
        fitted(*MISTAKES[mistake](*sample(SMOOTH[1], 20)))
    assert caught[0].filename.endswith("helpers.py")


def test_the_warning_names_the_batch_member_in_any_units_and_despite_gaps():
    X, Y = sample(SMOOTH[1], 15)
    Y[:3, 1] = torch.nan
    X, Y = 1e-9 * X, columns(Y, 1e20, 1e29)
    with pytest.warns(InputDataWarning, match=r"member \(1,\).*opposite sign"):
        fitted(X, torch.stack([Y, columns(Y, 1, -1)]))


def test_an_error_that_train_yvar_declares_is_no_contradiction():
    X, Y = sample(SMOOTH[1], 15)
    with warnings.catch_warnings(action="error"):
        fitted(X, columns(Y, 1, 2), torch.tensor([0.0, 9.0, 9.0]))


@pytest.mark.parametrize("kind", HONEST)
def test_honest_data_sets_it_off_in_under_two_percent_of_fits(kind):
    shares = rates(SMOOTH + ROUGH, HONEST[kind], (6, 10, 25), range(50, 56))
    assert sum(shares) / len(shares) < 0.02
