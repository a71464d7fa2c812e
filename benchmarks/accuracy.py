"""Prediction error with default arguments, beside three peers, and the coverage of intervals."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from peers import ours, predict_with_gekpls, predict_with_stock, single_task
from tables import header, row
from torch import Tensor

from gpytorch_precon import cross_validate

COLUMNS = ("Ours", "SingleTaskGP", "GPyTorch's", "GEKPLS", "Coverage: posterior", "`interval`")


def relative_error(means: Tensor, truth: Tensor) -> float:
    """The RMSE over the standard deviation."""
    return ((means - truth).square().mean().sqrt() / truth.std()).item()


def scores(X: Tensor, Y: Tensor, X_test: Tensor, truth: Tensor) -> list[float]:
    model = ours(X, Y)
    posterior = model.posterior(X_test, observation_noise=True)
    means = [
        posterior.mean[:, 0],
        single_task(X, Y).posterior(X_test).mean[:, 0],
        predict_with_stock(X, Y, X_test),
        predict_with_gekpls(X, Y, X_test),
    ]
    lower, upper = (limit[:, 0] for limit in cross_validate(model).interval(X_test))
    covered = [
        (means[0] - truth).abs() <= 1.96 * posterior.variance[:, 0].sqrt(),
        (lower <= truth) & (truth <= upper),
    ]
    errors = [relative_error(mean, truth) for mean in means]
    return errors + [each.double().mean().item() for each in covered]


def engine_data(folder: Path, n: int = 60) -> Iterator[tuple[str, Tensor, Tensor, Tensor, Tensor]]:
    """For each output: its name, n training rows as X and Y, and the other rows' X and values."""
    X, values, slopes = (
        torch.from_numpy(np.loadtxt(folder / f"{name}.dat"))
        for name in ("inputs", "outputs", "derivs")
    )
    order = np.random.default_rng(0).permutation(len(X))
    train, test = order[:n], order[n:]
    for i, name in enumerate(("B777 thrust", "B777 fuel")):
        Y = torch.cat([values[:, i, None], slopes.view(-1, 2, 3)[:, i]], 1)
        yield name, X[train], Y[train], X[test], values[test, i]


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
    header("Data", *COLUMNS)
    if arguments.folder:
        for name, *data in engine_data(arguments.folder):
            row(name, *scores(*data))
    synthetic(arguments.seeds)
