"""A record of everything in a module that a prediction can depend on."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor

# Hooks, the training flag and the like; and the settings that reach a factorization only as its
# nugget, or not at all.
_IRRELEVANT = {*vars(Module()), "max_cond", "nugget", "max_memory"}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Parameters and buffers; and of each submodule also its class and plain attributes.

    Tensors are compared by value, since GPyTorch edits them through ``.data``, which leaves no
    other trace. Priors are left out: they shape a fit, not a prediction.
    """

    structure: list[Any]
    numbers: Tensor

    @classmethod
    def of(cls, module: torch.nn.Module) -> "Snapshot":
        tensors: list[Tensor] = []
        structure = list(_describe(module, tensors))
        device = tensors[0].device
        with torch.no_grad():
            flat = [t.flatten() if t.device == device else t.flatten().to(device) for t in tensors]
            return cls(structure, torch.cat(flat))

    def matches(self, other: "Snapshot") -> bool:
        return self.structure == other.structure and torch.equal(self.numbers, other.numbers)


def _describe(module: torch.nn.Module, tensors: list[Tensor]) -> Iterator[Any]:
    """The module's structure, with its tensors appended to ``tensors``."""
    for name, tensor in (*module._parameters.items(), *module._buffers.items()):
        yield name, _frozen(tensor, tensors)
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, Prior):
            attributes = vars(child)
            for key in sorted(attributes.keys() - _IRRELEVANT):
                yield key, _frozen(attributes[key], tensors)
            yield name, type(child), list(_describe(child, tensors))


def _frozen(item: Any, tensors: list[Tensor]) -> Any:
    """Something to compare ``item`` by, which later edits of ``item`` leave alone."""
    if item is None:
        return None
    if isinstance(item, Tensor):
        tensors.append(item)
        return item.shape, item.dtype, item.device
    if isinstance(item, dict):
        return [(key, _frozen(value, tensors)) for key, value in item.items()]
    if isinstance(item, list | tuple):
        return [_frozen(value, tensors) for value in item]
    if isinstance(item, np.ndarray):
        return item.tolist()
    # Holding the object keeps its id from being used again.
    return item if isinstance(item, Number | str) else (id(item), item)
