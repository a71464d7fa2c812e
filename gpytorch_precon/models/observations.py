"""Training data, and the layout of its observed entries.

The layout is worked out once, so that a training step never branches on a tensor's values.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.blocks import squared_distances
from ..linalg.factors import Selection, concatenate
from ..linalg.triangular import solve_lower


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


@dataclass(frozen=True)
class Observations:
    """``X`` is ``... x n x d`` and ``Y`` is ``... x n x (d+1 or 1)``, NaN where not observed.

    ``noise`` holds known variances like ``Y``, with NaN where the learned level applies.
    """

    X: Tensor
    Y: Tensor
    noise: Tensor | None

    @cached_property
    def batch_shape(self) -> torch.Size:
        batches = {self.X.shape[:-2], self.Y.shape[:-2]}
        return batches.pop() if len(batches) == 1 else torch.broadcast_shapes(*batches)

    @property
    def requires_grad(self) -> bool:
        return any(t is not None and t.requires_grad for t in (self.X, self.Y, self.noise))

    @cached_property
    def layout(self) -> Layout:
        return _find_layout(self)

    def by_derivative(self, like_Y: Tensor) -> Tensor:
        """``... x n x (d+1 or 1)`` as ``... x D x n``."""
        return like_Y.mT[..., : self.layout.components, :]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """Apply ``function`` to each tensor, those of the layout too."""
        mapped = _map_tensors(self, function)
        mapped.__dict__["layout"] = _map_tensors(self.layout, function)
        return mapped

    def followed_by(self, other: "Observations") -> "Observations":
        width = max(self.Y.shape[-1], other.Y.shape[-1])

        def join(parts: list[Tensor], fill: float) -> Tensor:
            return concatenate([pad(t, (0, width - t.shape[-1]), value=fill) for t in parts], -2, 2)

        noise = None
        if self.noise is not None or other.noise is not None:
            both = [
                part.Y.new_full(part.Y.shape[-2:], torch.nan) if part.noise is None else part.noise
                for part in (self, other)
            ]
            noise = join(both, 0.0)
        X = concatenate([self.X, other.X], -2, 2)
        return Observations(X, join([self.Y, other.Y], torch.nan), noise)


def _map_tensors(item: Any, function: Callable[[Tensor], Tensor]) -> Any:
    if is_dataclass(item) and not isinstance(item, type):
        return replace(
            item, **{f.name: _map_tensors(getattr(item, f.name), function) for f in fields(item)}
        )
    return function(item) if isinstance(item, Tensor) else item


def _indices(flags: Tensor) -> Tensor | None:
    return None if flags.all() else flags.nonzero().squeeze(-1)


def _find_layout(data: Observations) -> Layout:
    n, d = data.X.shape[-2:]
    observed = ~data.Y.isnan().mT
    if not observed[..., 1:, :].any():
        observed = observed[..., :1, :]
    components = observed.shape[-2]
    members = observed.reshape(-1, components, n)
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
    if n * max(n, 2) < len(rows) and (gradients == gradients[..., :1, :]).all():
        layout = replace(layout, tree=Tree.of(data.X.detach()))
        if data.noise is not None:
            known = torch.where(gradients, data.noise.mT[..., 1:, :].nan_to_num(0), 0)
            layout = replace(
                layout,
                exact_gradients=not known.any(),
                same_noise_along_each_input=bool((known == known[..., :1, :]).all()),
            )
    return layout
