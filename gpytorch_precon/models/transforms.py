"""From the user's data to the latent data that the GP is a model of, by the chain rule."""

from copy import deepcopy
from dataclasses import dataclass

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor
from torch.nn.functional import pad

from ..inference.observations import Observations
from ..linalg.factors import concatenate
from .modules.chain_rule import acts_on_each_coordinate, with_slopes
from .modules.outcome_transform import without_gaps
from .outputs import for_each_output, joined, split


@dataclass(frozen=True)
class Transforms:
    """A model's transforms, less those that only set units.

    Tensors here have the shapes that they have inside the model, with outputs as a batch.
    """

    inputs: InputTransform | None
    outcomes: OutcomeTransform | None
    outputs: int

    def __post_init__(self) -> None:
        # In training mode they would learn their bounds and means anew from any input.
        for transform in (self.inputs, self.outcomes):
            if transform is not None:
                transform.eval()

    def __bool__(self) -> bool:
        return self.inputs is not None or self.outcomes is not None

    def frozen(self) -> "Transforms":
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
        return split(self.outcomes(joined(values, self.outputs))[0], self.outputs)

    def users_values(self, latent: Tensor) -> Tensor:
        if self.outcomes is None:
            return latent
        return split(self.outcomes.untransform(joined(latent, self.outputs))[0], self.outputs)

    def gradient_factors(self, X: Tensor, latent_values: Tensor) -> Tensor:
        """What takes a latent gradient at ``X`` to the user's, broadcastable to ``... x n x d``."""
        slopes = self.points(X, as_data=True, slopes=True)[1]
        factors = torch.ones_like(X) if slopes is None else slopes
        return factors * with_slopes(self.users_values, latent_values)[1]

    def latent(self, data: Observations) -> tuple[Observations, Tensor | float]:
        """The latent data, and the log of the input transform's Jacobian for each batch member.

        Where that transform is flat, a derivative says nothing about the latent function. It
        becomes a gap, and the Jacobian is zero.
        """
        if not self:
            return data, 0.0
        X, Y, gaps = self._aligned(data), data.Y.nan_to_num(0), data.Y.isnan()
        factors, log_jacobian = Y.new_ones(()), Y.new_zeros(())
        if self.outcomes is not None:
            values, factors = with_slopes(self.latent_values, without_gaps(data.Y[..., :1]))
            Y = concatenate([values, Y[..., 1:] * factors], -1, 2)
        X, slopes = self.points(X, as_data=True, slopes=Y.shape[-1] > 1)
        if slopes is not None:
            usable = pad(slopes.isfinite() & (slopes != 0), (1, 0), value=True)
            slopes = torch.where(usable, pad(slopes, (1, 0), value=1), 1)
            logarithms = torch.where(usable, -slopes.abs().log(), -torch.inf)
            log_jacobian = torch.where(gaps, 0, logarithms).sum((-2, -1))
            Y, factors, gaps = Y / slopes, factors / slopes, gaps | ~usable
        noise = data.noise
        if noise is not None:
            is_learned, known = noise.isnan(), noise.nan_to_num(0)
            # Exact data stays exact under any slope, and no variance overflows when it is added to.
            largest = torch.finfo(Y.dtype).max ** 0.25
            noise = known * factors.clamp(-largest, largest).square()
            noise = noise.masked_fill(is_learned, torch.nan)
        return Observations(X, torch.where(gaps, torch.nan, Y), noise), log_jacobian

    @torch.no_grad()
    def check(self, data: Observations) -> None:
        """Refuse data that the transforms would lose or distort."""
        observed = ~data.Y.isnan()
        if self.outcomes is not None:
            self._check_values(data.Y, observed)
        if self.inputs is None:
            return
        X, slopes = self.points(self._aligned(data), as_data=True, slopes=data.Y.shape[-1] > 1)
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
        values = without_gaps(Y[..., :1])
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

    def _aligned(self, data: Observations) -> Tensor:
        """The inputs with all the batch dimensions, so that a transform's own line up with them."""
        return data.X[(None,) * (len(data.batch_shape) + 2 - data.X.dim())]
