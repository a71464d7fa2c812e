"""The stable factorization (the paper's Algorithm 1), and the likelihood's gradient through it."""

from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .modes import forbid_second_derivative
from .triangular import inverse_from_cholesky, solve_lower


def diagonal_of(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def to_correlation(matrix: Tensor, scale: Tensor, diagonal: float = 1.0) -> Tensor:
    """``matrix`` (``... x N x N``) over ``scale`` on both sides, with its diagonal replaced."""
    inverse = scale.reciprocal()
    scaled = (matrix * inverse.unsqueeze(-1)).mul_(inverse.unsqueeze(-2))
    diagonal_of(scaled).fill_(diagonal)
    return scaled


@dataclass(frozen=True)
class CholeskyFactor:
    """The matrix P (C + ηI) P, held as P (``... x N``), η and the factor L of C + ηI."""

    lower: Tensor
    scale: Tensor
    nugget: float

    @classmethod
    def of(
        cls, matrix: Tensor, variances: Tensor, nugget: float, checked: bool = True
    ) -> "CholeskyFactor":
        """Factorize symmetric ``matrix``, with ``variances`` (P²) in place of its diagonal.

        Unless it is ``checked``, which waits for the device, a failure gives NaN and no error.
        """
        scale = variances.sqrt()
        # LAPACK wants columns: the transposed view of a symmetric matrix spares it a copy.
        shifted = to_correlation(matrix, scale, 1 + nugget).mT
        if not checked:
            status = torch.empty(shifted.shape[:-2], dtype=torch.int32, device=shifted.device)
            lower, status = torch.linalg.cholesky_ex(shifted, out=(shifted, status))
            return cls(lower, scale.masked_fill(status.unsqueeze(-1) != 0, torch.nan), nugget)
        try:
            lower = torch.linalg.cholesky(shifted, out=None if shifted.requires_grad else shifted)
        except torch.linalg.LinAlgError as error:
            raise NotPSDError(
                "The covariance is not finite and positive semidefinite. Look for a "
                "hyperparameter that is NaN, zero or infinite (a learning rate that is too "
                "high does that), or a kernel profile that is not a valid covariance."
            ) from error
        return cls(lower, scale, nugget)

    def whiten(self, rhs: Tensor) -> Tensor:
        """(PL)⁻¹ rhs, for ``... x N x c``."""
        return solve_lower(self.lower, rhs / self.scale.unsqueeze(-1))

    def solve(self, rhs: Tensor) -> Tensor:
        """The matrix's inverse times ``rhs``, ``... x N x c``."""
        return solve_lower(self.lower, self.whiten(rhs), transpose=True) / self.scale.unsqueeze(-1)

    def logdet(self) -> Tensor:
        return 2 * (diagonal_of(self.lower) * self.scale).log().sum(-1)

    def root(self) -> Tensor:
        """PL, the Cholesky factor of the matrix itself."""
        return self.scale.unsqueeze(-1) * self.lower

    def inv_quad_logdet(
        self, matrix: Tensor, variances: Tensor, rhs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """tr(rhsᵀ Σ⁻¹ rhs) and log det Σ, with the analytic gradient.

        ``matrix`` and ``variances`` are the tensors that were factorized. The gradient
        reaches them at the cost of one inverse, and does not pass through the factor.
        """
        return _InvQuadLogdet.apply(matrix, variances, rhs, self)[:2]


class _InvQuadLogdet(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, variances: Tensor, rhs: Tensor, factor: CholeskyFactor
    ) -> tuple[Tensor, Tensor, Tensor]:
        whitened = factor.whiten(rhs)
        quadratic = whitened.square().sum((-2, -1))
        logdet = factor.logdet().expand(quadratic.shape).clone()
        # A saved output links a second derivative to the inputs, without keeping the matrix.
        link = logdet.new_empty(0)
        ctx.save_for_backward(factor.lower, factor.scale, whitened, link)
        ctx.nugget = factor.nugget
        return quadratic, logdet, link

    @staticmethod
    def backward(
        ctx: Any, by_quadratic: Tensor, by_logdet: Tensor, _: Tensor
    ) -> tuple[Tensor | None, ...]:
        lower, scale, whitened, link = ctx.saved_tensors
        factor = CholeskyFactor(lower, scale, ctx.nugget)
        with torch.no_grad():
            gradients = _gradients(
                factor, whitened, by_quadratic, by_logdet, any(ctx.needs_input_grad[:2])
            )
        if torch.is_grad_enabled():
            sources = (link, by_quadratic, by_logdet)
            gradients = [
                g if g is None else forbid_second_derivative(g, *sources) for g in gradients
            ]
        return *gradients, None


def _gradients(
    factor: CholeskyFactor,
    whitened: Tensor,
    by_quadratic: Tensor,
    by_logdet: Tensor,
    of_matrix: bool,
) -> list[Tensor | None]:
    """The gradients in the matrix and its variances (if ``of_matrix``), and the right side."""
    inverse_scale = factor.scale.reciprocal().unsqueeze(-1)
    solution = solve_lower(factor.lower, whitened, transpose=True) * inverse_scale
    weighted = solution * by_quadratic[..., None, None]
    if not of_matrix:
        return [None, None, 2 * weighted]

    size, columns = solution.shape[-2:]
    weights = inverse_from_cholesky(factor.lower).expand(*by_logdet.shape, size, size).contiguous()
    weights.mul_(inverse_scale * by_logdet[..., None, None]).mul_(inverse_scale.mT)
    weights.view(-1, size, size).baddbmm_(
        weighted.reshape(-1, size, columns), solution.reshape(-1, size, columns).mT, alpha=-1
    )
    by_variances = (1 + factor.nugget) * diagonal_of(weights)
    diagonal_of(weights).zero_()
    return [weights, by_variances, 2 * weighted]
