"""A user's mean, as a prior mean of the value and its gradient."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass

import torch
from gpytorch import means
from torch import Tensor
from torch.nn import Module, Parameter

from ..linalg.factors import concatenate
from ..linalg.modes import outside_inference_mode
from .outputs import select_outputs
from .stock_transforms import Affine

# A module or a function from points (... x n x d) to values, or to values and gradients.
MeanFunction = Callable[[Tensor], Tensor]

# For each of GPyTorch's means, how many dimensions each parameter has beside those of the batch.
_LINEAR = {"weights": 2, "bias": 1}
_STOCK_MEANS: dict[type, dict[str, int]] = {
    means.ZeroMean: {},
    means.ConstantMean: {"raw_constant": 0},
    means.ConstantMeanGrad: {"constant": 1},
    means.ConstantMeanGradGrad: {"constant": 1},
    means.LinearMean: _LINEAR,
    means.LinearMeanGrad: _LINEAR,
    means.LinearMeanGradGrad: _LINEAR,
}


class MeanUnits(Module):
    """The units that a mean works in. The inputs' are ``batch x d``, and the others ``batch``."""

    offset: Tensor
    coefficient: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: Affine, centre: Tensor, spread: Tensor) -> None:
        super().__init__()
        for name, tensor in inputs._asdict().items():
            self.register_buffer(name, tensor.expand(*centre.shape, -1).clone())
        self.register_buffer("centre", centre)
        self.register_buffer("spread", spread)


@dataclass(frozen=True)
class ModuleTrend:
    """``module`` gives values (``... x n``), or gradients too, as ``ConstantMeanGrad`` does."""

    module: Module
    units: MeanUnits

    def freeze(self) -> "ModuleTrend":
        return ModuleTrend(deepcopy(self.module).requires_grad_(False).eval(), deepcopy(self.units))

    @property
    def requires_grad(self) -> bool:
        return any(parameter.requires_grad for parameter in self.module.parameters())

    def __call__(self, X: Tensor, components: int) -> Tensor:
        units = self.units
        offset, coefficient = units.offset.unsqueeze(-2), units.coefficient.unsqueeze(-2)
        entries = self._entries((X - offset) / coefficient, components)
        entries = entries * units.spread[..., None, None]
        values = entries[..., :1] + units.centre[..., None, None]
        return (
            values if components == 1 else torch.cat([values, entries[..., 1:] / coefficient], -1)
        )

    def _entries(self, X: Tensor, components: int) -> Tensor:
        keep_graph = torch.is_grad_enabled() and (X.requires_grad or self.requires_grad)
        with outside_inference_mode(grad=keep_graph or components > 1):
            point = X if X.requires_grad or components == 1 else X.clone().requires_grad_()
            entries = _as_columns(self.module(point), point)
            if entries.shape[-1] > 1:
                entries = _link_to_inputs(entries, point)
            elif components > 1:
                entries = concatenate([entries, _gradient(entries, point, keep_graph)], -1, 2)
        return entries[..., :components] if keep_graph else entries[..., :components].detach()


class _Function(Module):
    def __init__(self, function: MeanFunction) -> None:
        super().__init__()
        self.function = function

    def forward(self, X: Tensor) -> Tensor:
        return self.function(X)


class SelectedMeans(Module):
    """A mean of ``outputs`` outputs, of which those at ``indices`` are kept."""

    def __init__(self, whole: Module, outputs: int, indices: list[int]) -> None:
        super().__init__()
        self.whole, self.indices = whole, indices
        self.sources = [indices.index(i) if i in indices else 0 for i in range(outputs)]

    def forward(self, X: Tensor) -> Tensor:
        X = (X.unsqueeze(-3) if len(self.indices) == 1 else X)[..., self.sources, :, :]
        return select_outputs(_as_columns(self.whole(X), X), self.indices)


def is_stock_mean(module: Module) -> bool:
    """Whether this is one of GPyTorch's means, which get parameters for each batch member."""
    return type(module) in _STOCK_MEANS


def prepare_mean(mean: MeanFunction, units: MeanUnits, X: Tensor) -> Module:
    """``mean`` as a module like ``X``, which has the model's whole batch shape."""
    if not callable(mean) or isinstance(mean, type):
        raise ValueError(f"mean_module must be a module or a function of X; got {mean!r}.")
    module = mean if isinstance(mean, Module) else _Function(mean)
    if is_stock_mean(module):
        module = _expand_to_batch(module, X.shape[:-2])
    module.to(X)
    with torch.no_grad():
        entries = ModuleTrend(module, units).freeze()(X, X.shape[-1] + 1)
    if not entries.isfinite().all():
        raise ValueError("mean_module and its gradient must be finite at every point of train_X.")
    return module


def _expand_to_batch(module: Module, batch: torch.Size) -> Module:
    own_dims = _STOCK_MEANS[type(module)]
    shapes = {
        name: (*batch, *p.shape[p.dim() - own_dims[name] :]) for name, p in _own_parameters(module)
    }
    if all(parameter.shape == shapes[name] for name, parameter in _own_parameters(module)):
        return module
    module = deepcopy(module)
    module.batch_shape = batch  # type: ignore[assignment]
    for name, parameter in _own_parameters(module):
        try:
            parameter.data = parameter.data.expand(shapes[name]).clone()
        except RuntimeError:
            raise ValueError(
                f"mean_module must have the batch shape {tuple(batch)} or none; its {name} has "
                f"shape {tuple(parameter.shape)}."
            ) from None
    return module


def _own_parameters(module: Module) -> Iterator[tuple[str, Parameter]]:
    return module.named_parameters(recurse=False)


def _as_columns(result: object, X: Tensor) -> Tensor:
    """What a mean returned, as ``... x n x (1 or d+1)``."""
    d, shape = X.shape[-1], getattr(result, "shape", None)
    if isinstance(result, Tensor):
        if shape == X.shape[:-1]:
            return result.unsqueeze(-1)
        if result.shape[:-1] == X.shape[:-1] and result.shape[-1] in (1, d + 1, 2 * d + 1):
            return result[..., : d + 1]
    raise ValueError(
        f"mean_module must take X of shape {tuple(X.shape)} to a tensor of values, "
        f"{tuple(X.shape[:-1])}, or of values and gradients, {(*X.shape[:-1], d + 1)}; got "
        f"{type(result).__name__} of shape {shape and tuple(shape)}. Index inputs as X[..., i]."
    )


def _link_to_inputs(entries: Tensor, X: Tensor) -> Tensor:
    """Values that autograd can follow, if need be by the gradients that came with them."""
    if entries.requires_grad or not X.requires_grad:
        return entries
    change = ((X - X.detach()) * entries[..., 1:]).sum(-1, keepdim=True)
    return torch.cat([entries[..., :1] + change, entries[..., 1:]], -1)


def _gradient(values: Tensor, X: Tensor, keep_graph: bool) -> Tensor:
    gradient = None
    if values.requires_grad:
        (gradient,) = torch.autograd.grad(
            values.sum(), X, create_graph=keep_graph, allow_unused=True
        )
    if gradient is not None:
        return gradient
    if (values != values[..., :1, :]).any():
        raise ValueError(
            "mean_module varies with X, but autograd cannot follow it. Write it in torch, or "
            "return the gradient after the value, as ... x n x (d+1)."
        )
    return torch.zeros_like(X)
