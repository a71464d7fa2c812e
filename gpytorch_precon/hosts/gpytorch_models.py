"""What the models need of GPyTorch's insides."""

from copy import copy

from gpytorch import Module
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator import LinearOperator
from torch import Tensor

# The marginal log likelihood accepts only subclasses of this.
GaussianLikelihoodBase = _GaussianLikelihoodBase
# What every GPyTorch module holds: its hooks, its training flag, its registries and the like.
MODULE_BOOKKEEPING = frozenset(vars(Module()))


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
