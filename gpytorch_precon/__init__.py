"""Gaussian processes that learn from gradients, with a bounded condition number."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .kernels.base import PreconditionedRadialKernelGrad
from .kernels.likelihood import FloorlessGaussianLikelihood
from .kernels.profiles import (
    PreconditionedMatern52KernelGrad,
    PreconditionedRBFKernelGrad,
    PreconditionedRQKernelGrad,
)
from .linalg.nugget import block_nugget, gershgorin_nugget, trace_nugget
from .linalg.scaled_operator import DiagonallyScaledLinearOperator

if TYPE_CHECKING:
    from .models.cross_validation import cross_validate
    from .models.exact import GradientEnhancedGP
    from .models.leave_one_out import loo_cv
    from .models.local import LocalGradientGP
    from .optim.acceptance import TrustRegion
    from .optim.acquisition import TrustRegionAcquisition
    from .optim.optimizer import Optimizer
    from .optim.scipy_front import minimize
    from .optim.surrogates import select_window

__version__ = "0.1.0"

# Importing BoTorch changes linear_operator's global settings, so these load on first use.
_NEED_BOTORCH = {
    "GradientEnhancedGP": ".models.exact",
    "LocalGradientGP": ".models.local",
    "cross_validate": ".models.cross_validation",
    "Optimizer": ".optim.optimizer",
    "TrustRegion": ".optim.acceptance",
    "TrustRegionAcquisition": ".optim.acquisition",
    "loo_cv": ".models.leave_one_out",
    "minimize": ".optim.scipy_front",
    "select_window": ".optim.surrogates",
}

__all__ = [
    "DiagonallyScaledLinearOperator",
    "FloorlessGaussianLikelihood",
    "GradientEnhancedGP",
    "LocalGradientGP",
    "Optimizer",
    "PreconditionedMatern52KernelGrad",
    "PreconditionedRBFKernelGrad",
    "PreconditionedRQKernelGrad",
    "PreconditionedRadialKernelGrad",
    "TrustRegion",
    "TrustRegionAcquisition",
    "block_nugget",
    "cross_validate",
    "gershgorin_nugget",
    "loo_cv",
    "minimize",
    "select_window",
    "trace_nugget",
]


def __getattr__(name: str) -> Any:
    if name not in _NEED_BOTORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_NEED_BOTORCH[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
