"""An OpenMDAO driver."""

try:
    import openmdao  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "GPDriver needs OpenMDAO. Install gpytorch_precon with its openmdao extra."
    ) from error

from .driver import GPDriver

__all__ = ["GPDriver"]
