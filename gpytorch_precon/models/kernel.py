"""Making a user's kernel, or the preconditioned twin of a stock one, fit the model's data."""

from copy import copy
from itertools import pairwise

import torch
from gpytorch.kernels import (
    AdditiveKernel,
    Kernel,
    Matern52KernelGrad,
    MaternKernel,
    ProductKernel,
    RBFKernel,
    RBFKernelGrad,
    RQKernel,
    ScaleKernel,
)
from torch import Tensor
from torch.nn import ModuleList

from ..hosts.gpytorch import share_contents
from ..kernels.base import PreconditionedRadialKernelGrad
from ..kernels.profiles import (
    PreconditionedMatern52KernelGrad,
    PreconditionedRBFKernelGrad,
    PreconditionedRQKernelGrad,
)
from ..kernels.structure import (
    Placement,
    expand_kernel,
    is_preconditioned,
    log_positive,
    overall_scales,
    placements,
    used_inputs,
)
from .validation import check_batch

# By exact class, since a subclass may compute anything.
_TWINS = {
    RBFKernel: PreconditionedRBFKernelGrad,
    RBFKernelGrad: PreconditionedRBFKernelGrad,
    MaternKernel: PreconditionedMatern52KernelGrad,
    Matern52KernelGrad: PreconditionedMatern52KernelGrad,
    RQKernel: PreconditionedRQKernelGrad,
}
_ROUGHNESS = {
    0.5: "its functions have no gradient",
    1.5: "its functions' gradients have no derivative, which acquisition functions need",
}


def prepare_kernel(kernel: Kernel | None, X: Tensor, batch: torch.Size) -> Kernel:
    """The kernel in the dtype and device of ``X``, with parameters for each batch member."""
    d = X.shape[-1]
    if kernel is None:
        default = PreconditionedRBFKernelGrad(
            ard_num_dims=d, batch_shape=batch, lengthscale_constraint=log_positive()
        )
        return default.to(X)
    kernel = _swap_for_twins(kernel)
    check_kernel(kernel, d)
    if check_batch(kernel.batch_shape, batch, "covar_module", "the data") != batch:
        raise ValueError(
            f"covar_module must have the data's batch shape {tuple(batch)} or none; "
            f"got {tuple(kernel.batch_shape)}. Expand train_X to match."
        )
    if any(placement.leaf.batch_shape != batch for placement in placements(kernel)):
        kernel = expand_kernel(kernel, batch)
    return kernel.to(X)


def check_kernel(kernel: Kernel, d: int) -> None:
    if unused := sorted(set(range(d)) - set(used_inputs(kernel, d))):
        raise ValueError(
            f"covar_module must use all {d} inputs; its active_dims leave out {unused}. "
            "Drop those columns from train_X, and their derivatives from train_Y."
        )
    for leaf, _, lineage in placements(kernel):
        if type(leaf).forward is not PreconditionedRadialKernelGrad.forward:
            raise ValueError(
                f"The model evaluates a kernel's profile() and never its forward(), which "
                f"{type(leaf).__name__} overrides. Define the kernel by profile() alone."
            )
        for inner, outer in pairwise(lineage):
            dims = [k.active_dims.tolist() for k in (inner, outer) if k.active_dims is not None]
            if isinstance(outer, ScaleKernel) and dims[1:] not in ([], dims[:1]):
                raise ValueError(
                    "A ScaleKernel and its base_kernel must have the same active_dims; "
                    f"got {dims[1]} and {dims[0]}. Set both."
                )


def lengthscale_for(placement: Placement, by_input: Tensor) -> Tensor:
    """Lengthscales for all inputs (``... x d``), reduced to those that the leaf has."""
    if placement.columns is not None:
        by_input = by_input.index_select(-1, placement.columns)
    if placement.leaf.ard_num_dims is None:
        return by_input.square().mean(-1, keepdim=True).sqrt()
    return by_input


@torch.no_grad()
def initialize_kernel(kernel: Kernel, lengthscales: Tensor, variance: Tensor) -> None:
    """Start from the data's sizes, in the kernel's units, where GPyTorch's default still stands."""
    for placement in placements(kernel):
        guess = lengthscale_for(placement, lengthscales).unsqueeze(-2)
        _initialize(placement.leaf, "raw_lengthscale", guess)
    for scale in overall_scales(kernel):
        _initialize(scale, "raw_outputscale", scale.outputscale * variance)


def _initialize(kernel: Kernel, name: str, guess: Tensor) -> None:
    parameter, constraint = getattr(kernel, name), getattr(kernel, f"{name}_constraint")
    raw = constraint.inverse_transform(guess)
    untouched = parameter.requires_grad and not parameter.any()
    if untouched and raw.isfinite().all() and constraint.check(guess):
        parameter.copy_(raw)


def _swap_for_twins(kernel: Kernel, twins: dict[Kernel, Kernel] | None = None) -> Kernel:
    """``kernel`` with each stock leaf replaced by its twin. The user's object is not changed.

    The result shares its parameters, priors and constraints, so that object shows the fit too.
    """
    twins = {} if twins is None else twins
    if is_preconditioned(kernel):
        return kernel
    if kernel not in twins:
        twins[kernel] = _twin_of(kernel, twins)
    return twins[kernel]


def _twin_of(kernel: Kernel, twins: dict[Kernel, Kernel]) -> Kernel:
    if isinstance(kernel, ScaleKernel):
        twin = share_contents(kernel, copy(kernel))
        twin.base_kernel = _swap_for_twins(kernel.base_kernel, twins)
        return twin
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        twin = share_contents(kernel, copy(kernel))
        twin.kernels = ModuleList(_swap_for_twins(part, twins) for part in kernel.kernels)
        return twin
    if type(kernel) not in _TWINS:
        raise ValueError(
            "covar_module must be made of RBFKernel, MaternKernel(nu=2.5), RQKernel or their "
            "derivative or preconditioned forms, by ScaleKernel, sums and products; got "
            f"{type(kernel).__name__}. For another radial kernel, subclass "
            "PreconditionedRadialKernelGrad; for a trend, pass a mean_module."
        )
    if isinstance(kernel, MaternKernel) and kernel.nu != 2.5:
        raise ValueError(
            f"MaternKernel(nu={kernel.nu}) is too rough for gradients: {_ROUGHNESS[kernel.nu]}. "
            "Use nu=2.5."
        )
    return share_contents(kernel, _TWINS[type(kernel)]())
