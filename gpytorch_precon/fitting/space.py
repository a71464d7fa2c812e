"""Which hyperparameters are searched, and within what limits. The others have closed forms."""

import math
from collections.abc import Iterator
from enum import Enum, auto
from itertools import accumulate

import torch
from torch import Tensor

from ..inference.data import average_to
from ..inference.scales import Guess, Scales
from .coordinates import (
    Coordinate,
    LogCoordinate,
    RawCoordinate,
    assign_coordinates,
    choose_coordinate,
)
from .problem import FitProblem, Lengthscale, PositiveParameter

# Search limits, as multiples of the sizes in the data. They are wide enough never to shape a fit,
# and only keep the numbers finite.
LENGTHSCALE_LIMITS = (1e-8, 1e6)
_OUTPUTSCALE_LIMITS = (1e-12, 1e24)
_LARGEST_NOISE_RATIO = 1e10
# Noise below this share of the nugget no longer changes the likelihood.
_SMALLEST_NOISE_IN_NUGGETS = 1e-3
# The parts of a sum start with lengthscales this factor apart, or they would move as one.
_SPACING_OF_PARTS = 3


class Role(Enum):
    """What a coordinate stands for, in the order that they have in a point."""

    MEAN = auto()
    OUTPUTSCALE = auto()
    VALUE_NOISE = auto()
    GRADIENT_NOISE = auto()
    RIPPLE_VARIANCE = auto()
    RIPPLE_LENGTHSCALE = auto()
    LENGTHSCALE = auto()
    BIAS = auto()
    OTHER = auto()


class SearchSpace:
    """Points ``b x p``, for b batch members, and the parameters that they stand for.

    ``slices`` says where in a point each role is, for those that are searched.
    """

    def __init__(
        self, problem: FitProblem, scales: Scales, lengthscale_limits: tuple[float, float]
    ) -> None:
        self._problem, self._members = problem, problem.batch_shape.numel()
        mean, outputscales = problem.mean.parameter, problem.outputscales
        under_priors = problem.reached_by_priors([mean, *(s.parameter for s in outputscales)])
        self.mean_has_closed_form = mean.requires_grad and mean not in under_priors
        # Known noise does not grow with the output scale, which then has no closed form.
        known = problem.data.noise
        has_absolute_noise = problem.value_noise_unit is not None or (
            known is not None and bool(known.variances.any())
        )
        self.scale_has_closed_form = not has_absolute_noise and all(
            s.parameter.requires_grad and s.is_unbounded and s.parameter not in under_priors
            for s in outputscales
        )
        # What the values' noise parameter is when that noise equals the variance of the values.
        self._value_noise_unit = None
        if problem.value_noise_unit is not None:
            variance = self.average(scales.output.square().unsqueeze(-1))
            self._value_noise_unit = variance / problem.value_noise_unit.reshape(-1, 1)

        by_role = self._coordinates_by_role(scales, lengthscale_limits)
        free = [(r, c) for r in Role for c in by_role.get(r, ()) if c.parameter.requires_grad]
        self._coordinates = [coordinate for _, coordinate in free]
        self.parameters = [coordinate.parameter for coordinate in self._coordinates]
        self._sizes = [parameter.numel() // self._members for parameter in self.parameters]
        self.size = sum(self._sizes)
        self.slices: dict[Role, slice] = {}
        for (role, _), size, end in zip(free, self._sizes, accumulate(self._sizes), strict=True):
            start = self.slices[role].start if role in self.slices else end - size
            self.slices[role] = slice(start, end)

    @torch.no_grad()
    def _coordinates_by_role(
        self, scales: Scales, lengthscale_limits: tuple[float, float]
    ) -> dict[Role, list[Coordinate]]:
        problem = self._problem

        def around(
            value: PositiveParameter, limits: tuple[float, float], typical: Tensor | None = None
        ) -> LogCoordinate:
            if typical is None:
                typical = torch.ones_like(value.parameter).reshape(self._members, -1)
            return LogCoordinate.around(value, typical, limits)

        found: dict[Role, list[Coordinate]] = {
            Role.LENGTHSCALE: [
                around(length.value, lengthscale_limits, self._convert(length, scales.from_spans))
                for length in problem.lengthscales
            ],
            Role.OTHER: [choose_coordinate(other, self._members) for other in problem.others],
        }
        if not self.mean_has_closed_form:
            found[Role.MEAN] = [RawCoordinate(problem.mean.parameter, None, self._members)]
        # Of several output scales, the closed form fixes only the common factor.
        if not self.scale_has_closed_form or len(problem.outputscales) > 1:
            variance = problem.prior().variances[..., 0]
            shortfall = self.average((scales.output.square() / variance).unsqueeze(-1))
            found[Role.OUTPUTSCALE] = [
                around(
                    scale, _OUTPUTSCALE_LIMITS, scale.logarithm().reshape(-1, 1).exp() * shortfall
                )
                for scale in problem.outputscales
            ]
        ratios = (_SMALLEST_NOISE_IN_NUGGETS * problem.nugget, _LARGEST_NOISE_RATIO)
        for role, level, unit in self._noise_levels():
            found[role] = [around(level, ratios, unit)]
        if (ripples := problem.ripples) is not None:
            roles = Role.RIPPLE_VARIANCE, Role.RIPPLE_LENGTHSCALE
            for role, (raw, limits) in zip(roles, ripples.limits().items(), strict=True):
                found[role] = [around(PositiveParameter(raw), limits)]
        if (bias := problem.bias) is not None:
            found[Role.BIAS] = [around(PositiveParameter(bias.raw), bias.limits())]
        return found

    def _noise_levels(self) -> Iterator[tuple[Role, PositiveParameter, Tensor | None]]:
        """The noise that is searched, each with its value at a ratio of 1 if that is not 1."""
        for role, level, unit in (
            (Role.VALUE_NOISE, self._problem.value_noise, self._value_noise_unit),
            (Role.GRADIENT_NOISE, self._problem.gradient_noise, None),
        ):
            if level is not None and level.parameter.requires_grad:
                yield role, level, unit

    def average(self, tensor: Tensor) -> Tensor:
        """Take ``data batch x k`` to ``b x k``. Fantasies share their hyperparameters."""
        shape = self._problem.batch_shape + tensor.shape[-1:]
        return average_to(tensor, shape).reshape(self._members, -1)

    def _convert(self, lengthscale: Lengthscale, by_input: Tensor) -> Tensor:
        return self.average(lengthscale.from_inputs(by_input))

    @property
    def learns_noise(self) -> bool:
        return Role.VALUE_NOISE in self.slices or Role.GRADIENT_NOISE in self.slices

    @property
    def scale_is_searched(self) -> bool:
        return Role.OUTPUTSCALE in self.slices and not self.scale_has_closed_form

    def bounds(self) -> Tensor:
        """The lower and upper limits of a point, ``2 x p``."""
        parts = [coordinate.bounds() for coordinate in self._coordinates]
        return torch.cat([self._problem.data.X.new_zeros(2, 0), *parts], -1)

    def stretch(self) -> Tensor:
        """How much each logarithm, or raw parameter, changes with its coordinate, ``b x p``."""
        return torch.cat([coordinate.stretch() for coordinate in self._coordinates], -1)

    def current(self) -> Tensor:
        """The point of the present parameters."""
        return self.locate(Guess(None))

    def locate(self, guess: Guess) -> Tensor:
        """The point nearest to ``guess``."""
        problem, logarithms = self._problem, {}
        for parameter, value in (guess.values or {}).items():
            logarithms[parameter] = value.log().expand(parameter.shape).reshape(self._members, -1)
        if guess.lengthscales is not None:
            for part, length in enumerate(problem.lengthscales):
                value = self._convert(length, guess.lengthscales) * _SPACING_OF_PARTS**part
                logarithms[length.value.parameter] = value.log()
        if guess.noise is not None:
            for role, level, unit in self._noise_levels():
                ratio = guess.noise.value if role is Role.VALUE_NOISE else guess.noise.gradient
                logarithm = level.parameter.new_full((), math.log(ratio))
                logarithms[level.parameter] = logarithm + (0 if unit is None else unit.log())
        parts = [
            coordinate.locate(logarithms[coordinate.parameter])
            if isinstance(coordinate, LogCoordinate) and coordinate.parameter in logarithms
            else coordinate.current()
            for coordinate in self._coordinates
        ]
        return torch.cat([problem.data.X.new_zeros(self._members, 0), *parts], -1)

    def multiply_scale(self, points: Tensor, factors: Tensor) -> Tensor:
        """Multiply the output scale of ``... x b x p`` by ``... x b``, within its limits."""
        at, moved = self.slices[Role.OUTPUTSCALE], points.clone()
        shifts = (factors.log().unsqueeze(-1) / self.stretch()[:, at]).nan_to_num(0)
        moved[..., at] = (points[..., at] + shifts).clamp(*self.bounds()[:, at])
        return moved

    def assign(self, point: Tensor) -> list[Tensor]:
        """Put the parameters at ``point``, and return their values as functions of it."""
        return assign_coordinates(self._coordinates, point.split(self._sizes, -1))
