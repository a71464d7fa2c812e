"""Bad input, and problems that are too large."""

import subprocess
import sys
from unittest.mock import patch

import pytest
import torch
from botorch.models import ModelListGP
from gpytorch.kernels import LinearKernel
from helpers import log_likelihood
from oracles import KERNELS, DenseGP, assert_close, rand, wave_data

from gpytorch_precon import GradientEnhancedGP

X, Y = torch.rand(5, 2, dtype=torch.float64), torch.rand(5, 3, dtype=torch.float64)


def with_entry(tensor, value):
    tensor = tensor.clone()
    tensor[3, 1] = value
    return tensor


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_X": X[:, 0]}, r"train_X must have shape \.\.\. x n x d; got \(5,\)"),
        ({"train_X": X.numpy()}, "train_X must be a torch.Tensor; got ndarray"),
        ({"train_X": X.long()}, "train_X must be float64 or float32; got torch.int64"),
        ({"train_X": X[:0], "train_Y": Y[:0]}, r"train_X must have at least one point.*\(0, 2\)"),
        (
            {"train_X": with_entry(X, torch.nan)},
            r"train_X must be finite; got nan at index \(3, 1\)",
        ),
        ({"train_X": with_entry(X, torch.inf)}, "train_X must be finite; got inf"),
        ({"train_Y": Y[:, :2]}, r"train_Y must have shape \.\.\. x 5 x 3.*got \(5, 2\)"),
        ({"train_Y": Y[:4]}, r"train_Y must have shape.*got \(4, 3\)"),
        ({"train_Y": Y[:, 0]}, r"train_Y must have shape.*got \(5,\)"),
        ({"train_Y": Y.float()}, "train_Y must be torch.float64.*got torch.float32"),
        ({"train_Y": with_entry(Y, -torch.inf)}, "train_Y must be finite or NaN; got -inf"),
        ({"train_Y": Y * torch.nan}, "train_Y must have an observed entry"),
        ({"train_X": X.expand(2, 5, 2), "train_Y": Y.expand(3, 5, 3)}, "batch shape of train_Y"),
        ({"train_Yvar": -1.0}, "train_Yvar must be finite and not negative; got -1"),
        ({"train_Yvar": with_entry(Y, torch.nan)}, "train_Yvar must be finite"),
        ({"train_Yvar": Y[:, :2]}, r"train_Yvar must be a number.*got \(5, 2\)"),
        ({"max_cond": 1.0}, "max_cond must be a number above 1.*got 1.0"),
        ({"max_cond": 1e18}, r"max_cond must be.*at most 1e\+14"),
        ({"nugget": "tiny"}, "nugget must be one of"),
        ({"nugget": 1e-12, "max_cond": 1e8}, "nugget must be at least 5e-08"),
        ({"max_memory": -1}, "max_memory must be a positive"),
        ({"covar_module": LinearKernel()}, "covar_module.*got LinearKernel"),
        ({"covar_module": KERNELS[0](ard_num_dims=3)}, "covar_module must fit the 2 inputs"),
        ({"covar_module": KERNELS[0](active_dims=[0])}, r"leave out \[1\]"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        GradientEnhancedGP(**{"train_X": X, "train_Y": Y, **arguments})


@pytest.mark.parametrize("points", [X[:, :1], X[0], X.numpy(), with_entry(X, torch.nan)])
def test_bad_test_points_are_named(points):
    with pytest.raises(ValueError, match="X must"):
        GradientEnhancedGP(X, Y).posterior(points)


def test_no_test_points_give_an_empty_posterior():
    posterior = GradientEnhancedGP(X, Y).posterior(X[:0])
    assert posterior.mean.shape == posterior.variance.shape == (0, 1)


def test_marginal_variances_never_build_the_joint_matrix():
    model, points = GradientEnhancedGP(*wave_data(10, 10)), rand(10_000, 10)
    with patch("gpytorch_precon.inference.prediction.ExactPrediction.covariance", None):
        variances = model.posterior(points).variance
        listed = ModelListGP(model, model).posterior(points).variance
    assert_close(listed[:, 1:], variances)
    joint = model.posterior(points[-5:]).distribution.covariance_matrix
    assert_close(variances[-5:, 0], joint.diag())


def test_the_user_can_set_the_size_limit():
    model = GradientEnhancedGP(*wave_data(30, 3), max_memory=1e5)
    with pytest.raises(MemoryError, match=r"120 x 120 needs about 0.000346 GB.*max_memory"):
        log_likelihood(model)
    model.max_memory = 1e6
    assert_close(log_likelihood(model), DenseGP(model).log_likelihood())


UNDER_A_CAP = """
import resource, torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch_precon import GradientEnhancedGP, PreconditionedRBFKernelGrad

def step(n, d):
    model = GradientEnhancedGP(torch.rand(n, d).double(), torch.rand(n, d + 1).double())
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    mll(model(*model.train_inputs), model.train_targets).backward()
    return model

torch.set_num_threads(1)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30,) * 2)
step(20, 5000).posterior(torch.rand(50, 5000).double()).variance
PreconditionedRBFKernelGrad()(torch.rand(400, 400)) @ torch.rand(400 * 401)
print("the large routes fit")
step(500, 20)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_under_a_memory_cap_the_fast_routes_fit_and_a_dense_problem_is_refused():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert "the large routes fit" in run.stdout, run.stderr
    assert (
        "MemoryError: Factorizing a dense matrix of 10500 x 10500 needs about 2.65 GB" in run.stderr
    )
