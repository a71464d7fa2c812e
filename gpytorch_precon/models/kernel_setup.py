"""Making a user's kernel fit the model's data."""

from copy import deepcopy

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels.base import PreconditionedRadialKernelGrad, radial_parts, used_inputs
from ..kernels.likelihood import log_positive
from ..kernels.profiles import PreconditionedRBFKernelGrad
from .validation import check_batch


def prepare_kernel(kernel: Kernel | None, X: Tensor, batch: torch.Size) -> Kernel:
    """The kernel in the dtype and device of ``X``, with parameters for each batch member."""
    d = X.shape[-1]
    if kernel is None:
        default = PreconditionedRBFKernelGrad(
            ard_num_dims=d, batch_shape=batch, lengthscale_constraint=log_positive()
        )
        return default.to(X)
    for leaf in radial_parts(kernel):
        dims = range(d) if leaf.active_dims is None else leaf.active_dims.tolist()
        if leaf.ard_num_dims not in (None, len(dims)) or not all(0 <= dim < d for dim in dims):
            raise ValueError(
                f"covar_module must fit the {d} inputs of train_X; got ard_num_dims="
                f"{leaf.ard_num_dims} and active_dims={leaf.active_dims}."
            )
    if unused := sorted(set(range(d)) - set(used_inputs(kernel, d))):
        raise ValueError(
            f"covar_module must use all {d} inputs; its active_dims leave out {unused}. "
            "Drop those columns from train_X, and their derivatives from train_Y."
        )
    if check_batch(kernel.batch_shape, batch, "covar_module", "the data") != batch:
        raise ValueError(
            f"covar_module must have the data's batch shape {tuple(batch)} or none; "
            f"got {tuple(kernel.batch_shape)}. Expand train_X to match."
        )
    if any(leaf.batch_shape != batch for leaf in radial_parts(kernel)):
        kernel = _expanded(kernel, batch)
    return kernel.to(X)


def lengthscale_for(leaf: PreconditionedRadialKernelGrad, by_input: Tensor) -> Tensor:
    """Lengthscales for all inputs (``... x d``), reduced to those that ``leaf`` has."""
    if leaf.active_dims is not None:
        by_input = by_input.index_select(-1, leaf.active_dims)
    if leaf.ard_num_dims is None:
        return by_input.square().mean(-1, keepdim=True).sqrt()
    return by_input


@torch.no_grad()
def initialize_lengthscales(kernel: Kernel, by_input: Tensor) -> None:
    """Start from the data's size where a lengthscale still has GPyTorch's default."""
    for leaf in radial_parts(kernel):
        guess = lengthscale_for(leaf, by_input).unsqueeze(-2)
        raw = leaf.raw_lengthscale_constraint.inverse_transform(guess)
        untouched = leaf.raw_lengthscale.requires_grad and not leaf.raw_lengthscale.any()
        if untouched and raw.isfinite().all() and leaf.raw_lengthscale_constraint.check(guess):
            leaf.raw_lengthscale.copy_(raw)


def _expanded(kernel: Kernel, batch: torch.Size) -> Kernel:
    # Kernel.expand_batch leaves members sharing memory, and mishandles sums and active_dims.
    kernel = deepcopy(kernel)
    parts = [(part, len(part.batch_shape)) for part in (kernel, *kernel.sub_kernels())]
    for part, batch_dims in parts:
        part.batch_shape = batch
        for parameter in part.parameters(recurse=False):
            parameter.data = parameter.data.expand(*batch, *parameter.shape[batch_dims:]).clone()
    return kernel
