import pytest
import torch
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from helpers import factorized_sizes, log_likelihood, rebuilt, shaken
from oracles import KERNELS, DenseGP, assert_close, rand, wave_data

from gpytorch_precon import GradientEnhancedGP
from gpytorch_precon.models.exact import solve_model


def assert_same_posterior(model, expected, X):
    for method in ("posterior", "gradient_posterior"):
        one, other = getattr(model, method)(X), getattr(expected, method)(X)
        assert_close(one.mean, other.mean, 1e-7)
        assert_close(one.distribution.covariance_matrix, other.distribution.covariance_matrix, 1e-7)


def values_only(Y):
    return torch.nn.functional.pad(Y[..., :1], (0, Y.shape[-1] - 1), value=torch.nan)


@pytest.mark.parametrize(("n", "d"), [(10, 1), (3, 9)])
@pytest.mark.parametrize("nugget", [None, 1e-6])
@pytest.mark.parametrize("noise", [None, 0.0, 0.01])
@pytest.mark.parametrize("columns", [1, None])
def test_conditioning_equals_the_model_built_on_everything(n, d, nugget, noise, columns):
    X, Y = wave_data(n + 5, d)
    options = {"nugget": nugget, "max_cond": None if nugget else 1e7}
    model = shaken(GradientEnhancedGP(X[:n], Y[:n], noise, **options))
    before = model.posterior(X).mean
    child = model.condition_on_observations(X[n:-2], Y[n:-2, :columns])
    child = child.condition_on_observations(X[-2:], Y[-2:])
    if columns:
        Y[n:-2] = values_only(Y[n:-2])
    whole = rebuilt(model, X, Y, noise, **options)
    assert_same_posterior(child, whole, rand(4, d))
    assert_close(log_likelihood(child), log_likelihood(whole), 1e-8)
    assert torch.equal(model.posterior(X).mean, before)


def test_gradients_and_known_noise_can_be_added_to_values_with_learned_noise():
    X, Y = wave_data(7, 2)
    model = shaken(GradientEnhancedGP(X[:5], Y[:5, :1], nugget=1e-8))
    noise = rand(7, 3) / 10
    child = model.condition_on_observations(X[5:], Y[5:], noise=noise[5:])
    noise[:5, 0] = model.hyperparameters().value_noise
    DenseGP(child, noise).assert_matches(child, rand(3, 2))


def test_uneven_known_noise_must_be_given_for_new_points():
    X, Y = wave_data(7, 2)
    with pytest.raises(ValueError, match="noise must be given"):
        GradientEnhancedGP(X, Y, rand(7, 3)).condition_on_observations(X[:1], Y[:1])


def test_prediction_factorizes_once_and_a_fixed_nugget_extends_the_factor():
    X, Y = wave_data(12, 2)
    model = GradientEnhancedGP(X[:10], Y[:10], nugget=1e-8)
    assert factorized_sizes(lambda: [model.posterior(X).variance for _ in range(3)]) == [(30, 30)]
    sizes = factorized_sizes(
        lambda: model.condition_on_observations(X[10:], Y[10:]).posterior(X).variance
    )
    assert sizes == [(6, 6)]


def test_fantasies_share_one_factor_of_the_old_data():
    model, sampler = GradientEnhancedGP(*wave_data(10, 2)), SobolQMCNormalSampler(torch.Size([8]))

    def fantasize():
        return model.fantasize(rand(5, 2, 2), sampler).posterior(rand(1, 2)).mean

    fantasize()
    assert factorized_sizes(fantasize) == [(5, 2, 2)] * 2


def test_a_changed_hyperparameter_is_noticed_and_an_older_posterior_is_not_affected():
    model, X = GradientEnhancedGP(*wave_data(6, 2), covar_module=KERNELS[2]()), rand(3, 2)
    expected, unread = model.posterior(X).variance, model.posterior(X)
    model.covar_module.alpha = 5.0
    DenseGP(model).assert_matches(model, X)
    X += 1
    assert torch.equal(unread.variance, expected)


@pytest.mark.parametrize(("n", "d"), [(6, 2), (3, 5)])
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("noise", [None, 0.01])
def test_each_fantasy_equals_a_rebuilt_model(n, d, gradients, noise):
    model = shaken(GradientEnhancedGP(*wave_data(n, d), noise))
    sampler = SobolQMCNormalSampler(torch.Size([4]))
    fantasy, X = model.fantasize(rand(3, 2, d), sampler, gradients=gradients), rand(5, d)
    assert fantasy.batch_shape == (4, 3)
    assert fantasy.train_targets[..., n:, 1:].isnan().all() != gradients
    alone = rebuilt(model, fantasy.train_inputs[0][1, 2], fantasy.train_targets[1, 2], noise)
    assert_close(fantasy.posterior(X).mean[1, 2], alone.posterior(X).mean, 1e-8)
    assert_close(fantasy.posterior(X).variance[1, 2], alone.posterior(X).variance, 1e-8)
    assert_close(log_likelihood(fantasy)[1, 2], log_likelihood(alone))


def test_fantasies_with_gradients_obey_the_law_of_total_variance():
    model, X = shaken(GradientEnhancedGP(*wave_data(3, 2), fantasize_gradients=True)), rand(4, 2)
    after = model.fantasize(rand(2, 2), SobolQMCNormalSampler(torch.Size([4096]))).posterior(X)
    assert_close(after.mean.mean(0), model.posterior(X).mean, 1e-3)
    assert_close(after.mean.var(0) + after.variance[0], model.posterior(X).variance, 1e-2)


@pytest.mark.parametrize(("n", "d"), [(5, 2), (3, 4)])
@pytest.mark.parametrize("gradients", [False, True])
def test_gradcheck_through_two_rounds_of_fantasies(n, d, gradients):
    model = shaken(GradientEnhancedGP(*wave_data(n, d), fantasize_gradients=gradients))
    X = rand(2, d)

    def function(new):
        fantasy = model
        for points in new:
            fantasy = fantasy.fantasize(points, SobolQMCNormalSampler(torch.Size([2]), seed=0))
        posterior = fantasy.posterior(X)
        return posterior.mean, posterior.variance

    assert torch.autograd.gradcheck(function, rand(2, 2, d).requires_grad_(), fast_mode=True)


def test_a_model_list_conditions_each_member():
    X, Y = wave_data(8, 2)
    members = [shaken(GradientEnhancedGP(X[:5], sign * Y[:5])) for sign in (1, -2)]
    values = Y[5:, :1] * torch.tensor([1, -2])
    conditioned = ModelListGP(*members).condition_on_observations([X[5:]] * 2, values)
    expected = members[1].condition_on_observations(X[5:], values[:, 1:]).posterior(X).mean
    assert_close(conditioned.posterior(X).mean[:, 1:], expected)


def test_set_train_data_keeps_the_hyperparameters():
    model, (X, Y) = shaken(GradientEnhancedGP(*wave_data(5, 2), 0.01)), wave_data(8, 2)
    with pytest.raises(ValueError, match="strict=False"):
        model.set_train_data(X, Y)
    model.set_train_data(X, Y, strict=False)
    assert_same_posterior(model, rebuilt(model, X, Y, 0.01), rand(3, 2))


def test_gpytorchs_name_for_conditioning_takes_gradients_unless_that_is_ambiguous():
    X, Y = wave_data(9, 2)
    model = GradientEnhancedGP(X[:5], Y[:5])
    assert_same_posterior(model.get_fantasy_model(X[5:], Y[5:]), rebuilt(model, X, Y), rand(3, 2))
    with pytest.raises(ValueError, match="condition_on_observations"):
        model.get_fantasy_model(X[6:], Y[6:])


@pytest.mark.parametrize(("n", "d"), [(6, 2), (3, 7)])
def test_dense_subspace_and_extended_factors_have_the_dense_log_determinant(n, d):
    X, Y = wave_data(n + 2, d)
    Y[-1, 1] = torch.nan
    parent = shaken(GradientEnhancedGP(X[:n], Y[:n], nugget=1e-8))
    for model in (parent, parent.condition_on_observations(X[n:], Y[n:])):
        factor = solve_model(model).factor
        assert_close(factor.logdet(), DenseGP(model).matrix.logdet())
