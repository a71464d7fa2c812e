import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from oracles import assert_close, tensor

from gpytorch_precon import FloorlessGaussianLikelihood


@pytest.mark.parametrize("imports", ["with-botorch", "without-botorch"])
def test_the_stable_factorization_is_reached_in_training_and_prediction(imports):
    script = Path(__file__).with_name("stock_model.py")
    environment = {**os.environ, "PYTHONPATH": str(script.parents[1])}
    run = subprocess.run(
        [sys.executable, script, imports], env=environment, capture_output=True, text=True
    )
    assert run.stdout.strip() == "checked", run.stderr


def test_the_likelihood_has_no_floor():
    likelihood = FloorlessGaussianLikelihood(2).double()
    likelihood.task_noises = tensor([1e-60, 1e-30])
    assert_close(likelihood.task_noises.log10(), tensor([-60, -30]))
    assert likelihood.raw_task_noises.requires_grad
    assert torch.equal(FloorlessGaussianLikelihood(2, 0.0).task_noises, torch.zeros(2))
    with pytest.raises(ValueError, match="noise must be one or 2"):
        FloorlessGaussianLikelihood(2, -1.0)
