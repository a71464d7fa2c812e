"""Cutting a model's parameters down to some of its outputs."""

from collections.abc import Iterable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module


def select_members(modules: Iterable[Module], batch: torch.Size, index: int | list[int]) -> None:
    """Index the last dimension of ``batch``, in place, in tensors that start with that shape."""
    selector = (*[slice(None)] * (len(batch) - 1), index)
    remaining = torch.empty(batch)[selector].shape
    for module in modules:
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None and name not in ("active_dims", "state_format"):
                tensor.data, tensor.grad = tensor.data[selector].clone(), None
        if vars(module).get("_batch_shape" if isinstance(module, Kernel) else "batch_shape"):
            module.batch_shape = remaining  # type: ignore[assignment]


def check_no_batched_settings(model: Module) -> None:
    """Refuse priors and constraints that still have an entry for an output that is gone."""
    pairs: list[tuple[Tensor, tuple[int, ...]]] = [
        (closure(owner), prior.batch_shape + prior.event_shape)
        for _, owner, prior, closure, _ in model.named_priors()  # type: ignore[operator]
    ]
    for owner in model.modules():
        for name, parameter in owner.named_parameters(recurse=False):
            bounds = getattr(owner, f"{name}_constraint", ())
            pairs += [(parameter, bound.shape) for bound in bounds]
    for value, shape in pairs:
        sizes = zip(reversed((1,) * len(shape) + value.shape), reversed(shape), strict=False)
        if any(size not in (1, own) for own, size in sizes):
            raise ValueError(
                "subset_output needs priors and constraints that all outputs share. For others, "
                "give each output its own model in a ModelListGP."
            )
