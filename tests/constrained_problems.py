"""Constrained test problems. Those numbered HS follow Hock and Schittkowski (1981)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import Bounds, lsq_linear
from torch import Tensor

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


def quadratic(d: int, condition: float) -> Objective:
    rotation = torch.linalg.qr(normal(d, d, d)).Q
    roots = condition ** ((count(d) - 1) / (2 * d - 2))
    return lambda x: squares(roots * (rotation @ (x - 1))) / 2


def log_sum_exp(d: int) -> Objective:
    slopes, offsets = normal(1, 5 * d, d), normal(2, 5 * d)
    return lambda x: (slopes @ x + offsets).logsumexp(0)


def problem(name: str, objective: Objective, start) -> Problem:
    return Problem(name, objective, np.array(np.asarray(start), dtype=float))


@dataclass(frozen=True)
class Constrained:
    """Each equality is zero and each inequality is not negative at a feasible point."""

    objective: Problem
    equalities: Callable | None = None
    inequalities: Callable | None = None
    lower: float | list = -np.inf
    upper: float | list = np.inf

    @property
    def bounds(self) -> Bounds:
        return Bounds(*np.broadcast_arrays(self.lower, self.upper, self.objective.start)[:2])

    @property
    def constraints(self) -> list[dict]:
        def as_dict(kind, function):
            def vector(x):
                return torch.hstack(function(x))

            return {
                "type": kind,
                "fun": lambda x: vector(torch.tensor(x)).numpy(),
                "jac": lambda x: torch.autograd.functional.jacobian(
                    vector, torch.tensor(x)
                ).numpy(),
            }

        kinds = {"eq": self.equalities, "ineq": self.inequalities}
        return [as_dict(kind, function) for kind, function in kinds.items() if function]

    def kkt_residual(self, x: np.ndarray) -> float:
        """The norm of stationarity, complementarity and violation, at the best multipliers."""
        box, identity = self.bounds, np.eye(len(x))
        parts = [(c["fun"](x), c["jac"](x), c["type"] == "eq") for c in self.constraints]
        parts += [(x - box.lb, identity, False), (box.ub - x, -identity, False)]
        values, rows = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        equal = np.concatenate([np.full(len(part[0]), part[2]) for part in parts])
        violation = np.where(equal, values, np.minimum(values, 0))
        near = equal | (values < 1e-4)
        system = np.vstack([rows[near].T, np.diag((values * ~equal)[near])])
        target = np.r_[self.objective(x)[1], np.zeros(near.sum())]
        if near.any():
            limits = np.where(equal[near], -np.inf, 0), np.inf
            target = target - system @ lsq_linear(system, target, limits, "bvls", tol=1e-15).x
        return float(np.linalg.norm(np.r_[target, violation]))


def hs100(x):
    a, b, c, d, e, f, g = x
    separable = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return separable + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def hs100_limits(x):
    a, b, c, d, e, f, g = x
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g,
    ]


def hs43_limits(x):
    a, b, c, d = x
    return [
        8 - x @ x - a + b - c + d,
        10 - x @ x - b**2 - d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]


def hs77(x):
    return squares(x[0] - 1, x[0] - x[1], x[2] - 1, (x[3] - 1) ** 2, (x[4] - 1) ** 3)


CONSTRAINED = [
    Constrained(
        problem("HS6", lambda x: (1 - x[0]) ** 2, [-1.2, 1]), lambda x: [10 * (x[1] - x[0] ** 2)]
    ),
    Constrained(
        problem("HS39", lambda x: -x[0], [2] * 4),
        lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
    ),
    Constrained(
        problem("HS43", lambda x: x @ x + x[2] ** 2 + x @ x.new_tensor([-5, -5, -21, 7]), [0] * 4),
        inequalities=hs43_limits,
    ),
    Constrained(
        problem(
            "HS65", lambda x: squares(x[0] - x[1], (x[0] + x[1] - 10) / 3, x[2] - 5), [-5, 5, 0]
        ),
        inequalities=lambda x: [48 - x @ x],
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
    ),
    Constrained(
        problem("HS71", lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1]),
        lambda x: [x @ x - 40],
        lambda x: [x.prod() - 25],
        lower=1,
        upper=5,
    ),
    Constrained(
        problem("HS77", hs77, [2] * 5),
        lambda x: [
            x[0] ** 2 * x[3] + (x[3] - x[4]).sin() - 8**0.5,
            x[1] + x[2] ** 4 * x[3] ** 2 - 8 - 2**0.5,
        ],
    ),
    Constrained(problem("HS100", hs100, [1, 2, 0, 4, 0, 1, 1]), inequalities=hs100_limits),
    Constrained(
        problem("Rosenbrock in a ball", chained_rosenbrock, [-1.2, 1] * 5),
        inequalities=lambda x: [6 - x @ x],
    ),
    Constrained(
        problem("Log-sum-exp on a simplex", lambda x: log_sum_exp(12)(x / 0.2), count(12) / 78),
        lambda x: [x.sum() - 1],
        lower=0,
    ),
    Constrained(
        problem("Quadratic in a box", quadratic(20, 1e3), np.zeros(20)),
        lower=-1,
        upper=[0.5, 2] * 10,
    ),
]
