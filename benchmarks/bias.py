"""Prediction error when the gradients have a systematic error."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from accuracy import engine_data, relative_error
from peers import fit
from tables import header, row
from torch import Tensor

from gpytorch_precon import GradientEnhancedGP

# From the inputs and the true gradients to the observed ones.
ERRORS = {
    "none": lambda X, G: G,
    "times 0.9": lambda X, G: 0.9 * G,
    "plus 0.1 cos 2xᵢ": lambda X, G: G + 0.1 * (2 * X).cos(),
    "plus 0.1 sin 3xᵢ": lambda X, G: G + 0.1 * (3 * X).sin(),
    "plus 0.1 cos 3xᵢ₋₁": lambda X, G: G + 0.1 * (3 * X.roll(1, 1)).cos(),
    "plus 0.1 sin(wᵢ·x), w normal": lambda X, G: G + 0.1 * (X @ torch.randn(8, 8).to(X)).sin(),
    "times 1 + 0.1 sin Σxⱼ": lambda X, G: G * (1 + 0.1 * X.sum(1, keepdim=True).sin()),
}


def errors(X: Tensor, Y: Tensor, X_test: Tensor, truth: Tensor) -> list[float]:
    models = [
        GradientEnhancedGP(X, Y[:, :1]),
        GradientEnhancedGP(X, Y),
        GradientEnhancedGP(X, Y, biased_gradients=True),
    ]
    with warnings.catch_warnings(action="ignore"):
        return [relative_error(fit(m).posterior(X_test).mean[:, 0], truth) for m in models]


def sines(error, seed: int) -> list[float]:
    torch.manual_seed(seed)
    X, X_test = (torch.rand(count, 8, dtype=torch.float64) for count in (40, 500))
    Y = torch.cat([X.sin().sum(1, keepdim=True), error(X, X.cos())], 1)
    return errors(X, Y, X_test, X_test.sin().sum(1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="as for accuracy.py")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    header("Error in the gradients", "Values alone", "Default", "`biased_gradients=True`")
    for name, error in ERRORS.items():
        row(name, *map(float, np.mean([sines(error, seed) for seed in range(arguments.seeds)], 0)))
    for name, *data in engine_data(arguments.folder) if arguments.folder else []:
        row(name, *errors(*data))
