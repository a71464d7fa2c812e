"""LocalGradientGP on sums of Gaussian bumps, beside the exact model."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import torch
from accuracy import relative_error
from peers import fit, with_gradients
from tables import header, row
from torch import Tensor

from gpytorch_precon import GradientEnhancedGP, LocalGradientGP

TEST_POINTS = 400


class Result(NamedTuple):
    error: float
    coverage: float
    fit_seconds: float
    milliseconds_a_point: float
    peak_gigabytes: float


def bumps(X: Tensor) -> Tensor:
    """40 of them, each about 0.4 of the typical distance between two points wide."""
    generator, d = torch.Generator().manual_seed(0), X.shape[1]
    centres = torch.rand(40, d, generator=generator).to(X)
    heights = torch.randn(40, generator=generator).to(X)
    return (-(X[:, None] - centres).square().sum(-1) / (0.05 * d)).exp() @ heights


def measure(model_class: type, n: int, d: int) -> Result:
    torch.manual_seed(1)
    X_test, X = (torch.rand(count, d, dtype=torch.float64) for count in (TEST_POINTS, n))
    Y, truth = torch.cat([with_gradients(bumps, part) for part in X.split(5000)]), bumps(X_test)
    start = time.perf_counter()
    model = fit(model_class(X, Y))
    model.posterior(X_test[:1]).mean.item()
    fitted = time.perf_counter()
    posterior = model.posterior(X_test, observation_noise=True)
    means, deviations = posterior.mean[:, 0], posterior.variance[:, 0].sqrt()
    return Result(
        relative_error(means, truth),
        ((means - truth).abs() <= 1.96 * deviations).double().mean().item(),
        fitted - start,
        1e3 * (time.perf_counter() - fitted) / TEST_POINTS,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    )


if __name__ == "__main__":
    cases = [
        (GradientEnhancedGP, 200, 10),
        *((LocalGradientGP, n, 10) for n in (200, 20_000, 100_000, 1_000_000)),
        (LocalGradientGP, 1500, 18),
        (LocalGradientGP, 300, 50),
    ]
    header(
        "Model", "n", "d", "RMSE/sd", "Coverage", "Fit, s", "A prediction, ms", "Peak memory, GB"
    )
    # A process for each, since the peak of memory never falls.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for model_class, n, d in cases:
            row(
                model_class.__name__, f"{n:,}", d, *pool.submit(measure, model_class, n, d).result()
            )
