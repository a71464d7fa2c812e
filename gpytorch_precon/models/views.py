"""``train_inputs`` and ``train_targets``: the copies of its data that a model hands out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..inference.observations import Observations
from ..linalg.modes import outside_inference_mode


def _over_values(name: str, gap: float) -> Callable[..., Any]:
    def method(self: Tensor, *args: Any, **kwargs: Any) -> Any:
        dim = args[0] if args else kwargs.get("dim")
        if isinstance(dim, Tensor) or dim not in (None, -1):
            return getattr(Tensor, name)(self, *args, **kwargs)
        return getattr(self[..., 0].nan_to_num(gap), name)(*args, **kwargs)

    return method


class Targets(Tensor):
    """``... x n x (d+1 or 1)``, whose extremes are those of the observed values.

    BoTorch reads the best value as ``train_targets.max()`` or ``.max(dim=-1)``, which on a plain
    tensor could pick a slope. Every other operation is a plain tensor's, and returns one.
    """

    __torch_function__ = torch.nn.Parameter.__torch_function__

    max, argmax = (_over_values(name, -torch.inf) for name in ("max", "argmax"))
    min, argmin = (_over_values(name, torch.inf) for name in ("min", "argmin"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)


@dataclass(frozen=True, eq=False)
class Views:
    """Copies of the data at the full batch shape, which know if they were edited in place."""

    inputs: Tensor
    targets: Tensor
    versions: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, data: Observations) -> "Views":
        with outside_inference_mode(grad=True):
            X, Y = (t.expand(*data.batch_shape, -1, -1).clone() for t in (data.X, data.Y))
            return cls(X, Y.as_subclass(Targets)).acknowledged()

    def _present_versions(self) -> tuple[int, int]:
        return self.inputs._version, self.targets._version

    @property
    def edited(self) -> bool:
        return self.versions != self._present_versions()

    def acknowledged(self) -> "Views":
        return replace(self, versions=self._present_versions())
