"""Where the observed entries are.

This is worked out once, so that a training step never branches on a tensor's values.
"""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..kernels.blocks import squared_distances
from ..linalg.cholesky import solve_lower
from ..linalg.factors import Selection


@dataclass(frozen=True)
class Tree:
    """Each point joined to its nearest earlier one, by k = n - 1 edges.

    ``paths`` (``... x k x n²``) sums edges to the difference of any two points. Close points
    are linked by short edges only, so their difference survives a distant third point.
    """

    children: Tensor
    parents: Tensor
    paths: Tensor

    @classmethod
    def of(cls, X: Tensor) -> "Tree":
        n = X.shape[-2]
        span = X.amax(-2) - X.amin(-2)
        distances = squared_distances(X, X, torch.where(span > 0, span, 1).reciprocal())
        points = torch.arange(n, device=X.device)
        earlier = points < points.unsqueeze(-1)
        parents = distances.masked_fill(~earlier, torch.inf).argmin(-1)
        identity = torch.eye(n, dtype=X.dtype, device=X.device)
        steps_up = identity[parents] * earlier
        # A lone point keeps one edge, to itself.
        children = points[min(1, n - 1) :]
        ancestors = solve_lower(identity - steps_up, identity).mT[..., children, :]
        paths = ancestors.unsqueeze(-1) - ancestors.unsqueeze(-2)
        return cls(children, parents[..., children, None], paths.flatten(-2))

    def edges(self, X: Tensor) -> Tensor:
        """``... x k x d``."""
        parents = self.parents.expand(*self.parents.shape[:-1], X.shape[-1])
        return X.index_select(-2, self.children) - X.gather(-2, parents)


@dataclass(frozen=True)
class Layout:
    """Where the observed entries are, among the D x n ordered by derivative.

    A dense matrix is built for all values, and for the derivatives along ``dims`` at
    ``points``; ``kept`` then picks the rows of ``selection``. ``None`` means all.

    Attributes:
        components: D, which is d + 1, or 1 if no derivative is observed.
        rows: N, the number of entries that any batch member observes.
        observed: ``... x D x n``, without batch dimensions if all members agree.
        complete: Whether no entry is missing.
    """

    components: int
    rows: int
    observed: Tensor
    complete: bool
    selection: Selection
    points: Tensor | None = None
    dims: Tensor | None = None
    kept: Tensor | None = None
    # Only where the subspace route is possible, and smaller than the dense one.
    tree: Tree | None = None
    exact_gradients: bool = True
    same_noise_along_each_input: bool = True

    def select_members(self, members: Tensor) -> "Layout":
        """Index the last batch dimension, which all the data must have."""
        mask, tree = self.selection.mask, self.tree
        if tree is not None:
            parents, paths = (part[..., members, :, :] for part in (tree.parents, tree.paths))
            tree = Tree(tree.children, parents, paths)
        if mask is None:
            return replace(self, tree=tree)
        selection = replace(self.selection, mask=mask[..., members, :])
        return replace(
            self, observed=self.observed[..., members, :, :], selection=selection, tree=tree
        )

    def to(self, like: Tensor) -> "Layout":
        """This layout for data with the dtype and device of ``like``."""
        return _convert(self, like)


def _indices(flags: Tensor) -> Tensor | None:
    return None if flags.all() else flags.nonzero().squeeze(-1)


def find_layout(X: Tensor, Y: Tensor, known_noise: Tensor | None) -> Layout:
    """The layout of ``Y``, for tensors as in ``Observations``."""
    n, d = X.shape[-2:]
    observed = ~Y.isnan().mT
    if not observed[..., 1:, :].any():
        observed = observed[..., :1, :]
    components = observed.shape[-2]
    members = observed.reshape(observed.shape[:-2].numel(), components, n)
    union = members.any(0)
    shared = bool((members == union).all())
    if shared:
        observed = union
    rows = union.flatten().nonzero().squeeze(-1)
    complete = shared and len(rows) == components * n
    selection = Selection(
        # Values alone keep their indices, which hold beside derivatives too.
        rows=None if len(rows) == (d + 1) * n else rows,
        mask=None if shared else observed.flatten(-2)[..., rows],
    )
    layout = Layout(components, len(rows), observed, complete, selection)

    if not complete:
        points, dims = union[1:].any(0), union[1:].any(1)
        built = torch.cat([union[0], union[1:][dims][:, points].flatten()])
        layout = replace(layout, points=_indices(points), dims=_indices(dims), kept=_indices(built))

    gradients = observed[..., 1:, :]
    # The subspace route factorizes n² rows, and needs each gradient whole or absent.
    if n * max(n, 2) < len(rows) and (gradients == gradients[..., :1, :]).all():
        layout = replace(layout, tree=Tree.of(X.detach()))
        if known_noise is not None:
            known = torch.where(gradients, known_noise.mT[..., 1:, :], 0)
            layout = replace(
                layout,
                exact_gradients=not known.any(),
                same_noise_along_each_input=bool((known == known[..., :1, :]).all()),
            )
    return layout


def _convert(item: Any, like: Tensor) -> Any:
    if is_dataclass(item) and not isinstance(item, type):
        return replace(
            item, **{f.name: _convert(getattr(item, f.name), like) for f in fields(item)}
        )
    if isinstance(item, Tensor):
        return item.to(like if item.is_floating_point() else like.device)
    return item
