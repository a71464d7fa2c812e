"""What a model hands to the search."""

from collections.abc import Callable
from dataclasses import dataclass

from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter

from ..inference.observations import Observations
from ..inference.prior import Prior
from .progress import Report


@dataclass(frozen=True)
class Positive:
    """A positive hyperparameter. Without a constraint, ``parameter`` is its logarithm."""

    parameter: Parameter
    constraint: Interval | None = None

    def logarithm(self) -> Tensor:
        raw = self.parameter.detach()
        return raw if self.constraint is None else self.constraint.transform(raw).log()

    def raw(self, logarithm: Tensor) -> Tensor:
        if self.constraint is None:
            return logarithm
        return self.constraint.inverse_transform(logarithm.exp())

    @property
    def is_unbounded(self) -> bool:
        if self.constraint is None:
            return True
        lower, upper = self.constraint
        return bool((lower <= 0).all() and upper.isinf().all())


@dataclass(frozen=True)
class Lengthscale:
    """``from_inputs`` takes a length for each input, in the user's units, to the kernel's own."""

    value: Positive
    from_inputs: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Mean:
    """The constant mean, ``centre + unit * parameter``."""

    parameter: Parameter
    centre: Tensor
    unit: Tensor


@dataclass(frozen=True)
class FitProblem:
    """Data, and parameters by their role. The search edits the parameters in place.

    Attributes:
        prior: Builds the prior at the parameters' present values.
        log_hyperprior: Gives the terms that are added to the log likelihood, one for each prior.
        scales: Multiplying all of these by a number multiplies the prior's variance by it.
        noise: The learned noise of the values and of the gradients, as ratios to their variances.
        others: Each of the kernel's remaining parameters, with its constraint if it has one.
        has_plain_kernel: Whether the kernel is one radial kernel with no such parameters.
        value_noise_unit: If the values' noise is no ratio, the variance that a unit of it means.
        ripples: The shares of variance and of extent, if the model has ripples.
        bias: The numbers of a systematic error in the gradients, if the model has one.
        linear: Parameters of the mean that have a closed form.
        shared: The mean's other parameters and the input transform's, which may serve all members.
        moving_data: Gives the data and its log Jacobian anew, if a transform is being learned.
        report: Is told of each evaluation of the likelihood.
    """

    data: Observations
    nugget: float
    max_memory: float | None
    prior: Callable[[], Prior]
    log_hyperprior: Callable[[], list[Tensor]]
    mean: Mean
    scales: list[Positive]
    lengthscales: list[Lengthscale]
    noise: tuple[Positive | None, Positive | None]
    others: list[tuple[Parameter, Interval | None]]
    has_plain_kernel: bool
    value_noise_unit: Tensor | None
    ripples: tuple[Positive, Positive] | None
    bias: Positive | None
    linear: list[Parameter]
    shared: list[tuple[Parameter, Interval | None]]
    moving_data: Callable[[], tuple[Observations, Tensor | float]] | None
    report: Report | None = None
