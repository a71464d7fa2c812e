"""Condition numbers over γ for the paper's ten-point design."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels.base import PreconditionedRadialKernelGrad
from ..kernels.profiles import (
    PreconditionedMatern52KernelGrad,
    PreconditionedRBFKernelGrad,
    PreconditionedRQKernelGrad,
)
from ..models.exact import GradientEnhancedGP
from ..models.fit import fit_model
from .rivals import BaselineGP, condition_number
from .rosenbrock import rosenbrock
from .runs import MAX_COND, RIVALS

# Each kernel, and the paper's γ times GPyTorch's lengthscale.
KERNELS: dict[str, tuple[type[PreconditionedRadialKernelGrad], float]] = {
    "Gaussian": (PreconditionedRBFKernelGrad, 1.0),
    "Matérn 5/2": (PreconditionedMatern52KernelGrad, math.sqrt(5 / 3)),
    "rational quadratic": (PreconditionedRQKernelGrad, 1.0),
}
PANELS = ("gradient-free", "baseline", "rescaling", "preconditioning")
# The paper does not give the α of its maps.
_ALPHA = 1.0


def ten_point_design() -> tuple[Tensor, Tensor]:
    """The paper's Latin hypercube around the minimum, with Rosenbrock's values and gradients."""
    offsets = [[1, 9, 7, -9, -5, -7, -3, 5, 3, -1], [1, -3, 7, 3, 5, -9, -7, 9, -1, -5]]
    X = 1 + 1e-3 * np.array(offsets).T
    return torch.tensor(X), torch.tensor(np.array([np.hstack(rosenbrock(x)) for x in X]))


def make_kernel(name: str, d: int) -> Kernel:
    kernel = KERNELS[name][0](ard_num_dims=d).double()
    if isinstance(kernel, PreconditionedRQKernelGrad):
        kernel.alpha = _ALPHA
        kernel.raw_alpha.requires_grad_(False)
    return kernel


def unconstrained_fit(method: str, kernel_name: str, X: Tensor, Y: Tensor) -> GradientEnhancedGP:
    """The method's model at the maximum of its likelihood, whatever the condition number there."""
    kernel = make_kernel(kernel_name, X.shape[-1])
    if method in RIVALS:
        rival = RIVALS[method](X, Y, MAX_COND, kernel)
        rival.search({}, constrained=False)
        return rival
    targets = Y[:, :1] if method == "gradient-free" else Y
    model = GradientEnhancedGP(
        X, targets, 0.0, covar_module=kernel, max_cond=MAX_COND, nugget="gershgorin"
    )
    fit_model(model)
    return model


@torch.no_grad()
def factorized_matrix(model: GradientEnhancedGP) -> tuple[Tensor, float]:
    """The matrix whose condition number the model's method controls, and the nugget in it."""
    if isinstance(model, BaselineGP):
        return model.regularized_matrix(), model.plain_nugget
    operator = model.train_covariance()
    identity = torch.eye(operator.shape[-1], dtype=operator.dtype)
    return operator.correlation + operator.nugget * identity, operator.nugget


def condition_map(method: str, kernel_name: str, cells: int) -> dict[str, Any]:
    """``condition[i][j]`` is at γ₁ = ``gamma[j]``, γ₂ = ``gamma[i]``, in the method's own units."""
    model = unconstrained_fit(method, kernel_name, *ten_point_design())
    product = KERNELS[kernel_name][1] / getattr(model, "stretch", 1.0)
    star = product / model.hyperparameters().lengthscale
    at_star, nugget = factorized_matrix(model)
    gammas = torch.logspace(-3, 4, cells, dtype=torch.float64)

    def matrix(pair: Tensor) -> Tensor:
        model.covar_module.lengthscale = product / pair.flip(0)
        return factorized_matrix(model)[0]

    matrices = torch.stack([matrix(pair) for pair in torch.cartesian_prod(gammas, gammas)])
    dominant = (2 * matrices.diagonal(dim1=-2, dim2=-1) > matrices.abs().sum(-1)).all(-1)
    return {
        "nugget": nugget,
        "gamma": gammas.tolist(),
        "condition": condition_number(matrices).view(cells, cells).tolist(),
        "diagonally_dominant": dominant.view(cells, cells).tolist(),
        "likelihood_maximum": star.tolist(),
        "condition_at_maximum": condition_number(at_star).item(),
    }
