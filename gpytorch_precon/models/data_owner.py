"""The one owner of a model's data."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..inference.noise import noise_for_new_points
from ..inference.observations import Observations
from ..linalg.modes import outside_inference_mode
from .outputs import lifted, split
from .refusals import RefusingGP
from .transforms import Transforms
from .validation import as_value_variances, as_variances, check_inputs, check_training_data
from .views import Views


class DataOwner(RefusingGP):
    """Holds one immutable ``Observations`` in the user's units, and the transforms of it.

    The data shares no memory with the user's tensors. Several outputs are its last batch dimension.
    """

    def __init__(self, data: Observations, transforms: Transforms) -> None:
        # ExactGP's constructor would only store the data a second time.
        super(ExactGP, self).__init__()
        transforms.check(data)
        self.own(data)
        self.own_transforms(transforms)

    def own_transforms(self, transforms: Transforms) -> None:
        self._outputs = transforms.outputs
        named = {"input_transform": transforms.inputs, "outcome_transform": transforms.outcomes}
        self._modules.update({name: each for name, each in named.items() if each is not None})

    def own(self, data: Observations, is_conditioned: bool = False) -> None:
        """Take ``data``. Predictions are differentiable in it only if it ``is_conditioned`` on."""
        self._data, self.is_conditioned = data, is_conditioned
        self._views: Views | None = None

    @property
    def observations(self) -> Observations:
        """The data, after any edit in place of ``train_inputs`` or ``train_targets``."""
        if (views := self._views) is not None and views.edited:
            self.set_train_data(views.inputs, views.targets)
            self._views = views.acknowledged()
        return self._data

    def transforms(self) -> Transforms:
        modules = self._modules
        return Transforms(
            modules.get("input_transform"), modules.get("outcome_transform"), self._outputs
        )

    @torch.no_grad()
    def latent_data(self) -> Observations:
        """The data after the transforms, without a graph."""
        return self.transforms().latent(self.observations.detached())[0]

    def _current_views(self) -> Views:
        if self._views is None:
            self._views = Views.of(self._data)
        return self._views

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._current_views().inputs,)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor]) -> None:
        self.set_train_data(inputs=_required(inputs, "train_inputs"))

    @property
    def train_targets(self) -> Tensor:
        return self._current_views().targets

    @train_targets.setter
    def train_targets(self, targets: Tensor) -> None:
        self.set_train_data(targets=_required(targets, "train_targets"), strict=False)

    @property
    def num_outputs(self) -> int:
        return self._outputs

    @property
    def batch_shape(self) -> torch.Size:
        return self._data.batch_shape[: -1 if self._outputs > 1 else None]

    def set_train_data(
        self,
        inputs: Tensor | tuple[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """Replace the data and keep the hyperparameters. ``strict`` forbids a change of shape."""
        old = self.observations if inputs is None or targets is None else self._data
        if isinstance(inputs, tuple | list) and len(inputs) == 1:
            (inputs,) = inputs
        X, Y = old.X if inputs is None else inputs, old.Y if targets is None else targets
        check_inputs(X, "inputs", old.X)
        # Data may come as the constructor takes it, or as train_inputs and train_targets hold it.
        dims, outputs = len(self.batch_shape) + 2, self._outputs
        if inputs is not None and X.dim() == dims:
            X = lifted(X, outputs)
        if isinstance(Y, Tensor) and Y.dim() == dims and Y.shape[-1] % outputs == 0:
            Y = split(Y, outputs)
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
        # A gap needed no variance, so none may have been given for an entry that now fills it.
        if noise is not None and (
            not same_shape or (old.Y.isnan() & ~Y.isnan() & (noise == 0)).any()
        ):
            noise = self.noise_for(old, Y)
        data = Observations.copy_of(X, Y, noise)
        self.transforms().check(data)
        self.own(data)

    def noise_for(self, data: Observations, Y: Tensor) -> Tensor | None:
        """The known variances that ``data`` implies for targets ``Y``; ``None`` if learned."""
        if self.likelihood.is_learned:
            return None
        if self.likelihood.learns_gradients:
            return as_value_variances(noise_for_new_points(data, Y[..., :1]), Y, "train_Yvar")
        return as_variances(noise_for_new_points(data, Y), Y, "train_Yvar")

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        data = self.observations
        with outside_inference_mode(grad=True):
            if (converted := data.map(function)) is not data:
                self.own(converted, self.is_conditioned)
        # ExactGP's version would convert the views.
        return super(ExactGP, self)._apply(function, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        data = self.observations
        return {**super().__getstate__(), "_data": data, "_views": None}


def _required(value: Any, name: str) -> Any:
    if value is None:
        raise ValueError(f"{name} cannot be None. For the prior, use gpytorch.settings.prior_mode.")
    return value
