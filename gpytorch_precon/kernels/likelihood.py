"""A likelihood without a noise floor, for the kernels in a stock ``ExactGP``."""

import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from torch import Tensor


def log_positive() -> Positive:
    """The constraint whose raw parameter is the logarithm, so that any scale is as easy."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class FloorlessGaussianLikelihood(MultitaskGaussianLikelihood):
    """One noise variance for the value and one for each derivative, with no lower bound.

    Args:
        num_tasks: d + 1.
        noise: Known variances, a number or ``... x (d+1)``; 0.0 for exact data. By default
            they are learned, as ``task_noises``.
        batch_shape: The model's batch shape.
    """

    def __init__(
        self,
        num_tasks: int,
        noise: Tensor | float | None = None,
        batch_shape: tuple[int, ...] = (),
    ) -> None:
        super().__init__(
            num_tasks,
            batch_shape=torch.Size(batch_shape),
            noise_constraint=log_positive(),
            has_global_noise=False,
        )
        if noise is None:
            return
        known = torch.as_tensor(noise, dtype=torch.float64)
        if (
            known.shape[-1:] not in ((), (num_tasks,))
            or not (known.isfinite() & (known >= 0)).all()
        ):
            raise ValueError(
                f"noise must be one or {num_tasks} finite variances, none negative; got {noise}."
            )
        self.raw_task_noises.requires_grad_(False).copy_(known.log())
