"""Sample paths: random Fourier features, and Matheron's rule on them (Wilson et al., 2020)."""

from collections.abc import Callable

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from ..inference.data import Observations
from ..inference.prediction import Solution
from ..inference.prior import Prior
from ..kernels.blocks import differences, flatten_blocks
from ..linalg.cholesky import CholeskyFactor
from .cache import Frozen
from .validation import as_points

# As many as BoTorch's own paths have features.
_FREQUENCIES = 1024


class PriorPath(SamplePath):
    """Functions drawn from the prior: ``... x q x d`` to ``samples x batch x q``.

    Args:
        num_features: Twice the number of frequencies, each of which has a cosine and a sine.
        weight_generator: Draws the features' standard normal weights, given their shape.
    """

    def __init__(
        self,
        frozen: Frozen,
        sample_shape: torch.Size,
        num_features: int = 2 * _FREQUENCIES,
        weight_generator: Callable[[torch.Size], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if num_features < 2 or num_features % 2:
            raise ValueError(f"num_features must be positive and even; got {num_features}.")
        prior, data, count = frozen.predictor.prior, frozen.predictor.data, num_features // 2
        self._prior, self._data, self._transforms = prior, data, frozen.transforms
        shape = torch.Size([count, *data.batch_shape])
        self._frequencies = prior.covariance.frequencies(shape).movedim(0, -1)
        shape = torch.Size([*sample_shape, *data.batch_shape, num_features])
        if weight_generator is None:
            draws = torch.randn_like(data.X.new_empty(shape))
        else:
            draws = weight_generator(shape).to(data.X)
        deviations = (prior.variances[..., :1, None] / count).sqrt()
        self._amplitudes = draws.unflatten(-1, (2, count)) * deviations

    def _waves(self, X: Tensor) -> tuple[Tensor, Tensor]:
        phases = (X - self._data.X[..., :1, :]) @ self._frequencies
        return phases.cos(), phases.sin()

    def _values(self, X: Tensor) -> Tensor:
        """At latent points, less the mean."""
        waves = torch.cat(self._waves(X), -1)
        return torch.einsum("...qf,...f->...q", waves, self._amplitudes.flatten(-2))

    def _gradients(self, X: Tensor) -> Tensor:
        """``... x d x n``, a point at a time to keep the temporaries small."""
        cosines, sines = self._waves(X)
        of_cosine, of_sine = self._amplitudes.unbind(-2)
        columns = [
            torch.einsum("...df,...f->...d", self._frequencies, of_sine * cosine - of_cosine * sine)
            for cosine, sine in zip(cosines.unbind(-2), sines.unbind(-2), strict=True)
        ]
        return torch.stack(columns, -1)

    def forward(self, X: Tensor, update: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """``update`` is a function of the latent points, which is added to the latent values."""
        X = as_points(X, "X", self._data.X)
        X = X[(None,) * (len(self._data.batch_shape) + 2 - X.dim())]
        X = self._transforms.points(X, as_data=False, slopes=False)[0]
        values = self._values(X) if update is None else self._values(X) + update(X)
        latent = self._prior.means(X, 1) + values.unsqueeze(-1)
        return self._transforms.users_values(latent).squeeze(-1)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so its paths are the same either way."""


class PosteriorPath(SamplePath):
    """Functions drawn from the posterior, with the shapes of the ``prior_path`` that they move."""

    def __init__(self, solution: Solution, prior_path: PriorPath) -> None:
        super().__init__()
        prior, data = solution.prior, solution.data
        self._prior, self._data, self._prior_path = prior, data, prior_path
        drawn = prior_path._values(data.X).unsqueeze(-2)
        if data.layout.components > 1:
            drawn = torch.cat([drawn, prior_path._gradients(data.X)], -2)
        # The nugget acts as noise, so it is drawn along with it.
        noise = prior.noise_of(data) + solution.nugget * prior.variances_of(data)
        drawn = drawn + _draw_errors(prior, data, noise, torch.randn_like(drawn), solution.nugget)
        self._weights = solution.weights - solution.factor.solve(drawn.unsqueeze(-1)).squeeze(-1)

    def _update(self, X: Tensor) -> Tensor:
        left = self._data.layout.components > 1
        cross = self._prior.covariance.blocks(differences(self._data.X, X), left, False)
        return torch.einsum("...cnq,...cn->...q", cross.squeeze(-2), self._weights)

    def forward(self, X: Tensor) -> Tensor:
        return self._prior_path(X, self._update)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self._prior_path.set_ensemble_as_batch(ensemble_as_batch)


def _draw_errors(
    prior: Prior, data: Observations, noise: Tensor, white: Tensor, nugget: float
) -> Tensor:
    """Draws of the noise, and of any systematic error in the gradients, like ``white``."""
    if prior.bias is None or data.layout.components == 1:
        return noise.sqrt() * white
    error = prior.bias.error(prior.variances)
    matrix = flatten_blocks(error.blocks(differences(data.X, data.X), True, True))
    variances = (noise + error.variances().unsqueeze(-1)).flatten(-2)
    root = CholeskyFactor.of(matrix, variances, nugget).root()
    return (root @ white.flatten(-2).unsqueeze(-1)).view(white.shape)
