"""How a stock ``ExactGP`` predicts with our kernels, where GPyTorch's default is not exact."""

from typing import Any

from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import MaskedLinearOperator
from torch import Tensor


class ExactPredictionStrategy(DefaultPredictionStrategy):
    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "ExactPredictionStrategy":
        """Factorize all the data anew. The default's update adds absolute jitter."""
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        return type(self)(full_inputs, full_output, full_targets, likelihood)

    def exact_predictive_covar(
        self, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> LinearOperator:
        """Leave masked entries out. The default lets them shrink the variance."""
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
