"""CUTEst problems in SciPy's form, from S2MPJ (Gratton and Toint, BSD-3) in ``optiprofiler``."""

import zlib
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

BUDGET = 300
# Random units lie between 10 to the minus and plus this power.
DECADES = 3

load = cache(s2mpj_load)


class OutOfEvaluations(Exception):
    pass


@dataclass
class Trial:
    """One problem in one set of units, which records each point that an optimizer evaluates.

    ``seed`` draws a unit for each variable and function; ``None`` keeps the natural ones.
    The start is the problem's own times ``farther``. With a ``tolerance``, the objective comes from
    a simulated solver. The records are always exact, and in the natural units.
    """

    name: str
    seed: int | None = None
    farther: float = 1.0
    tolerance: float = 0.0
    values: list[float] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.source = source = load(self.name)
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), self.seed or 0])

        def units(count: int) -> np.ndarray:
            return 10 ** (rng.uniform(-DECADES, DECADES, count) * (self.seed is not None))

        self.x_unit, self.f_unit = units(source.n), units(1)[0]
        self.x0 = self.farther * source.x0 * self.x_unit
        self.bounds = Bounds(source.xl * self.x_unit, source.xu * self.x_unit)
        self.constraints: list[LinearConstraint | NonlinearConstraint] = []
        for rows, limits, equal in (
            (source.aeq, source.beq, True),
            (source.aub, source.bub, False),
        ):
            if len(limits):
                unit = units(len(limits))
                lower = unit * limits if equal else -np.inf
                scaled = unit[:, None] * rows / self.x_unit
                self.constraints.append(LinearConstraint(scaled, lower, unit * limits))
        for part, count, lower in (
            ("ceq", source.m_nonlinear_eq, 0),
            ("cub", source.m_nonlinear_ub, -np.inf),
        ):
            if count:
                self.constraints.append(self._nonlinear(part, units(count), lower))
        self._results: dict[tuple[str, bytes], np.ndarray] = {}
        self._state: np.ndarray | None = None
        self._solved_for: np.ndarray | None = None

    def natural(self, part: str, x: np.ndarray) -> np.ndarray:
        """One of the source's functions at ``x``, which is in this trial's units."""
        key = part, x.tobytes()
        if key not in self._results:
            with np.errstate(all="ignore"):
                self._results[key] = getattr(self.source, part)(x / self.x_unit)
        return self._results[key]

    def _nonlinear(self, part: str, unit: np.ndarray, lower: float) -> NonlinearConstraint:
        return NonlinearConstraint(
            lambda x: unit * self.natural(part, x),
            lower,
            0,
            jac=lambda x: unit[:, None] * self.natural(f"j{part}", x) / self.x_unit,
        )

    def violation(self, x: np.ndarray) -> float:
        source, point = self.source, x / self.x_unit
        excesses = [
            source.xl - point,
            point - source.xu,
            abs(source.aeq @ point - source.beq),
            source.aub @ point - source.bub,
            abs(self.natural("ceq", x)) if source.m_nonlinear_eq else [],
            self.natural("cub", x) if source.m_nonlinear_ub else [],
        ]
        return float(np.concatenate(excesses).max(initial=0))

    def _solve(self, x: np.ndarray) -> np.ndarray:
        """Where the objective is really evaluated: a state that relaxes from the last one to x.

        As in a warm-started solver, a step within the tolerance does not change it at all.
        """
        if not self.tolerance or self._state is None:
            self._state = x.copy()
        rates, allowed = (
            np.linspace(0.3, 0.7, len(x)),
            self.tolerance * np.maximum(abs(x), self.x_unit),
        )
        while (abs(x - self._state) > allowed).any():
            self._state = self._state + rates * (x - self._state)
        self._solved_for = x.copy()
        return self._state

    def fun(self, x: np.ndarray) -> float:
        if len(self.values) == BUDGET:
            raise OutOfEvaluations
        self.values.append(float(self.natural("fun", x)))
        self.violations.append(self.violation(x))
        return self.f_unit * self.natural("fun", self._solve(x))

    def jac(self, x: np.ndarray) -> np.ndarray:
        state = self._state if np.array_equal(x, self._solved_for) else self._solve(x)
        return self.f_unit * self.natural("grad", state) / self.x_unit
