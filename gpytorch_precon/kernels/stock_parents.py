"""Finding out whether GPyTorch's own sum or product is evaluating one of our kernels.

``ScaleKernel(k1) + k2`` and ``ScaleKernel(k1) * k2`` build GPyTorch's classes, which know nothing
of derivatives. They pass their parts nothing to know them by, so the call stack is the only
evidence.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from inspect import currentframe
from types import FrameType
from typing import Any

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from torch import Tensor

# Between a sum and its leaves, all frames belong to these modules.
_PLUMBING = ("gpytorch.kernels.kernel", "gpytorch.kernels.scale_kernel", "gpytorch.module")


@dataclass(frozen=True)
class StockSum:
    """A sum, its inputs (``... x n x d``), and the columns that reach our kernel, if not all."""

    kernel: AdditiveKernel
    inputs: Tensor
    columns: Tensor | None


def refuse_stock_product() -> None:
    """GPyTorch's product multiplies entry by entry, which breaks the product rule."""
    if any(_is_running(frame, ProductKernel.forward) for frame in _callers()):
        raise ValueError(
            "GPyTorch's ProductKernel does not apply the product rule. Multiply preconditioned "
            "kernels directly: write ScaleKernel(k1 * k2), not ScaleKernel(k1) * k2."
        )


def enclosing_stock_sum() -> StockSum | None:
    """The outermost sum that is evaluating the calling kernel as a term, scaled or not."""
    found, columns = None, None
    for frame in _callers():
        module = frame.f_globals.get("__name__", "")
        if module not in _PLUMBING and not module.startswith(__package__):
            break
        if frame.f_code is Kernel.__call__.__code__:
            dims = frame.f_locals["self"].active_dims
            if dims is not None:
                columns = dims if columns is None else dims[columns]
        elif frame.f_code is AdditiveKernel.forward.__code__:
            found = StockSum(frame.f_locals["self"], frame.f_locals["x1"], columns)
    return found


def _callers() -> Iterator[FrameType]:
    frame = currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_running(frame: FrameType, function: Callable[..., Any]) -> bool:
    # torch.compile swaps a function's code for pieces that keep only its place in the source.
    code = frame.f_code
    same_file = code.co_filename == function.__code__.co_filename
    return same_file and code.co_firstlineno in _lines_of(function)


@cache
def _lines_of(function: Callable[..., Any]) -> range:
    code = function.__code__
    return range(code.co_firstlineno, 1 + max(line or 0 for *_, line in code.co_lines()))
