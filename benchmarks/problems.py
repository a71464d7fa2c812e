"""Unconstrained test problems, split into a tuning half and a confirmation half.

Those marked MGH follow Moré, Garbow and Hillstrom (1981), with their start points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

Objective = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Problem:
    name: str
    objective: Objective
    start: np.ndarray

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(x, dtype=torch.float64, requires_grad=True)
        value = self.objective(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()


def count(n: int) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64)


def normal(seed: int, *shape: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def squares(*residuals: Tensor) -> Tensor:
    return sum(residual.square().sum() for residual in residuals)


def chained_rosenbrock(x):
    return squares(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


def freudenstein_roth(x):
    a, b = x
    return squares(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


def powell_badly_scaled(x):
    return squares(1e4 * x.prod() - 1, (-x).exp().sum() - 1.0001)


def brown_badly_scaled(x):
    return squares(x[0] - 1e6, x[1] - 2e-6, x.prod() - 2)


def beale(x):
    return squares(x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** count(3)))


def jennrich_sampson(x):
    i = count(10)
    return squares(2 + 2 * i - (i * x[0]).exp() - (i * x[1]).exp())


def helical_valley(x):
    turn = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return squares(10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2])


def box(x):
    t = count(10) / 10
    return squares((-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp()))


def powell_singular(x):
    a, b, c, d = x.view(-1, 4).T
    return squares(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


def wood(x):
    a, b, c, d = x
    valleys = squares(10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c)
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def brown_dennis(x):
    t = count(20) / 5
    return squares((x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2)


def biggs(x):
    t = count(13) / 10
    data = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    fit = x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp()
    return squares(fit - data)


def watson(x):
    powers = (count(29)[:, None] / 29) ** (count(len(x)) - 1)
    slope = powers[:, :-1] @ (count(len(x) - 1) * x[1:])
    return squares(slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


def penalty(x):
    return 1e-5 * squares(x - 1) + (squares(x) - 0.25) ** 2


def variably_dimensioned(x):
    weighted = count(len(x)) @ (x - 1)
    return squares(x - 1, weighted, weighted**2)


def trigonometric(x):
    return squares(len(x) - x.cos().sum() + count(len(x)) * (1 - x.cos()) - x.sin())


def boundary_value(x):
    h, ends = 1 / (len(x) + 1), pad(x, (1, 1))
    return squares(2 * x - ends[:-2] - ends[2:] + h**2 * (x + h * count(len(x)) + 1) ** 3 / 2)


def broyden_tridiagonal(x):
    ends = pad(x, (1, 1))
    return squares((3 - 2 * x) * x - ends[:-2] - 2 * ends[2:] + 1)


def broyden_banded(x):
    offset = count(len(x))[None] - count(len(x))[:, None]
    band = ((offset >= -5) & (offset <= 1) & (offset != 0)).double()
    return squares(x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x)))


def chebyquad(x):
    previous, current, total = torch.ones_like(x), 2 * x - 1, 0
    for degree in range(1, len(x) + 1):
        total = total + (current.mean() + (0 if degree % 2 else 1 / (degree**2 - 1))) ** 2
        previous, current = current, 2 * (2 * x - 1) * current - previous
    return total


def quadratic(d: int, condition: float) -> Objective:
    rotation = torch.linalg.qr(normal(d, d, d)).Q
    roots = condition ** ((count(d) - 1) / (2 * d - 2))
    return lambda x: squares(roots * (rotation @ (x - 1))) / 2


def log_sum_exp(d: int) -> Objective:
    slopes, offsets = normal(1, 5 * d, d), normal(2, 5 * d)
    return lambda x: (slopes @ x + offsets).logsumexp(0)


def shifted(objective: Objective, offset: float) -> Objective:
    return lambda x: objective(x) + offset


def in_units(objective: Objective, units: Tensor | float) -> Objective:
    return lambda x: objective(x / units)


def lennard_jones(x):
    inverse_sixth = torch.pdist(x.view(-1, 3)) ** -6
    return 4 * (inverse_sixth**2 - inverse_sixth).sum()


def morse(x):
    decay = (4 * (1 - torch.pdist(x.view(-1, 3)))).exp()
    return (decay * (decay - 2)).sum()


def lattice(atoms: int, spacing: float) -> np.ndarray:
    sites = torch.cartesian_prod(*[count(3) - 2] * 3)
    nearest = sites[sites.norm(dim=1).argsort(stable=True)[:atoms]]
    return (spacing * nearest + 0.05 * normal(atoms, atoms, 3)).flatten().numpy()


def logistic_regression(d: int) -> Objective:
    features = normal(3, 400, d) @ (normal(4, d, d) / d**0.5)
    labels = (features @ normal(5, d) + 2 * normal(6, 400)).sign()
    return lambda x: softplus(-labels * (features @ x)).mean() + 1e-4 * squares(x)


def peak_fit(x):
    t = count(80) / 8

    def peaks(parameters):
        height, centre, width = parameters.view(3, -1, 1)
        return (height * (-(((t - centre) / width) ** 2)).exp()).sum(0)

    truth = x.new_tensor([3, 1.5, 2, 2.5, 5, 7.5, 0.8, 1.2, 0.6])
    return squares(peaks(x) - peaks(truth) - 0.05 * normal(7, 80))


def network_fit(x):
    inputs, layers = normal(8, 60, 2), x.view(4, -1)
    prediction = (inputs @ layers[:2] + layers[2]).tanh() @ layers[3]
    return (prediction - inputs[:, 0].sin() * inputs[:, 1].cos()).square().mean() + 1e-3 * x @ x


def problem(name: str, objective: Objective, start) -> Problem:
    return Problem(name, objective, np.array(np.asarray(start), dtype=float))


UNITS = 10 ** torch.linspace(-2, 2, 8, dtype=torch.float64)
GRID = count(12) / 13

TUNING = [
    problem("Rosenbrock (MGH)", chained_rosenbrock, [-1.2, 1]),
    problem("Brown badly scaled (MGH)", brown_badly_scaled, [1, 1]),
    problem("Beale (MGH)", beale, [1, 1]),
    problem("Helical valley (MGH)", helical_valley, [-1, 0, 0]),
    problem("Powell singular (MGH)", powell_singular, [3, -1, 0, 1]),
    problem("Brown and Dennis (MGH)", brown_dennis, [25, 5, -5, -1]),
    problem("Biggs EXP6 (MGH)", biggs, [1, 2, 1, 1, 1, 1]),
    problem("Chebyquad (MGH)", chebyquad, count(8) / 9),
    problem("Badly scaled log-sum-exp", in_units(log_sum_exp(8), UNITS), UNITS),
    problem("Penalty I (MGH)", penalty, count(10)),
    problem("Peak fit", peak_fit, [2, 2, 2, 2, 5.5, 8, 1, 1, 1]),
    problem("Offset 1e8, log-sum-exp", shifted(log_sum_exp(15), 1e8), np.ones(15)),
    problem("Quadratic, condition 1e4", quadratic(30, 1e4), np.zeros(30)),
    problem("Trigonometric (MGH)", trigonometric, np.full(30, 1 / 30)),
    problem("Lennard-Jones, 13 atoms", lennard_jones, lattice(13, 1.1)),
    problem("Logistic regression", logistic_regression(50), np.zeros(50)),
    problem("Broyden tridiagonal (MGH)", broyden_tridiagonal, -np.ones(100)),
]

CONFIRMATION = [
    problem("Freudenstein and Roth (MGH)", freudenstein_roth, [0.5, -2]),
    problem("Powell badly scaled (MGH)", powell_badly_scaled, [0, 1]),
    problem("Jennrich and Sampson (MGH)", jennrich_sampson, [0.3, 0.4]),
    problem("Box (MGH)", box, [0, 10, 20]),
    problem("Wood (MGH)", wood, [-3, -1, -3, -1]),
    problem("Watson (MGH)", watson, np.zeros(6)),
    problem("Badly scaled Rosenbrock", in_units(chained_rosenbrock, UNITS), -0.5 * UNITS),
    problem("Variably dimensioned (MGH)", variably_dimensioned, 1 - count(10) / 10),
    problem("Offset 1e6, Broyden", shifted(broyden_tridiagonal, 1e6), -np.ones(10)),
    problem("Boundary value (MGH)", boundary_value, GRID * (GRID - 1)),
    problem("Extended Powell (MGH)", powell_singular, [3, -1, 0, 1] * 5),
    problem("Chained Rosenbrock", chained_rosenbrock, [-1.2, 1] * 10),
    problem("Network fit", network_fit, normal(9, 24) / 2),
    problem("Broyden banded (MGH)", broyden_banded, -np.ones(50)),
    problem("Morse, 19 atoms", morse, lattice(19, 1.0)),
    problem("Log-sum-exp", log_sum_exp(80), np.ones(80)),
    problem("Quadratic, condition 1e3", quadratic(100, 1e3), np.zeros(100)),
]
