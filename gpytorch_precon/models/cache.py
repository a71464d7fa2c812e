"""Keeping a model's factorization for as long as all that went into it stands."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Number
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.priors import Prior
from torch import Tensor

from ..hosts.gpytorch import MODULE_BOOKKEEPING
from ..hosts.pytorch import own_modules, own_tensors
from ..inference.data import Observations
from ..inference.predictor import Predictor
from .transforms import Transforms

# Hooks, the training flag and the like; and the settings that reach a factorization only as its
# nugget, or not at all.
_IRRELEVANT = {*MODULE_BOOKKEEPING, "max_cond", "nugget", "max_memory"}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Parameters and buffers; and of each submodule also its class and plain attributes.

    Tensors are compared by value, since GPyTorch edits them through ``.data``, which leaves no
    other trace. Priors are left out: they shape a fit, not a prediction.
    """

    structure: list[object]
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


class Frozen(NamedTuple):
    """All that predictions need, as it was at one moment."""

    predictor: Predictor
    transforms: Transforms


class PredictionCache:
    """Holds one ``Frozen`` with what it was made from, so that no code has to clear it."""

    _entry: tuple[Observations, Snapshot, Frozen] | None = None

    def find(self, data: Observations, snapshot: Snapshot, nugget: float) -> Frozen | None:
        if self._entry is None:
            return None
        own_data, own_snapshot, frozen = self._entry
        is_same = own_data is data and frozen.predictor.nugget == nugget
        return frozen if is_same and own_snapshot.matches(snapshot) else None

    def store(self, data: Observations, snapshot: Snapshot, frozen: Frozen) -> None:
        self._entry = data, snapshot, frozen


def _describe(module: torch.nn.Module, tensors: list[Tensor]) -> Iterator[object]:
    """The module's structure, with its tensors appended to ``tensors``."""
    for name, tensor in own_tensors(module):
        yield name, _record(tensor, tensors)
    for name, child in own_modules(module):
        if child is not None and not isinstance(child, Prior):
            attributes = vars(child)
            for key in sorted(attributes.keys() - _IRRELEVANT):
                yield key, _record(attributes[key], tensors)
            yield name, type(child), list(_describe(child, tensors))


def _record(item: object, tensors: list[Tensor]) -> object:
    """Something to compare ``item`` by, which later edits of ``item`` leave alone."""
    if item is None:
        return None
    if isinstance(item, Tensor):
        tensors.append(item)
        return item.shape, item.dtype, item.device
    if isinstance(item, dict):
        return [(key, _record(value, tensors)) for key, value in item.items()]
    if isinstance(item, list | tuple):
        return [_record(value, tensors) for value in item]
    if isinstance(item, np.ndarray):
        return item.tolist()
    # Holding the object keeps its id from being used again.
    return item if isinstance(item, Number | str) else (id(item), item)
