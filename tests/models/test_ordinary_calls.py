"""Calls that scripts make on a SingleTaskGP, against that class or against dense algebra."""

import copy
import io
import pickle
import warnings
from functools import partial

import pytest
import torch
from botorch.acquisition import ProximalAcquisitionFunction, qSimpleRegret
from botorch.acquisition.objective import GenericMCObjective
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.exceptions import BotorchWarning, InputDataWarning
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Log10
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import (
    draw_kernel_feature_paths,
    draw_matheron_paths,
    gaussian_update,
)
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, NormalPrior
from helpers import fit, fitted, rebuilt, shaken
from oracles import DenseGP, assert_close, rand, randn, tensor, wave_data, with_gradients

from gpytorch_precon import GradientEnhancedGP, LocalGradientGP


def kernel_with_priors():
    base = MaternKernel(ard_num_dims=2, lengthscale_prior=GammaPrior(3.0, 6.0))
    return ScaleKernel(base, outputscale_prior=GammaPrior(2.0, 0.15))


def sampler():
    return SobolQMCNormalSampler(torch.Size([2]), seed=0)


def line_data():
    X = rand(5, 1)
    return X, with_gradients(lambda x: (5 * x[..., 0]).sin(), X)


# Points


def after_new_data(model, X):
    model.set_train_data(X, torch.arange(3.0)[:, None], strict=False)
    return model.posterior(rand(2, 1)).mean


@pytest.mark.parametrize(
    "call",
    [
        lambda m, X: m.posterior(X).variance,
        lambda m, X: m.gradient_posterior(X).mean,
        lambda m, X: m.eval()(X).mean,
        lambda m, X: m.forward(X).covariance_matrix,
        lambda m, X: m.condition_on_observations(X, torch.ones(3, 2)).posterior(X).mean,
        lambda m, X: m.get_fantasy_model(X, torch.ones(3)).posterior(X).mean,
        lambda m, X: m.fantasize(X, sampler()).posterior(X).mean,
        lambda m, X: draw_matheron_paths(m, torch.Size([2]))(X),
        after_new_data,
    ],
)
@pytest.mark.parametrize("vector", [torch.linspace(0.1, 0.9, 3), torch.arange(3)])
def test_a_narrower_vector_of_points_is_taken_as_a_column_of_doubles(call, vector):
    def answer(X):
        torch.manual_seed(0)
        return call(shaken(GradientEnhancedGP(*line_data())), X)

    actual, expected = answer(vector), answer(vector.double()[:, None])
    assert actual.dtype == torch.float64
    assert torch.equal(actual, expected)


def test_single_precision_points_get_the_dense_posterior_and_its_slope():
    model, X = shaken(GradientEnhancedGP(*wave_data(6, 2))), torch.rand(3, 2, requires_grad=True)
    expected, mean = DenseGP(model).posterior(X.detach().double())[0], model.posterior(X).mean
    assert_close(mean, expected[:, :1])
    assert_close(torch.autograd.grad(mean.sum(), X)[0], expected[:, 1:].float(), 1e-6)


def test_double_points_are_not_rounded_for_a_single_precision_model():
    X, Y = wave_data(6, 2)
    with pytest.raises(ValueError, match=r"X must be torch\.float32"):
        GradientEnhancedGP(X.float(), Y.float()).posterior(X)


@pytest.mark.parametrize("has_ripples", [False, True])
def test_the_default_dtype_does_not_reach_a_fit(has_ripples):
    X = rand(35, 2)
    Y = with_gradients(lambda x: (10 * (x - 0.5) ** 2 + 0.3 * (60 * x).sin()).sum(-1), X)
    X, Y = (t.float() for t in ((X, Y) if has_ripples else wave_data(8, 2)))

    def predict():
        model = fitted(X, Y, covar_module=None if has_ripples else kernel_with_priors())
        assert (model.ripples is not None) == has_ripples
        return model.posterior(X / 2).mean

    expected = predict()
    torch.set_default_dtype(torch.float64)
    try:
        actual = predict()
    finally:
        torch.set_default_dtype(torch.float32)
    assert actual.dtype == torch.float32
    assert_close(actual, expected, 1e-3)


# The noise


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_constraint_and_a_prior_on_the_default_noise_act_as_in_a_likelihood(outputs):
    X, Y = wave_data(8, 2)
    build = partial(GradientEnhancedGP, X, 1e3 * Y.repeat(1, outputs), num_outputs=outputs)
    model = build()
    held = model.likelihood.noise_covar
    held.register_constraint("raw_noise", GreaterThan(1e-2))
    held.register_prior("noise_prior", GammaPrior(3.0, 20.0), "noise")
    passed = build(likelihood=GaussianLikelihood(GammaPrior(3.0, 20.0), GreaterThan(1e-2)))
    assert model.state_dict().keys() == passed.state_dict().keys()
    assert_close(*(fit(m).hyperparameters().value_noise for m in (model, passed)), 1e-2)
    assert (model.hyperparameters().value_noise >= 0.999e-2 * (1e3 * Y[:, 0]).var()).all()
    assert torch.equal(held.noise, model.likelihood.noise)


def test_a_floor_on_the_default_noise_is_single_task_gps():
    X, Y = wave_data(20, 2)

    def noise(kind):
        model = kind(X, 50 * Y[:, :1])
        model.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(0.05))
        return (
            fit(model).posterior(X, observation_noise=True).variance - model.posterior(X).variance
        )

    assert_close(noise(GradientEnhancedGP), noise(SingleTaskGP), 1e-2)


def test_a_constraint_keeps_a_noise_that_it_admits_and_the_parameter_that_holds_it():
    model = shaken(GradientEnhancedGP(*wave_data(6, 2)))
    before, parameters = model.hyperparameters().value_noise, set(model.parameters())
    model.likelihood.noise_covar.register_constraint("raw_noise", Interval(1e-8, 1.0))
    assert_close(model.hyperparameters().value_noise, before)
    assert set(model.parameters()) == parameters


def test_reading_and_setting_the_noise_covar_leaves_the_noise_a_ratio():
    model = GradientEnhancedGP(*wave_data(6, 2))
    keys = model.state_dict().keys()
    model.initialize(**{"likelihood.noise_covar.noise": 0.25})
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.likelihood.noise_covar.noise = 0.5
        assert_close(twin.hyperparameters().value_noise, tensor(0.5))
    assert_close(model.likelihood.noise_covar.noise, tensor([0.25]))
    assert model.state_dict().keys() == keys


def test_a_refused_constraint_leaves_the_noise_as_it_was():
    known, learned, with_prior = (
        GradientEnhancedGP(*wave_data(6, 2), v) for v in (0.1, None, None)
    )
    with_prior.likelihood.register_prior("prior", GammaPrior(2.0, 1.0), "noise")
    for model, name, message in (
        (known, "raw_noise", "train_Yvar"),
        (learned, "raw_nose", "nonexistent"),
        (with_prior, "raw_noise", "units"),
    ):
        keys = model.state_dict().keys()
        with pytest.raises((ValueError, RuntimeError), match=message):
            model.likelihood.noise_covar.register_constraint(name, GreaterThan(1e-5))
        assert model.state_dict().keys() == keys


# Warm starts


@pytest.mark.parametrize("n", [30, 100])
@pytest.mark.parametrize("way", ["state", "conditioning"])
def test_a_loop_that_began_with_few_points_ends_with_a_fresh_fits_noise(n, way):
    X, Y = wave_data(n, 2)
    Y[:, 2] += randn(n)
    first = fitted(X[:2], Y[:2])
    model = (
        rebuilt(first, X, Y) if way == "state" else first.condition_on_observations(X[2:], Y[2:])
    )
    assert torch.equal(
        model.hyperparameters().gradient_noise, first.hyperparameters().gradient_noise
    )
    exact, noisy = fit(model).hyperparameters().gradient_noise
    assert exact < 1e-3 * noisy
    assert_close(noisy, fitted(X, Y).hyperparameters().gradient_noise[1], 1e-2)


@pytest.mark.parametrize(("stored", "loaded"), [(1, 4), (4, 1)])
def test_states_pass_between_one_point_and_several_under_known_noise(stored, loaded):
    (X, Y), noise = wave_data(4, 2), tensor([[0.01]] * 4)
    source = shaken(GradientEnhancedGP(X[:stored], Y[:stored], noise[:stored]))
    model = rebuilt(source, X[:loaded], Y[:loaded], noise[:loaded])
    assert torch.equal(model.hyperparameters().lengthscale, source.hyperparameters().lengthscale)
    DenseGP(model).assert_matches(model, rand(3, 2))


def test_learned_noise_is_not_dropped_by_a_model_of_several_points():
    X, Y = wave_data(4, 2)
    with pytest.raises(RuntimeError, match="raw_gradient_noise"):
        rebuilt(GradientEnhancedGP(X, Y, tensor([[0.01]] * 4)), X, Y, 0.01)


# Transforms


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("first", [None, Normalize(2), InputPerturbation(tensor([[0.1, 0]]))])
def test_assigned_perturbations_predict_at_the_perturbed_points(first, outputs):
    (X, Y), shifts, point = wave_data(6, 2), 0.1 * randn(5, 2), rand(1, 2)
    model = GradientEnhancedGP(X, Y.repeat(1, outputs), input_transform=first, num_outputs=outputs)
    shaken(model).posterior(point)
    model.input_transform = InputPerturbation(shifts)
    perturbed = model.posterior(point).mean
    del model.input_transform
    assert not hasattr(model, "input_transform")
    assert_close(perturbed, model.posterior(point + shifts).mean)


def test_perturbations_can_join_a_transform_that_stays_but_not_replace_it():
    (X, Y), shifts, point = wave_data(6, 2), 0.1 * rand(3, 2), 1 + rand(1, 2)
    model = GradientEnhancedGP(1 + X, Y, input_transform=Log10([0]))
    expected = model.posterior(point + shifts).mean
    for other in (InputPerturbation(shifts), None):
        with pytest.raises(ValueError, match="new model"):
            model.input_transform = other
    model.input_transform = ChainedInputTransform(a=InputPerturbation(shifts), b=Log10([0]))
    assert_close(model.posterior(point).mean, expected)


def test_an_outcome_transform_cannot_be_deleted():
    X, Y = wave_data(6, 2)
    with pytest.raises(ValueError, match="new model"):
        del GradientEnhancedGP(X, Y.abs(), outcome_transform=Log()).outcome_transform


def test_a_given_standardize_learns_what_it_would_in_a_single_task_gp():
    (X, Y), ours, theirs = wave_data(6, 2), Standardize(2), Standardize(2)
    Y = torch.cat([Y, 3 * Y + 1], -1)
    GradientEnhancedGP(X, Y, outcome_transform=ours, num_outputs=2)
    SingleTaskGP(X, Y[:, ::3], outcome_transform=theirs)
    assert_close(ours.untransform(X)[0], theirs.untransform(X)[0])


def test_a_standardize_of_another_width_sets_the_same_units():
    data = wave_data(6, 2)
    models = [
        GradientEnhancedGP(*data, None, None, None, ZeroMean(), Standardize(m)) for m in (1, 3)
    ]
    assert torch.equal(*(model.hyperparameters().mean for model in models))


@pytest.mark.parametrize(
    ("action", "error", "advice"),
    [
        (lambda m: m.mean_module, AttributeError, "hyperparameters"),
        (lambda m: m.outcome_transform, AttributeError, "your units"),
        (lambda m: m.likelihood.noise_covar.raw_noise, AttributeError, "train_Yvar"),
        (lambda m: gaussian_update(m, rand(2, 6)), ValueError, "draw_matheron_paths"),
        (
            lambda m: draw_kernel_feature_paths(m, (2,), map_generator=id),
            ValueError,
            "num_features",
        ),
        (lambda m: draw_kernel_feature_paths(m, (2,), num_features=7), ValueError, "even"),
    ],
)
def test_what_the_model_lacks_comes_with_advice(action, error, advice):
    with pytest.raises(error, match=advice):
        action(GradientEnhancedGP(*wave_data(6, 2)))


# Means


def far_data():
    X, Y = wave_data(8, 2)
    return X, Y + tensor([1e5, 0, 0])


@pytest.mark.parametrize(
    "mean",
    [
        ZeroMean,
        lambda: ConstantMean(NormalPrior(0.0, 1.0)),
        lambda: ConstantMean(constant_constraint=Interval(-10.0, 10.0)),
        lambda: ConstantMean().requires_grad_(False),
    ],
)
def test_a_mean_held_far_from_the_values_is_pointed_out_and_the_advice_works(mean):
    X, Y = far_data()
    with pytest.warns(InputDataWarning, match=r"Standardize\(1\)") as caught:
        fitted(X, Y, None, None, kernel_with_priors(), mean())
    assert caught.pop(InputDataWarning).filename.endswith("helpers.py")
    with warnings.catch_warnings(action="error", category=InputDataWarning):
        model = fitted(X, Y, None, None, kernel_with_priors(), mean(), Standardize(1))
    assert (model.posterior(X).mean - Y[:, :1]).abs().max() < 0.05 * Y[:, 0].std()


@pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")
def test_a_mean_that_is_free_or_near_or_meant_raises_no_warning():
    fitted(*far_data(), mean_module=ConstantMean())
    fitted(*far_data(), mean_module=ConstantMean(NormalPrior(1e5, 10.0)))
    fitted(*far_data(), mean_module=ZeroMean(), outcome_transform=None)
    fitted(*wave_data(8, 2), mean_module=ZeroMean())


# Acquisition and cross-validation


@pytest.mark.parametrize("in_transformed_units", [True, False])
@pytest.mark.parametrize("transform", [lambda: None, lambda: Log10([0])])
@pytest.mark.parametrize("form", ["one", "two", "list"])
def test_proximal_weights_are_single_task_gps(form, transform, in_transformed_units):
    (X, Y), points = wave_data(6, 2), 1 + rand(3, 1, 2)
    ones = GenericMCObjective(lambda samples, X=None: torch.ones_like(samples[..., 0]))

    def weights(kind, Y, **two):
        if form == "two":
            model = kind(1 + X, Y.repeat(1, 2), input_transform=transform(), **two)
        else:
            model = kind(1 + X, Y, input_transform=transform())
        # SingleTaskGP transforms its train_inputs only on leaving training mode.
        model.eval()
        inner = qSimpleRegret(ModelListGP(model) if form == "list" else model, objective=ones)
        return ProximalAcquisitionFunction(inner, tensor([0.5, 1]), in_transformed_units)(points)

    assert_close(weights(GradientEnhancedGP, Y, num_outputs=2), weights(SingleTaskGP, Y[:, :1]))


def test_batch_cross_validation_keeps_the_gradients_columns():
    X, Y = wave_data(5, 2)
    folds = gen_loo_cv_folds(X, Y)
    results = batch_cross_validation(GradientEnhancedGP, ExactMarginalLogLikelihood, folds)
    assert torch.equal(results.observed_Y[:, 0], Y)
    assert results.observed_Y[..., ::3].shape == results.posterior.mean.shape


# Paths


@pytest.mark.parametrize("kind", [GradientEnhancedGP, LocalGradientGP])
def test_prior_paths_have_the_priors_mean_and_covariance(kind):
    (X, Y), points, features = wave_data(6, 2), rand(4, 2), 2000
    model = shaken(kind(X, 7 * Y))
    dense = DenseGP(model)
    # With one path for each feature alone, sums over the paths are expectations.
    paths = draw_kernel_feature_paths(
        model,
        torch.Size([features]),
        num_features=features,
        weight_generator=lambda shape: torch.eye(*shape),
    )
    centred = paths(points) - dense.hyper.mean
    assert_close(centred.square().sum(0), dense.hyper.outputscale.expand(4))
    assert_close(centred.T @ centred, dense.prior(points, points)[::3, ::3], 0.08)


def test_posterior_paths_take_the_prior_samplers_options():
    model, points = GradientEnhancedGP(*wave_data(6, 2), 0.0), rand(4, 2)
    flat = partial(draw_kernel_feature_paths, weight_generator=torch.zeros)
    paths = draw_matheron_paths(model, torch.Size([1]), prior_sampler=flat)
    # Only the draw of the nugget is left to move them off the mean.
    assert_close(paths(points).T, model.posterior(points).mean, 1e-2)


@pytest.mark.parametrize("name", ["prior_sampler", "update_strategy"])
def test_a_sampler_or_update_that_knows_no_gradients_is_replaced_with_a_warning(name):
    X, Y = wave_data(6, 2)
    with pytest.warns(BotorchWarning, match="in place of yours") as caught:
        paths = draw_matheron_paths(GradientEnhancedGP(X, Y, 0.0), (1,), **{name: lambda **_: None})
    assert caught.pop(BotorchWarning).filename == __file__
    assert_close(paths(X).T, Y[:, :1], 1e-2)


# Tracing


class Predictions(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, X):
        value = self.model.posterior(X, observation_noise=True)
        return value.mean, value.variance, self.model.gradient_posterior(X).mean


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
class TestTracing:
    @pytest.mark.parametrize(
        "build",
        [
            lambda X, Y: GradientEnhancedGP(X, Y),
            lambda X, Y: GradientEnhancedGP(X[:2], Y[:2]),
            lambda X, Y: GradientEnhancedGP(X, Y, covar_module=kernel_with_priors()),
            lambda X, Y: GradientEnhancedGP(X, Y.repeat(1, 2), num_outputs=2),
            lambda X, Y: GradientEnhancedGP(X, Y, input_transform=Normalize(2)),
            lambda X, Y: GradientEnhancedGP(X[1:], Y[1:]).condition_on_observations(X[:1], Y[:1]),
            lambda X, Y: LocalGradientGP(X, Y),
        ],
    )
    def test_a_saved_trace_predicts_at_other_points_as_the_model_does(self, build):
        module, file, points = Predictions(build(*wave_data(6, 2))), io.BytesIO(), rand(7, 2)
        with torch.no_grad():
            torch.jit.save(torch.jit.trace(module, rand(4, 2)), file)
        file.seek(0)
        for actual, expected in zip(torch.jit.load(file)(points), module(points), strict=True):
            assert_close(actual, expected)

    @pytest.mark.parametrize(
        "part",
        [
            {"mean_module": LinearMean(2)},
            {"input_transform": Log10([0])},
            {"outcome_transform": Log()},
        ],
    )
    def test_parts_that_need_autograd_leave_the_latent_value_to_trace(self, part):
        (X, Y), points = wave_data(6, 2), rand(7, 2)
        model = GradientEnhancedGP(X, Y + tensor([9, 0, 0]), **part).eval()
        assert_close(torch.jit.trace(lambda x: model(x).mean, X)(points), model(points).mean)
        with pytest.raises(ValueError, match="autograd"):
            torch.jit.trace(Predictions(model), X)

    def test_what_a_trace_would_get_wrong_is_refused(self):
        X, Y = wave_data(6, 2)
        with pytest.raises(ValueError, match="neighbours"):
            torch.jit.trace(Predictions(LocalGradientGP(X, Y, neighbours=3)), X)
        model = GradientEnhancedGP(X, Y)
        with pytest.raises(ValueError, match="constants"):
            torch.jit.trace(lambda targets: model.set_train_data(targets=targets), Y)
