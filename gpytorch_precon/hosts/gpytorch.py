"""What the package relies on in GPyTorch beyond its public interface.

That includes all reading of the call stack by the kernels and their operators. GPyTorch's sum,
product and NaN mask each need other treatment from a derivative kernel, but pass it nothing to
know them by. ``tests/hosts/test_gpytorch.py`` fails if a release changes any of this.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cache
from inspect import currentframe, signature
from types import FrameType
from typing import Any

from gpytorch import Module, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import MaskedLinearOperator
from torch import Tensor

from .linear_operator import ExactMaskedOperator, Index, MaskIndexing

# The keywords that Kernel.__init__ reads. It drops any other without a warning.
KERNEL_ARGUMENTS = {*signature(Kernel.__init__).parameters, "param_transform"} - {"kwargs"}
# The marginal log likelihood accepts only subclasses of this.
GaussianLikelihoodBase = _GaussianLikelihoodBase
# What every GPyTorch module holds: its hooks, its training flag, its registries and the like.
MODULE_BOOKKEEPING = frozenset(vars(Module()))
# Between a sum and one of its terms, each frame is of these modules or of our package.
_SUM_MODULES = ("gpytorch.kernels.kernel", "gpytorch.kernels.scale_kernel", "gpytorch.module")
_OUR_PREFIX = __name__.partition(".")[0] + "."


@dataclass(frozen=True)
class StockSum:
    """One of GPyTorch's own sums, such as ``ScaleKernel(k1) + k2``, while it evaluates a term.

    ``inputs`` (``... x n x d``) are the sum's. ``columns`` are those of them that ``active_dims``
    let through to the term, or ``None`` for all.
    """

    kernel: AdditiveKernel
    inputs: Tensor
    columns: Tensor | None


def find_stock_sum() -> StockSum | None:
    """Find the outermost sum that is evaluating the calling kernel as a term, scaled or not."""
    found, columns = None, None
    for frame in _walk_stack():
        module = frame.f_globals.get("__name__", "")
        if module not in _SUM_MODULES and not module.startswith(_OUR_PREFIX):
            break
        if frame.f_code is Kernel.__call__.__code__:
            dims = frame.f_locals["self"].active_dims
            if dims is not None:
                columns = dims if columns is None else dims[columns]
        elif frame.f_code is AdditiveKernel.forward.__code__:
            found = StockSum(frame.f_locals["self"], frame.f_locals["x1"], columns)
    return found


def refuse_stock_product() -> None:
    """Raise if GPyTorch's product is evaluating the caller, since it multiplies entry by entry."""
    if any(_is_running(frame, ProductKernel.forward) for frame in _walk_stack()):
        raise ValueError(
            "GPyTorch's ProductKernel does not apply the product rule. Multiply preconditioned "
            "kernels directly: write ScaleKernel(k1 * k2), not ScaleKernel(k1) * k2."
        )


def make_enclosing_mask_exact() -> None:
    """Give exact solves to the ``MaskedLinearOperator``, if any, that called the calling ``size``.

    Under ``observation_nan_policy("mask")``, GPyTorch's marginal likelihood wraps the training
    covariance in that class. Above ``max_cholesky_size`` rows it solves by conjugate gradients,
    which do not converge at our condition numbers. It never asks its base for a solve or a
    preconditioner, nor shows it the mask, and it is built after the kernel and the likelihood have
    returned. So no hook of ours can choose the solver.

    It does ask for its base's size before any solve, and at that moment this changes its class.
    Only that one instance changes, and it stands for the same matrix as before.
    """
    frame = currentframe()
    size_frame = frame and frame.f_back
    caller = size_frame and size_frame.f_back
    if caller is not None and caller.f_code is MaskedLinearOperator._size.__code__:
        masked = caller.f_locals["self"]
        if type(masked) is MaskedLinearOperator and masked.row_eq_col_mask:
            masked.__class__ = ExactMaskedOperator


def _walk_stack() -> Iterator[FrameType]:
    frame = currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_running(frame: FrameType, function: Callable[..., object]) -> bool:
    # torch.compile replaces a function's code objects, but keeps their file and line numbers.
    code = frame.f_code
    same_file = code.co_filename == function.__code__.co_filename
    return same_file and code.co_firstlineno in _lines_of(function)


@cache
def _lines_of(function: Callable[..., object]) -> range:
    code = function.__code__
    return range(code.co_firstlineno, 1 + max(line or 0 for *_, line in code.co_lines()))


def is_interleaved(distribution: MultitaskMultivariateNormal) -> bool:
    """Whether the covariance's rows are ordered by point, and not by task."""
    return distribution._interleaved


class LazyKernelMatrix(MaskIndexing, LazyEvaluatedKernelTensor):
    """GPyTorch's lazy kernel matrix, which also takes any index and survives a kernel's errors."""

    @classmethod
    def of(cls, lazy: LazyEvaluatedKernelTensor) -> "LazyKernelMatrix":
        return cls(lazy.x1, lazy.x2, lazy.kernel, lazy.last_dim_is_batch, **lazy.params)

    def evaluate_kernel(self) -> LinearOperator:
        # GPyTorch clears active_dims during the evaluation, and does not restore it after an error.
        active_dims = self.kernel.active_dims
        try:
            return super().evaluate_kernel()
        finally:
            self.kernel.active_dims = active_dims

    def _get_indices(self, row_index: Index, col_index: Index, *batch_indices: Index) -> Tensor:
        return self.evaluate_kernel()._get_indices(row_index, col_index, *batch_indices)


class ExactPredictionStrategy(DefaultPredictionStrategy):
    """How a stock ``ExactGP`` predicts with our kernels, where GPyTorch's default is not exact."""

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "ExactPredictionStrategy":
        """Factorize all the data anew, since the default's update adds absolute jitter."""
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        return type(self)(full_inputs, full_output, full_targets, likelihood)

    def exact_predictive_covar(
        self, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> LinearOperator:
        """Leave masked entries out, since the default lets them shrink the variance."""
        masks = settings.observation_nan_policy.value() == "mask"
        if not masks or settings.skip_posterior_variances.on():
            return super().exact_predictive_covar(test_test_covar, test_train_covar)
        observed = ~self.train_labels.isnan().reshape(-1, self.num_train).any(0)
        train = self.lik_train_train_covar
        if settings.detach_test_caches.on():
            train = train.detach()
        cross = to_dense(test_train_covar)[..., observed]
        explained = cross @ MaskedLinearOperator(train, observed, observed).solve(cross.mT)
        return to_linear_operator(to_dense(test_test_covar) - explained)


def copy_priors(source: Module, target: Module, like: Tensor) -> None:
    """Register the priors of ``source`` itself, and not of its children, on ``target``."""
    for name, (prior, closure, setter) in source._priors.items():
        target.register_prior(name, prior.to(like), closure, setter)


def share_contents(kernel: Kernel, twin: Kernel) -> Kernel:
    """Give ``twin`` the parameters, priors and settings of ``kernel``, in containers of its own."""
    contents = vars(kernel).items()
    vars(twin).update({k: copy(v) if isinstance(v, dict | set) else v for k, v in contents})
    return twin


def has_own_batch_shape(module: Module) -> bool:
    """True if the module stores a batch shape, and does not only take one from its parts."""
    return bool(vars(module).get("_batch_shape" if isinstance(module, Kernel) else "batch_shape"))


def init_without_broadcast(
    normal: MultitaskMultivariateNormal, mean: Tensor, covariance: LinearOperator
) -> None:
    """Construct ``normal`` from a ``... x q x C`` mean and a covariance that already matches it.

    The constructor's attempt to broadcast them slows a small training step.
    """
    normal._output_shape, normal._interleaved = mean.shape, True
    MultivariateNormal.__init__(normal, mean.flatten(-2), covariance)
