"""What the package reads of BoTorch's private attributes and habits."""

from collections.abc import Callable
from inspect import currentframe

from botorch.acquisition import ProximalAcquisitionFunction
from botorch.generation.gen import get_reasons_against_fast_path
from botorch.models.transforms.input import AffineInputTransform
from botorch.models.transforms.outcome import OutcomeTransform

# The stacklevel that takes a warning from custom_fit, past fit_gpytorch_mll, to the user's line.
CALLER_OF_FIT = 3
# The same from a function that draw_matheron_paths reaches through its dispatcher.
CALLER_OF_PATHS = 4
# From our train_inputs to whoever reads it, there may be a model list's property and its loop.
_FRAMES_TO_READER = 4


def is_linear(transform: OutcomeTransform) -> bool:
    """True if the transform is affine, so that a normal posterior stays normal."""
    return transform._is_linear


def count_inputs(transform: AffineInputTransform) -> int:
    """The ``d`` that the transform was built with."""
    return transform._d


def is_read_by_proximal() -> bool:
    """Whether ``ProximalAcquisitionFunction`` is reading the ``train_inputs`` that calls this.

    It takes them to be transformed, and to have no dimension for outputs unless the model is a
    ``BatchedMultiOutputGPyTorchModel``. Ours cannot be one: Ax would hand it all metrics as the
    columns of one ``train_Y``, where they would pass for a value and its gradient.
    """
    frame = currentframe()
    for _ in range(_FRAMES_TO_READER):
        frame = frame and frame.f_back
        if frame and frame.f_globals.get("__name__") == ProximalAcquisitionFunction.__module__:
            return True
    return False


def find_batched_lbfgs() -> Callable[..., tuple] | None:
    """BoTorch's L-BFGS-B for many problems at once, unless it does not support this SciPy."""
    if get_reasons_against_fast_path("L-BFGS-B", True, {}, None):
        return None
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    return fmin_l_bfgs_b_batched
