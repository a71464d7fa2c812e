"""Taking in BoTorch's input transforms."""

from collections.abc import Iterator
from copy import deepcopy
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
from torch import Tensor

from .chain_rule import acts_on_each_coordinate

_ADVICE = "Transform train_X yourself, and the gradients by the chain rule."


class Affine(NamedTuple):
    """The map (x - ``offset``) / ``coefficient``, both ``... x d``."""

    offset: Tensor
    coefficient: Tensor


def prepare_input_transform(
    transform: InputTransform | None, X: Tensor
) -> tuple[Affine, InputTransform | None]:
    """Train ``transform`` on ``X``. It is returned as an affine map if it is one, or else whole.

    An affine map is never applied to the data, so that close points keep their differences.
    """
    identity = Affine(X.new_zeros(X.shape[-1]), X.new_ones(X.shape[-1]))
    if transform is None:
        return identity, None
    if not isinstance(transform, InputTransform):
        raise ValueError(
            f"input_transform must be one of BoTorch's; got {type(transform).__name__}."
        )
    for part in _parts(transform):
        _check_part(part, X.shape[-1])
    with torch.no_grad():
        transform.to(X).train()(X.detach())
    transform.eval()
    if _is_affine(transform):
        columns = getattr(transform, "indices", slice(None))
        given = (transform.offset, transform.coefficient)
        return Affine(*map(lambda a, b: _placed(a, b, columns), identity, given)), None
    # A copy, since some transforms remember their last call.
    in_training = deepcopy(transform).preprocess_transform
    if in_training(X).shape[-2:] != X.shape[-2:] or not acts_on_each_coordinate(in_training, X):
        raise ValueError(
            "input_transform must act on each input alone, as Log10 and Warp do; "
            f"{type(transform).__name__} mixes, adds or drops inputs. {_ADVICE}"
        )
    return identity, transform


def check_for_fantasies(transform: InputTransform) -> None:
    for part in _parts(transform):
        if part.transform_on_fantasize != part.transform_on_train:
            raise ValueError(
                f"Fantasies are training data, so {type(part).__name__} must have "
                f"transform_on_fantasize={part.transform_on_train}, like transform_on_train."
            )


def _parts(transform: InputTransform) -> Iterator[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        for part in transform.values():
            yield from _parts(part)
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
            f"{type(part).__name__} has transform_on_eval=False. {_ADVICE}"
        )
    if isinstance(part, AffineInputTransform) and part._d != d:
        raise ValueError(f"input_transform must have d={d}; got d={part._d}.")


def _is_affine(transform: InputTransform) -> bool:
    is_stock = type(transform) in (Normalize, InputStandardize, AffineInputTransform)
    return is_stock and transform.transform_on_train and not transform.reverse


def _placed(default: Tensor, given: Tensor, columns: Tensor | slice) -> Tensor:
    given = given.squeeze(-2) if given.dim() > 1 else given
    whole = default.repeat(*given.shape[:-1], 1)
    whole[..., columns] = given.to(default)
    return whole
