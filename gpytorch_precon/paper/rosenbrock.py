"""The paper's test function and start points."""

import numpy as np


def rosenbrock(x: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and gradient, with the paper's coefficient of 10.

    The minimum is 0, at all ones. From d = 4 there is a second one, with a value near 4.
    """
    valley, gradient = x[1:] - x[:-1] ** 2, np.zeros(len(x))
    gradient[:-1] = -40 * valley * x[:-1] - 2 * (1 - x[:-1])
    gradient[1:] += 20 * valley
    return float((10 * valley**2 + (1 - x[:-1]) ** 2).sum()), gradient


def latin_starts(d: int) -> np.ndarray:
    """The paper's starts: a centred Latin hypercube of five points in [-10, 10]^d, seed 1."""
    generator = np.random.RandomState(1)
    # The sampler that the authors used draws offsets first, even when it centres the points.
    generator.rand(5, d)
    return np.array([generator.permutation(np.linspace(-8, 8, 5)) for _ in range(d)]).T
