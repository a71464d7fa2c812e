"""What a model hands to ``torch.jit.trace``: a factorization that the trace takes as constant."""

from typing import TYPE_CHECKING

from ..hosts.pytorch import outside_tracing
from ..inference.prediction import VALUE
from .cache import Frozen

if TYPE_CHECKING:
    from .base import _GradientGP


@outside_tracing()
def freeze_for_trace(model: "_GradientGP") -> Frozen:
    """Factorize out of the tracer's sight, so that it records only the work on the test points."""
    shape = model._data.observations.Y.shape
    if model._solver.points_per_system(shape) < shape[-2]:
        raise ValueError(
            "A trace would keep the neighbours of its example points for all others. Trace a "
            "GradientEnhancedGP on fewer points."
        )
    frozen = model._freeze()
    # A predictor factorizes at its first prediction.
    point = model._data.align_points(frozen.predictor.data.X[..., :1, :])
    frozen.predictor.predict(point, VALUE, model.max_memory).mean()
    return frozen
