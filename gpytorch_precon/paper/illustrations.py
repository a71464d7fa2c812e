"""The numbers behind the paper's small figures, and behind the comparison of nugget rules."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.profiles import PreconditionedRBFKernelGrad
from ..linalg.nugget import block_nugget, gershgorin_nugget, trace_nugget
from ..models.exact import GradientEnhancedGP
from ..models.fit import fit_model
from .maps import KERNELS, make_kernel


def two_sines(x: Tensor) -> Tensor:
    """The paper's 1-D function and its slope, ``n x 2`` from ``n x 1``."""
    return torch.cat([x.sin() + (10 * x / 3).sin(), x.cos() + 10 / 3 * (10 * x / 3).cos()], -1)


def one_dimension() -> dict[str, Any]:
    """Both GPs use the hyperparameters that are fitted with gradients, as in the paper."""
    X = torch.tensor([[3.5], [4.5], [5.5], [6.5]], dtype=torch.float64)
    grid, Y = torch.linspace(2.7, 7.5, 241, dtype=X.dtype).unsqueeze(-1), two_sines(X)
    enhanced, free = GradientEnhancedGP(X, Y, 0.0), GradientEnhancedGP(X, Y[:, :1], 0.0)
    fit_model(enhanced)
    free.load_state_dict(enhanced.state_dict())
    hyperparameters = enhanced.hyperparameters()
    posteriors = {
        "Gradient-free GP": free.posterior(grid),
        "Gradient-enhanced GP": enhanced.posterior(grid),
    }
    return {
        "beta": hyperparameters.mean.item(),
        "variance": hyperparameters.outputscale.item(),
        "gamma": 1 / hyperparameters.lengthscale.item(),
        "train_x": X[:, 0].tolist(),
        "train_y": Y[:, 0].tolist(),
        "x": grid[:, 0].tolist(),
        "truth": two_sines(grid)[:, 0].tolist(),
        "models": {
            name: {
                "mean": each.mean[:, 0].tolist(),
                "deviation": each.variance[:, 0].sqrt().tolist(),
            }
            for name, each in posteriors.items()
        },
    }


@torch.no_grad()
def correlations() -> dict[str, Any]:
    """The Gaussian kernel's blocks against the scaled distance r."""
    kernel, r = (
        PreconditionedRBFKernelGrad().double(),
        torch.linspace(-4, 4, 81, dtype=torch.float64),
    )
    kernel.lengthscale = 1.0
    line = kernel(r[:, None], r.new_zeros(1, 1)).to_dense().view(-1, 2, 2)
    plane = kernel(torch.cartesian_prod(r, r), r.new_zeros(1, 2)).to_dense().view(81, 81, 3, 3)
    return {
        "r": r.tolist(),
        "value_value": line[:, 0, 0].tolist(),
        "slope_value": line[:, 1, 0].tolist(),
        "slope_slope": line[:, 1, 1].tolist(),
        "two_directions": plane[..., 1, 2].tolist(),
    }


@torch.no_grad()
def nugget_bounds(dims: list[int], n: int = 10) -> dict[str, Any]:
    """Each rule's bound on λmax, and the largest λmax found on random designs of many widths."""
    generator = torch.Generator().manual_seed(0)

    def largest(name: str, d: int, width: float) -> float:
        X = width / d**0.5 * torch.randn(n, d, dtype=torch.float64, generator=generator)
        kernel = make_kernel(name, d)
        kernel.lengthscale = 1.0
        matrix = kernel(X).to_dense()
        scale = matrix.diagonal().sqrt()
        return torch.linalg.eigvalsh(matrix / scale / scale[:, None])[-1].item()

    rules = {"trace": trace_nugget, "gershgorin": gershgorin_nugget, "block": block_nugget}
    widths = (0.01, 0.1, 0.3, 1.0, 3.0)
    return {
        "n": n,
        "d": dims,
        # With a max_cond of 2, a nugget equals its bound.
        "bounds": {name: [rule(n, d, 2) for d in dims] for name, rule in rules.items()},
        "largest_eigenvalue": {
            name: [max(largest(name, d, width) for width in widths) for d in dims]
            for name in KERNELS
        },
    }
