"""The GPyTorch side of the derivative kernels: one base class, sums and products."""

from functools import reduce
from inspect import currentframe
from traceback import walk_stack
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from ..linalg.memory import check_max_memory
from ..linalg.nugget import Nugget, check_max_cond, check_nugget, resolve_nugget
from .covariance import Covariance, Product, Radial, Sum
from .kernel_operator import KernelOperator, LazyKernelOperator


class _DerivativeKernel(Kernel):
    """Gives the covariance of ``[f, df/dx1, ..., df/dxd]`` at each point in turn."""

    def _on_inputs(self, x1: Tensor, x2: Tensor) -> tuple[Covariance, Tensor, Tensor]:
        """The covariance, and the columns of the inputs that it takes."""
        raise NotImplementedError

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch must be False for a derivative kernel; got True.")
        _refuse_stock_product()
        same = x1 is x2 or (not diag and torch.equal(x1, x2))
        covariance, x1, x2 = self._on_inputs(x1, x2)
        if diag:
            return covariance.diagonal((x1 - x2).mT.unsqueeze(-1)).squeeze(-1).mT.flatten(-2)
        n, d = x1.shape[-2:]
        nugget = nugget_for(self, n, d, x1.dtype) if same and n > 0 else None
        return KernelOperator(covariance.operator(x1, x2), nugget, memory_limit_of(self))

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **params: Any) -> Any:
        result = super().__call__(x1, x2, *args, **params)
        if isinstance(result, LazyEvaluatedKernelTensor):
            return LazyKernelOperator(*result._args, **result._kwargs)
        return result

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return x1.shape[-1] + 1

    def __add__(self, other: Kernel) -> "_SumKernel":
        return _SumKernel(self, other)

    def __mul__(self, other: Kernel) -> "_ProductKernel":
        return _ProductKernel(self, other)


class PreconditionedRadialKernelGrad(_DerivativeKernel):
    """Base of the derivative kernels. A subclass gives only its radial ``profile``.

    Args:
        max_cond: The bound on the condition number of the training block. By default 1e10 in
            float64 and 1e5 in float32.
        nugget: ``"gershgorin"``, ``"trace"``, ``"block"``, a function like them, or a number.
        max_memory: The bytes that a dense factorization may take. By default half the memory.
        *args, **kwargs: Those of ``gpytorch.kernels.Kernel``.
    """

    has_lengthscale = True
    _default_nugget = "block"

    def __init__(
        self,
        *args: Any,
        max_cond: float | None = None,
        nugget: Nugget | None = None,
        max_memory: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.max_cond = None if max_cond is None else check_max_cond(max_cond)
        self.nugget = self._default_nugget if nugget is None else nugget
        self.max_memory = max_memory
        check_nugget(self.nugget)
        check_max_memory(max_memory)

    def profile(self, squared_distance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ, -2φ' and 4φ'' at s = |(x - y)/ℓ|², each ``... x n x m`` like s.

        All three, and their autograd derivatives, must be finite at s = 0.
        """
        raise NotImplementedError(f"{type(self).__name__} must define profile().")

    def spectral_scales(self, shape: torch.Size) -> Tensor:
        """Draws of t, of the given shape, where φ(s) = E[exp(-t²s/2)]. For pathwise samples."""
        raise NotImplementedError(
            f"Pathwise sampling needs {type(self).__name__} to define spectral_scales()."
        )

    def _set_lengthscale(self, value: Tensor | float) -> None:
        # GPyTorch would round a Python float to float32 on the way.
        like = self.raw_lengthscale
        super()._set_lengthscale(torch.as_tensor(value, dtype=like.dtype, device=like.device))

    def _rate(self, d: int) -> Tensor:
        if self.ard_num_dims not in (None, d):
            raise ValueError(f"ard_num_dims is {self.ard_num_dims}, but there are {d} inputs.")
        rate = self.lengthscale.squeeze(-2).reciprocal()
        return rate.expand(*rate.shape[:-1], d)

    def _on_inputs(self, x1: Tensor, x2: Tensor) -> tuple[Covariance, Tensor, Tensor]:
        # GPyTorch has already picked the active columns.
        rate = self._rate(x1.shape[-1]).to(x1.dtype)
        return Radial(rate, self.profile, self.spectral_scales), x1, x2


class _CompositeKernel(_DerivativeKernel):
    """Has derivatives along each input that any of its parts uses."""

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__(*kernels)
        radial_parts(self)

    def _on_inputs(self, x1: Tensor, x2: Tensor) -> tuple[Covariance, Tensor, Tensor]:
        used = used_inputs(self, x1.shape[-1])
        return covariance_of(self, x1.new_ones(x1.shape[-1]), used), x1[..., used], x2[..., used]

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return len(used_inputs(self, x1.shape[-1])) + 1


class _SumKernel(_CompositeKernel, AdditiveKernel):
    pass


class _ProductKernel(_CompositeKernel, ProductKernel):
    pass


def _refuse_stock_product() -> None:
    """GPyTorch's product multiplies entry by entry, which breaks the product rule.

    It passes its parts nothing to know it by, so the call stack is the only evidence.
    """
    if any(
        frame.f_code is ProductKernel.forward.__code__ for frame, _ in walk_stack(currentframe())
    ):
        raise ValueError(
            "GPyTorch's ProductKernel does not apply the product rule. Multiply preconditioned "
            "kernels directly: write ScaleKernel(k1 * k2), not ScaleKernel(k1) * k2."
        )


def radial_parts(kernel: Kernel) -> list[PreconditionedRadialKernelGrad]:
    """The leaves of a sum, product or scaling of our kernels. Any other kernel is refused."""
    if isinstance(kernel, PreconditionedRadialKernelGrad):
        return [kernel]
    if isinstance(kernel, ScaleKernel):
        return radial_parts(kernel.base_kernel)
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        return [leaf for part in kernel.kernels for leaf in radial_parts(part)]
    raise ValueError(
        "covar_module, and each part of a sum or product, must be a preconditioned derivative "
        f"kernel such as PreconditionedRBFKernelGrad; got {type(kernel).__name__}."
    )


def used_inputs(kernel: Kernel, d: int) -> list[int]:
    chosen = [leaf.active_dims for leaf in radial_parts(kernel)]
    return sorted({i % d for dims in chosen for i in (range(d) if dims is None else dims.tolist())})


def covariance_of(kernel: Kernel, unit: Tensor, columns: list[int] | None = None) -> Covariance:
    """The kernel as a covariance on ``columns`` of inputs that it sees divided by ``unit``."""
    if isinstance(kernel, ScaleKernel):
        return covariance_of(kernel.base_kernel, unit, columns).scaled(kernel.outputscale)
    if not isinstance(kernel, PreconditionedRadialKernelGrad):
        combine = Sum if isinstance(kernel, AdditiveKernel) else Product
        return reduce(combine, [covariance_of(part, unit, columns) for part in kernel.kernels])
    d = unit.shape[-1]
    if kernel.active_dims is None:
        rate = kernel._rate(d)
    else:
        active = kernel._rate(len(kernel.active_dims))
        rate = active.new_zeros(*active.shape[:-1], d).index_copy(-1, kernel.active_dims, active)
    rate = rate / unit
    if columns is not None:
        rate = rate[..., columns]
    return Radial(rate, kernel.profile, kernel.spectral_scales)


def nugget_for(
    kernel: Kernel,
    n: int,
    d: int,
    dtype: torch.dtype,
    max_cond: float | None = None,
    nugget: Nugget | None = None,
) -> float:
    """The largest nugget that a part of the kernel asks for, unless overridden here."""
    leaves = radial_parts(kernel)

    def rule(leaf: PreconditionedRadialKernelGrad) -> Nugget:
        if nugget is not None:
            return nugget
        return "block" if len(leaves) > 1 and leaf.nugget == leaf._default_nugget else leaf.nugget

    return max(
        resolve_nugget(rule(leaf), n, d, leaf.max_cond if max_cond is None else max_cond, dtype)
        for leaf in leaves
    )


def memory_limit_of(kernel: Kernel) -> float | None:
    limits = [leaf.max_memory for leaf in radial_parts(kernel)]
    return max((limit for limit in limits if limit is not None), default=None)
