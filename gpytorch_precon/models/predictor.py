"""The factorized training data, and what it predicts at new points."""

from functools import cached_property

import torch
from torch import Tensor

from ..kernels.blocks import differences, interleave
from ..linalg.cholesky import diagonal_of
from ..linalg.factors import ExtendedFactor, Factor, concatenate
from ..linalg.memory import chunk_length
from .observations import Observations
from .prior import Prior
from .systems import observed_matrix, training_system

# Which of [f, df/dx1, ..., df/dxd] to predict.
VALUE, GRADIENT, BOTH = slice(0, 1), slice(1, None), slice(0, None)

# Solves recurse through extensions, so after this many one factorization takes their place.
_LONGEST_CHAIN = 32


class Predictor:
    """Data under a fixed prior. It factorizes once, or extends a parent's factor."""

    def __init__(
        self, prior: Prior, data: Observations, nugget: float, max_memory: float | None
    ) -> None:
        self.prior, self.data, self.nugget, self.max_memory = prior, data, nugget, max_memory
        self._extension: tuple[Predictor, Observations] | None = None
        self._chain = 0
        self._factors: dict[float, Factor] = {}
        self._weights: Tensor | None = None

    def extend(self, parent: "Predictor", added: Observations) -> None:
        """Where it pays, build on the factor of ``parent``, whose data lacks only ``added``."""
        # Fantasies share one base factor, even if their nugget means making it anew.
        is_fantasy = self.data.requires_grad or self.data.batch_shape != parent.data.batch_shape
        if is_fantasy or (self.nugget == parent.nugget and parent._chain < _LONGEST_CHAIN):
            self._extension, self._chain = (parent, added), parent._chain + 1

    def factor_and_weights(self) -> tuple[Factor, Tensor]:
        """The factor, and Σ⁻¹(y - mean) as ``... x D x n``."""
        factor, weights = self._factor_with(self.nugget), self._weights
        if weights is None:
            residual = self.prior.residual(self.data, self.data.Y)
            weights = factor.solve(residual.unsqueeze(-1)).squeeze(-1)
            # A kept graph could be backpropagated through only once.
            if not self.data.requires_grad:
                self._weights = weights
        return factor, weights

    def _factor_with(self, nugget: float) -> Factor:
        if nugget in self._factors:
            return self._factors[nugget]
        factor: Factor
        if self._extension is None:
            factor = training_system(self.prior, self.data, nugget, self.max_memory).factor
        else:
            factor = self._extend(*self._extension, nugget)
        if not self.data.requires_grad:
            # At most two stay: this predictor's own, and the last that a fantasy asked for.
            kept = {key: old for key, old in self._factors.items() if self.nugget in (key, nugget)}
            self._factors = {**kept, nugget: factor}
        return factor

    def _extend(self, parent: "Predictor", added: Observations, nugget: float) -> ExtendedFactor:
        covariance, selection = self.prior.covariance, added.layout.selection
        matrix, variances = selection.decouple(
            observed_matrix(covariance, added), self.prior.variances_of(added), nugget
        )
        blocks = covariance.blocks(
            differences(added.X, parent.data.X),
            added.layout.components > 1,
            parent.data.layout.components > 1,
        )
        cross = selection.pick(blocks.flatten(-2)).mT.unflatten(-2, blocks.shape[-2:])
        base = parent._factor_with(nugget)
        return ExtendedFactor.of(base, cross, matrix, (1 + nugget) * variances, selection)


class Prediction:
    """The posterior of C ``components`` at ``X`` (``batch x q x d``), each part on demand."""

    def __init__(self, predictor: Predictor, X: Tensor, components: slice) -> None:
        self._prior, self._data, self._components = predictor.prior, predictor.data, components
        self._factor, self._weights = predictor.factor_and_weights()
        self._X = X
        # Batch dimensions that the model lacks become more points, which share its factor.
        self._extra = X.dim() - 2 - len(self._data.batch_shape)
        points = X.flatten(0, self._extra - 1).movedim(0, -3).flatten(-3, -2) if self._extra else X
        self._points = points
        self._count = len(range(X.shape[-1] + 1)[components])

    def mean(self) -> Tensor:
        """``batch x q x C``."""
        parts = []
        if self._components != GRADIENT:
            weights = self._weights.flatten(-2).unsqueeze(-2)
            values = [weights @ self._cross(x, VALUE).flatten(-3, -2) for x in self._chunks(1)]
            parts.append(concatenate(values, -1, 2).mT + self._prior.mean[..., None, None])
        if self._components != VALUE:
            slopes = [
                self._prior.covariance.weighted_gradient(
                    differences(x, self._data.X), self._weights
                )
                for x in self._chunks(1)
            ]
            parts.append(concatenate(slopes, -1, 2).mT)
        return self._unfold(concatenate(parts, -1, 2))

    def variance(self) -> Tensor:
        """``batch x q x C``, without any joint matrix."""
        explained = [
            self._factor.whiten(columns).square().sum(-2)
            for x in self._chunks(self._count)
            for columns in self._cross(x, self._components).split(self._length(1), -1)
        ]
        by_point = concatenate(explained, -1, 1).unflatten(-1, (-1, self._count))
        return self._resolved(self._prior_variances - self._unfold(by_point))

    def covariance(self) -> Tensor:
        """``batch x qC x qC``, ordered by point."""
        X, components, covariance = self._X, self._components, self._prior.covariance
        whitened = [
            self._factor.whiten(self._cross(x, components)).mT for x in self._chunks(self._count)
        ]
        by_point = concatenate(whitened, -2, 2).unflatten(-2, (-1, self._count)).flatten(-2)
        rows = self._unfold(by_point).unflatten(-1, (self._count, -1)).flatten(-3, -2)
        if components == VALUE:
            prior = covariance.values(X, X)
        else:
            blocks = covariance.blocks(differences(X, X), True, True)
            prior = interleave(blocks[..., components, :, components, :])
        joint = prior - rows @ rows.mT
        # The subtraction rounds each entry by about eps times the prior variance. That much
        # again on the diagonal, for the norm of such errors, keeps the matrix definite.
        rounding = 16 * torch.finfo(X.dtype).eps * joint.shape[-1] ** 0.5 * self._prior_variances
        variances = self._resolved(diagonal_of(joint).unflatten(-1, (-1, self._count))) + rounding
        return joint.diagonal_scatter(variances.flatten(-2), dim1=-2, dim2=-1)

    @cached_property
    def _prior_variances(self) -> Tensor:
        return self._prior.variances[..., None, self._components]

    def _resolved(self, variances: Tensor) -> Tensor:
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
