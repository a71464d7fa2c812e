"""What the package reads of BoTorch's private attributes and habits."""

from collections.abc import Callable

from botorch.generation.gen import get_reasons_against_fast_path
from botorch.models.transforms.input import AffineInputTransform
from botorch.models.transforms.outcome import OutcomeTransform

# The stacklevel that takes a warning from custom_fit, past fit_gpytorch_mll, to the user's line.
CALLER_OF_FIT = 3
# The same from a function that draw_matheron_paths reaches through its dispatcher.
CALLER_OF_PATHS = 4


def is_linear(transform: OutcomeTransform) -> bool:
    """True if the transform is affine, so that a normal posterior stays normal."""
    return transform._is_linear


def count_inputs(transform: AffineInputTransform) -> int:
    """The ``d`` that the transform was built with."""
    return transform._d


def find_batched_lbfgs() -> Callable[..., tuple] | None:
    """BoTorch's L-BFGS-B for many problems at once, unless it does not support this SciPy."""
    if get_reasons_against_fast_path("L-BFGS-B", True, {}, None):
        return None
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    return fmin_l_bfgs_b_batched
