"""Several outputs. They are side by side for the user, and the last batch dimension inside."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor


def lifted(X: Tensor, outputs: int) -> Tensor:
    """Inputs (``... x n x d``) that all outputs share."""
    return X if outputs == 1 else X.unsqueeze(-3)


def split(Y: Tensor, outputs: int) -> Tensor:
    """``... x n x mC`` as ``... x m x n x C``. One output gets no batch dimension."""
    if outputs == 1:
        return Y
    return Y.unflatten(-1, (outputs, Y.shape[-1] // outputs)).transpose(-3, -2)


def joined(Y: Tensor, outputs: int) -> Tensor:
    """The reverse of ``split``."""
    return Y if outputs == 1 else Y.transpose(-3, -2).flatten(-2)


def for_each_output(function: Callable[[Tensor], Tensor], X: Tensor, outputs: int) -> Tensor:
    """Apply a function of the user's batch shape to ``X``, which has outputs as a batch too."""
    return function(X) if outputs == 1 else function(X.movedim(-3, 0)).movedim(0, -3)


def checked_indices(indices: Sequence[int] | Any, outputs: int, name: str) -> list[int]:
    """Distinct indices of outputs, none negative."""
    valid = [int(index) % outputs for index in indices if index in range(-outputs, outputs)]
    if not valid or len(set(valid)) != len(indices):
        raise ValueError(
            f"{name} must be distinct indices among the model's {outputs} output(s); "
            f"got {list(indices)}."
        )
    return valid
