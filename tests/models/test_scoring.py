"""The likelihood on plain tensors is the model's, and its information is dense algebra's."""

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean
from gpytorch.priors import GammaPrior
from helpers import shaken
from oracles import assert_close, randn, wave_data

from gpytorch_precon import GradientEnhancedGP
from gpytorch_precon.fitting.likelihood import Likelihood
from gpytorch_precon.fitting.scorer import Scorer
from gpytorch_precon.models.fit_problem import make_problem
from gpytorch_precon.terms.ripples import Ripples

ARGUMENTS = {
    "default": dict,
    "known noise": lambda: {"train_Yvar": 0.01},
    "isotropic Matern": lambda: {"covar_module": MaternKernel()},
    "stock likelihood": lambda: {"likelihood": GaussianLikelihood()},
    "linear mean": lambda: {"mean_module": LinearMean(3)},
    "priors": lambda: {"covar_module": ScaleKernel(RBFKernel(), GammaPrior(2.0, 0.5))},
}


def likelihood_of(name, shape, ripples, gaps=False, safeguarded=True):
    X, Y = wave_data(*shape)
    if gaps:
        Y[..., -1] = 0
        Y[..., 0, 1:], Y[..., 1, 0] = torch.nan, torch.nan
    model = GradientEnhancedGP(X, Y, **ARGUMENTS[name]())
    if ripples:
        model.ripples = Ripples(3 * model.input_unit)
    return model, Likelihood(make_problem(shaken(model), safeguarded=safeguarded))


@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.parametrize("shape", [(6, 3), (3, 3), (2, 5, 3)])
@pytest.mark.parametrize(("ripples", "gaps"), [(False, False), (True, True)])
def test_values_and_gradients_are_those_of_the_model(name, shape, ripples, gaps):
    likelihood = likelihood_of(name, shape, ripples, gaps)[1]
    start, count = likelihood.space.current(), likelihood.count.reshape(-1, 1)
    radial, points = Scorer(likelihood), start + 0.2 * randn(3, *start.shape)
    found = radial.score(points, torch.arange(3 * len(start)), derivatives=True)
    values, gradients = zip(*map(likelihood.value_and_gradient, points), strict=True)
    assert_close(found.loss, (torch.stack(values) * count.T).flatten(), 1e-7)
    assert_close(found.gradient, (torch.stack(gradients) * count).flatten(0, 1), 1e-6)


@pytest.mark.parametrize("name", ["known noise", "stock likelihood"])
@pytest.mark.parametrize("ripples", [False, True])
def test_the_information_is_the_average_one(name, ripples, monkeypatch):
    monkeypatch.setattr(
        "gpytorch_precon.terms.log_student.LogStudent.penalize",
        lambda _, logs: (0 * logs.sum(-1), 0 * logs.diag_embed()),
    )
    model, likelihood = likelihood_of(name, (6, 3), ripples, safeguarded=False)
    point = likelihood.space.current()
    found = Scorer(likelihood).score(point[None], torch.arange(1), True).information[0]

    def covariance(at):
        likelihood.space.assign(at)
        return model.train_covariance().to_dense().detach()

    likelihood.finish(point)
    matrix, residual = covariance(point), model.train_targets.clone()
    residual[:, 0] -= model.hyperparameters().mean
    weights, steps = (
        torch.linalg.solve(matrix, residual.flatten()),
        1e-5 * torch.eye(point.shape[1]),
    )
    columns = torch.stack(
        [(covariance(point + s) - covariance(point - s)) @ weights for s in steps]
    )
    assert_close(found, columns @ torch.linalg.solve(matrix, columns.T) / 8e-10, 1e-4)
