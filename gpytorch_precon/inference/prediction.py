"""The posterior's mean, variance and covariance at new points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ..kernels.blocks import differences, interleave
from ..linalg.cholesky import diagonal_of
from ..linalg.factors import Factor, concatenate
from ..linalg.memory import chunk_length
from .data import Observations
from .prior import Prior

# Which of [f, df/dx1, ..., df/dxd] to predict.
VALUE = slice(0, 1)
GRADIENT = slice(1, None)
BOTH = slice(0, None)
# An entry of a joint covariance is off by a few roundings of the prior variance, and a matrix of
# q x q such errors has a norm of a few times sqrt(q). This many on the diagonal covers both.
_ROUNDINGS = 16


class Prediction(Protocol):
    """The posterior of C components at ``batch x q x d`` points, each part on demand."""

    def mean(self) -> Tensor:
        """``batch x q x C``."""

    def variance(self) -> Tensor:
        """``batch x q x C``, without any joint matrix."""

    def covariance(self) -> Tensor:
        """``batch x qC x qC``, ordered by point."""


@dataclass(frozen=True)
class Solution:
    """All that a prediction needs. ``weights`` is Σ⁻¹(y - mean), ``... x D x n``."""

    prior: Prior
    data: Observations
    nugget: float
    factor: Factor
    weights: Tensor


def _rounding_of_joint(variances: Tensor, size: int) -> Tensor:
    """What keeps a computed covariance of ``size`` rows definite, for these prior variances."""
    return _ROUNDINGS * torch.finfo(variances.dtype).eps * size**0.5 * variances


def prior_covariance(prior: Prior, X: Tensor, components: slice) -> Tensor:
    """Of C ``components`` at ``X`` (``... x q x d``): ``... x qC x qC``, ordered by point."""
    if components == VALUE:
        return prior.covariance.values(X, X)
    blocks = prior.covariance.blocks(differences(X, X), True, True)
    return interleave(blocks[..., components, :, components, :])


def _prior_mean(prior: Prior, X: Tensor, components: slice) -> Tensor:
    return prior.means(X, 1 if components == VALUE else X.shape[-1] + 1)[..., components]


@dataclass(frozen=True)
class PriorPrediction:
    """The ``Prediction`` from no data."""

    prior: Prior
    X: Tensor
    components: slice

    def mean(self) -> Tensor:
        return _prior_mean(self.prior, self.X, self.components).expand(*self.X.shape[:-1], -1)

    def variance(self) -> Tensor:
        return self.prior.variances[..., None, self.components].expand(*self.X.shape[:-1], -1)

    def covariance(self) -> Tensor:
        variances = self.variance().flatten(-2)
        rounding = _rounding_of_joint(variances, variances.shape[-1]).diag_embed()
        return prior_covariance(self.prior, self.X, self.components) + rounding


class ExactPrediction:
    """The ``Prediction`` from all the data."""

    def __init__(self, solution: Solution, X: Tensor, components: slice) -> None:
        self._prior, self._data, self._components = solution.prior, solution.data, components
        self._factor, self._weights = solution.factor, solution.weights
        self._X = X
        # Batch dimensions that the model lacks become more points, which share its factor.
        self._extra = X.dim() - 2 - len(self._data.batch_shape)
        points = X.flatten(0, self._extra - 1).movedim(0, -3).flatten(-3, -2) if self._extra else X
        self._points = points
        self._count = len(range(X.shape[-1] + 1)[components])

    def mean(self) -> Tensor:
        parts = []
        if self._components != GRADIENT:
            weights = self._weights.flatten(-2).unsqueeze(-2)
            values = [weights @ self._cross(x, VALUE).flatten(-3, -2) for x in self._chunks(1)]
            parts.append(concatenate(values, -1, 2).mT)
        if self._components != VALUE:
            slopes = [
                self._prior.covariance.weighted_gradient(
                    differences(x, self._data.X), self._weights
                )
                for x in self._chunks(1)
            ]
            parts.append(concatenate(slopes, -1, 2).mT)
        change = self._unfold(concatenate(parts, -1, 2))
        return change + _prior_mean(self._prior, self._X, self._components)

    def variance(self) -> Tensor:
        explained = [
            self._factor.whiten(columns).square().sum(-2)
            for x in self._chunks(self._count)
            for columns in self._cross(x, self._components).split(self._length(1), -1)
        ]
        by_point = concatenate(explained, -1, 1).unflatten(-1, (-1, self._count))
        return self._floor_at_rounding(self._prior_variances - self._unfold(by_point))

    def covariance(self) -> Tensor:
        X, components = self._X, self._components
        whitened = [
            self._factor.whiten(self._cross(x, components)).mT for x in self._chunks(self._count)
        ]
        by_point = concatenate(whitened, -2, 2).unflatten(-2, (-1, self._count)).flatten(-2)
        rows = self._unfold(by_point).unflatten(-1, (self._count, -1)).flatten(-3, -2)
        joint = prior_covariance(self._prior, X, components) - rows @ rows.mT
        rounding = _rounding_of_joint(self._prior_variances, joint.shape[-1])
        variances = (
            self._floor_at_rounding(diagonal_of(joint).unflatten(-1, (-1, self._count))) + rounding
        )
        return joint.diagonal_scatter(variances.flatten(-2), dim1=-2, dim2=-1)

    @cached_property
    def _prior_variances(self) -> Tensor:
        return self._prior.variances[..., None, self._components]

    def _floor_at_rounding(self, variances: Tensor) -> Tensor:
        """No variance is known to be below the rounding of its prior."""
        return variances.maximum(torch.finfo(variances.dtype).eps * self._prior_variances)

    def _length(self, columns_each: int) -> int:
        members = self._points.shape[:-2].numel()
        return chunk_length(
            members * self._data.X.shape[-2] * (self._X.shape[-1] + 1) * columns_each
        )

    def _chunks(self, columns_each: int) -> tuple[Tensor, ...]:
        length = self._length(columns_each)
        fits = self._points.shape[-2] <= length
        return (self._points,) if fits else self._points.split(length, -2)

    def _cross(self, x: Tensor, components: slice) -> Tensor:
        """The covariance with the training entries, ``... x D x n x (points·C)``."""
        if components == VALUE and x is self._points:
            return self._value_cross
        return self._build_cross(x, components)

    @cached_property
    def _value_cross(self) -> Tensor:
        """Shared by the mean and the variance when all points fit in one chunk."""
        return self._build_cross(self._points, VALUE)

    def _build_cross(self, x: Tensor, components: slice) -> Tensor:
        left = self._data.layout.components > 1
        blocks = self._prior.covariance.blocks(
            differences(self._data.X, x), left, components != VALUE
        )
        return blocks[..., components, :].mT.flatten(-2)

    def _unfold(self, by_point: Tensor) -> Tensor:
        """``model batch x points x c`` back to ``batch x q x c``."""
        if not self._extra:
            return by_point.expand(*self._X.shape[:-1], by_point.shape[-1])
        extra = self._X.shape[: self._extra]
        grouped = by_point.unflatten(-2, (extra.numel(), self._X.shape[-2]))
        return grouped.movedim(-3, 0).unflatten(0, extra)
