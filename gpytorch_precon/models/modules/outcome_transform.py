"""Taking in BoTorch's outcome transforms, which act on the values alone."""

from collections.abc import Iterator
from enum import Enum
from typing import Any

import torch
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Standardize,
    StratifiedStandardize,
)
from botorch.utils.types import DEFAULT
from torch import Tensor

from .chain_rule import acts_on_each_coordinate

_ADVICE = "Transform the values yourself, and the gradients by the chain rule."


class Standardized(Enum):
    """Which of the model's parts have parameters in units of the values' spread."""

    NONE = 0
    # GPyTorch's kernels and likelihood, whose priors were chosen for SingleTaskGP's default.
    STOCK_PARTS = 1
    ALL = 2


def prepare_outcome_transform(
    transform: Any, values: Tensor
) -> tuple[Standardized, OutcomeTransform | None]:
    """Train ``transform`` on ``values`` (``batch x n x m``). ``Standardize`` only sets units."""
    if transform is None or transform is DEFAULT:
        return Standardized.NONE if transform is None else Standardized.STOCK_PARTS, None
    if not isinstance(transform, OutcomeTransform) or any(
        isinstance(part, StratifiedStandardize) for part in _parts(transform)
    ):
        raise ValueError(
            "outcome_transform must be one of BoTorch's that depends on the values alone; "
            f"got {type(transform).__name__}. {_ADVICE}"
        )
    if all(type(part) is Standardize for part in _parts(transform)):
        return Standardized.ALL, None
    try:
        with torch.no_grad():
            transform.to(values).train()(values.detach())
    except RuntimeError as error:
        raise ValueError(
            f"outcome_transform must suit the values alone, of shape {tuple(values.shape)}: {error}"
        ) from error
    transform.eval()
    if not acts_on_each_coordinate(lambda Y: transform(Y)[0], without_gaps(values)):
        raise ValueError(
            "outcome_transform must act on each value alone, as Log and Bilog do; "
            f"{type(transform).__name__} mixes them. {_ADVICE}"
        )
    return Standardized.NONE, transform


def is_logarithmic(transform: OutcomeTransform) -> bool:
    """Whether the transform is affine but for one logarithm, so that values are log-normal."""
    return [type(part) for part in _parts(transform) if not part._is_linear] == [Log]


def without_gaps(values: Tensor) -> Tensor:
    """``... x n x m`` with each gap filled by an observed value, so that no NaN enters a graph."""
    if not values.numel():
        return values
    filler = values.detach().nanmedian(-2, keepdim=True).values.nan_to_num(1)
    return torch.where(values.isnan(), filler, values)


def value_moments(Y: Tensor, otherwise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the observed values in ``Y`` (``... x n x C``), and their sample variance.

    Where they do not vary, the variance is ``otherwise``.
    """
    values = Y[..., 0].detach()
    mean = values.nanmean(-1)
    variance = (values - mean.unsqueeze(-1)).square().nansum(-1) / (values.isfinite().sum(-1) - 1)
    return mean.nan_to_num(0), torch.where(variance > 0, variance, otherwise)


class SelectedOutcomes(OutcomeTransform):
    """A transform of ``outputs`` values, applied to those at ``indices`` alone."""

    def __init__(self, whole: OutcomeTransform, outputs: int, indices: list[int]) -> None:
        super().__init__()
        self.whole, self.indices = whole, indices
        # The other outputs borrow the first one's values, and their results are dropped.
        self.sources = [indices.index(i) if i in indices else 0 for i in range(outputs)]

    @property
    def _is_linear(self) -> bool:
        return self.whole._is_linear

    def forward(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        return self._selected(self.whole.forward, Y, Yvar)

    def untransform(self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None) -> Any:
        return self._selected(self.whole.untransform, Y, Yvar)

    def _selected(self, method: Any, *tensors: Tensor | None) -> tuple[Tensor | None, ...]:
        results = method(*(t if t is None else t[..., self.sources] for t in tensors))
        return tuple(t if t is None else t[..., self.indices] for t in results)


def _parts(transform: OutcomeTransform) -> Iterator[OutcomeTransform]:
    if isinstance(transform, ChainedOutcomeTransform):
        for part in transform.values():
            yield from _parts(part)
    elif isinstance(transform, SelectedOutcomes):
        yield from _parts(transform.whole)
    else:
        yield transform
