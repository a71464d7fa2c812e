"""How often the warning about contradicting gradients is right, on honest data and on mistakes."""

import argparse
import itertools
import math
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


def on_box(function, low: float, high: float) -> OnUnitCube:
    """One of BoTorch's functions on another box than its own."""
    return OnUnitCube(lambda x: function._evaluate_true(low + (high - low) * x), function.dim)


def rippled_bowl(dim: int, height: float, frequency: float, centre: float) -> OnUnitCube:
    return OnUnitCube(lambda x: ((x - centre) ** 2 + height * (frequency * x).cos()).sum(-1), dim)


def needle(dim: int, width: float) -> OnUnitCube:
    return OnUnitCube(lambda x: (-((x - 0.45) / width).square().mean(-1)).exp(), dim)


def schwefel(x: Tensor) -> Tensor:
    x = 1000 * x - 500.1
    return -(x * x.abs().sqrt().sin()).sum(-1)


# The rule and its thresholds were chosen on these, with SMOOTH and ROUGH.
TUNING = {
    **{f"Ackley on [-5, 10], {d}": on_box(test_functions.Ackley(d), -5, 10) for d in (1, 3, 20)},
    **{f"Rastrigin, {d}": test_functions.Rastrigin(d) for d in (1, 10)},
    **{f"Levy, {d}": test_functions.Levy(d) for d in (1, 30)},
    **{f"Griewank, {d}": test_functions.Griewank(d) for d in (1, 10)},
    "Michalewicz, 5": test_functions.Michalewicz(5),
    **{f"Rippled bowl, {d}": rippled_bowl(d, 0.02, 60, 0.1) for d in (2, 8, 50)},
    **{f"Needle, {d}": needle(d, 0.1) for d in (1, 2, 10)},
    **{f"Peak of width {w}, {d}": needle(d, w) for d, w in ((10, 0.14), (20, 0.15), (50, 0.18))},
    "One rippled input, 3": OnUnitCube(lambda x: x.sum(-1) + 0.05 * (200 * x[..., 0]).sin(), 3),
    "Unused inputs, 10": OnUnitCube(lambda x: (15 * x[..., 0]).sin() + x[..., 1], 10),
    "Plateau, 4": OnUnitCube(lambda x: (x.mean(-1) - 0.55).relu(), 4),
    "Stairs, 5": OnUnitCube(lambda x: (6 * x).floor().sum(-1), 5),
    "Cliff, 1": OnUnitCube(lambda x: (40 * (x - 0.5)).tanh().sum(-1), 1),
    "Cliffs, 6": OnUnitCube(lambda x: (40 * (x - 0.5)).tanh().sum(-1), 6),
    "Largest input, 8": OnUnitCube(lambda x: (x - 0.3).abs().amax(-1), 8),
    "Bowl with jumps, 4": OnUnitCube(lambda x: (x.square() + (x > 0.5)).sum(-1), 4),
}
# These had no part in any choice.
CONFIRMATION = {
    **{f"Ackley, {d}": test_functions.Ackley(d) for d in (4, 40)},
    **{f"Ackley on [-2, 20], {d}": on_box(test_functions.Ackley(d), -2, 20) for d in (2, 12)},
    "Rastrigin on [-2, 8], 5": on_box(test_functions.Rastrigin(5), -2, 8),
    "Levy, 7": test_functions.Levy(7),
    "Griewank on [-20, 60], 2": on_box(test_functions.Griewank(2), -20, 60),
    "Michalewicz, 10": test_functions.Michalewicz(10),
    **{f"Schwefel, {d}": OnUnitCube(schwefel, d) for d in (1, 25)},
    "Drop wave, 2": test_functions.DropWave(),
    "Alpine, 6": OnUnitCube(lambda x: (10 * x * (10 * x).sin() + x).abs().sum(-1), 6),
    "Finely rippled bowl, 50": rippled_bowl(50, 0.005, 300, -0.2),
    "Rings, 3": OnUnitCube(lambda x: (r := (x + 0.1).norm(dim=-1)) + 0.1 * (50 * r).cos(), 3),
    "Pole, 3": OnUnitCube(lambda x: 1 / (0.003 + (x - 0.6).square().sum(-1)), 3),
    "Clipped bowl, 5": OnUnitCube(lambda x: (x - 0.5).square().sum(-1).clamp(max=0.35), 5),
    "Terraces, 2": OnUnitCube(lambda x: (3 * x[..., 0]).floor() + x[..., 1].square(), 2),
    "Kink, line and unused, 15": OnUnitCube(lambda x: 5 * (x[..., 0] - 0.3).abs() + x[..., 1], 15),
}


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


def scaled(function, unit: Tensor) -> tuple[Tensor, Tensor]:
    low, high = function.bounds
    return evaluated(function, low + (high - low) * unit.double().clamp(1e-9, 1 - 1e-9))


def sobol(function, n: int) -> tuple[Tensor, Tensor]:
    return scaled(function, torch.quasirandom.SobolEngine(function.dim, scramble=True).draw(n))


def grid(function, n: int) -> tuple[Tensor, Tensor]:
    """Nodes of the coarsest grid that has n, with margins that differ from seed to seed."""
    levels = max(math.ceil(n ** (1 / function.dim) - 1e-9), 3)
    if levels**function.dim < 100 * n:
        chosen = torch.randperm(levels**function.dim)[:n, None]
        nodes = chosen // levels ** torch.arange(function.dim) % levels
    else:
        nodes = torch.randint(levels, (n, function.dim))
    low, high = 0.1 * torch.rand(2, dtype=torch.float64)
    return scaled(function, low + (1 - low - high) * nodes.double() / (levels - 1))


def with_twins(function, n: int) -> tuple[Tensor, Tensor]:
    """Each point comes two or three times, moved by between 1e-9 and 1e-2 of the box."""
    points = torch.rand(math.ceil(n / torch.randint(2, 4, ()).item()), function.dim).double()
    unit = points[torch.arange(n) % len(points)]
    return scaled(function, unit + 10 ** (-2 - 7 * torch.rand(())) * torch.randn_like(unit))


def columns(Y: Tensor, value: float, gradient: Tensor | float) -> Tensor:
    return torch.cat([value * Y[:, :1], gradient * Y[:, 1:]], 1)


def noisy(value: float, gradient: float):
    return lambda X, Y: (X, Y + columns(Y.std(0) * torch.randn_like(Y), value, gradient))


def other_objectives(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    unit = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    others = (2 * unit @ torch.randn_like(X[:1].repeat(X.shape[1], 1)) / X.shape[1] ** 0.5).cos()
    return X, torch.cat([Y[:, :1], Y[:, 0].std() * others], 1)


NOISES = {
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


def rates(functions: list, change, sizes: tuple[int, ...], seeds: range) -> list[float]:
    """The share of data sets of each size that get a warning."""
    warned = defaultdict(list)
    for (i, function), n, seed in itertools.product(enumerate(functions), sizes, seeds):
        torch.default_generator.manual_seed(10_000 * seed + 100 * i + n)
        message = find_contradiction(Observations(*change(*sample(function, n)), None))
        warned[n].append(message is not None)
    return [sum(flags) / len(flags) for flags in warned.values()]


def any_noise(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    return list(NOISES.values())[torch.randint(len(NOISES), ())](X, Y)


CONDITIONS = {
    "Random": sample,
    "Sobol": sobol,
    "Grid": grid,
    "From a search": search_like,
    "Nearly repeated rows": with_twins,
    "Random, with noise": lambda function, n: any_noise(*sample(function, n)),
}


def count_alarms(function, design, n: int, seeds: range, cell: int) -> int:
    alarms = 0
    for seed in seeds:
        torch.default_generator.manual_seed(100_000 * seed + cell)
        alarms += find_contradiction(Observations(*design(function, n), None)) is not None
    return alarms


def report_false_alarms(functions: dict, screening: int, recount: int) -> None:
    """Screens every cell, and counts again, on new seeds, each that raised an alarm."""
    header("Design", "Mean", "Worst cell", "Its function and d", "Its n", "Cells at 2% or more")
    numbers = itertools.count()
    for condition, design in CONDITIONS.items():
        screened, recounted = [], [(0.0, "", "")]
        for (name, function), n in itertools.product(functions.items(), (5, 8, 12, 20, 50, 200)):
            cell = next(numbers)
            screened.append(count_alarms(function, design, n, range(screening), cell) / screening)
            if screened[-1]:
                seeds = range(screening, screening + recount)
                recounted.append(
                    (count_alarms(function, design, n, seeds, cell) / recount, name, n)
                )
        failed = "; ".join(f"{name}, n = {n}" for share, name, n in recounted if share >= 0.02)
        worst = max(recounted, key=lambda cell: cell[0])
        row(condition, sum(screened) / len(screened), *worst, failed or "none")


def report_mistakes(seeds: range) -> None:
    sizes = (6, 10, 20, 50)
    header("Mistake", *(f"n = {n}" for n in sizes))
    for name, change in MISTAKES.items():
        row(name, *rates(SMOOTH, change, sizes, seeds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[200, 220], metavar=("FIRST", "END"))
    parser.add_argument("--screening", type=int, default=50, help="seeds for every honest cell")
    parser.add_argument("--recount", type=int, default=400, help="seeds for a cell with an alarm")
    parser.add_argument("--tuning", action="store_true", help="use the functions tuned on")
    options = parser.parse_args()
    report_mistakes(range(*options.seeds))
    older = {f"No. {i}, {function.dim}": function for i, function in enumerate(SMOOTH + ROUGH)}
    honest = TUNING | older if options.tuning else CONFIRMATION
    report_false_alarms(honest, options.screening, options.recount)
