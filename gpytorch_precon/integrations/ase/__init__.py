"""An ASE optimizer."""

try:
    import ase  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "GPOptimizer needs ASE. Install gpytorch_precon with its ase extra."
    ) from error

from .optimizer import GPOptimizer

__all__ = ["GPOptimizer"]
