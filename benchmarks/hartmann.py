"""Global optimization of Hartmann-6 by LogEI, with and without gradients."""

import argparse

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from joblib import Parallel, delayed
from peers import ours, single_task
from tables import header, row


def regret(build, seed: int, initial: int = 10, evaluations: int = 40) -> float:
    torch.manual_seed(seed)
    function = Hartmann(dim=6, negate=True)
    X = torch.quasirandom.SobolEngine(6, scramble=True, seed=seed).draw(
        initial, dtype=torch.float64
    )
    while len(X) < evaluations:
        values = function(X.requires_grad_())
        Y = torch.cat([values.detach()[:, None], torch.autograd.grad(values.sum(), X)[0]], 1)
        X = X.detach()
        acquisition = LogExpectedImprovement(build(X, Y), Y[:, 0].max())
        candidate, _ = optimize_acqf(
            acquisition, function.bounds, 1, num_restarts=8, raw_samples=256
        )
        X = torch.cat([X, candidate])
    return function.optimal_value - function(X).max().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    header("Model", "Median regret", "Each seed")
    for name, build in (("Ours", ours), ("SingleTaskGP", single_task)):
        runs = (delayed(regret)(build, seed) for seed in range(arguments.seeds))
        regrets = Parallel(arguments.jobs)(runs)
        row(name, float(np.median(regrets)), ", ".join(f"{r:.1e}" for r in sorted(regrets)))
