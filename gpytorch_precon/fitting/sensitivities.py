"""How a radial covariance times fixed weights changes with its hyperparameters.

These are the columns of the average information (Gilmour, Thompson and Cullis, 1995). They take
O(n²d²) time together, which is little beside a factorization.
"""

import torch
from torch import Tensor

from ..kernels.covariance import Radial


@torch.no_grad()
def product_and_sensitivities(
    radial: Radial, gaps: Tensor, weights: Tensor, diagonal: Tensor
) -> tuple[Tensor, Tensor]:
    """Σw (``... x D x n``), and its derivative in each log lengthscale (``... x D x n x d``).

    ``gaps`` is ``... x d x n x n``. Σ is the covariance with ``diagonal`` (``... x D x n``) times
    its own diagonal added, as learned noise and the nugget are. The names are ``blocks.py``'s.
    """
    w = radial.rate.square()
    u = gaps * w[..., None, None]
    shares = u * gaps
    with torch.enable_grad():
        squared = shares.sum(-3).requires_grad_()
        phi, a, b = radial.profile(squared)
        third = -2 * torch.autograd.grad(b.sum(), squared)[0] if weights.shape[-2] > 1 else None
    added = diagonal * radial.variances()[..., : weights.shape[-2], None] * weights
    values, slopes = weights[..., :1, :], weights[..., 1:, :]
    if third is None:
        by_length = (shares * (a * values).unsqueeze(-3)).sum(-1)
        return (phi * values).sum(-1).unsqueeze(-2) + added, by_length.mT.unsqueeze(-3)

    terms = u * slopes.unsqueeze(-2)
    along = terms.sum(-3)
    pull, bend = (a * values + b * along).unsqueeze(-3), (b * values + third * along).unsqueeze(-3)
    scaled_slopes = w.unsqueeze(-1) * slopes
    value_row = (phi * values + a * along).sum(-1).unsqueeze(-2)
    slope_rows = scaled_slopes @ a.mT - (u * pull).sum(-1)
    product = torch.cat([value_row, slope_rows], -2) + added

    of_value = (shares * pull - 2 * a.unsqueeze(-3) * terms).sum(-1).mT.unsqueeze(-3)
    b = b.unsqueeze(-3)
    of_slopes = torch.einsum("...cim,...jim->...cij", u, 2 * b * terms - shares * bend)
    of_slopes += torch.einsum("...cm,...jim->...cij", scaled_slopes, shares * b)
    of_slopes.diagonal(dim1=-3, dim2=-1).sub_(2 * product[..., 1:, :].mT)
    return product, torch.cat([of_value, of_slopes], -3)
