"""Which hyperparameters are searched, and within what limits. The others have closed forms."""

import math

import torch
from torch import Tensor
from torch.nn import Parameter

from ..inference.scales import Scales
from .coordinates import LogCoordinate, RawCoordinate
from .problem import FitProblem, Lengthscale, Positive

# Search limits, as multiples of the sizes in the data. They are wide enough never to shape a fit,
# and only keep the numbers finite.
LENGTHSCALE_RANGE = (1e-8, 1e6)
_OUTPUTSCALE_RANGE = (1e-12, 1e24)
_SHAPE_RANGE = (1e-4, 1e4)
_LARGEST_NOISE_RATIO = 1e10
# Noise below this share of the nugget no longer changes the likelihood.
_SMALLEST_NOISE_IN_NUGGETS = 1e-3
# The parts of a sum start with lengthscales this factor apart, or they would move as one.
_SPACING_OF_PARTS = 3


class SearchSpace:
    """Points ``b x p``, for b batch members, and the parameters that they stand for."""

    def __init__(
        self,
        problem: FitProblem,
        scales: Scales,
        lengthscale_range: tuple[float, float] = LENGTHSCALE_RANGE,
    ) -> None:
        self._problem, self.batch_shape = problem, problem.mean.parameter.shape
        self._members = members = self.batch_shape.numel()
        mean, data = problem.mean.parameter, problem.data
        under_priors = _reached_by_priors(problem)
        self.mean_has_closed_form = mean.requires_grad and mean not in under_priors
        # Known noise does not grow with the output scale, which then has no closed form.
        self.scale_has_closed_form = (data.noise is None or not (data.noise > 0).any()) and all(
            s.parameter.requires_grad and s.is_unbounded and s.parameter not in under_priors
            for s in problem.scales
        )

        self._lengthscales = [
            (
                each,
                self._around(each.value, self._typical(each, scales.from_spans), lengthscale_range),
            )
            for each in problem.lengthscales
        ]
        ratios = (_SMALLEST_NOISE_IN_NUGGETS * problem.nugget, _LARGEST_NOISE_RATIO)
        self._noise = {
            kind: self._around(level, None, ratios)
            for kind, level in enumerate(problem.noise)
            if level.parameter.requires_grad
        }
        # Of several scales, the closed form fixes only the common factor.
        lone_closed_form = self.scale_has_closed_form and len(problem.scales) == 1
        self._scales = [] if lone_closed_form else self._scale_coordinates(scales)
        everything: list[LogCoordinate | RawCoordinate] = [
            *([] if self.mean_has_closed_form else [RawCoordinate(mean, None, members)]),
            *self._scales,
            *self._noise.values(),
            *(coordinate for _, coordinate in self._lengthscales),
            *(
                self._around(Positive(parameter, constraint), None, _SHAPE_RANGE)
                if constraint is not None and (constraint.lower_bound >= 0).all()
                else RawCoordinate(parameter, constraint, members)
                for parameter, constraint in problem.others
            ),
        ]
        self._coordinates = [c for c in everything if c.parameter.requires_grad]
        self.parameters = [coordinate.parameter for coordinate in self._coordinates]
        self._sizes = [parameter.numel() // members for parameter in self.parameters]

    def average(self, tensor: Tensor) -> Tensor:
        """``data batch x k`` to ``b x k``. Fantasies share their hyperparameters."""
        total = tensor.sum_to_size(*self.batch_shape, tensor.shape[-1]).reshape(self._members, -1)
        return total * (self._members / tensor.shape[:-1].numel())

    def _around(
        self, value: Positive, typical: Tensor | None, factors: tuple[float, float]
    ) -> LogCoordinate:
        if typical is None:
            typical = torch.ones_like(value.parameter).reshape(self._members, -1)
        return LogCoordinate.around(value, typical, factors)

    def _typical(self, lengthscale: Lengthscale, by_input: Tensor) -> Tensor:
        return self.average(lengthscale.from_inputs(by_input))

    @torch.no_grad()
    def _scale_coordinates(self, scales: Scales) -> list[LogCoordinate]:
        variance = self._problem.prior().variances[..., 0]
        shortfall = self.average((scales.output.square() / variance).unsqueeze(-1))
        return [
            self._around(s, s.logarithm().reshape(-1, 1).exp() * shortfall, _OUTPUTSCALE_RANGE)
            for s in self._problem.scales
        ]

    def bounds(self) -> Tensor:
        """``2 x p``."""
        return torch.cat([coordinate.bounds() for coordinate in self._coordinates], -1)

    def current(self) -> Tensor:
        return self._point({})

    def _point(self, logarithms: dict[Parameter, Tensor]) -> Tensor:
        """The current point, but with some hyperparameters at these logarithms."""
        parts = [
            c.locate(logarithms[c.parameter])
            if isinstance(c, LogCoordinate) and c.parameter in logarithms
            else c.current()
            for c in self._coordinates
        ]
        return torch.cat([self._problem.data.X.new_zeros(self._members, 0), *parts], -1)

    def guess(self, lengthscales: Tensor, noise: tuple[float, float] | None = None) -> Tensor:
        """The current point, but with these lengthscales (in the user's units) and noise ratios."""
        logarithms = {
            coordinate.parameter: (self._typical(each, lengthscales) * _SPACING_OF_PARTS**i).log()
            for i, (each, coordinate) in enumerate(self._lengthscales)
        }
        if noise is not None:
            for kind, level in self._noise.items():
                logarithms[level.parameter] = torch.full_like(level.low, math.log(noise[kind]))
        return self._point(logarithms)

    @property
    def scale_is_searched(self) -> bool:
        trainable = any(scale.parameter.requires_grad for scale in self._problem.scales)
        return trainable and not self.scale_has_closed_form

    def rescaled(self, factor: Tensor) -> Tensor:
        """The current point, with the output scale times ``factor`` as far as its limits allow."""
        shift = factor.log().reshape(-1, 1)
        return self._point(
            {c.parameter: c.value.logarithm().reshape(-1, 1) + shift for c in self._scales}
        )

    def assign(self, point: Tensor) -> list[Tensor]:
        """Put the parameters at ``point``. Returns their values as functions of it."""
        parts = point.split(self._sizes, -1)
        raws = [coordinate.raw(t) for coordinate, t in zip(self._coordinates, parts, strict=True)]
        for parameter, raw in zip(self.parameters, raws, strict=True):
            parameter.data.copy_(raw.detach())
        return raws


@torch.enable_grad()
def _reached_by_priors(problem: FitProblem) -> set[Parameter]:
    """Which of the mean and the scales any prior depends on, whatever its closure computes."""
    terms = [term.sum() for term in problem.log_hyperprior() if term.requires_grad]
    candidates = [problem.mean.parameter, *(scale.parameter for scale in problem.scales)]
    candidates = [parameter for parameter in candidates if parameter.requires_grad]
    if not terms or not candidates:
        return set()
    gradients = torch.autograd.grad(terms, candidates, allow_unused=True)
    return {p for p, gradient in zip(candidates, gradients, strict=True) if gradient is not None}
