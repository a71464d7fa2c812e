"""How often the warning about contradicting gradients is right, on honest data and on mistakes."""

import argparse
import itertools
from collections import defaultdict

import torch
from botorch import test_functions
from tables import header, row
from torch import Tensor

from gpytorch_precon.inference.data import Observations
from gpytorch_precon.models.gradient_check import find_contradiction


class OnUnitCube:
    def __init__(self, function, dim: int) -> None:
        self.evaluate_true, self.dim = function, dim
        self.bounds = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)


SMOOTH = [
    *(OnUnitCube(lambda x: (3 * x).sin().sum(-1), d) for d in (1, 2, 4, 8)),
    OnUnitCube(lambda x: (x - 0.3).square().sum(-1) + x.sum(-1).sin(), 20),
    test_functions.Branin(),
    test_functions.Hartmann(3),
    test_functions.Hartmann(6),
    test_functions.Rosenbrock(4),
    test_functions.SixHumpCamel(),
    test_functions.StyblinskiTang(3),
    test_functions.Powell(4),
]
ROUGH = [
    *(test_functions.Ackley(d) for d in (1, 2, 6)),
    test_functions.Levy(3),
    test_functions.Rastrigin(2),
    test_functions.Griewank(4),
    test_functions.Michalewicz(2),
    test_functions.EggHolder(),
    test_functions.Bukin(),
    test_functions.Shekel(),
    OnUnitCube(lambda x: (x - 0.4).abs().sum(-1), 3),
    OnUnitCube(lambda x: x.square().sum(-1) + (x[..., 0] > 0.5), 2),
    OnUnitCube(lambda x: (20 * x).sin().sum(-1), 1),
    OnUnitCube(lambda x: (8 * x.sum(-1)).exp(), 2),
]


def sample(function, n: int) -> tuple[Tensor, Tensor]:
    low, high = function.bounds
    return evaluated(function, low + (high - low) * torch.rand(n, function.dim, dtype=low.dtype))


def evaluated(function, X: Tensor) -> tuple[Tensor, Tensor]:
    values = function.evaluate_true(X.requires_grad_())
    (gradients,) = torch.autograd.grad(values.sum(), X)
    return X.detach(), torch.cat([values.detach()[:, None], gradients], 1)


def search_like(function, n: int) -> tuple[Tensor, Tensor]:
    """As a search leaves them: half of the points close in on the lowest of many."""
    X, Y = sample(function, 20 * n)
    best, shares = X[Y[:, 0].argmin()], torch.logspace(-2, 0, n // 2, dtype=X.dtype)[:, None]
    X = X[:n].clone()
    X[: n // 2] = best + shares * (X[: n // 2] - best)
    return evaluated(function, X)


def columns(Y: Tensor, value: float, gradient: Tensor | float) -> Tensor:
    return torch.cat([value * Y[:, :1], gradient * Y[:, 1:]], 1)


def noisy(value: float, gradient: float):
    return lambda X, Y: (X, Y + columns(Y.std(0) * torch.randn_like(Y), value, gradient))


def other_objectives(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    unit = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    others = (2 * unit @ torch.randn_like(X[:1].repeat(X.shape[1], 1)) / X.shape[1] ** 0.5).cos()
    return X, torch.cat([Y[:, :1], Y[:, 0].std() * others], 1)


HONEST = {
    "Exact": noisy(0, 0),
    "Noise of 10% in both": noisy(0.1, 0.1),
    "Noise of 100% in the values": noisy(1, 0),
    "Noise of 100% in the gradients": noisy(0, 1),
    "Noise of 500% in the gradients": noisy(0, 5),
}
MISTAKES = {
    "Only the values negated": lambda X, Y: (X, columns(Y, -1, 1)),
    "Only the values times 10": lambda X, Y: (X, columns(Y, 10, 1)),
    "Only the values over 10": lambda X, Y: (X, columns(Y, 0.1, 1)),
    "Inputs in other units": lambda X, Y: (X * torch.logspace(1, -1, X.shape[1]), Y),
    "Standardized as a whole": lambda X, Y: (X, (Y - Y.mean()) / Y.std()),
    "Standardized by column": lambda X, Y: (X, (Y - Y.mean(0)) / Y.std(0)),
    "Other objectives": other_objectives,
}


def rates(
    functions: list, change, sizes: tuple[int, ...], seeds: range, design=sample
) -> list[float]:
    """The share of data sets of each size that get a warning."""
    warned = defaultdict(list)
    for (i, function), n, seed in itertools.product(enumerate(functions), sizes, seeds):
        torch.manual_seed(10_000 * seed + 100 * i + n)
        message = find_contradiction(Observations(*change(*design(function, n)), None))
        warned[n].append(message is not None)
    return [sum(flags) / len(flags) for flags in warned.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[200, 220], metavar=("FIRST", "END"))
    seeds, sizes = range(*parser.parse_args().seeds), (6, 10, 20, 50)
    header("Data", "Functions", *(f"n = {n}" for n in sizes))
    for name, change in HONEST.items():
        for kind, functions in (("smooth", SMOOTH), ("rough", ROUGH)):
            row(name, kind, *rates(functions, change, sizes, seeds))
    row(
        "Exact, from a search",
        "all",
        *rates(SMOOTH + ROUGH, noisy(0, 0), sizes, seeds, search_like),
    )
    for name, change in MISTAKES.items():
        row(name, "smooth", *rates(SMOOTH, change, sizes, seeds))
