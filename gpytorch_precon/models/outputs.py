"""Several outputs. They are side by side for the user, and the last batch dimension inside."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import Module

from ..hosts.gpytorch import has_own_batch_shape
from ..hosts.pytorch import own_tensors


def add_output_dim(X: Tensor, outputs: int) -> Tensor:
    """Give inputs (``... x n x d``) a batch dimension, so that all outputs share them."""
    return X if outputs == 1 else X.unsqueeze(-3)


def split_outputs(Y: Tensor, outputs: int) -> Tensor:
    """Take ``... x n x mC`` to ``... x m x n x C``. One output gets no batch dimension."""
    if outputs == 1:
        return Y
    return Y.unflatten(-1, (outputs, Y.shape[-1] // outputs)).transpose(-3, -2)


def join_outputs(Y: Tensor, outputs: int) -> Tensor:
    """The reverse of ``split_outputs``."""
    return Y if outputs == 1 else Y.transpose(-3, -2).flatten(-2)


def for_each_output(function: Callable[[Tensor], Tensor], X: Tensor, outputs: int) -> Tensor:
    """Apply a function of the user's batch shape to ``X``, which has outputs as a batch too."""
    return function(X) if outputs == 1 else function(X.movedim(-3, 0)).movedim(0, -3)


def check_indices(indices: Sequence[int], outputs: int, name: str) -> list[int]:
    """Return distinct indices of outputs, none negative."""
    valid = [int(index) % outputs for index in indices if index in range(-outputs, outputs)]
    if not valid or len(set(valid)) != len(indices):
        raise ValueError(
            f"{name} must be distinct indices among the model's {outputs} output(s); "
            f"got {list(indices)}."
        )
    return valid


def select_outputs(tensor: Tensor, indices: list[int]) -> Tensor:
    """Index the outputs of ``... x m x n x C``. If one is left, its dimension is dropped."""
    return tensor[..., indices[0] if len(indices) == 1 else indices, :, :]


def select_parameters(modules: list[Module], batch: torch.Size, indices: list[int]) -> None:
    """Index the last dimension of ``batch``, in place, in tensors that start with that shape."""
    selector = (*[slice(None)] * (len(batch) - 1), indices[0] if len(indices) == 1 else indices)
    remaining = torch.empty(batch)[selector].shape
    for module in modules:
        for name, tensor in own_tensors(module):
            if tensor is not None and name not in ("active_dims", "state_format"):
                tensor.data, tensor.grad = tensor.data[selector].clone(), None
        if has_own_batch_shape(module):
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
