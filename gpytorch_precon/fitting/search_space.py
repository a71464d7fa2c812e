"""Which hyperparameters are searched, and within what limits. The others have closed forms."""

import math
from enum import Enum, auto
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn import Parameter

from ..inference.observations import Observations
from ..inference.scales import Scales
from .coordinates import LogCoordinate, RawCoordinate, coordinate_for
from .problem import FitProblem, Lengthscale, Positive

# Search limits, as multiples of the sizes in the data. They are wide enough never to shape a fit,
# and only keep the numbers finite.
LENGTHSCALE_RANGE = (1e-8, 1e6)
_OUTPUTSCALE_RANGE = (1e-12, 1e24)
_LARGEST_NOISE_RATIO = 1e10
# Noise below this share of the nugget no longer changes the likelihood.
_SMALLEST_NOISE_IN_NUGGETS = 1e-3
# The parts of a sum start with lengthscales this factor apart, or they would move as one.
_SPACING_OF_PARTS = 3
# The ripples' shares of the main kernel's variance, and of the data's extent.
_RIPPLE_RANGES = ((1e-10, 1e2), (1e-4, 1e2))
_BIAS_RANGE = (1e-12, 1e4)


class Role(Enum):
    MEAN = auto()
    SCALE = auto()
    VALUE_NOISE = auto()
    GRADIENT_NOISE = auto()
    RIPPLE_VARIANCE = auto()
    RIPPLE_LENGTHSCALE = auto()
    LENGTHSCALE = auto()
    BIAS = auto()
    OTHER = auto()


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
        under_priors = reached_by_priors(problem, [mean, *(s.parameter for s in problem.scales)])
        self.mean_has_closed_form = mean.requires_grad and mean not in under_priors
        # Known noise does not grow with the output scale, which then has no closed form.
        has_absolute_noise = problem.value_noise_unit is not None or (
            data.noise is not None and bool((data.noise > 0).any())
        )
        self.scale_has_closed_form = not has_absolute_noise and all(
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
        # What each noise parameter is when the noise equals the prior variance.
        self._noise_units: list[Tensor | None] = [None, None]
        if problem.value_noise_unit is not None:
            typical = self.average(scales.output.square().unsqueeze(-1))
            self._noise_units[0] = typical / problem.value_noise_unit.reshape(members, 1)
        self._noise = {
            kind: self._around(level, self._noise_units[kind], ratios)
            for kind, level in enumerate(problem.noise)
            if level is not None and level.parameter.requires_grad
        }
        self._ripples = [
            self._around(share, None, limits)
            for share, limits in zip(problem.ripples or (), _RIPPLE_RANGES, strict=False)
        ]
        self._bias = [] if problem.bias is None else [self._around(problem.bias, None, _BIAS_RANGE)]
        # Of several scales, the closed form fixes only the common factor.
        lone_closed_form = self.scale_has_closed_form and len(problem.scales) == 1
        self._scales = [] if lone_closed_form else self._scale_coordinates(scales)
        noise_roles = (Role.VALUE_NOISE, Role.GRADIENT_NOISE)
        everything: list[tuple[Role, LogCoordinate | RawCoordinate]] = [
            *(
                []
                if self.mean_has_closed_form
                else [(Role.MEAN, RawCoordinate(mean, None, members))]
            ),
            *((Role.SCALE, coordinate) for coordinate in self._scales),
            *((noise_roles[kind], coordinate) for kind, coordinate in self._noise.items()),
            *zip((Role.RIPPLE_VARIANCE, Role.RIPPLE_LENGTHSCALE), self._ripples, strict=False),
            *((Role.LENGTHSCALE, coordinate) for _, coordinate in self._lengthscales),
            *((Role.BIAS, coordinate) for coordinate in self._bias),
            *((Role.OTHER, coordinate_for(*other, members)) for other in problem.others),
        ]
        free = [(role, each) for role, each in everything if each.parameter.requires_grad]
        self._coordinates = [coordinate for _, coordinate in free]
        self.parameters = [coordinate.parameter for coordinate in self._coordinates]
        self._sizes = [parameter.numel() // members for parameter in self.parameters]
        self.size = sum(self._sizes)
        # Where each role is in a point.
        self.slices: dict[Role, slice] = {}
        for (role, _), size, end in zip(free, self._sizes, accumulate(self._sizes), strict=True):
            self.slices[role] = slice(self.slices.get(role, slice(end - size, end)).start, end)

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
        parts = [coordinate.bounds() for coordinate in self._coordinates]
        return torch.cat([self._problem.data.X.new_zeros(2, 0), *parts], -1)

    def stretch(self) -> Tensor:
        """How much each logarithm, or raw parameter, changes with its coordinate, ``b x p``."""
        return torch.cat([coordinate.stretch() for coordinate in self._coordinates], -1)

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

    def guess(
        self,
        lengthscales: Tensor | None,
        noise: tuple[float, float] | None = None,
        ripples: tuple[Tensor, Tensor] | None = None,
        bias: tuple[float, ...] | None = None,
    ) -> Tensor:
        """The current point, but with these lengthscales (in the data's units) and shares."""
        logarithms = {
            coordinate.parameter: (self._typical(each, lengthscales) * _SPACING_OF_PARTS**i).log()
            for i, (each, coordinate) in enumerate(self._lengthscales)
            if lengthscales is not None
        }
        for coordinate, share in zip(self._ripples, ripples or (), strict=False):
            logarithms[coordinate.parameter] = share.log()
        for coordinate in self._bias if bias else []:
            logarithms[coordinate.parameter] = coordinate.low.new_tensor(bias).log()
        if noise is not None:
            for kind, level in self._noise.items():
                ratio, unit = (
                    torch.full_like(level.low, math.log(noise[kind])),
                    self._noise_units[kind],
                )
                logarithms[level.parameter] = ratio if unit is None else ratio + unit.log()
        return self._point(logarithms)

    @property
    def scale_is_searched(self) -> bool:
        trainable = any(scale.parameter.requires_grad for scale in self._problem.scales)
        return trainable and not self.scale_has_closed_form

    def with_scale_times(self, points: Tensor, factors: Tensor) -> Tensor:
        """``... x b x p`` with the output scale times ``... x b``, as far as its limits allow."""
        at, moved = self.slices[Role.SCALE], points.clone()
        shifts = (factors.log().unsqueeze(-1) / self.stretch()[:, at]).nan_to_num(0)
        moved[..., at] = (points[..., at] + shifts).clamp(*self.bounds()[:, at])
        return moved

    def assign(self, point: Tensor) -> list[Tensor]:
        """Put the parameters at ``point``. Returns their values as functions of it."""
        parts = point.split(self._sizes, -1)
        raws = [coordinate.raw(t) for coordinate, t in zip(self._coordinates, parts, strict=True)]
        for parameter, raw in zip(self.parameters, raws, strict=True):
            parameter.data.copy_(raw.detach())
        return raws


@torch.enable_grad()
def reached_by_priors(problem: FitProblem, candidates: list[Parameter]) -> set[Parameter]:
    """Which of ``candidates`` any prior depends on, whatever its closure computes."""
    terms = [term.sum() for term in problem.log_hyperprior() if term.requires_grad]
    candidates = [parameter for parameter in candidates if parameter.requires_grad]
    if not terms or not candidates:
        return set()
    gradients = torch.autograd.grad(terms, candidates, allow_unused=True)
    return {p for p, gradient in zip(candidates, gradients, strict=True) if gradient is not None}


@torch.no_grad()
def residual_data(problem: FitProblem) -> Observations:
    """The data less a mean that varies, which is what the kernel has to model."""
    data, prior = problem.data, problem.prior()
    if prior.trend is None:
        return data
    return Observations(data.X, data.Y - prior.means(data.X, data.Y.shape[-1]), data.noise)
