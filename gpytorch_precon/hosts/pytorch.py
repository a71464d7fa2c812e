"""What the package reads of PyTorch's private attributes."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn import Module


def own_tensors(module: Module) -> Iterable[tuple[str, Tensor | None]]:
    """The module's own parameters and buffers, by name.

    Every prediction walks these, and the public iterators take several times as long.
    """
    return (*module._parameters.items(), *module._buffers.items())


def own_modules(module: Module) -> Iterable[tuple[str, Module | None]]:
    """The module's children, by name. Unlike ``named_children``, this repeats a shared one."""
    return module._modules.items()


def count_edits(tensor: Tensor) -> int:
    """A number that grows whenever the tensor, or a view of it, is edited in place."""
    return tensor._version


@contextmanager
def outside_tracing() -> Iterator[None]:
    """Hide work from ``torch.jit.trace``, which then takes its results for constants.

    Sizes are plain integers again in here. While it records, the tracer makes them tensors.
    """
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]
