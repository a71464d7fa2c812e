"""Solves and inverses with a triangular factor."""

import torch
from torch import Tensor

# The rows in one block of the inverse: enough for matrix products to run at full speed.
_BLOCK_ROWS = 192
# A matrix with fewer rows gains nothing from blocks.
_MIN_ROWS_FOR_BLOCKS = 800


def solve_lower(lower: Tensor, rhs: Tensor, transpose: bool = False) -> Tensor:
    """Return L⁻¹ rhs, or L⁻ᵀ rhs if ``transpose``. L is ``... x N x N``, rhs ``... x N x c``."""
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
    """Return (LLᵀ)⁻¹, ``... x N x N`` like L, as a new contiguous tensor.

    It is built block by block from the bottom right, by Takahashi's recurrence. That takes as many
    operations as ``cholesky_inverse``, but nearly all inside matrix products, which run faster.
    """
    size = lower.shape[-1]
    if size < _MIN_ROWS_FOR_BLOCKS:
        return torch.cholesky_inverse(lower).mT.contiguous()
    inverse = lower.new_empty(lower.shape)
    for start in reversed(range(0, size, _BLOCK_ROWS)):
        block, rest = slice(start, start + _BLOCK_ROWS), slice(start + _BLOCK_ROWS, None)
        pivot = lower[..., block, block]
        multipliers = solve_lower(pivot, lower[..., rest, block].mT, transpose=True).neg_()
        edge = multipliers @ inverse[..., rest, rest].mT
        inverse[..., block, rest], inverse[..., rest, block] = edge, edge.mT
        corner = edge @ multipliers.mT
        inverse[..., block, block] = torch.cholesky_inverse(pivot) + (corner + corner.mT) / 2
    return inverse
