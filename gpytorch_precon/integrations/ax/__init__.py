"""Lets an Ax ``Client`` report each derivative as a metric, and has the model learn from it."""

try:
    import ax  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "This integration needs Ax. Install gpytorch_precon with its ax extra."
    ) from error

from .strategy import generation_strategy
from .transforms import derivative_name

__all__ = ["derivative_name", "generation_strategy"]
