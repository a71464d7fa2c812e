"""Small test functions, and a wrapper that records every call."""

import numpy as np

from gpytorch_precon.paper.rosenbrock import rosenbrock

__all__ = ["Recorded", "bowl", "rosenbrock"]


def bowl(x, centre=0.5):
    """Smooth, convex and not quadratic, with its minimum of 0 at ``centre``."""
    scaled = (x - centre) * np.arange(1, len(x) + 1)
    return (np.cosh(scaled / 2) - 1).sum(), np.sinh(scaled / 2) * np.arange(1, len(x) + 1) / 2


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)
