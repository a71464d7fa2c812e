"""GPyTorch's kernels, taken as their preconditioned twins."""

from copy import copy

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
from torch.nn import ModuleList

from ...kernels.profiles import (
    PreconditionedMatern52KernelGrad,
    PreconditionedRBFKernelGrad,
    PreconditionedRQKernelGrad,
)
from ...kernels.structure import Leaf, is_preconditioned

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


def with_twins(kernel: Kernel, twins: dict[Kernel, Kernel] | None = None) -> Kernel:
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
        twin = _sharing(copy(kernel), kernel)
        twin.base_kernel = with_twins(kernel.base_kernel, twins)
        return twin
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        twin = _sharing(copy(kernel), kernel)
        twin.kernels = ModuleList(with_twins(part, twins) for part in kernel.kernels)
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
    leaf: Leaf = _TWINS[type(kernel)]()
    return _sharing(leaf, kernel)


def _sharing(twin: Kernel, kernel: Kernel) -> Kernel:
    """``twin`` with the contents of ``kernel``, in containers of its own."""
    contents = vars(kernel).items()
    vars(twin).update({k: copy(v) if isinstance(v, dict | set) else v for k, v in contents})
    return twin
