"""Solves and inverses with a triangular factor."""

import torch
from torch import Tensor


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
    """(LLᵀ)⁻¹ as a new contiguous tensor."""
    return torch.cholesky_inverse(lower).mT.contiguous()
