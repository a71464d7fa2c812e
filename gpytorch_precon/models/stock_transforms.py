"""Taking in BoTorch's transforms: some are refused, and those that only set units are absorbed."""

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from enum import Enum
from typing import NamedTuple

import torch
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputPerturbation,
    InputStandardize,
    InputTransform,
    Normalize,
)
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Standardize,
    StratifiedStandardize,
)
from botorch.utils.types import DEFAULT
from torch import Tensor

from ..hosts.botorch import count_inputs, is_linear
from ..inference.data import Observations
from .transforms import SelectedOutcomes, Transforms, acts_on_each_coordinate, fill_missing

_INPUT_ADVICE = "Transform train_X yourself, and the gradients by the chain rule."
_OUTCOME_ADVICE = "Transform the values yourself, and the gradients by the chain rule."


class Affine(NamedTuple):
    """The map (x - ``offset``) / ``coefficient``, both ``... x d``."""

    offset: Tensor
    coefficient: Tensor


def prepare_input_transform(
    transform: InputTransform | None, X: Tensor, outputs: int
) -> tuple[Affine, InputTransform | None]:
    """Train ``transform`` on ``X``. It is returned as an affine map if it is one, or else whole.

    An affine map is never applied to the data, so that close points keep their differences.
    """
    identity = Affine(X.new_zeros(X.shape[-1]), X.new_ones(X.shape[-1]))
    if transform is None:
        return identity, None
    _check_parts(transform, X.shape[-1])
    _train(transform, X)
    if _is_affine(transform):
        columns = getattr(transform, "indices", slice(None))
        offset = _place(identity.offset, transform.offset, columns, outputs)
        coefficient = _place(identity.coefficient, transform.coefficient, columns, outputs)
        return Affine(offset, coefficient), None
    _check_coordinates(transform, X)
    return identity, transform


def exchange_input_transform(
    transforms: Transforms, new: InputTransform | None, data: Observations
) -> Transforms:
    """``transforms`` with ``new`` for its inputs, if the latent data stays as it is.

    The hyperparameters describe that data, so only what happens to test points may change.
    """
    if new is not None:
        X = data.X if transforms.outputs == 1 else data.X.select(-3, 0)
        _check_parts(new, X.shape[-1])
        if new.to(X).training:
            _train(new, X)
        _check_coordinates(new, X)
    exchanged = Transforms(new, transforms.outcomes, transforms.outputs)
    with torch.no_grad():
        before, after = (each.to_latent(data)[0] for each in (transforms, exchanged))
    pairs = (before.X, after.X), (before.Y, after.Y)
    if not all(torch.allclose(*pair, rtol=0, atol=0, equal_nan=True) for pair in pairs):
        raise ValueError(
            "input_transform can be changed only if the training data is transformed as before, "
            "as by new perturbations; pass any other to a new model. A lone Normalize was "
            "absorbed, so leave it out of the new transform."
        )
    return exchanged


def _train(transform: InputTransform | OutcomeTransform, data: Tensor) -> None:
    with torch.no_grad():
        transform.to(data).train()(data.detach())
    transform.eval()


def _check_parts(transform: InputTransform, d: int) -> None:
    if not isinstance(transform, InputTransform):
        raise ValueError(
            f"input_transform must be one of BoTorch's; got {type(transform).__name__}."
        )
    for part in _input_parts(transform):
        _check_part(part, d)


def _check_coordinates(transform: InputTransform, X: Tensor) -> None:
    # A copy, since some transforms remember their last call.
    in_training = deepcopy(transform).preprocess_transform
    if in_training(X).shape[-2:] != X.shape[-2:] or not acts_on_each_coordinate(in_training, X):
        raise ValueError(
            "input_transform must act on each input alone, as Log10 and Warp do; "
            f"{type(transform).__name__} mixes, adds or drops inputs. {_INPUT_ADVICE}"
        )


def check_for_fantasies(transform: InputTransform) -> None:
    for part in _input_parts(transform):
        if part.transform_on_fantasize != part.transform_on_train:
            raise ValueError(
                f"Fantasies are training data, so {type(part).__name__} must have "
                f"transform_on_fantasize={part.transform_on_train}, like transform_on_train."
            )


def _input_parts(transform: InputTransform) -> Iterator[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        for part in transform.values():
            yield from _input_parts(part)
    else:
        yield transform


def _check_part(part: InputTransform, d: int) -> None:
    if part.is_one_to_many and (not isinstance(part, InputPerturbation) or part.transform_on_train):
        raise ValueError(
            "Of the input transforms that make several points of one, only InputPerturbation with "
            f"transform_on_train=False is supported; got {type(part).__name__}. Put every input "
            "in train_X, and perturb those that are uncertain."
        )
    if part.transform_on_train and not part.transform_on_eval:
        raise ValueError(
            "An input_transform that applies in training must also apply in prediction; "
            f"{type(part).__name__} has transform_on_eval=False. {_INPUT_ADVICE}"
        )
    if isinstance(part, AffineInputTransform) and count_inputs(part) != d:
        raise ValueError(f"input_transform must have d={d}; got d={count_inputs(part)}.")


def _is_affine(transform: InputTransform) -> bool:
    is_stock = type(transform) in (Normalize, InputStandardize, AffineInputTransform)
    return is_stock and transform.transform_on_train and not transform.reverse


def _place(default: Tensor, given: Tensor, columns: Tensor | slice, outputs: int) -> Tensor:
    """``default`` (``d``) with ``given`` in these columns, and with a dimension for any outputs."""
    given = given.squeeze(-2) if given.dim() > 1 else given
    whole = default.repeat(*given.shape[:-1], 1)
    whole[..., columns] = given.to(default)
    return whole if outputs == 1 else whole.unsqueeze(-2)


class Standardized(Enum):
    """Which of the model's parts have parameters in units of the values' spread."""

    NONE = 0
    # GPyTorch's kernels and likelihood, whose priors were chosen for SingleTaskGP's default.
    STOCK_PARTS = 1
    ALL = 2

    def applies_to(self, is_stock_part: bool) -> bool:
        return self is Standardized.ALL or (self is Standardized.STOCK_PARTS and is_stock_part)


def prepare_outcome_transform(
    transform: OutcomeTransform | None, values: Tensor
) -> tuple[Standardized, OutcomeTransform | None]:
    """Train ``transform`` on ``values`` (``batch x n x m``). ``Standardize`` only sets units."""
    if transform is None or transform is DEFAULT:
        return Standardized.NONE if transform is None else Standardized.STOCK_PARTS, None
    if not isinstance(transform, OutcomeTransform) or any(
        isinstance(part, StratifiedStandardize) for part in _outcome_parts(transform)
    ):
        raise ValueError(
            "outcome_transform must be one of BoTorch's that depends on the values alone; "
            f"got {type(transform).__name__}. {_OUTCOME_ADVICE}"
        )
    if all(type(part) is Standardize for part in _outcome_parts(transform)):
        # The model never applies it, so one of another shape does no harm. Its owner may read it.
        with suppress(RuntimeError):
            _train(transform, values)
        return Standardized.ALL, None
    try:
        _train(transform, values)
    except RuntimeError as error:
        raise ValueError(
            f"outcome_transform must suit the values alone, of shape {tuple(values.shape)}: {error}"
        ) from error
    if not acts_on_each_coordinate(lambda Y: transform(Y)[0], fill_missing(values)):
        raise ValueError(
            "outcome_transform must act on each value alone, as Log and Bilog do; "
            f"{type(transform).__name__} mixes them. {_OUTCOME_ADVICE}"
        )
    return Standardized.NONE, transform


def is_logarithmic(transform: OutcomeTransform) -> bool:
    """Whether the transform is affine but for one logarithm, so that values are log-normal."""
    return [type(part) for part in _outcome_parts(transform) if not is_linear(part)] == [Log]


def value_moments(Y: Tensor, otherwise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the observed values in ``Y`` (``... x n x C``), and their sample variance.

    Where they do not vary, the variance is ``otherwise``.
    """
    values = Y[..., 0].detach()
    mean = values.nanmean(-1)
    variance = (values - mean.unsqueeze(-1)).square().nansum(-1) / (values.isfinite().sum(-1) - 1)
    return mean.nan_to_num(0), torch.where(variance > 0, variance, otherwise)


def _outcome_parts(transform: OutcomeTransform) -> Iterator[OutcomeTransform]:
    if isinstance(transform, ChainedOutcomeTransform):
        for part in transform.values():
            yield from _outcome_parts(part)
    elif isinstance(transform, SelectedOutcomes):
        yield from _outcome_parts(transform.whole)
    else:
        yield transform
