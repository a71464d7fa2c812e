"""What the package reads of PyTorch's private attributes."""

from collections.abc import Iterable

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
