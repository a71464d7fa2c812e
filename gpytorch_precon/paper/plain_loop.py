"""The paper's loop: a method's uncorrected posterior mean, in a sphere in the inputs' own units."""

from dataclasses import dataclass
from typing import Any

import torch

from ..models.exact import GradientEnhancedGP
from ..models.warm_start import WarmStart, search_briefly, warm_start_of
from ..optim.loop import Loop, new_run
from ..optim.step.curvature import Frame
from ..optim.step.local_model import LocalData, LocalModel, as_targets
from ..optim.step.plain_surrogate import local_model_of
from ..optim.step.window import select_window
from .rivals import BaselineGP, RescalingGP

RIVALS = {"baseline": BaselineGP, "rescaling": RescalingGP}
# The window has 2d + 2 points, within these limits.
_SMALLEST_WINDOW, _LARGEST_WINDOW = 8, 12


@dataclass(frozen=True)
class _PaperSurrogate:
    method: str
    max_cond: float

    def __call__(self, data: LocalData, fallback: Frame, warm_start: WarmStart) -> LocalModel:
        steps = torch.from_numpy(data.steps)
        size = min(_LARGEST_WINDOW, max(_SMALLEST_WINDOW, 2 * steps.shape[1] + 2))
        window = select_window(steps, data.centre, size).numpy()
        Y = as_targets(data.sharpened_values()[:, window], data.gradients[:, window])
        model: GradientEnhancedGP
        if self.method in RIVALS:
            model = RIVALS[self.method](steps[window], Y, self.max_cond)
            model.fit(warm_start)
        else:
            model = GradientEnhancedGP(steps[window], Y, 0.0, max_cond=self.max_cond)
            search_briefly(model, warm_start)
        return local_model_of(model, fallback, data.indices[window], warm_start_of(model))


def paper_loop(method: str, x0: Any, tol: float, maxfev: int, max_cond: float) -> Loop:
    run = new_run(x0, tol=tol, maxfev=maxfev, max_cond=max_cond, x_scale=1.0)
    return Loop(run, surrogate=_PaperSurrogate(method, max_cond))
