"""Reading a kernel as a tree of sums, products and scalings with radial kernels at its leaves."""

from abc import abstractmethod
from collections.abc import Iterator
from copy import deepcopy
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from ..linalg.memory import check_max_memory
from ..linalg.nugget import Nugget, Nuggets, resolve_nugget
from .covariance import Covariance, Product, Radial, Sum


def log_positive() -> Positive:
    """A constraint whose raw parameter is the logarithm, so that a search treats scales alike."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class Leaf(Kernel):
    """A radial kernel, as far as the functions here need to know it."""

    default_nugget = "block"

    @abstractmethod
    def radial(self, d: int) -> Radial:
        """The covariance on the d inputs that reach this kernel."""


class Placement(NamedTuple):
    """A leaf, the inputs that reach it (``None`` for all), and the kernels from it to the root."""

    leaf: Leaf
    columns: Tensor | None
    lineage: tuple[Kernel, ...]

    def setting(self, name: str) -> Any:
        """Find ``max_cond``, ``nugget`` or ``max_memory``, in the outermost kernel that has it."""
        for kernel in reversed(self.lineage):
            if (value := vars(kernel).get(name)) is not None:
                return value
        return None


def _parts(kernel: Kernel) -> list[Kernel]:
    if isinstance(kernel, ScaleKernel):
        return [kernel.base_kernel]
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        return list(kernel.kernels)
    raise ValueError(
        "covar_module, and each part of a sum or product, must be a preconditioned derivative "
        f"kernel such as PreconditionedRBFKernelGrad; got {type(kernel).__name__}."
    )


def _narrow_columns(
    kernel: Kernel, columns: Tensor | None, selected: bool
) -> tuple[Tensor | None, bool]:
    """Apply the ``active_dims`` of ``kernel`` to ``columns``, unless they are already ``selected``.

    This also returns ``selected`` for the kernel's parts. It can be true only under a
    ``ScaleKernel``, which copies its base's ``active_dims`` and applies them in the base's place.
    """
    dims = None if selected else kernel.active_dims
    if dims is not None:
        columns = dims if columns is None else columns[dims]
    return columns, isinstance(kernel, ScaleKernel) and (selected or dims is not None)


def placements(kernel: Kernel, selected: bool = False) -> list[Placement]:
    """List the leaves of ``kernel``, and raise if one is not ours.

    ``selected`` says that GPyTorch has already applied the root's ``active_dims``.
    """

    def descend(
        lineage: tuple[Kernel, ...], columns: Tensor | None, selected: bool
    ) -> Iterator[Placement]:
        node = lineage[0]
        parts = [] if isinstance(node, Leaf) else _parts(node)
        columns, selected = _narrow_columns(node, columns, selected)
        if isinstance(node, Leaf):
            yield Placement(node, columns, lineage)
        for part in parts:
            yield from descend((part, *lineage), columns, selected)

    return list(descend((kernel,), None, selected))


def is_preconditioned(kernel: Kernel) -> bool:
    """Whether every leaf of ``kernel`` is one of ours."""
    if isinstance(kernel, ScaleKernel | AdditiveKernel | ProductKernel):
        return all(map(is_preconditioned, _parts(kernel)))
    return isinstance(kernel, Leaf)


def used_inputs(kernel: Kernel, d: int, selected: bool = False) -> list[int]:
    """List those of the d inputs that reach any leaf, and raise if a leaf does not fit them."""
    used: set[int] = set()
    for leaf, columns, _ in placements(kernel, selected):
        dims = range(d) if columns is None else columns.tolist()
        fits = len(set(dims)) == len(dims) and all(0 <= dim < d for dim in dims)
        if not fits or leaf.ard_num_dims not in (None, len(dims)):
            raise ValueError(
                f"covar_module must fit the {d} inputs, with none active twice; got ard_num_dims="
                f"{leaf.ard_num_dims} and active_dims={None if columns is None else dims}."
            )
        used.update(dims)
    return sorted(used)


def build_covariance(
    kernel: Kernel,
    unit: Tensor,
    columns: Tensor | None = None,
    selected: bool = False,
    kept: list[int] | None = None,
) -> Covariance:
    """The kernel as a covariance of d inputs, which it sees divided by ``unit`` (``... x d``).

    Only ``columns`` reach the kernel, and the covariance takes only the inputs in ``kept``.
    """
    columns, selected = _narrow_columns(kernel, columns, selected)
    if isinstance(kernel, Leaf):
        return kernel.radial(unit.shape[-1] if columns is None else len(columns)).embed(
            unit, columns, kept
        )
    parts = [build_covariance(part, unit, columns, selected, kept) for part in _parts(kernel)]
    if isinstance(kernel, ScaleKernel):
        return parts[0].scale_by(kernel.outputscale.to(unit.dtype))
    return reduce(Sum if isinstance(kernel, AdditiveKernel) else Product, parts)


def overall_scales(kernel: Kernel) -> list[ScaleKernel]:
    """The ``ScaleKernel``s that together scale all of ``kernel``; empty if a term lacks one."""
    if isinstance(kernel, ScaleKernel):
        return [kernel]
    if isinstance(kernel, Leaf):
        return []
    by_part = [overall_scales(part) for part in _parts(kernel)]
    if isinstance(kernel, ProductKernel):
        return next(filter(None, by_part), [])
    return list(dict.fromkeys(chain(*by_part))) if all(by_part) else []


def resolve_nuggets(
    kernel: Kernel,
    n: int,
    d: int,
    dtype: torch.dtype,
    max_cond: float | None = None,
    nugget: Nugget | None = None,
) -> Nuggets:
    """The largest nuggets that a leaf asks for, unless ``max_cond`` or ``nugget`` overrides it."""
    leaves = placements(kernel)

    def resolve(placement: Placement) -> Nuggets:
        rule = placement.setting("nugget") if nugget is None else nugget
        is_default = nugget is None and rule == placement.leaf.default_nugget
        if rule is None or (is_default and len(leaves) > 1):
            rule = "block"
        bound = placement.setting("max_cond") if max_cond is None else max_cond
        return resolve_nugget(rule, n, d, bound, dtype)

    return reduce(Nuggets.strictest, map(resolve, leaves))


def memory_limit_of(kernel: Kernel) -> float | None:
    """The largest ``max_memory`` that is set for a leaf, or ``None`` if none is."""
    limits = [check_max_memory(leaf.setting("max_memory")) for leaf in placements(kernel)]
    return max((limit for limit in limits if limit is not None), default=None)


def expand_kernel(kernel: Kernel, batch: torch.Size) -> Kernel:
    """Copy ``kernel``, with parameters of its own for each member of ``batch``."""
    # Kernel.expand_batch leaves members sharing memory, and mishandles sums and active_dims.
    kernel = deepcopy(kernel)
    parts = [(part, len(part.batch_shape)) for part in (kernel, *kernel.sub_kernels())]
    for part, batch_dims in parts:
        # A sum or product takes its batch shape from its parts.
        if not isinstance(part, AdditiveKernel | ProductKernel):
            part.batch_shape = batch
        for parameter in part.parameters(recurse=False):
            parameter.data = parameter.data.expand(*batch, *parameter.shape[batch_dims:]).clone()
    return kernel
