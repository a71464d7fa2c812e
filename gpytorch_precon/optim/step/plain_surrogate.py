"""The default GP on a window of the data, with no quadratic. It is the model of noisy data."""

from dataclasses import dataclass

import numpy as np
import torch

from ...models.exact import GradientEnhancedGP
from ...models.warm_start import WarmStart, adopt_warm_start, search_briefly, warm_start_of
from .acquisition import MeanChange, TrustRegionAcquisition
from .curvature import Frame
from .local_model import LocalData, LocalModel, as_targets
from .window import select_window

# Noise averages out over many points, but the time grows with the cube of the matrix's rows.
_FEWEST_POINTS, _POINTS_PER_INPUT, _MOST_ROWS = 20, 6, 600
# Distant points raise the prior variance, and with it the nugget that blurs the values. So the
# window ends at this many times the distance of the nearest points that can fix a quadratic.
_WIDEST_WINDOW = 10


@dataclass(frozen=True)
class NoisySurrogate:
    """``search=False`` keeps the hyperparameters of the warm start."""

    max_cond: float
    search: bool = True

    def __call__(self, data: LocalData, fallback: Frame, warm_start: WarmStart) -> LocalModel:
        steps, d = torch.from_numpy(data.steps), data.steps.shape[1]
        size = min(_FEWEST_POINTS + _POINTS_PER_INPUT * d, _MOST_ROWS // (d + 1))
        window = select_window(steps, data.centre, max(_FEWEST_POINTS, size))
        distances = steps[window].norm(dim=-1)
        core = distances[: 2 * d + 2].max()
        chosen = (window[distances <= _WIDEST_WINDOW * core] if core > 0 else window).numpy()
        Y = as_targets(data.values[:, chosen], data.gradients[:, chosen])
        model = GradientEnhancedGP(steps[chosen], Y, max_cond=self.max_cond)
        if warm_start and not self.search:
            adopt_warm_start(model, warm_start)
        else:
            search_briefly(model, warm_start)
            warm_start = warm_start_of(model)
        return local_model_of(model, fallback, data.indices[chosen], warm_start)


def local_model_of(
    model: GradientEnhancedGP, frame: Frame, window: np.ndarray, warm_start: WarmStart
) -> LocalModel:
    """The uncorrected posterior mean of ``model``, whose inputs are the steps themselves."""
    axes = torch.from_numpy(frame.semi_axes)
    change = MeanChange(model, 0 * axes)

    def mean(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(w).all():
            raise FloatingPointError("The step is not finite.")
        step = (axes * torch.from_numpy(w)).unsqueeze(0)
        return change(step).numpy().ravel(), (change.slope(step) * axes).numpy().reshape(-1, len(w))

    def best_step(radius: float, omega: float) -> np.ndarray:
        acquisition = TrustRegionAcquisition(model, 0 * axes, radius * axes, omega)
        return (acquisition.best_step() / axes).numpy()

    return LocalModel(frame, mean, best_step, lambda: model, window, warm_start)
