"""Time and memory beside GPyTorch and the cost of the factorization, all in one run."""

import argparse
import ctypes
import gc
import time
from collections.abc import Callable
from pathlib import Path

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from peers import StockDerivativeGP, ours
from tables import header, row

import gpytorch_precon as gp

KERNELS = {
    "Gaussian": gp.PreconditionedRBFKernelGrad,
    "Matérn": gp.PreconditionedMatern52KernelGrad,
    "RQ": gp.PreconditionedRQKernelGrad,
}


def milliseconds(*functions: Callable[[], object], budget: float = 1.5) -> list[float]:
    """The fastest run of each, taken in turn so that all meet the same disturbances."""
    best, rounds, deadline = [float("inf")] * len(functions), 0, time.perf_counter() + budget
    while rounds < 3 or time.perf_counter() < deadline:
        rounds += 1
        for i, function in enumerate(functions):
            # Short ones repeat, as in a training loop, so that their caches are warm.
            turn = time.perf_counter()
            while (start := time.perf_counter()) < turn + 0.05:
                function()
                best[i] = min(best[i], 1e3 * (time.perf_counter() - start))
    return best


def peak_megabytes(function: Callable[[], object]) -> float:
    """The rise of the resident set's high-water mark (Linux only)."""

    def status(key: str) -> float:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


def data(*shape: int) -> tuple[torch.Tensor, torch.Tensor]:
    X = torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    weights = torch.linspace(3, 1, shape[-1], dtype=X.dtype) / shape[-1] ** 0.5
    phase = (X @ weights).unsqueeze(-1)
    values = phase.sin() + X.cos().mean(-1, keepdim=True)
    return X, torch.cat([values, phase.cos() * weights - X.sin() / shape[-1]], -1)


def step(model) -> Callable[[], None]:
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    return lambda: (-mll(model(*model.train_inputs), model.train_targets)).sum().backward()


def our_step(*shape: int) -> Callable[[], None]:
    return step(gp.GradientEnhancedGP(*data(*shape)))


def floor(size: int) -> Callable[[], object]:
    matrix = torch.eye(size, dtype=torch.float64) + 0.5
    return lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def steps() -> None:
    header("n, d", "Step, ms", "GPyTorch, ms", "Floor, ms", "Speed-up", "Over the floor")
    for n, d in ((20, 15), (100, 10), (200, 15), (20, 100)):
        runs = our_step(n, d), floor(n * (d + 1)), step(StockDerivativeGP(*data(n, d)))
        own, least, stock = milliseconds(*runs, budget=5)
        row(f"{n}, {d}", own, stock, least, stock / own, own / least)


def kernels() -> None:
    header("Step over the floor, n = 100, d = 10", "No noise", "Known noise", "Learned noise")
    for name, kernel in KERNELS.items():
        models = [
            gp.GradientEnhancedGP(*data(100, 10), noise, covar_module=kernel(ard_num_dims=10))
            for noise in (0.0, 1e-4, None)
        ]
        least, *times = milliseconds(floor(1100), *map(step, models))
        row(name, *(own / least for own in times))


def moments(model, X: torch.Tensor, backward: bool) -> Callable[[], None]:
    def run() -> None:
        with torch.set_grad_enabled(backward):
            points = X.clone().requires_grad_(backward)
            normal = model(points)
            mean, variance = (t.reshape(len(X), -1)[:, 0] for t in (normal.mean, normal.variance))
            if backward:
                torch.autograd.grad((mean + variance).sum(), points)

    return run


def comparisons() -> None:
    header("What", "Ours, ms", "The other, ms", "Ratio")

    def report(name: str, own: Callable[[], object], other: Callable[[], object]) -> None:
        (fast,), (slow,) = milliseconds(own), milliseconds(other)
        row(name, fast, slow, slow / fast)

    report("Step at n = 20: d = 100, against d = 1000", our_step(20, 100), our_step(20, 1000))
    X, Y = data(32, 10, 5)
    singles = [step(gp.GradientEnhancedGP(x, y)) for x, y in zip(X, Y, strict=True)]
    report("32 batched steps, against a loop", our_step(32, 10, 5), lambda: [s() for s in singles])
    X, Y = data(30, 8)
    report("Fit at n = 30, d = 8", lambda: ours(X, Y), lambda: StockDerivativeGP(X, Y).fit())
    models = gp.GradientEnhancedGP(*data(50, 10)).eval(), StockDerivativeGP(*data(50, 10)).eval()
    points = data(512, 10)[0].flip(1)
    for name, backward in (("Posterior at 512 points", False), ("With its gradient", True)):
        report(name, *(moments(model, points, backward) for model in models))


def product(n: int, d: int) -> Callable[[], object]:
    kernel, (X, Y) = KERNELS["Gaussian"]().double().requires_grad_(False), data(n, d)
    kernel.lengthscale = d**0.5
    return lambda: kernel(X) @ Y.flatten()


def memory() -> None:
    header("Peak memory above the start", "MB", "N x N matrices")
    for name, run in (
        ("Step at N = 3200", our_step(200, 15)),
        ("GPyTorch's step", step(StockDerivativeGP(*data(200, 15)))),
    ):
        peak = peak_megabytes(run)
        row(name, peak, peak / (8 * 3200**2 / 1e6))
    model, points = gp.GradientEnhancedGP(*data(100, 10)), data(10_000, 10)[0]
    row("Variances at 10,000 points", peak_megabytes(lambda: model.posterior(points).variance), "")
    row("A product at n = d = 1000", peak_megabytes(product(1000, 1000)), "")


def growth() -> None:
    header("From", "To", "Time grows by", "Formula", "Memory grows by", "Formula")
    for name, build, small, large, time_factor, memory_factor in (
        ("Dense step", our_step, (60, 15), (600, 15), 1000, 100),
        ("Subspace step", our_step, (20, 10_000), (20, 100_000), 10, 10),
        ("Product", product, (400, 100), (4000, 100), 100, 100),
        ("Product", product, (300, 1000), (300, 10_000), 10, 10),
    ):
        runs = build(*small), build(*large)
        peaks, times = [peak_megabytes(run) for run in runs], milliseconds(*runs)
        ratios = times[1] / times[0], time_factor, peaks[1] / peaks[0], memory_factor
        row(f"{name}, n, d = {small}", large, *ratios)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, kernels, comparisons, memory, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    arguments = parser.parse_args()
    for threads in arguments.threads:
        torch.set_num_threads(threads)
        print(f"\n## {threads} thread(s)")
        for name in arguments.parts:
            parts[name]()
