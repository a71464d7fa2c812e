"""The ``gpytorch-precon`` command."""

import argparse
import math
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from scipy.optimize import OptimizeResult
from tqdm import tqdm

from .rosenbrock import latin_starts

_PARTS = ("gp", "correlations", "maps", "nuggets", "convergence", "table")
# What makes the steps of each method.
_METHODS = {
    "optimizer": "minimize's quasi-Newton quadratic and its GP",
    "preconditioning": "GradientEnhancedGP and BoTorch's optimize_acqf",
    "rescaling": "a GP on rescaled inputs and BoTorch's optimize_acqf",
    "baseline": "a GP with a plain nugget and BoTorch's optimize_acqf",
}


def _dimension(text: str) -> int:
    if not text.isdigit() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"must be a whole number, at least 2; got {text}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpytorch-precon", description="The experiments of Marchildon and Zingg (2023)."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("rosenbrock", help="minimize the paper's Rosenbrock function")
    demo.set_defaults(run=_rosenbrock)
    demo.add_argument(
        "--method",
        choices=_METHODS,
        default="optimizer",
        help="minimize's own (the default), or one of the paper's three",
    )
    demo.add_argument("--dim", type=_dimension, default=5, help="the dimension (default 5)")
    demo.add_argument("--start", type=int, choices=range(5), default=0, help="which start to use")
    demo.add_argument(
        "--tol", type=float, default=1e-12, help="on the gradient norm (default 1e-12)"
    )
    demo.add_argument("--max-cond", type=float, default=1e10, help="the bound (default 1e10)")
    demo.add_argument("--maxfev", type=int, help="the most evaluations")
    demo.add_argument("--plot", type=Path, default=Path("rosenbrock.png"), help="the plot's file")

    paper = commands.add_parser("paper", help="write the paper's figures and their numbers")
    paper.set_defaults(run=_paper)
    paper.add_argument(
        "--out", type=Path, required=True, help="the folder; finished runs in it are kept"
    )
    paper.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS, help="default: all")
    paper.add_argument("--quick", action="store_true", help="coarse maps, and three short runs")
    paper.add_argument("--dims", nargs="+", type=_dimension, help="default: 2 5 10 15")
    paper.add_argument(
        "--jobs", type=int, default=-1, help="processes (default: one for each core)"
    )
    paper.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler to send the runs to")
    return parser


def _rosenbrock(arguments: argparse.Namespace) -> int:
    # Imported late, so that --help and mistakes do not wait for BoTorch.
    from ..optim.optimizer import Optimizer
    from .figures import draw_one_run
    from .runs import descend, paper_optimizer

    method, start = arguments.method, latin_starts(arguments.dim)[arguments.start]
    limits = {"tol": arguments.tol, "maxfev": arguments.maxfev, "max_cond": arguments.max_cond}
    build = Optimizer if method == "optimizer" else partial(paper_optimizer, method)
    optimizer = build(start, **limits)
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    norms: list[float] = []
    # Each step that comes from a model has a new one.
    models: list[object] = []
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1.0, bar_format=layout) as bar:

        def report(norm: float) -> None:
            norms.append(norm)
            if optimizer.model is not None and optimizer.model not in models[-1:]:
                models.append(optimizer.model)
            bar.n = _share_of_digits(norms[0], min(norms), arguments.tol)
            bar.set_postfix_str(f"evaluation {len(norms)}, gradient norm {min(norms):.1e}")

        record = descend(optimizer, report)
    result = optimizer.result()
    draw_one_run(record, method, arguments.dim, arguments.max_cond).savefig(arguments.plot)
    _print_summary(arguments, result, len(models), max(record["conditions"], default=1))
    return 0 if result.success else 1


def _print_summary(
    arguments: argparse.Namespace, result: OptimizeResult, modelled: int, condition: float
) -> None:
    which = "the global minimum" if result.fun < 1 else "the second minimum"
    reached = "reached" if result.optimality <= arguments.tol else "not reached"
    # The optimizer's message blames the function for a stall, but a rival's model may be at fault.
    has_stalled = result.reason == "stalled" and arguments.method != "optimizer"
    lines = {
        "Method": f"{arguments.method}, by {_METHODS[arguments.method]}",
        "Evaluations": result.nfev,
        "Steps from the model": f"{modelled} of {result.nit} (the first is straight downhill)",
        "Gradient norm": f"{result.optimality:.2e}",
        "Tolerance": f"{arguments.tol:g}, {reached}",
        "Value": f"{result.fun:.3g}" + (f", {which}" if result.success else ""),
        "Largest condition number": f"{condition:.2e} (bound {arguments.max_cond:.0e})",
        "Why it stopped": "Stalled, since no step helps." if has_stalled else result.message,
        "Plot": arguments.plot,
    }
    for label, text in lines.items():
        print(f"{label + ':':<26}{text}")


def _share_of_digits(first: float, lowest: float, target: float) -> float:
    """How much of the way from ``first`` to ``target`` is done, on a logarithmic scale."""
    if lowest <= target:
        return 1.0
    return math.log(first / lowest) / math.log(first / (target or 1e-16 * lowest))


def _paper(arguments: argparse.Namespace) -> int:
    from .paper import Paper

    arguments.out.mkdir(parents=True, exist_ok=True)
    paper = Paper(arguments.out, arguments.quick, arguments.dims, arguments.jobs, arguments.dask)
    for part in arguments.parts:
        getattr(paper, part)()
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return arguments.run(arguments)
    except (ValueError, OSError) as error:
        print(f"gpytorch-precon: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        if arguments.command == "paper":
            print("The same command resumes from the finished runs.", file=sys.stderr)
        return 130
