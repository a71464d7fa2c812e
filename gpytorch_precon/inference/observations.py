"""Training data that never changes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.factors import concatenate
from ..linalg.modes import outside_inference_mode
from .layout import Layout, find_layout


@dataclass(frozen=True, eq=False)
class Observations:
    """``X`` is ``... x n x d`` and ``Y`` is ``... x n x (d+1 or 1)``, NaN where not observed.

    ``noise`` holds known variances like ``Y``, with NaN where the learned level applies.
    Nothing edits these tensors, so models and factorizations can share them.
    """

    X: Tensor
    Y: Tensor
    noise: Tensor | None

    @classmethod
    def copy_of(cls, X: Tensor, Y: Tensor, noise: Tensor | None) -> "Observations":
        """Observations that share no memory with the caller's tensors, but keep their graphs."""
        with outside_inference_mode(torch.is_grad_enabled()):
            return cls(X.clone(), Y.clone(), None if noise is None else noise.clone())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Observations":
        return self

    @cached_property
    def batch_shape(self) -> torch.Size:
        batches = {self.X.shape[:-2], self.Y.shape[:-2]}
        return batches.pop() if len(batches) == 1 else torch.broadcast_shapes(*batches)

    @property
    def requires_grad(self) -> bool:
        return self.Y.requires_grad or self.covariance_requires_grad

    @property
    def covariance_requires_grad(self) -> bool:
        return self.X.requires_grad or (self.noise is not None and self.noise.requires_grad)

    @cached_property
    def layout(self) -> Layout:
        with outside_inference_mode(grad=False):
            return find_layout(self.X, self.Y, self.noise)

    def by_derivative(self, like_Y: Tensor) -> Tensor:
        """``... x n x (d+1 or 1)`` as ``... x D x n``."""
        return like_Y.mT[..., : self.layout.components, :]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        """These observations converted by ``function``, or themselves if it changes nothing."""
        if (X := function(self.X)) is self.X:
            return self
        noise = None if self.noise is None else function(self.noise)
        mapped = Observations(X, function(self.Y), noise)
        # The new tensors may have no values to find a layout from, as on the meta device.
        vars(mapped)["layout"] = self.layout.to(X)
        return mapped

    def detached(self) -> "Observations":
        return self.map(Tensor.detach) if self.requires_grad else self

    def at(self, rows: Tensor) -> "Observations":
        """These points alone. Further dimensions of ``rows`` become batch dimensions."""
        noise = self.noise
        if noise is not None:
            noise = noise.expand(*noise.shape[:-2], self.X.shape[-2], -1)[..., rows, :]
        return Observations(self.X[..., rows, :], self.Y[..., rows, :], noise)

    def of_members(self, members: Tensor) -> "Observations":
        """These indices into the last batch dimension, without a wait for the device."""
        noise = None if self.noise is None else self.noise[..., members, :, :]
        some = Observations(self.X[..., members, :, :], self.Y[..., members, :, :], noise)
        vars(some)["layout"] = self.layout.of_members(members)
        return some

    def values_alone(self) -> "Observations":
        noise = None if self.noise is None else self.noise[..., :1]
        return Observations(self.X, self.Y[..., :1], noise)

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
