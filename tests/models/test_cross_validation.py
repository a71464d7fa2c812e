"""The report on held-out points, against folds worked by hand."""

import matplotlib.pyplot as plt
import pytest
import scipy.stats
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log
from helpers import fitted, rebuilt
from oracles import assert_close, rand, randn, tensor, wave, wave_data, with_gradients

from gpytorch_precon import GradientEnhancedGP, cross_validate


def test_the_figures_are_those_of_folds_worked_by_hand():
    X, Y = wave_data(6, 2)
    Y[0, 2], noise = torch.nan, 1e-5 * (1 + rand(6, 3))
    model = GradientEnhancedGP(X, Y, noise).requires_grad_(False)
    model.covar_module.lengthscale = 6.0
    errors, variances = [], []
    for i in range(6):
        kept = torch.arange(6) != i
        fold = rebuilt(model, X[kept], Y[kept], noise[kept])
        value, gradient = fold.posterior(X[i, None]), fold.gradient_posterior(X[i, None])
        errors.append(torch.cat([value.mean, gradient.mean], -1)[0] - Y[i])
        variances.append(value.variance[0, 0] + noise[i, 0])
    errors, report = torch.stack(errors), cross_validate(model, folds=6)
    squares = errors[:, 0].square() / torch.stack(variances)
    assert_close(report.rmse, errors[:, 0].square().mean().sqrt())
    assert_close(report.gradient_rmse, errors[:, 1:].square().nanmean(0).sqrt())
    assert_close(report.coverage, (squares < 1.96**2).double().mean())
    assert_close(report.widening, (squares.mean() + squares.std() / 6**0.5).sqrt(), 1e-6)

    posterior = model.posterior(X + 0.1, observation_noise=True)
    reach = scipy.stats.t.ppf(0.9, 6) * report.widening * posterior.variance.sqrt()
    model.covar_module.lengthscale = 0.1
    for limit, sign in zip(report.interval(X + 0.1, 0.8), (-1, 1), strict=True):
        assert_close(limit, posterior.mean + sign * reach)


def test_intervals_cover_where_the_posteriors_do_not():
    def peaked(X):
        return 1 / (0.2 + (X - 0.3).square().sum(-1))

    covered = []
    for _ in range(6):
        X, X_test = rand(15, 4), rand(300, 4)
        model, truth = fitted(X, with_gradients(peaked, X)), peaked(X_test)[:, None]
        posterior = model.posterior(X_test, observation_noise=True)
        lower, upper = cross_validate(model).interval(X_test)
        plain = (posterior.mean - truth).abs() < 1.96 * posterior.variance.sqrt()
        covered.append([plain.double().mean(), ((lower < truth) & (truth < upper)).double().mean()])
    plain, calibrated = tensor(covered).mean(0)
    assert plain < calibrated and 0.93 < calibrated < 0.995


def test_five_points_a_batch_several_outputs_and_a_transform():
    X, X_test = rand(2, 5, 2), rand(3, 2)
    Y = torch.cat([with_gradients(lambda x, k=k: k * wave(x).exp(), X) for k in (1, 1e6)], -1)
    model = fitted(X, Y, num_outputs=2, outcome_transform=Log())
    before = model.posterior(X_test).mean
    report = cross_validate(model)
    assert torch.equal(model.posterior(X_test).mean, before)
    alone = cross_validate(fitted(X[1], Y[1, :, :3], outcome_transform=Log()))
    assert_close(report.rmse[1], alone.rmse * tensor([1, 1e6]), 2e-2)
    for found, expected in zip(report.interval(X_test), alone.interval(X_test), strict=True):
        assert_close(found[1] / tensor([1, 1e6]), expected.expand(-1, 2), 2e-2)
    assert "Member 1, output 0" in str(report)
    figure = report.plot()
    shown = figure.axes[2].collections[1].get_offsets()
    assert sorted(shown[:, 0]) == sorted(Y[1, :, 0].tolist())
    plt.close(figure)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_the_verdict_on_the_gradients():
    X = rand(25, 4)
    Y = with_gradients(lambda x: x.sin().sum(-1), X)
    assert cross_validate(fitted(X, Y)).gradients_agree
    off = Y * tensor([1, 0.9, 0.9, 0.9, 0.9])
    report = cross_validate(fitted(X, off))
    assert not report.gradients_agree and "biased_gradients=True" in str(report)
    assert cross_validate(fitted(X, off, biased_gradients=True)).gradients_agree
    assert "no gradients" in str(cross_validate(fitted(X, Y[:, :1] + 0.01 * randn(25, 1))))


def test_bad_arguments_are_named():
    X, Y = wave_data(5, 2)
    model = GradientEnhancedGP(X, Y)
    for folds in (1, 6, 2.5):
        with pytest.raises(ValueError, match=r"folds must be an integer from 2 to .*, 5"):
            cross_validate(model, folds)
    with pytest.raises(ValueError, match="got SingleTaskGP"):
        cross_validate(SingleTaskGP(X, Y[:, :1]))
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        cross_validate(model).interval(X, 95)
