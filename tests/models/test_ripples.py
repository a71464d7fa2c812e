"""The second, short scale: when it appears, what it is, and that it is saved."""

import pytest
import torch
from helpers import fit, fitted, log_likelihood, rebuilt
from oracles import DenseGP, assert_close, rand, wave, with_gradients

from gpytorch_precon import GradientEnhancedGP, LocalGradientGP


def bowl(X):
    return 10 * (X - 0.4).square().sum(-1)


def rippled(X):
    return bowl(X) + 0.05 * (60 * X).sin().prod(-1)


def draw(seed):
    torch.manual_seed(seed)
    X = torch.cat([rand(20, 2), 0.35 + 0.1 * rand(15, 2)])
    return X, with_gradients(rippled, X)


def error(model, X):
    return (model.posterior(X).mean[:, 0] - rippled(X)).square().mean().sqrt()


@pytest.fixture(scope="module")
def data():
    """Data on which a single scale shrinks to the ripples."""
    return draw(5)


def test_ripples_do_not_hide_the_bowl(data):
    model, plain, X = fitted(*data), fitted(*data, ripples=False), rand(200, 2)
    found = model.hyperparameters()
    assert (found.lengthscale > 10 * found.ripple_lengthscale).all()
    assert found.ripple_lengthscale.tolist() == pytest.approx([0.03, 0.03], abs=0.015)
    assert error(model, X) < error(plain, X) / 5
    assert plain.hyperparameters().ripple_outputscale == 0
    assert fitted(*data, 0.0).hyperparameters().ripple_outputscale == 0


@pytest.mark.parametrize("seed", range(5))
def test_ripples_are_not_kept_where_learned_noise_predicts_better(seed):
    (X, Y), new = draw(seed), rand(500, 2)
    plain = fitted(X, Y, ripples=False)
    assert error(fitted(X, Y), new) < 1.3 * error(plain, new)


@pytest.mark.parametrize("model_class", [GradientEnhancedGP, LocalGradientGP])
def test_without_ripples_noise_is_still_learned_and_a_fit_drops_loaded_ones(model_class, data):
    model = model_class(*draw(1), ripples=False)
    model.load_state_dict(fit(model_class(*data)).state_dict())
    assert model.hyperparameters().ripple_outputscale > 0
    found = fit(model).hyperparameters()
    assert found.ripple_outputscale == 0
    # The ripples' slopes have a mean square of (0.05 * 60 / 2) ** 2.
    assert found.gradient_noise.tolist() == pytest.approx([2.25, 2.25], rel=0.3)
    with pytest.raises(ValueError, match="ripples must be True or False"):
        model_class(*data, ripples=None)


def test_the_model_is_a_dense_gp_with_two_gaussian_kernels_and_keeps_the_bound(data):
    model = fitted(*data)
    found = model.hyperparameters()
    share = found.ripple_outputscale / found.outputscale

    def formula(x, y):
        long, short = (((x - y) / scale).square().sum() for scale in scales)
        return torch.exp(-long / 2) + share * torch.exp(-short / 2)

    class WithRipples(DenseGP):
        def prior(self, x1, x2):
            return super().prior(x1, x2) * (1 + share)

    scales = found.lengthscale, found.ripple_lengthscale
    dense = WithRipples(model, formula=formula)
    dense.assert_matches(model, rand(4, 2), 1e-5)
    assert_close(log_likelihood(model), dense.log_likelihood(), 1e-6)
    matrix = model.train_covariance()
    assert torch.linalg.cond(matrix.correlation + matrix.nugget * torch.eye(105)) <= 1e10


def test_only_members_that_ask_for_them_get_ripples(data):
    X, Y = data
    smooth, X_test = with_gradients(wave, X), rand(4, 2)
    both = fitted(X, torch.cat([smooth, Y], -1), num_outputs=2)
    assert (both.hyperparameters().ripple_outputscale > 0).tolist() == [False, True]
    for i, alone in enumerate((fitted(X, smooth), fitted(X, Y))):
        assert_close(
            both.subset_output([i]).posterior(X_test).mean, alone.posterior(X_test).mean, 1e-3
        )
    assert fitted(X, smooth).state_dict().keys() == GradientEnhancedGP(X, Y).state_dict().keys()


def test_a_state_brings_its_ripples_or_takes_them_away(data):
    model, X = fitted(*data), rand(3, 2)
    loaded = rebuilt(model, *data)
    assert torch.equal(loaded.posterior(X).variance, model.posterior(X).variance)
    plain = GradientEnhancedGP(*data)
    loaded.load_state_dict(plain.state_dict())
    assert torch.equal(loaded.posterior(X).variance, plain.posterior(X).variance)
    model.set_train_data(targets=with_gradients(wave, data[0]))
    assert fit(model).hyperparameters().ripple_outputscale == 0


def test_ripples_follow_the_units(data):
    X, Y = data
    units = torch.tensor([1e-5, 1e4], dtype=X.dtype)
    scaled = fitted(X * units, 1e7 * Y / torch.cat([units[:1] ** 0, units])).hyperparameters()
    expected = fitted(X, Y).hyperparameters()
    assert_close(scaled.ripple_lengthscale / units, expected.ripple_lengthscale, 1e-2)
    assert_close(scaled.ripple_outputscale / 1e14, expected.ripple_outputscale, 1e-2)
