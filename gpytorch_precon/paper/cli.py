"""The ``gpytorch-precon`` command."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from .rosenbrock import latin_starts

_PARTS = ("gp", "correlations", "maps", "nuggets", "convergence", "table")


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
    from ..optim.loop import Loop, new_run
    from .convergence import descend
    from .figures import draw_one_run

    start = latin_starts(arguments.dim)[arguments.start]
    optimizer = Loop(
        new_run(start, tol=arguments.tol, maxfev=arguments.maxfev, max_cond=arguments.max_cond)
    )
    arguments.plot.parent.mkdir(parents=True, exist_ok=True)
    norms: list[float] = []
    layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=1.0, bar_format=layout) as bar:

        def report(norm: float) -> None:
            norms.append(norm)
            bar.n = _share_of_digits(norms[0], min(norms), arguments.tol)
            bar.set_postfix_str(f"evaluation {len(norms)}, gradient norm {min(norms):.1e}")

        record = descend(optimizer, report)
    result = optimizer.result()
    draw_one_run(record, arguments.dim, arguments.max_cond).savefig(arguments.plot)
    which = "the global minimum" if result.fun < 1 else "the second minimum"
    print(f"Evaluations:              {result.nfev}")
    print(f"Gradient norm:            {result.optimality:.2e}")
    print(f"Value:                    {result.fun:.3g}" + (f", {which}" if result.success else ""))
    condition = max(record["conditions"], default=1)
    print(f"Largest condition number: {condition:.2e} (bound {arguments.max_cond:.0e})")
    print(f"Why it stopped:           {result.message}")
    print(f"Plot:                     {arguments.plot}")
    return 0 if result.success else 1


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
        resume = " The same command resumes from the finished runs." * (
            arguments.command == "paper"
        )
        print(f"Interrupted.{resume}", file=sys.stderr)
        return 130
