"""Independent references: scalar kernel formulas, autograd and dense algebra."""

import math

import torch
from torch.func import grad, jacrev, vmap

from gpytorch_precon import (
    PreconditionedMatern52KernelGrad,
    PreconditionedRBFKernelGrad,
    PreconditionedRQKernelGrad,
)

KERNELS = [
    PreconditionedRBFKernelGrad,
    PreconditionedMatern52KernelGrad,
    PreconditionedRQKernelGrad,
]


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_close(actual, expected, tolerance=1e-9):
    """Equal in shape, and to ``tolerance`` relative to the largest expected entry."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def scalar_formula(kernel, lengthscale):
    def formula(x, y):
        s = ((x - y) / lengthscale).square().sum()
        if isinstance(kernel, PreconditionedRQKernelGrad):
            return (1 + s / (2 * kernel.alpha[0])) ** -kernel.alpha[0]
        if isinstance(kernel, PreconditionedMatern52KernelGrad):
            rho = torch.where(s > 0, 5 * s, 1).sqrt()
            return torch.where(s > 0, (1 + rho + rho**2 / 3) * torch.exp(-rho), 1 - 5 * s / 6)
        return torch.exp(-s / 2)

    return formula


def autograd_matrix(formula, x1, x2):
    """The covariance of [f, grad f] at each point, by differentiating the scalar formula."""

    def block(x, y):
        top = torch.cat([formula(x, y)[None], grad(formula, 1)(x, y)])
        rest = torch.cat([grad(formula)(x, y)[:, None], jacrev(grad(formula), 1)(x, y)], 1)
        return torch.cat([top[None], rest])

    blocks = vmap(vmap(block, (None, 0)), (0, None))(x1, x2)
    return blocks.transpose(1, 2).flatten(2).flatten(0, 1)


def with_gradients(function, X):
    values = function(X)
    gradients = grad(lambda x: function(x).sum())(X)
    return torch.cat([values.unsqueeze(-1), gradients], -1)


def wave(X):
    weights = torch.linspace(3, 1, X.shape[-1], dtype=X.dtype) / math.sqrt(X.shape[-1])
    return (X @ weights).sin() + (X - 0.3).square().mean(-1)


def wave_data(*shape):
    X = rand(*shape)
    return X, with_gradients(wave, X)


class DenseGP:
    """An unbatched model's posterior and likelihood, from its reported hyperparameters."""

    def __init__(self, model, noise=None, formula=None):
        self.X, Y = model.train_inputs[0], model.train_targets
        self.hyper = hyper = model.hyperparameters()
        n, d = self.X.shape
        self.formula = formula or scalar_formula(model.covar_module, hyper.lengthscale)
        Y = torch.nn.functional.pad(Y, (0, d + 1 - Y.shape[-1]), value=torch.nan)
        if noise is None:
            noise = torch.cat([hyper.value_noise[None], hyper.gradient_noise]).expand(n, -1)
        self.seen = ~Y.flatten().isnan()
        noisy = self.prior(self.X, self.X) + noise.flatten().diag()
        self.matrix = (noisy + model.nugget * noisy.diag().diag())[self.seen][:, self.seen]
        self.residual = (Y - self.means(n)).flatten()[self.seen]

    def prior(self, x1, x2):
        unit = self.formula(x1[0], x1[0])
        return (self.hyper.outputscale / unit * autograd_matrix(self.formula, x1, x2)).detach()

    def means(self, count):
        means = self.X.new_zeros(count, self.X.shape[1] + 1)
        means[:, 0] = self.hyper.mean
        return means

    def log_likelihood(self):
        zero = torch.zeros_like(self.residual)
        root = torch.linalg.cholesky(self.matrix)
        return torch.distributions.MultivariateNormal(zero, scale_tril=root).log_prob(self.residual)

    def posterior(self, X):
        """The mean, q x (d+1), and the covariance, q x (d+1) x q x (d+1)."""
        cross = self.prior(X, self.X)[:, self.seen]
        solved = torch.linalg.solve(self.matrix, cross.T).T
        mean = self.means(len(X)) + (solved @ self.residual).view(len(X), -1)
        return mean, (self.prior(X, X) - solved @ cross.T).view(*mean.shape, *mean.shape)

    def assert_matches(self, model, X, tolerance=1e-7):
        mean, covariance = self.posterior(X)
        for posterior, part in (
            (model.posterior(X), slice(0, 1)),
            (model.gradient_posterior(X), slice(1, None)),
        ):
            joint = covariance[:, part, :, part].flatten(2).flatten(0, 1)
            assert_close(posterior.mean, mean[:, part], tolerance)
            assert_close(posterior.variance.flatten(), joint.diag(), tolerance)
            assert_close(posterior.distribution.covariance_matrix, joint, tolerance)
