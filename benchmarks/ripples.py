"""What ripples do to predictions: the default against ripples=False, which still learns noise."""

import argparse
import warnings

import numpy as np
import torch
from botorch import test_functions as tests
from peers import fit, with_gradients
from tables import header, row
from torch import Tensor

from gpytorch_precon import GradientEnhancedGP


def on_cube(problem):
    low, high = problem.bounds
    return problem.dim, lambda X: problem.evaluate_true(low + X * (high - low))


def rippled_bowl(d: int, height: float, frequency: float):
    return d, lambda X: 10 * (X - 0.4).square().sum(-1) + height * (frequency * X).sin().prod(-1)


# The rule for keeping ripples was chosen on the first set, and only checked on the second.
TUNING = {
    "Bowl with fine ripples": rippled_bowl(2, 0.05, 60),
    "Bowl with deep ripples": rippled_bowl(3, 0.5, 40),
    "Ackley": on_cube(tests.Ackley(4)),
    "Levy": on_cube(tests.Levy(5)),
    "Rastrigin": on_cube(tests.Rastrigin(3)),
    "Griewank": on_cube(tests.Griewank(4)),
    "DropWave": on_cube(tests.DropWave()),
    "Hartmann": on_cube(tests.Hartmann(6)),
    "Styblinski-Tang": on_cube(tests.StyblinskiTang(4)),
    "Michalewicz": on_cube(tests.Michalewicz(2)),
}
CONFIRMATION = {
    "Wave with ripples": (3, lambda X: (3 * X.sum(-1)).sin() + 0.02 * (50 * X).cos().sum(-1)),
    "Slope with ripples": (2, lambda X: X.sum(-1).exp() + 0.1 * (45 * X[..., 0] * X[..., 1]).sin()),
    "Ackley, off centre": on_cube(tests.Ackley(2, bounds=[(-5.0, 10.0)] * 2)),
    "EggHolder": on_cube(tests.EggHolder()),
    "HolderTable": on_cube(tests.HolderTable()),
    "Cosine8": on_cube(tests.Cosine8()),
    "Shekel": on_cube(tests.Shekel()),
    "Branin": on_cube(tests.Branin()),
    "Rosenbrock": on_cube(tests.Rosenbrock(4)),
    "SixHumpCamel": on_cube(tests.SixHumpCamel()),
}
POINTS, CLUSTERED = 35, 15


def design(function, d: int, is_clustered: bool) -> Tensor:
    """Spread points, some of which may gather around the lowest, as a search's do."""
    X = torch.rand(POINTS, d, dtype=torch.float64)
    if is_clustered:
        best = X[CLUSTERED:][function(X[CLUSTERED:]).argmin()]
        X[:CLUSTERED] = (best + 0.1 * (X[:CLUSTERED] - 0.5)).clamp(0, 1)
    return X


def errors(d: int, function, is_clustered: bool, seed: int) -> list[float]:
    """The RMSE over the standard deviation with and without, and whether ripples were kept."""
    torch.manual_seed(seed)
    X, X_test = design(function, d, is_clustered), torch.rand(500, d, dtype=torch.float64)
    Y, truth = with_gradients(function, X), function(X_test)
    models = [fit(GradientEnhancedGP(X, Y, ripples=flag)) for flag in (True, False)]
    misses = [model.posterior(X_test).mean[:, 0] - truth for model in models]
    is_kept = models[0].hyperparameters().ripple_outputscale > 0
    return [*(float(miss.square().mean().sqrt() / truth.std()) for miss in misses), float(is_kept)]


def report(title: str, functions: dict, seeds: range) -> None:
    header(title, "Default", "`ripples=False`", "Ratio: spread", "Ratio: clustered", "Kept")
    ratios = []
    for name, (d, function) in functions.items():
        runs = np.array([[errors(d, function, flag, s) for s in seeds] for flag in (False, True)])
        medians = np.median(runs, 1)
        ratios.append(medians[:, 0] / medians[:, 1])
        row(f"{name}, d = {d}", *medians[0, :2], *ratios[-1], runs[..., 2].mean())
    row("Geometric mean", "", "", *np.exp(np.log(ratios).mean(0)), "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[100, 107], metavar=("FIRST", "END"))
    seeds = range(*parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    report("Tuned on", TUNING, seeds)
    report("Not tuned on", CONFIRMATION, seeds)
