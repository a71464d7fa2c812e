"""The models that ours is measured against."""

import gpytorch
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpytorch_precon import GradientEnhancedGP


class StockDerivativeGP(gpytorch.models.ExactGP):
    """GPyTorch's derivative GP. With BoTorch imported, it uses exact Cholesky at any size."""

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        d = X.shape[-1]
        super().__init__(X, Y, gpytorch.likelihoods.MultitaskGaussianLikelihood(d + 1))
        self.mean_module = gpytorch.means.ConstantMeanGrad()
        kernel = gpytorch.kernels.RBFKernelGrad(ard_num_dims=d)
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel)
        self.to(X)

    def forward(self, X: Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        mean, covariance = self.mean_module(X), self.covar_module(X)
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, covariance)

    def fit(self) -> "StockDerivativeGP":
        mll = ExactMarginalLogLikelihood(self.likelihood, self).train()

        def closure() -> tuple[Tensor, list[Tensor]]:
            self.zero_grad()
            loss = -mll(self(*self.train_inputs), self.train_targets)
            loss.backward()
            return loss, [parameter.grad for parameter in mll.parameters()]

        fit_gpytorch_mll_scipy(mll, closure=closure, options={"maxiter": 300})
        return self.eval()


class ValuesOf(Model):
    """The value's posterior from GPyTorch's derivative GP, as BoTorch needs it."""

    num_outputs = 1

    def __init__(self, model: StockDerivativeGP) -> None:
        super().__init__()
        self.model = model

    def posterior(self, X: Tensor, **_) -> GPyTorchPosterior:
        # Its kernel does not broadcast, so a batch of single points goes in as short lists.
        with gpytorch.settings.fast_pred_var():
            joints = [self.model(part) for part in X.reshape(-1, X.shape[-1]).split(32)]
            mean = torch.cat([joint.mean[:, 0] for joint in joints]).view(X.shape[:-1])
            variance = torch.cat([joint.variance[:, 0] for joint in joints]).view(X.shape[:-1])
        normal = gpytorch.distributions.MultivariateNormal(mean, DiagLinearOperator(variance))
        return GPyTorchPosterior(normal)


def stock_for_botorch(X: Tensor, Y: Tensor) -> ValuesOf:
    return ValuesOf(StockDerivativeGP(X, Y).fit())


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def with_gradients(function, X: Tensor) -> Tensor:
    X = X.clone().requires_grad_()
    values = function(X)
    return torch.cat([values[:, None], torch.autograd.grad(values.sum(), X)[0]], 1).detach()


def single_task(X: Tensor, Y: Tensor) -> SingleTaskGP:
    return fit(SingleTaskGP(X, Y[..., :1], input_transform=Normalize(X.shape[-1])))


def ours(X: Tensor, Y: Tensor) -> GradientEnhancedGP:
    return fit(GradientEnhancedGP(X, Y))


def predict_with_stock(X: Tensor, Y: Tensor, X_test: Tensor) -> Tensor:
    """The mean of GPyTorch's derivative GP, with inputs and outputs scaled by hand."""
    low, span = X.amin(0), X.amax(0) - X.amin(0)
    centre, spread = Y[:, 0].mean(), Y[:, 0].std()
    scaled = torch.cat([Y[:, :1] - centre, Y[:, 1:] * span], 1) / spread
    model = StockDerivativeGP((X - low) / span, scaled).fit()
    with torch.no_grad(), gpytorch.settings.skip_posterior_variances():
        means = [model((part - low) / span).mean[:, 0] for part in X_test.split(50)]
    return centre + spread * torch.cat(means)


def predict_with_gekpls(X: Tensor, Y: Tensor, X_test: Tensor) -> Tensor:
    """The mean of SMT's gradient-enhanced kriging with partial least squares, on two components."""
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    x, y = X.numpy(), Y.numpy()
    space = DesignSpace(np.c_[x.min(0), x.max(0)])
    model = GEKPLS(
        design_space=space, theta0=[1e-2] * 2, n_comp=2, extra_points=1, print_global=False
    )
    model.set_training_values(x, y[:, :1])
    for i in range(x.shape[1]):
        model.set_training_derivatives(x, y[:, 1 + i, None], i)
    model.train()
    return torch.from_numpy(model.predict_values(X_test.numpy())[:, 0])
