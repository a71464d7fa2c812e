"""The factorized training data, kept for as long as the prior and the data stand."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor

from ..kernels.blocks import differences
from ..linalg.factors import ExtendedFactor, Factor
from ..linalg.modes import outside_inference_mode
from .data import Observations
from .prediction import ExactPrediction, Prediction, Solution
from .prior import Prior
from .systems import differentiable_factor, observed_matrix, training_system

# Solves recurse through extensions, so after this many one factorization takes their place.
_LONGEST_CHAIN = 32
# Each depth of fantasies has its own nugget, and so needs its own factor of the real data.
_DEEPEST_LOOKAHEAD = 3


class Predictor(Protocol):
    """Data under a fixed prior."""

    @property
    def prior(self) -> Prior: ...

    @property
    def data(self) -> Observations: ...

    @property
    def nugget(self) -> float: ...

    def extend(self, added: Observations, nugget: float) -> "Predictor":
        """A new predictor with more data."""

    def new_noise(self) -> Tensor:
        """The noise to expect of a new value and gradient, ``... x (d+1)``."""

    def predict(
        self, X: Tensor, components: slice, max_memory: float | None, as_data: bool = False
    ) -> Prediction:
        """The posterior at ``X``. ``as_data`` includes any systematic error of the gradients."""


@dataclass(frozen=True)
class _Extension:
    parent: "ExactPredictor"
    added: Observations
    length: int


@dataclass(frozen=True, eq=False)
class ExactPredictor:
    """The ``Predictor`` from all the data. It factorizes once, or extends a parent's factor.

    Results that are part of an autograd graph are never kept, since a graph can be
    backpropagated through only once.
    """

    prior: Prior
    data: Observations
    nugget: float
    _extension: _Extension | None = None
    _factors: dict[float, Factor] = field(default_factory=dict)
    _solutions: list[Solution] = field(default_factory=list)

    def extend(self, added: Observations, nugget: float) -> "ExactPredictor":
        """The predictor with more data, which builds on this one's factor where that pays."""
        data = self.data.append(added)
        length = 1 if self._extension is None else self._extension.length + 1
        # Fantasies share one base factor, even if their nugget means making it anew.
        is_fantasy = data.requires_grad or data.batch_shape != self.data.batch_shape
        if is_fantasy or (nugget == self.nugget and length <= _LONGEST_CHAIN):
            return ExactPredictor(self.prior, data, nugget, _Extension(self, added, length))
        return ExactPredictor(self.prior, data, nugget)

    def new_noise(self) -> Tensor:
        return self.prior.typical_noise(self.data)

    def predict(
        self, X: Tensor, components: slice, max_memory: float | None, as_data: bool = False
    ) -> Prediction:
        solution = self.solution(max_memory)
        if as_data:
            solution = replace(solution, prior=self.prior.as_observed())
        return ExactPrediction(solution, X, components)

    def solution(self, max_memory: float | None) -> Solution:
        if self._factor_has_graph or self.data.requires_grad:
            return self._solve(max_memory)
        if not self._solutions:
            with outside_inference_mode(grad=False):
                self._solutions.append(self._solve(max_memory))
        return self._solutions[0]

    @property
    def _factor_has_graph(self) -> bool:
        return self.data.covariance_requires_grad or self.prior.requires_grad

    def _solve(self, max_memory: float | None) -> Solution:
        factor = self._factor(self.nugget, max_memory)
        residual = self.prior.residual(self.data, self.data.Y)
        weights = factor.solve(residual.unsqueeze(-1)).squeeze(-1)
        return Solution(self.prior, self.data, self.nugget, factor, weights)

    def _factor(self, nugget: float, max_memory: float | None) -> Factor:
        if self._factor_has_graph:
            return self._factorize(nugget, max_memory)
        if nugget not in self._factors:
            for_fantasies = [key for key in self._factors if key != self.nugget]
            if nugget != self.nugget and len(for_fantasies) == _DEEPEST_LOOKAHEAD:
                del self._factors[for_fantasies[0]]
            with outside_inference_mode(grad=False):
                self._factors[nugget] = self._factorize(nugget, max_memory)
        return self._factors[nugget]

    def _factorize(self, nugget: float, max_memory: float | None) -> Factor:
        if self._extension is not None:
            return self._extend_factor(self._extension, nugget, max_memory)
        if self._factor_has_graph and torch.is_grad_enabled():
            return differentiable_factor(self.prior, self.data, nugget, max_memory)
        return training_system(self.prior, self.data, nugget, max_memory).factor

    def _extend_factor(
        self, extension: _Extension, nugget: float, max_memory: float | None
    ) -> Factor:
        parent, added = extension.parent, extension.added
        covariance, selection = self.prior.as_observed().covariance, added.layout.selection
        matrix, variances = selection.decouple(
            observed_matrix(covariance, added), self.prior.variances_of(added), nugget
        )
        blocks = covariance.blocks(
            differences(added.X, parent.data.X),
            added.layout.components > 1,
            parent.data.layout.components > 1,
        )
        cross = selection.pick(blocks.flatten(-2)).mT.unflatten(-2, blocks.shape[-2:])
        base = parent._factor(nugget, max_memory)
        return ExtendedFactor.of(base, cross, matrix, (1 + nugget) * variances, selection)
