"""Logarithmic, unit-free coordinates for the hyperparameters that a fit searches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter

from .problem import PositiveParameter, RawParameter

# The search limits of a positive parameter that has no units, such as a kernel's shape.
_SHAPE_LIMITS = (1e-4, 1e4)


@dataclass(frozen=True)
class LogCoordinate:
    """Maps t in [0, ``width``] to a hyperparameter's logarithm, between ``low`` and ``high``.

    The limits are ``b x k``, for b batch members, and t has the same bounds for all of them.
    """

    value: PositiveParameter
    low: Tensor
    high: Tensor
    width: float

    @classmethod
    def around(
        cls, value: PositiveParameter, typical: Tensor, factors: tuple[float, float]
    ) -> "LogCoordinate":
        """Search between ``factors`` times ``typical`` (``b x k``), inside the constraint."""
        numbers = torch.finfo(typical.dtype)
        low, high = ((typical * f).clamp(numbers.tiny, numbers.max * numbers.eps) for f in factors)
        if value.constraint is not None:
            # The inverse transform is infinite on the bounds themselves.
            margin = numbers.eps**0.5
            lowest, highest = (
                bound.to(typical).expand(value.parameter.shape).reshape(typical.shape)
                for bound in value.constraint
            )
            limits = lowest * (1 + margin), highest * (1 - margin)
            low, high = low.clamp(*limits), high.clamp(*limits)
        return cls(value, low.log(), high.log(), math.log(factors[1] / factors[0]))

    @property
    def parameter(self) -> Parameter:
        return self.value.parameter

    def bounds(self) -> Tensor:
        """``2 x k``."""
        return self.low.new_tensor([[0], [self.width]]).expand(2, self.low.shape[-1])

    def locate(self, logarithm: Tensor) -> Tensor:
        """The nearest t, ``b x k``."""
        fraction = (logarithm - self.low) / (self.high - self.low)
        return self.width * fraction.nan_to_num(0).clamp(0, 1)

    def logarithm(self, t: Tensor) -> Tensor:
        return torch.lerp(self.low, self.high, t / self.width)

    def stretch(self) -> Tensor:
        """The change of the logarithm for a unit of t, ``b x k``."""
        return (self.high - self.low) / self.width

    def current(self) -> Tensor:
        return self.locate(self.value.logarithm().reshape(self.low.shape))

    def raw(self, t: Tensor) -> Tensor:
        """The parameter's value at t, differentiable."""
        return self.value.raw(self.logarithm(t).view(self.parameter.shape))


@dataclass(frozen=True)
class RawCoordinate:
    """A parameter that need not be positive, searched in multiples of ``unit``."""

    parameter: Parameter
    constraint: Interval | None
    members: int
    unit: float = 1.0

    def bounds(self) -> Tensor:
        """``2 x k``. A constraint without a transform leaves its bounds to the search."""
        limits = (-math.inf, math.inf)
        if self.constraint is not None and not self.constraint.enforced:
            limits = tuple(self.constraint)
        lower, upper = (torch.zeros_like(self.parameter) + limit for limit in limits)
        by_member = (self.members, -1)
        tightest = [lower.reshape(by_member).amax(0), upper.reshape(by_member).amin(0)]
        return torch.stack(tightest) / self.unit

    def stretch(self) -> Tensor:
        return torch.full_like(self.current(), self.unit)

    def current(self) -> Tensor:
        return (self.parameter.detach().reshape(self.members, -1) / self.unit).clamp(*self.bounds())

    def raw(self, t: Tensor) -> Tensor:
        return t.reshape(self.parameter.shape) * self.unit


Coordinate = LogCoordinate | RawCoordinate


def assign_coordinates(coordinates: Sequence[Coordinate], parts: Sequence[Tensor]) -> list[Tensor]:
    """Put each parameter at its part of a point, and return their values as functions of it."""
    raws = [coordinate.raw(t) for coordinate, t in zip(coordinates, parts, strict=True)]
    for coordinate, raw in zip(coordinates, raws, strict=True):
        coordinate.parameter.data.copy_(raw.detach())
    return raws


def choose_coordinate(raw: RawParameter, members: int) -> Coordinate:
    """Search a parameter whose role is unknown. Its present size is the only hint at its units."""
    parameter, constraint = raw
    if constraint is None:
        size = float(parameter.detach().square().mean().sqrt())
        return RawCoordinate(parameter, None, members, size or 1.0)
    if (constraint.lower_bound < 0).any():
        return RawCoordinate(parameter, constraint, members)
    value = PositiveParameter(parameter, constraint)
    present = value.logarithm().exp().reshape(members, -1)
    is_usual = (present >= _SHAPE_LIMITS[0]) & (present <= _SHAPE_LIMITS[1])
    return LogCoordinate.around(value, torch.where(is_usual, 1, present), _SHAPE_LIMITS)
