import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import Log10
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean
from helpers import rebuilt, shaken
from oracles import KERNELS, assert_close, rand, wave_data

from gpytorch_precon import GradientEnhancedGP, LocalGradientGP

FIXTURES = Path(__file__).parents[1] / "fixtures"
RBF, MATERN, RQ = KERNELS
BUILDERS = {
    "default": GradientEnhancedGP,
    "exact": lambda X, Y: GradientEnhancedGP(X, Y, 0.0, covar_module=MATERN()),
    "composite": lambda X, Y: GradientEnhancedGP(
        X,
        Y,
        covar_module=RQ() * RBF(active_dims=[0]) + ScaleKernel(MATERN()),
        input_transform=Normalize(2),
    ),
}
# Models whose fitted states have keys of their own, each with one such key.
WITH_MORE_KEYS = {
    "ripples.present": GradientEnhancedGP,
    "bias.raw": lambda X, Y: GradientEnhancedGP(X, Y, biased_gradients=True),
    "variance_factor": lambda X, Y: LocalGradientGP(X, Y, neighbours=8),
}


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.size, self.rate = (torch.nn.Parameter(torch.tensor(1.0)) for _ in range(2))

    def forward(self, X):
        return self.size * (-self.rate * X[..., 0]).exp()


def of_first_output(model_class=GradientEnhancedGP, **makers):
    return lambda X, Y: model_class(X, Y[:, :3], **{name: make() for name, make in makers.items()})


WITH_PARTS = {
    "two outputs": lambda X, Y: GradientEnhancedGP(X, Y, num_outputs=2),
    "two outputs with parts": lambda X, Y: GradientEnhancedGP(
        X, Y, mean_module=LinearMean(2), outcome_transform=Log(), num_outputs=2
    ),
    "linear mean": of_first_output(mean_module=lambda: LinearMean(2)),
    "own mean": of_first_output(mean_module=Decay, outcome_transform=lambda: Standardize(1)),
    "stock parts": of_first_output(
        likelihood=GaussianLikelihood,
        covar_module=lambda: ScaleKernel(MaternKernel(ard_num_dims=2)),
        input_transform=lambda: Normalize(2),
    ),
    "logarithms": of_first_output(
        input_transform=lambda: Log10([0]),
        outcome_transform=lambda: ChainedOutcomeTransform(a=Log(), b=Standardize(1)),
    ),
    "warp": of_first_output(
        input_transform=lambda: Warp(2, [0, 1], bounds=torch.tensor([[0.0] * 2, [1.5] * 2]))
    ),
    "known noise of values": of_first_output(train_Yvar=lambda: torch.full((9, 1), 1e-4)),
    "local with parts": of_first_output(
        LocalGradientGP,
        mean_module=lambda: LinearMean(2),
        outcome_transform=Log,
        neighbours=lambda: 5,
    ),
}


def predictions(model, X):
    posterior = model.posterior(X, observation_noise=True)
    return torch.cat([posterior.mean, posterior.variance, model.gradient_posterior(X).mean], -1)


@pytest.mark.parametrize("name", BUILDERS)
def test_state_dict_pickle_and_deepcopy_predict_identically(name):
    data, X = wave_data(6, 2), rand(4, 2)
    model, loaded, file = shaken(BUILDERS[name](*data)), BUILDERS[name](*data), io.BytesIO()
    expected = predictions(model, X)
    assert not torch.equal(predictions(loaded, X), expected)
    torch.save(model.state_dict(), file)
    file.seek(0)
    loaded.load_state_dict(torch.load(file, weights_only=True))
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(predictions(twin, X), expected)


def test_a_state_warm_starts_a_model_on_more_data_and_inside_a_list():
    X, Y = wave_data(8, 3)
    model = shaken(GradientEnhancedGP(X[:2], Y[:2]))
    listed = ModelListGP(GradientEnhancedGP(X, 5 * Y))
    listed.load_state_dict(ModelListGP(model).state_dict())
    for other in (rebuilt(model, X, 5 * Y), listed.models[0]):
        for name, value in vars(model.hyperparameters()).items():
            assert torch.equal(getattr(other.hyperparameters(), name), value)


def test_a_posterior_can_be_pickled():
    posterior = GradientEnhancedGP(*wave_data(4, 2)).posterior(rand(3, 2))
    assert_close(pickle.loads(pickle.dumps(posterior)).variance, posterior.variance)


@pytest.mark.parametrize("name", BUILDERS)
def test_format_1_opens_whole(name):
    stored = torch.load(FIXTURES / "state_v1.pt", weights_only=True)
    model = BUILDERS[name](stored["X"], stored["Y"])
    model.load_state_dict(stored[name]["state"])
    assert_close(predictions(model, stored["X_test"]), stored[name]["predictions"], 1e-7)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("scaled", lambda: ScaleKernel(RBF(ard_num_dims=2), None, Interval(0.01, 0.02))),
        ("scaled sum", lambda: ScaleKernel(RQ()) + ScaleKernel(MATERN())),
    ],
)
def test_format_1_opens_whole_where_a_scale_kernel_now_owns_the_scale(name, kernel):
    stored = torch.load(FIXTURES / "state_v1_scale_kernels.pt", weights_only=True)
    model = GradientEnhancedGP(stored["X"], stored["Y"], covar_module=kernel())
    model.load_state_dict(stored[name]["state"])
    assert_close(predictions(model, stored["X_test"]), stored[name]["predictions"], 1e-7)


@pytest.mark.parametrize("key", WITH_MORE_KEYS)
def test_stored_ripples_bias_and_local_states_open_whole(key):
    stored = torch.load(FIXTURES / "state_v1_ripples_bias_local.pt", weights_only=True)[key]
    model = WITH_MORE_KEYS[key](stored["X"], stored["Y"])
    model.load_state_dict(stored["state"])
    assert key in stored["state"]
    assert_close(predictions(model, stored["X_test"]), stored["predictions"], 1e-7)


@pytest.mark.parametrize("name", WITH_PARTS)
def test_stored_outputs_means_and_transforms_open_whole(name):
    stored = torch.load(FIXTURES / "state_v1_outputs_means_transforms.pt", weights_only=True)[name]
    model = WITH_PARTS[name](stored["X"], stored["Y"])
    model.load_state_dict(stored["state"])
    assert_close(predictions(model, stored["X_test"]), stored["predictions"], 1e-7)


def test_a_newer_format_is_refused():
    model = GradientEnhancedGP(*wave_data(4, 2))
    with pytest.raises(ValueError, match=r"got 2\. Upgrade"):
        model.load_state_dict({**model.state_dict(), "state_format": torch.tensor(2)})
