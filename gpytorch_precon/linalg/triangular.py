"""Solves and inverses with a triangular factor."""

import torch
from torch import Tensor

# Measured: smaller matrices gain nothing from blocks.
_BLOCK, _SMALLEST_BLOCKED = 192, 800


def solve_lower(lower: Tensor, rhs: Tensor, transpose: bool = False) -> Tensor:
    """L⁻¹ rhs or L⁻ᵀ rhs, for L ``... x N x N`` and rhs ``... x N x c``."""
    extra = rhs.dim() - lower.dim()
    if extra > 0:
        # Broadcasting would copy L once for each right-hand side; make them columns.
        columns = rhs.flatten(0, extra - 1).movedim(0, -2)
        solved = solve_lower(lower, columns.flatten(-2), transpose)
        return (
            solved.unflatten(-1, columns.shape[-2:]).movedim(-2, 0).unflatten(0, rhs.shape[:extra])
        )
    return torch.linalg.solve_triangular(lower.mT if transpose else lower, rhs, upper=transpose)


def inverse_from_cholesky(lower: Tensor) -> Tensor:
    """(LLᵀ)⁻¹ as a new contiguous tensor.

    It grows from the last corner by Takahashi's recurrence. That takes the operations of
    ``cholesky_inverse``, but nearly all inside matrix products, which run faster.
    """
    size = lower.shape[-1]
    if size < _SMALLEST_BLOCKED:
        return torch.cholesky_inverse(lower).mT.contiguous()
    inverse = lower.new_empty(lower.shape)
    for start in reversed(range(0, size, _BLOCK)):
        block, rest = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
        pivot = lower[..., block, block]
        multipliers = solve_lower(pivot, lower[..., rest, block].mT, transpose=True).neg_()
        edge = multipliers @ inverse[..., rest, rest].mT
        inverse[..., block, rest], inverse[..., rest, block] = edge, edge.mT
        corner = edge @ multipliers.mT
        inverse[..., block, block] = torch.cholesky_inverse(pivot) + (corner + corner.mT) / 2
    return inverse
