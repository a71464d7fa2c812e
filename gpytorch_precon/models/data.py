"""The one owner of a model's data."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from ..hosts.pytorch import count_edits
from ..inference.data import KnownNoise, Observations
from ..linalg.modes import outside_inference_mode
from .outputs import add_output_dim, select_outputs, split_outputs
from .stock_transforms import exchange_input_transform
from .transforms import Transforms
from .validation import (
    as_points,
    as_variances,
    check_batch,
    check_outputs,
    check_training_data,
    parse_noise,
    promote,
)


class NoiseKind(Enum):
    """What the user declared of the training data's noise. The model learns the rest."""

    LEARNED = auto()
    KNOWN_FOR_VALUES = auto()
    KNOWN = auto()


class TrainingData:
    """One immutable ``Observations`` in the user's units, and the transforms of it.

    It shares no memory with the user's tensors. Several outputs are its last batch dimension.

    Attributes:
        is_conditioned: Whether the data came by conditioning, so that predictions are
            differentiable in it.
    """

    def __init__(self, data: Observations, transforms: Transforms) -> None:
        transforms.check(data)
        self._transforms, self.noise_kind = transforms, NoiseKind.LEARNED
        if data.noise is not None:
            is_known = data.noise.is_known.all()
            self.noise_kind = NoiseKind.KNOWN if is_known else NoiseKind.KNOWN_FOR_VALUES
        self.replace(data)

    def replace(self, data: Observations, is_conditioned: bool = False) -> None:
        """Hold ``data`` from now on, unchecked."""
        if torch.jit.is_tracing():
            raise ValueError(
                "A trace takes the training data for constants. Build or condition the model "
                "first, and trace only its predictions."
            )
        self._observations, self.is_conditioned = data, is_conditioned
        self._views: _Views | None = None

    def copy(self) -> Self:
        """Another owner of the same data, which edits of this one's views do not reach."""
        data, twin = self.observations, copy(self)
        twin.replace(data, self.is_conditioned)
        return twin

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        """Change the dtype or the device, as ``Module.to`` does for parameters."""
        data = self.observations
        with outside_inference_mode(grad=True):
            if (converted := data.convert(function)) is not data:
                self.replace(converted, self.is_conditioned)

    def select_outputs(self, indices: list[int]) -> None:
        def select(tensor: Tensor) -> Tensor:
            return select_outputs(tensor.expand(*tensor.shape[:-3], self.outputs, -1, -1), indices)

        self.replace(self.observations.rearrange(select), self.is_conditioned)
        self._transforms = self._transforms.select_outputs(indices)

    @property
    def observations(self) -> Observations:
        """The data, after any edit in place of ``train_inputs`` or ``train_targets``."""
        if (views := self._views) is not None and views.were_edited:
            self.set(views.inputs, views.targets, strict=True)
            self._views = views.acknowledge()
        return self._observations

    @property
    def views(self) -> "_Views":
        if self._views is None:
            self._views = _Views.of(self._observations)
        return self._views

    @property
    def outputs(self) -> int:
        return self._transforms.outputs

    @property
    def batch_shape(self) -> torch.Size:
        """The user's, without the outputs."""
        return self._observations.batch_shape[: -1 if self.outputs > 1 else None]

    @property
    def transforms(self) -> Transforms:
        # In training mode they would learn their bounds and means anew from any input.
        return self._transforms.eval()

    @torch.no_grad()
    def latent(self) -> Observations:
        """The data after the transforms, without a graph."""
        return self.transforms.to_latent(self.observations.detach())[0]

    def set(
        self, inputs: Tensor | tuple[Tensor] | None, targets: Tensor | None, strict: bool
    ) -> None:
        """Check and take what ``set_train_data`` was given."""
        old = self.observations if inputs is None or targets is None else self._observations
        if isinstance(inputs, tuple | list) and len(inputs) == 1:
            (inputs,) = inputs
        X = old.X if inputs is None else as_points(inputs, "inputs", old.X)
        Y = old.Y if targets is None else promote(targets, old.Y)
        # Data may come as the constructor takes it, or as train_inputs and train_targets hold it.
        dims, outputs = len(self.batch_shape) + 2, self.outputs
        if inputs is not None and X.dim() == dims:
            X = add_output_dim(X, outputs)
        if isinstance(Y, Tensor) and Y.dim() == dims and Y.shape[-1] % outputs == 0:
            Y = split_outputs(Y, outputs)
        check_training_data(X, Y)
        batch = Observations(X, Y, None).batch_shape
        same_shape = Y.shape[-2:] == old.Y.shape[-2:]
        if batch != old.batch_shape or (strict and not same_shape):
            raise ValueError(
                "The new data must keep the batch shape and, unless strict=False, the shape "
                f"{(*old.batch_shape, *old.Y.shape[-2:])} of the targets; "
                f"got {(*batch, *Y.shape[-2:])}."
            )
        noise = old.noise
        if noise is not None:
            # A missing entry needed no variance, so none may have been given for one that fills it.
            is_undeclared = old.Y.isnan() & noise.is_known & (noise.variances == 0)
            if not same_shape or (is_undeclared & ~Y.isnan()).any():
                noise = self._infer_noise(old, Y)
        data = Observations(X, Y, noise).clone()
        self.transforms.check(data)
        self.replace(data)

    def set_input_transform(self, transform: InputTransform | None) -> None:
        self._transforms = exchange_input_transform(self.transforms, transform, self.observations)

    def set_value_noise(self, noise: Tensor | float) -> None:
        """Replace the known variances of the values."""
        data = self.observations
        assert data.noise is not None
        values = data.Y[..., :1].expand(*data.batch_shape, -1, -1)
        first = as_variances(noise, values, "likelihood.noise")
        is_value = torch.arange(data.Y.shape[-1], device=first.device) == 0
        variances = torch.where(is_value, first, data.noise.variances)
        known = KnownNoise(variances, data.noise.is_known.expand(variances.shape))
        self.replace(Observations(data.X, data.Y, known).clone())

    def parse_new_points(self, X: Tensor, Y: Tensor, noise: Tensor | float | None) -> Observations:
        """Check what ``condition_on_observations`` was given, and copy it into the inner shapes."""
        X, outputs = self.parse_points(X), self.outputs
        Y = promote(Y, X)
        check_outputs(Y, X, "Y", "X", outputs=outputs)
        for name, tensor in (("X", X), ("Y", Y)):
            check_batch(tensor.shape[:-2], self.batch_shape, name, "the model")
        Y = split_outputs(Y, outputs)
        if noise is None:
            known = self._infer_noise(self.observations, Y)
        else:
            may_learn = self.noise_kind is not NoiseKind.KNOWN
            known = parse_noise(noise, Y, "noise", outputs, may_cover_values_only=may_learn)
        return Observations(add_output_dim(X, outputs), Y, known).clone()

    def parse_points(self, X: Tensor) -> Tensor:
        """Check a user's points, and give them the data's dtype and the shape ``... x q x d``."""
        return as_points(X, "X", self._observations.X)

    def align_points(self, X: Tensor) -> Tensor:
        """Copy parsed points to the whole batch shape, outputs included.

        A copy is needed since a posterior computes its covariance only when it is asked to.
        """
        batch = check_batch(X.shape[:-2], self._observations.batch_shape, "X", "the model")
        return X.clone().expand(*batch, -1, -1)

    def _infer_noise(self, data: Observations, Y: Tensor) -> KnownNoise | None:
        """The known noise of new targets ``Y``, if ``data`` leaves no doubt about it."""
        if self.noise_kind is NoiseKind.LEARNED:
            return None
        covered = Y if self.noise_kind is NoiseKind.KNOWN else Y[..., :1]
        declared = data.declared_variances(covered.shape[-1])
        highest = declared.nan_to_num(0).amax(-2, keepdim=True)
        if covered.shape[-1] > data.Y.shape[-1] and highest.any():
            raise ValueError(
                "noise must be given for the new gradients, since train_Yvar covers values only."
            )
        if Y.numel() and (declared < highest).any():
            raise ValueError(
                "noise must be given for the new points, since train_Yvar varies between points."
            )
        # The smallest batch shape that holds these variances lets fantasies share a factor.
        members = highest.reshape(-1, 1, highest.shape[-1])
        variances = members[0] if (members == members[0]).all() else highest
        known = KnownNoise.everywhere(as_variances(variances, covered, "train_Yvar"))
        return known.widen(Y.shape[-1], is_known=False)


def _over_values(name: str, missing: float) -> Callable[..., Any]:
    def method(self: Tensor, *args: Any, **kwargs: Any) -> Any:
        dim = args[0] if args else kwargs.get("dim")
        if isinstance(dim, Tensor) or dim not in (None, -1):
            return getattr(Tensor, name)(self, *args, **kwargs)
        return getattr(self[..., 0].nan_to_num(missing), name)(*args, **kwargs)

    return method


class Targets(Tensor):
    """``... x n x (d+1 or 1)``, whose extremes are those of the observed values.

    BoTorch reads the best value as ``train_targets.max()`` or ``.max(dim=-1)``, which on a plain
    tensor could pick a slope. Every other operation is a plain tensor's, and returns one.
    """

    __torch_function__ = torch.nn.Parameter.__torch_function__

    max, argmax = (_over_values(name, -torch.inf) for name in ("max", "argmax"))
    min, argmin = (_over_values(name, torch.inf) for name in ("min", "argmin"))

    def __deepcopy__(self, memo: object) -> Tensor:
        return self.detach().clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)


@dataclass(frozen=True, eq=False)
class _Views:
    """Copies of the data at the full batch shape, which know if they were edited in place."""

    inputs: Tensor
    targets: Tensor
    versions: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, data: Observations) -> "_Views":
        with outside_inference_mode(grad=True):
            X, Y = (t.expand(*data.batch_shape, -1, -1).clone() for t in (data.X, data.Y))
            return cls(X, Y.as_subclass(Targets)).acknowledge()

    def _present_versions(self) -> tuple[int, int]:
        return count_edits(self.inputs), count_edits(self.targets)

    @property
    def were_edited(self) -> bool:
        return self.versions != self._present_versions()

    def acknowledge(self) -> "_Views":
        """The same views, with their edits so far taken as known."""
        return replace(self, versions=self._present_versions())
