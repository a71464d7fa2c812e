"""Prediction error with default arguments, beside SingleTaskGP and GPyTorch's derivative GP."""

import argparse
from pathlib import Path

import numpy as np
import torch
from peers import ours, predict_with_stock, single_task
from tables import header, row
from torch import Tensor


def scores(X: Tensor, Y: Tensor, X_test: Tensor, truth: Tensor) -> list[float]:
    """RMSE over the standard deviation for each model, and the coverage of our 95% intervals."""
    model = ours(X, Y)
    means = [
        model.posterior(X_test).mean[:, 0],
        single_task(X, Y).posterior(X_test).mean[:, 0],
        predict_with_stock(X, Y, X_test),
    ]
    errors = [((mean - truth).square().mean().sqrt() / truth.std()).item() for mean in means]
    deviations = model.posterior(X_test, observation_noise=True).variance[:, 0].sqrt()
    return [*errors, ((means[0] - truth).abs() <= 1.96 * deviations).double().mean().item()]


def engine(folder: Path) -> None:
    X, values, slopes = (
        torch.from_numpy(np.loadtxt(folder / f"{name}.dat"))
        for name in ("inputs", "outputs", "derivs")
    )
    order = np.random.default_rng(0).permutation(len(X))
    train, test = order[:60], order[60:]
    for i, name in enumerate(("B777 thrust", "B777 fuel")):
        Y = torch.cat([values[:, i, None], slopes.view(-1, 2, 3)[:, i]], 1)
        row(name, *scores(X[train], Y[train], X[test], values[test, i]))


def ridges(X: Tensor) -> Tensor:
    """Every input matters about as much."""
    weights = torch.linspace(1, 2, X.shape[-1], dtype=X.dtype) * 2 / X.shape[-1] ** 0.5
    return ((X - 0.5) @ weights).sin() + (X - 0.3).square().sum(-1) / X.shape[-1] ** 0.5


def decaying(X: Tensor) -> Tensor:
    """A few inputs matter most."""
    weights = 1 / torch.arange(1, X.shape[-1] + 1, dtype=X.dtype)
    return (3 * X * weights).sin().sum(-1) + 2 * X[..., 0] * (X @ weights.flip(0).roll(3))


def chain(X: Tensor) -> Tensor:
    """Neighbours interact."""
    x = 2 * X - 1
    return ((x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def synthetic(seeds: int) -> None:
    for function in (ridges, decaying, chain):
        for n, d in ((15, 30), (30, 20)):
            for error in ("each 10% off", "10% of the norm"):
                results = []
                for seed in range(seeds):
                    torch.manual_seed(seed)
                    X, X_test = (torch.rand(count, d, dtype=torch.float64) for count in (n, 500))
                    slopes = torch.func.vmap(torch.func.grad(function))(X)
                    size = slopes if error == "each 10% off" else slopes.square().mean().sqrt()
                    noisy = slopes + 0.1 * size * torch.randn_like(slopes)
                    Y = torch.cat([function(X)[:, None], noisy], 1)
                    results.append(scores(X, Y, X_test, function(X_test)))
                row(f"{function.__name__}, n = {n}, d = {d}, {error}", *np.mean(results, 0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="the B777 inputs.dat, outputs.dat and derivs.dat"
    )
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    header("Data", "Ours", "SingleTaskGP", "GPyTorch's", "Our coverage")
    if arguments.folder:
        engine(arguments.folder)
    synthetic(arguments.seeds)
