"""Which evaluations a local model learns from."""

import torch
from torch import Tensor


def select_window(X: Tensor, centre: int, size: int, latest: int = 3) -> Tensor:
    """Indices of up to ``size`` rows of ``X`` (``n x d``), with ``centre`` first.

    The last ``latest`` rows come next, so that a failed step always informs the one after it.
    The rest are the rows nearest the centre.
    """
    if size < 1 or latest < 0:
        raise ValueError(f"size must be positive and latest not negative; got {size}, {latest}.")
    priority = (X - X[centre]).norm(dim=-1)
    priority[max(0, len(X) - latest) :] = 0
    priority[centre] = -1
    return torch.argsort(priority, stable=True)[:size]
