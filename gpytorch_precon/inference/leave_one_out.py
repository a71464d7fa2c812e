"""The prediction of each value from all other points, in closed form."""

import torch
from torch import Tensor

from ..kernels.blocks import differences
from ..linalg.factors import concatenate
from ..linalg.memory import chunk_length
from .prediction import Solution


def leave_one_out(solution: Solution, chosen: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and variance (``batch x n``) of each noise-free value, without that point's entries.

    Given the indices of ``chosen`` points, it predicts those alone.

    After whitening, a prediction is a projection on the data. Leaving a point out takes away the
    part along that point's own columns of the whitening matrix.
    """
    prior, data, factor = solution.prior, solution.data, solution.factor
    n, components, batch = data.X.shape[-2], data.layout.components, data.batch_shape
    chosen = torch.arange(n, device=data.X.device) if chosen is None else chosen
    X = data.X[..., chosen, :]
    cross = prior.covariance.blocks(differences(data.X, X), components > 1, False).squeeze(-2)
    targets = factor.whiten(cross).mT.unsqueeze(-1)
    residual = factor.whiten(prior.residual(data, data.Y).unsqueeze(-1)).unsqueeze(-3)
    both = concatenate([targets, residual], -1, 2)
    rows = both.shape[-2]

    points, entries = (torch.eye(k, dtype=both.dtype, device=both.device) for k in (n, components))
    gaps = (~data.layout.observed).mT.to(both.dtype)
    kept = []
    length = chunk_length(batch.numel() * rows * components)
    for some, whole in zip(chosen.split(length), both.split(length, -3), strict=True):
        picks = (entries[:, None, None, :] * points[:, some, None]).flatten(-2)
        picks = picks * data.layout.observed.unsqueeze(-1)
        columns = factor.whiten(picks).unflatten(-1, (-1, components)).movedim(-2, -3)
        # A gap has a column of zeros. A row of its own keeps it out of the basis of the others.
        padded = concatenate([columns, gaps[..., some, :].diag_embed()], -2, 2)
        basis = torch.linalg.qr(padded).Q[..., :rows, :]
        kept.append(whole - basis @ (basis.mT @ whole))
    target, residual = torch.cat(kept, -3).unbind(-1)
    variance = prior.variances[..., :1]
    left = (variance - target.square().sum(-1)).maximum(torch.finfo(both.dtype).eps * variance)
    mean = prior.means(X, 1).squeeze(-1) + (target * residual).sum(-1)
    return mean.expand(*batch, -1), left.expand(*batch, -1)
