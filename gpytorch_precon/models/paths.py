"""Posterior sample paths, by Matheron's rule on a random Fourier prior (Wilson et al., 2020)."""

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from ..inference.data import Observations
from ..inference.prediction import Solution
from ..inference.prior import Prior
from ..kernels.blocks import differences, flatten_blocks
from ..linalg.cholesky import CholeskyFactor
from .transforms import Transforms
from .validation import as_points

# As many as BoTorch's own paths have features.
_FREQUENCIES = 1024


class PosteriorPath(SamplePath):
    """Functions drawn from the posterior: ``... x q x d`` to ``samples x batch x q``."""

    def __init__(
        self, solution: Solution, transforms: Transforms, sample_shape: torch.Size
    ) -> None:
        super().__init__()
        prior, data = solution.prior, solution.data
        self._prior, self._data, self._transforms = prior, data, transforms
        shape = torch.Size([_FREQUENCIES, *data.batch_shape])
        self._frequencies = prior.covariance.frequencies(shape).movedim(0, -1)
        draws = torch.randn_like(
            data.X.new_empty(*sample_shape, *data.batch_shape, 2, _FREQUENCIES)
        )
        self._amplitudes = draws * (prior.variances[..., :1, None] / _FREQUENCIES).sqrt()

        drawn = self._prior_values(data.X).unsqueeze(-2)
        if data.layout.components > 1:
            drawn = torch.cat([drawn, self._prior_gradients(data.X)], -2)
        # The nugget acts as noise, so it is drawn along with it.
        noise = prior.noise_of(data) + solution.nugget * prior.variances_of(data)
        drawn = drawn + _draw_errors(prior, data, noise, torch.randn_like(drawn), solution.nugget)
        self._weights = solution.weights - solution.factor.solve(drawn.unsqueeze(-1)).squeeze(-1)

    def _waves(self, X: Tensor) -> tuple[Tensor, Tensor]:
        phases = (X - self._data.X[..., :1, :]) @ self._frequencies
        return phases.cos(), phases.sin()

    def _prior_values(self, X: Tensor) -> Tensor:
        waves = torch.cat(self._waves(X), -1)
        return torch.einsum("...qf,...f->...q", waves, self._amplitudes.flatten(-2))

    def _prior_gradients(self, X: Tensor) -> Tensor:
        """``... x d x n``, a point at a time to keep the temporaries small."""
        cosines, sines = self._waves(X)
        of_cosine, of_sine = self._amplitudes.unbind(-2)
        columns = [
            torch.einsum("...df,...f->...d", self._frequencies, of_sine * cosine - of_cosine * sine)
            for cosine, sine in zip(cosines.unbind(-2), sines.unbind(-2), strict=True)
        ]
        return torch.stack(columns, -1)

    def forward(self, X: Tensor) -> Tensor:
        X = as_points(X, "X", self._data.X)
        X = X[(None,) * (len(self._data.batch_shape) + 2 - X.dim())]
        X = self._transforms.points(X, as_data=False, slopes=False)[0]
        left = self._data.layout.components > 1
        cross = self._prior.covariance.blocks(differences(self._data.X, X), left, False)
        update = torch.einsum("...cnq,...cn->...q", cross.squeeze(-2), self._weights)
        latent = self._prior.means(X, 1) + (self._prior_values(X) + update).unsqueeze(-1)
        return self._transforms.users_values(latent).squeeze(-1)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so its paths are the same either way."""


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
