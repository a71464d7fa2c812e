import itertools

import pytest
import torch
from helpers import fit, log_likelihood
from oracles import KERNELS, assert_close, autograd_matrix, rand, scalar_formula, tensor

from gpytorch_precon.models.fit import fit_model as fit_closed_forms
from gpytorch_precon.paper.maps import ten_point_design
from gpytorch_precon.paper.rivals import (
    BaselineGP,
    RescalingGP,
    condition_number,
    required_distance,
)


@pytest.mark.parametrize("rival", [BaselineGP, RescalingGP])
def test_the_mean_is_the_papers_formula_on_the_stretched_inputs(rival):
    (X, Y), points = ten_point_design(), 1 + 1e-2 * rand(3, 2)
    model = fit(rival(X, Y, max_cond=1e7))
    hyper, stretch = model.hyperparameters(), model.stretch
    formula = scalar_formula(KERNELS[0](), hyper.lengthscale * stretch)
    matrix = autograd_matrix(formula, X * stretch, X * stretch)
    matrix += model.plain_nugget * torch.eye(30, dtype=X.dtype)
    residual = torch.cat([Y[:, :1] - hyper.mean, Y[:, 1:] / stretch], 1).flatten()
    cross = autograd_matrix(formula, points * stretch, X * stretch)[::3]
    assert_close(
        model.posterior(points).mean[:, 0], hyper.mean + cross @ matrix.inverse() @ residual, 1e-5
    )
    assert torch.linalg.cond(matrix) <= 1e7


def test_the_baseline_does_as_well_as_any_feasible_grid_point():
    model = fit(BaselineGP(*ten_point_design()))
    assert condition_number(model.regularized_matrix()).item() == pytest.approx(1e10, rel=0.01)
    best = log_likelihood(model)
    model.covar_module.raw_lengthscale.requires_grad_(False)
    for gammas in itertools.product([0.1, 0.5, 1.0, 1.2, 600.0], repeat=2):
        model.covar_module.lengthscale = 1 / tensor(gammas)
        if condition_number(model.regularized_matrix()) <= 1e10:
            fit_closed_forms(model)
            assert log_likelihood(model) <= best


def test_rescaling_repeats_until_the_constraint_is_inactive():
    X, Y = ten_point_design()
    units = tensor([1, 1, 1e-4])
    model = RescalingGP(X * units[1:], Y / units)
    assert model.search({})
    constrained = log_likelihood(model)
    fit(model)
    assert torch.pdist(X * units[1:] * model.stretch).min().item() == pytest.approx(
        required_distance(10, 2)
    )
    assert model.stretch[1] / model.stretch[0] > 10
    assert condition_number(model.regularized_matrix()) < 1e10
    assert log_likelihood(model) > constrained
