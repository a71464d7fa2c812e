"""Logarithmic, unit-free coordinates for the hyperparameters that a fit searches."""

import math
from dataclasses import dataclass

import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter


@dataclass(frozen=True)
class Coordinate:
    """Maps t in [0, ``width``] to a parameter's logarithm, between ``low`` and ``high``.

    The limits are ``b x k``, for b batch members, and t has the same bounds for all of them.
    Without a constraint, the parameter is the logarithm.
    """

    parameter: Parameter
    constraint: Interval | None
    low: Tensor
    high: Tensor
    width: float

    @classmethod
    def around(
        cls,
        parameter: Parameter,
        constraint: Interval | None,
        typical: Tensor,
        factors: tuple[float, float],
    ) -> "Coordinate":
        """Search between ``factors`` times ``typical`` (``b x k``), inside the constraint."""
        low, high = typical * factors[0], typical * factors[1]
        if constraint is not None:
            # The inverse transform is infinite on the bounds themselves.
            margin = torch.finfo(typical.dtype).eps ** 0.5
            lowest, highest = (
                bound.to(typical).expand(parameter.shape).reshape(typical.shape)
                for bound in constraint
            )
            limits = lowest * (1 + margin), highest * (1 - margin)
            low, high = low.clamp(*limits), high.clamp(*limits)
        return cls(parameter, constraint, low.log(), high.log(), math.log(factors[1] / factors[0]))

    def locate(self, logarithm: Tensor) -> Tensor:
        """The nearest t, ``b x k``."""
        fraction = (logarithm - self.low) / (self.high - self.low)
        return self.width * fraction.nan_to_num(0).clamp(0, 1)

    def current(self) -> Tensor:
        raw = self.parameter.detach()
        logarithm = raw if self.constraint is None else self.constraint.transform(raw).log()
        return self.locate(logarithm.reshape(self.low.shape))

    def raw(self, t: Tensor) -> Tensor:
        """The parameter's value at t, differentiable."""
        logarithm = torch.lerp(self.low, self.high, t / self.width).view(self.parameter.shape)
        if self.constraint is None:
            return logarithm
        return self.constraint.inverse_transform(logarithm.exp())


@dataclass(frozen=True)
class RawCoordinate:
    """A parameter of unknown meaning, searched as it is stored."""

    parameter: Parameter
    members: int
    width: float = math.inf

    def current(self) -> Tensor:
        return self.parameter.detach().reshape(self.members, -1).clone()

    def raw(self, t: Tensor) -> Tensor:
        return t.reshape(self.parameter.shape)
