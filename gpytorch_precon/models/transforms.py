"""From the user's data to the latent data that the GP is a model of, by the chain rule."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor
from torch.autograd.functional import jvp
from torch.nn.functional import pad

from ..hosts.botorch import is_linear
from ..inference.data import Observations
from ..linalg.factors import concatenate
from ..linalg.modes import outside_inference_mode
from .outputs import for_each_output, join_outputs, split_outputs

Function = Callable[[Tensor], Tensor]

# How far off a kink to look for its slope, in roundings of the largest coordinate.
_ROUNDINGS = 4


@dataclass(frozen=True)
class Transforms:
    """A model's transforms, less those that only set units.

    Tensors here have the shapes that they have inside the model, with outputs as a batch.
    """

    inputs: InputTransform | None
    outcomes: OutcomeTransform | None
    outputs: int

    def eval(self) -> "Transforms":
        for transform in (self.inputs, self.outcomes):
            if transform is not None:
                transform.eval()
        return self

    def select_outputs(self, indices: list[int]) -> "Transforms":
        outcomes = self.outcomes
        if outcomes is not None:
            outcomes = SelectedOutcomes(outcomes, self.outputs, indices).eval()
        return Transforms(self.inputs, outcomes, len(indices))

    def __bool__(self) -> bool:
        return self.inputs is not None or self.outcomes is not None

    def freeze(self) -> "Transforms":
        """A copy that later changes leave alone, and that no gradient flows into."""
        inputs, outcomes = (
            t if t is None else deepcopy(t).requires_grad_(False)
            for t in (self.inputs, self.outcomes)
        )
        return Transforms(inputs, outcomes, self.outputs)

    def points(self, X: Tensor, as_data: bool, slopes: bool) -> tuple[Tensor, Tensor | None]:
        """The latent points, and if ``slopes`` and they differ from ``X``, their derivatives in it.

        ``as_data`` says that they are observed there. Other points may be perturbed.
        """
        if self.inputs is None:
            return X, None
        method = self.inputs.preprocess_transform if as_data else self.inputs

        def function(x: Tensor) -> Tensor:
            return for_each_output(method, x, self.outputs)

        if not slopes:
            return function(X), None
        if not as_data and not acts_on_each_coordinate(function, X):
            raise ValueError(
                "The gradient needs an input_transform that acts on each input alone; this one "
                "mixes them. Differentiate posterior(X) by autograd."
            )
        return with_slopes(function, X)

    def latent_values(self, values: Tensor) -> Tensor:
        """For ``... x n x 1``, as is ``users_values``."""
        assert self.outcomes is not None
        return split_outputs(self.outcomes(join_outputs(values, self.outputs))[0], self.outputs)

    def users_values(self, latent: Tensor) -> Tensor:
        if self.outcomes is None:
            return latent
        return split_outputs(
            self.outcomes.untransform(join_outputs(latent, self.outputs))[0], self.outputs
        )

    def gradient_factors(self, X: Tensor, latent_values: Tensor) -> Tensor:
        """What takes a latent gradient at ``X`` to the user's, broadcastable to ``... x n x d``."""
        slopes = self.points(X, as_data=True, slopes=True)[1]
        factors = torch.ones_like(X) if slopes is None else slopes
        return factors * with_slopes(self.users_values, latent_values)[1]

    def to_latent(self, data: Observations) -> tuple[Observations, Tensor | float]:
        """The latent data, and the log of the input transform's Jacobian for each batch member.

        Where that transform is flat, a derivative says nothing about the latent function. It
        counts as missing, and the Jacobian is zero.
        """
        if not self:
            return data, 0.0
        X, Y, missing = self._align_inputs(data), data.Y.nan_to_num(0), data.Y.isnan()
        factors, log_jacobian = Y.new_ones(()), Y.new_zeros(())
        if self.outcomes is not None:
            values, factors = with_slopes(self.latent_values, fill_missing(data.Y[..., :1]))
            Y = concatenate([values, Y[..., 1:] * factors], -1, 2)
        X, slopes = self.points(X, as_data=True, slopes=Y.shape[-1] > 1)
        if slopes is not None:
            usable = pad(slopes.isfinite() & (slopes != 0), (1, 0), value=True)
            slopes = torch.where(usable, pad(slopes, (1, 0), value=1), 1)
            logarithms = torch.where(usable, -slopes.abs().log(), -torch.inf)
            log_jacobian = torch.where(missing, 0, logarithms).sum((-2, -1))
            Y, factors, missing = Y / slopes, factors / slopes, missing | ~usable
        # Exact data stays exact under any slope, and no variance overflows when it is added to.
        largest = torch.finfo(Y.dtype).max ** 0.25
        noise = data.noise and data.noise.scale(factors.clamp(-largest, largest).square())
        return Observations(X, torch.where(missing, torch.nan, Y), noise), log_jacobian

    @torch.no_grad()
    def check(self, data: Observations) -> None:
        """Refuse data that the transforms would lose or distort."""
        observed = ~data.Y.isnan()
        if self.outcomes is not None:
            self._check_values(data.Y, observed)
        if self.inputs is None:
            return
        X, slopes = self.points(self._align_inputs(data), as_data=True, slopes=data.Y.shape[-1] > 1)
        if not X.isfinite().all():
            raise ValueError(
                "input_transform must be finite at every point; Log10, for one, needs positive "
                "inputs. Drop the others, or shift that input."
            )
        if slopes is not None and (observed[..., 1:] & ~(slopes.isfinite() & (slopes != 0))).any():
            raise ValueError(
                "input_transform must have a finite slope other than zero wherever a derivative "
                "is observed; Warp, for one, is flat outside its bounds. Widen them, or put NaN "
                "for that derivative."
            )

    def _check_values(self, Y: Tensor, observed: Tensor) -> None:
        has_gradient = observed[..., 1:].any(-1, keepdim=True)
        if (has_gradient & ~observed[..., :1]).any():
            raise ValueError(
                "Under this outcome_transform, the chain rule needs the value wherever a "
                "derivative is observed; got NaN. Put NaN for those derivatives too, or drop the "
                "transform."
            )
        values = fill_missing(Y[..., :1])
        latent, slopes = with_slopes(self.latent_values, values)
        # A transform that folds two values into one gives one of them back with the wrong sign.
        rounding = torch.finfo(Y.dtype).eps ** 0.5 / slopes.abs()
        is_kept = (self.users_values(latent) - values).abs() <= values.abs() + rounding
        is_usable = latent.isfinite() & is_kept & (slopes.isfinite() | ~has_gradient)
        if (bad := observed[..., :1] & ~is_usable).any():
            raise ValueError(
                "outcome_transform must be finite, smooth and invertible at every value; got "
                f"{values.expand(bad.shape)[bad][0].item():g}. Log and Power need positive "
                "values, and Bilog takes any."
            )

    def _align_inputs(self, data: Observations) -> Tensor:
        """The inputs with all the batch dimensions, so that a transform's own line up with them."""
        return data.X[(None,) * (len(data.batch_shape) + 2 - data.X.dim())]


class SelectedOutcomes(OutcomeTransform):
    """A transform of ``outputs`` values, applied to those at ``indices`` alone."""

    def __init__(self, whole: OutcomeTransform, outputs: int, indices: list[int]) -> None:
        super().__init__()
        self.whole, self.indices = whole, indices
        # The other outputs borrow the first one's values, and their results are dropped.
        self.sources = [indices.index(i) if i in indices else 0 for i in range(outputs)]

    @property
    def _is_linear(self) -> bool:
        return is_linear(self.whole)

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor | None, ...]:
        return self._apply_to_selected(self.whole.forward, Y, Yvar)

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor | None, ...]:
        return self._apply_to_selected(self.whole.untransform, Y, Yvar)

    def _apply_to_selected(
        self, method: Callable[..., tuple[Tensor | None, ...]], *tensors: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        results = method(*(t if t is None else t[..., self.sources] for t in tensors))
        return tuple(t if t is None else t[..., self.indices] for t in results)


class OutcomesByFold(SelectedOutcomes):
    """A transform of ``batch x n x m``, applied to n folds of one point, ``batch x n x 1 x m``."""

    def __init__(self, whole: OutcomeTransform, outputs: int) -> None:
        super().__init__(whole, outputs, list(range(outputs)))

    def _apply_to_selected(
        self, method: Callable[..., tuple[Tensor | None, ...]], *tensors: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        results = method(*(t if t is None else t.squeeze(-2) for t in tensors))
        return tuple(t if t is None else t.unsqueeze(-2) for t in results)


def fill_missing(values: Tensor) -> Tensor:
    """Put an observed value for each missing one of ``... x n x m``, so no NaN enters a graph."""
    if not values.numel():
        return values
    filler = values.detach().nanmedian(-2, keepdim=True).values.nan_to_num(1)
    return torch.where(values.isnan(), filler, values)


def with_slopes(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """``function(x)``, and the derivative of each of its entries along that entry's coordinate.

    ``x`` is ``... x n x d``. The slopes are differentiable wherever the result is.
    """
    y = function(x)
    slopes = derivative_along(function, x, torch.ones_like(x), y.requires_grad)
    if y.numel() and not slopes.all():
        # Autograd reports zero where a formula has a seam, as Bilog's has at zero.
        numbers = torch.finfo(x.dtype)
        step = _ROUNDINGS * numbers.eps * x.detach().abs().amax(-2, keepdim=True) + numbers.tiny
        for beside in (x + step, x - step):
            other = derivative_along(function, beside, torch.ones_like(x), y.requires_grad)
            slopes = torch.where((slopes == 0) & other.isfinite(), other, slopes)
    return y, slopes


def derivative_along(function: Function, x: Tensor, direction: Tensor, keep_graph: bool) -> Tensor:
    """The Jacobian times ``direction``, by two reverse passes, which every torch function has."""
    with outside_inference_mode(grad=True):
        point = x if keep_graph and x.requires_grad else x.detach().clone()
        return jvp(function, point, direction.clone(), create_graph=keep_graph)[1]


@torch.no_grad()
def acts_on_each_coordinate(function: Function, x: Tensor) -> bool:
    """Whether each entry of the result depends on one of ``x``. A point may become several rows."""
    # Any direction with distinct entries shows a coupling, and a fixed one draws no random numbers.
    direction = torch.linspace(1, 2, x.numel(), dtype=x.dtype, device=x.device).view(x.shape)
    slopes, along = (derivative_along(function, x, v, False) for v in (direction**0, direction))
    copies, left_over = divmod(slopes.shape[-2], max(x.shape[-2], 1))
    if slopes.shape[-1] != x.shape[-1] or left_over:
        return False
    expected = slopes * direction.repeat_interleave(copies, -2)
    tolerance = torch.finfo(x.dtype).eps ** 0.5
    return not ((along - expected).abs() > tolerance * expected.abs()).any()
