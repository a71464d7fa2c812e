"""Predicting points that were left out, each with its twins.

Twins are points so close together that the kernel can hardly tell them apart. If one stayed in the
data, it would give the other's value away, and any model would seem perfect.
"""

from collections import defaultdict

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.spatial import KDTree
from torch import Tensor

from ..kernels.blocks import differences
from ..linalg.factors import concatenate
from ..linalg.memory import chunk_length
from .data import Observations
from .prediction import Solution

# Twins are closer than this share of the spacing of as many spread points. That is rare by chance,
# and a twin predicts a value hundreds of times better than an ordinary neighbour does.
_TWIN_SHARE = 0.05


def twin_radius(points: np.ndarray) -> float:
    """The distance within which ``n x d`` points, in units of the lengthscales, are twins."""
    extents = np.ptp(points, axis=0)
    if not extents.any():
        return _TWIN_SHARE
    # The spacing is the side of the cubes of which n cover the points' box. In logarithms:
    sides, count = np.log(extents[extents > 0]), np.log(len(points))
    bracket = sides.max() - count - 1, sides.max()
    spacing = brentq(lambda side: (sides - side).clip(0).sum() - count, *bracket)
    # Where points are further apart than a lengthscale, that is what the kernel resolves.
    return _TWIN_SHARE * min(np.exp(spacing), 1.0)


def label_twins(data: Observations, lengthscales: Tensor) -> np.ndarray:
    """For each point of each member, the index of the first of its twins, ``members x n``."""
    scaled = ((data.X - data.X[..., :1, :]) / lengthscales.unsqueeze(-2)).detach()
    members = scaled.expand(*data.batch_shape, -1, -1).reshape(-1, *scaled.shape[-2:])
    return np.stack([_label_twins(points) for points in members.cpu().double().numpy()])


def _label_twins(points: np.ndarray) -> np.ndarray:
    tree, radius = KDTree(points, balanced_tree=False), twin_radius(points)
    labels, is_free = np.arange(len(points)), np.ones(len(points), bool)
    has_twin = np.isfinite(tree.query(points, [2], distance_upper_bound=radius)[0][:, 0])
    # A twin's twins do not join in, or a densely sampled curve would become one group.
    for first in np.flatnonzero(has_twin):
        if is_free[first]:
            near = np.array(tree.query_ball_point(points[first], radius))
            labels[near[is_free[near]]], is_free[near] = first, False
    return labels


def leave_one_out(solution: Solution, chosen: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and variance (``batch x n``) of each noise-free value, from the other points.

    The point's gradient and its twins are left out too. Given the indices of ``chosen`` points, it
    predicts those alone.
    """
    data, device = solution.data, solution.data.X.device
    labels = label_twins(data, solution.prior.lengthscales)
    chosen = torch.arange(labels.shape[1], device=device) if chosen is None else chosen
    # Members may differ in their twins. Each distinct group is left out once, for all of them.
    groups: dict[tuple[int, ...], None] = {}
    wanted = []
    for member in labels:
        twins = defaultdict(list)
        for point, label in enumerate(member):
            twins[label].append(point)
        wanted.append([(tuple(twins[member[point]]), point) for point in chosen.tolist()])
        groups.update(dict.fromkeys(group for group, _ in wanted[-1]))
    places: dict[tuple[tuple[int, ...], int], int] = {}
    parts = []
    for size in sorted({len(group) for group in groups}):
        alike = [group for group in groups if len(group) == size]
        parts.append(_leave_groups_out(solution, torch.tensor(alike, device=device)))
        keys = [(group, point) for group in alike for point in group]
        places.update({key: place for place, key in enumerate(keys, len(places))})
    index = torch.tensor([[places[key] for key in keys] for keys in wanted], device=device)
    index = index.view(*data.batch_shape, -1)
    means, variances = (
        torch.cat(column, -1).gather(-1, index) for column in zip(*parts, strict=True)
    )
    return means, variances


def _leave_groups_out(solution: Solution, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Predict the points of k ``groups`` of g (``k x g``), each without its own: ``batch x kg``.

    After whitening, a prediction is a projection on the data. Leaving points out takes away the
    part along their own columns of the whitening matrix.
    """
    prior, data, factor = solution.prior, solution.data, solution.factor
    n, components, batch = data.X.shape[-2], data.layout.components, data.batch_shape
    X, g = data.X[..., groups.flatten(), :], groups.shape[1]
    cross = prior.covariance.blocks(differences(data.X, X), components > 1, False).squeeze(-2)
    targets = factor.whiten(cross).unflatten(-1, groups.shape).movedim(-2, -3)
    residual = factor.whiten(prior.residual(data, data.Y).unsqueeze(-1)).unsqueeze(-3)
    both = concatenate([targets, residual], -1, 2)
    rows = both.shape[-2]

    points, entries = (torch.eye(k, dtype=both.dtype, device=both.device) for k in (n, components))
    missing = (~data.layout.observed).mT.to(both.dtype)
    kept = []
    length = chunk_length(batch.numel() * rows * components * g)
    for some, whole in zip(groups.split(length), both.split(length, -3), strict=True):
        picks = (entries[:, None, None, :] * points[:, some.flatten(), None]).flatten(-2)
        picks = picks * data.layout.observed.unsqueeze(-1)
        columns = factor.whiten(picks).unflatten(-1, (len(some), -1)).movedim(-2, -3)
        # A missing entry has a column of zeros. A row of its own keeps it out of the basis.
        padded = concatenate([columns, missing[..., some, :].flatten(-2).diag_embed()], -2, 2)
        basis = torch.linalg.qr(padded).Q[..., :rows, :]
        kept.append(whole - basis @ (basis.mT @ whole))
    target, residual = torch.cat(kept, -3).split([g, 1], -1)
    variance = prior.variances[..., :1]
    left = variance - target.square().sum(-2).flatten(-2)
    mean = prior.means(X, 1).squeeze(-1) + (target * residual).sum(-2).flatten(-2)
    left = left.maximum(torch.finfo(both.dtype).eps * variance)
    return mean.expand(*batch, -1), left.expand(*batch, -1)
