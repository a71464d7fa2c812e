"""The block formula that all radial kernels share.

Matrices here are ordered by derivative, as in the paper: ``... x D x n x D x m``, with the
value first. The points then run along memory, which vectorizes well.
"""

import torch
from torch import Tensor

from ..linalg.memory import chunk_length
from ..linalg.modes import AutogradContext


def differences(x1: Tensor, x2: Tensor) -> Tensor:
    """Return x1 - x2 for each pair of the n and the m points, as ``... x d x n x m``."""
    return x1.mT.contiguous().unsqueeze(-1) - x2.mT.contiguous().unsqueeze(-2)


def flatten_blocks(blocks: Tensor) -> Tensor:
    """Flatten ``blocks`` to the matrix in the paper's order, by derivative: ``... x Dn x Dm``."""
    return blocks.flatten(-2).flatten(-3, -2)


def interleave(blocks: Tensor) -> Tensor:
    """Flatten ``blocks`` to the matrix in GPyTorch's order, by point: ``... x nD x mD``."""
    return flatten_blocks(blocks.transpose(-4, -3).transpose(-2, -1))


def assemble(u: Tensor, w: Tensor, phi: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Build the blocks ``[[φ, a uᵀ], [-a u, a diag(w) - b u uᵀ]]``.

    ``u`` is (x - y)/ℓ², ``... x d x n x m``; ``w`` is 1/ℓ², ``... x d``; the others are
    ``... x n x m``. The backward pass is one O(nmd²) contraction, and stores no matrix.
    """
    return _Assemble.apply(u, w, phi, a, b)


class _Assemble(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: AutogradContext, u: Tensor, w: Tensor, phi: Tensor, a: Tensor, b: Tensor
    ) -> Tensor:
        ctx.save_for_backward(u, w, a, b)
        au, bu = a.unsqueeze(-3) * u, b.neg().unsqueeze(-3) * u
        *batch, d, n, m = au.shape
        blocks = u.new_empty(*batch, d + 1, n, d + 1, m)
        blocks[..., 0, :, 0, :] = phi
        blocks[..., 0, :, 1:, :] = au.transpose(-3, -2)
        blocks[..., 1:, :, 0, :] = au.neg_()
        hessians = blocks[..., 1:, :, 1:, :]
        torch.mul(bu.unsqueeze(-2), u.transpose(-3, -2).unsqueeze(-4), out=hessians)
        _same_derivative(hessians).addcmul_(a.unsqueeze(-3), w[..., None, None])
        return blocks

    @staticmethod
    def backward(ctx: AutogradContext, weights: Tensor) -> tuple[Tensor, ...]:
        u, w, a, b = ctx.saved_tensors
        hessians = weights[..., 1:, :, 1:, :]
        mixed = weights[..., 0, :, 1:, :].transpose(-3, -2) - weights[..., 1:, :, 0, :]
        # For each pair of points this is (H + Hᵀ)u, where H is its block of `hessians`. Going one
        # direction at a time avoids a temporary as large as the matrix.
        contracted = torch.zeros_like(mixed, memory_format=torch.contiguous_format)
        columns, rows = hessians.unbind(-2), hessians.transpose(-3, -2).unbind(-4)
        for column, row, along in zip(columns, rows, u.unsqueeze(-3).unbind(-4), strict=True):
            contracted.addcmul_(column, along).addcmul_(row, along)
        diagonal = _same_derivative(hessians).contiguous()
        return (
            a.unsqueeze(-3) * mixed - b.unsqueeze(-3) * contracted,
            (diagonal * a.unsqueeze(-3)).sum((-2, -1)),
            weights[..., 0, :, 0, :].clone(),
            (u * mixed).addcmul_(diagonal, w[..., None, None]).sum(-3),
            (u * contracted).sum(-3) / -2,
        )


def _same_derivative(hessians: Tensor) -> Tensor:
    """View the entries of ``... x d x n x d x m`` with equal directions, as ``... x d x n x m``."""
    return hessians.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def squared_distances(x1: Tensor, x2: Tensor, rate: Tensor) -> Tensor:
    """Compute |(x1 - x2)·rate|², ``... x n x m``, in O(nm + md) memory.

    It subtracts before it scales or squares, so that close points keep their distance.
    """
    batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], rate.shape[:-1])
    return _SquaredDistances.apply(
        x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1), rate.square().expand(*batch, -1)
    )


class _SquaredDistances(torch.autograd.Function):
    @staticmethod
    def forward(ctx: AutogradContext, x1: Tensor, x2: Tensor, w: Tensor) -> Tensor:
        ctx.save_for_backward(x1, x2, w)
        distances = x1.new_empty(*x1.shape[:-1], x2.shape[-2])
        length = chunk_length(x2.numel())
        for rows, out in zip(x1.split(length, -2), distances.split(length, -2), strict=True):
            squares = (rows.unsqueeze(-2) - x2.unsqueeze(-3)).square_()
            out.copy_((squares.flatten(-3, -2) @ w.unsqueeze(-1)).view(out.shape))
        return distances

    @staticmethod
    def backward(ctx: AutogradContext, weights: Tensor) -> tuple[Tensor, ...]:
        x1, x2, w = ctx.saved_tensors
        by_x1, by_x2, by_w = [], torch.zeros_like(x2), torch.zeros_like(w)
        length = chunk_length(x2.numel())
        for rows, part in zip(x1.split(length, -2), weights.split(length, -2), strict=True):
            diffs = rows.unsqueeze(-2) - x2.unsqueeze(-3)
            weighted = diffs * part.unsqueeze(-1)
            by_x1.append(weighted.sum(-2))
            by_x2 -= weighted.sum(-3)
            by_w += (weighted * diffs).sum((-3, -2))
        twice = 2 * w.unsqueeze(-2)
        return torch.cat(by_x1, -2) * twice, by_x2 * twice, by_w
