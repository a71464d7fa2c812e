"""Time and memory beside GPyTorch and the cost of the factorization, all in one run."""

import argparse
import ctypes
import gc
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from peers import StockDerivativeGP, fit, ours, single_task, stock_for_botorch
from tables import header, row

import gpytorch_precon as gp

KERNELS = {
    "Gaussian": gp.PreconditionedRBFKernelGrad,
    "Matérn": gp.PreconditionedMatern52KernelGrad,
    "RQ": gp.PreconditionedRQKernelGrad,
}


def device() -> torch.device:
    return torch.get_default_device()


def wait_for_device() -> None:
    if device().type == "cuda":
        torch.cuda.synchronize()


def milliseconds(
    *functions: Callable[[], object], budget: float = 1.5, rounds: int = 3
) -> list[float]:
    """The fastest run of each, taken in turn so that all meet the same disturbances."""
    best, deadline = [float("inf")] * len(functions), time.perf_counter() + budget
    while rounds > 0 or time.perf_counter() < deadline:
        rounds -= 1
        for i, function in enumerate(functions):
            # Short ones repeat, as in a training loop, so that their caches are warm.
            turn = time.perf_counter()
            while (start := time.perf_counter()) < turn + 0.05:
                function()
                wait_for_device()
                best[i] = min(best[i], 1e3 * (time.perf_counter() - start))
    return best


def peak_megabytes(function: Callable[[], object]) -> float:
    """The rise of the resident set's high-water mark (Linux only), or of CUDA's."""
    if device().type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return (torch.cuda.max_memory_allocated() - before) / 1e6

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
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(*shape, dtype=torch.float64, generator=generator, device="cpu").to(device())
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


def iteration(build: Callable, n: int, d: int) -> Callable[[], object]:
    """A fit from scratch, and then the search for the next point."""
    X, Y = data(n, d)
    bounds = torch.stack([X.new_zeros(d), X.new_ones(d)])

    def run() -> None:
        torch.manual_seed(0)
        acquisition = LogExpectedImprovement(build(X, Y), Y[:, 0].max())
        optimize_acqf(acquisition, bounds, 1, 8, 256, retry_on_optimization_warning=False)

    return run


def iterations() -> None:
    header("n, d", "Ours, s", "GPyTorch's derivative GP, s", "SingleTaskGP, s")
    for size in ((20, 4), (50, 6), (100, 10), (30, 50)):
        own, single = milliseconds(*(iteration(build, *size) for build in (ours, single_task)))
        (stock,) = milliseconds(iteration(stock_for_botorch, *size), budget=0, rounds=1)
        row(", ".join(map(str, size)), own / 1e3, stock / 1e3, single / 1e3)


def refit(X: torch.Tensor, Y: torch.Tensor) -> Callable[[], object]:
    state = ours(X[:-1], Y[:-1]).state_dict()

    def run() -> None:
        model = gp.GradientEnhancedGP(X, Y)
        model.load_state_dict(state)
        fit(model)

    return run


def fits() -> None:
    header(
        "n, d", "A fit, s", "In training steps", "A refit after one more point", "In training steps"
    )
    for size in ((50, 6), (100, 10), (30, 50)):
        runs = our_step(*size), partial(ours, *data(*size)), refit(*data(*size))
        one, cold, warm = milliseconds(*runs)
        row(", ".join(map(str, size)), cold / 1e3, cold / one, warm / 1e3, warm / one)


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
    X, Y = data(64, 10, 5)
    report("A fit of 64 members, against a loop", lambda: ours(X, Y), lambda: list(map(ours, X, Y)))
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
    parts = {
        part.__name__: part
        for part in (iterations, fits, steps, kernels, comparisons, memory, growth)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--device", default="cpu", help="cuda has not been run by the authors")
    arguments = parser.parse_args()
    if arguments.device != "cpu":
        torch.set_default_device(arguments.device)
    for threads in arguments.threads:
        torch.set_num_threads(threads)
        print(f"\n## {threads} thread(s)")
        for name in arguments.parts:
            parts[name]()
