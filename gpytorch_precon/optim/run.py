"""Everything that is known about a run."""

from dataclasses import dataclass, field

import numpy as np

from .history import Evaluation, State
from .optimality import Optimality
from .problem import Problem


@dataclass
class Run:
    problem: Problem
    history: list[Evaluation] = field(default_factory=list)
    optimality: list[Optimality] = field(default_factory=list)
    state: State = field(default_factory=State)

    @property
    def centre(self) -> int:
        assert self.state.centre is not None
        return self.state.centre

    @property
    def best(self) -> Evaluation:
        return self.history[self.centre]

    @property
    def first(self) -> int:
        """The index of the first evaluation that did not fail."""
        return next(i for i, each in enumerate(self.history) if each.finite)

    @property
    def residual(self) -> float:
        """The optimality of the best point: as observed or, under noise, as estimated."""
        estimate = self.state.estimated_optimality
        return self.optimality[self.centre].residual if estimate is None else estimate

    def usable(self) -> list[int]:
        """The evaluations that a model can learn from."""
        return [i for i, each in enumerate(self.history) if each.finite and not each.wild]

    def silent_variables(self) -> np.ndarray:
        """The free variables whose derivative has always been exactly zero."""
        gradients = [self.history[i].gradients[0] for i in self.usable()]
        return self.problem.free & ~np.any(gradients, axis=0)

    def violation_weights(self) -> np.ndarray:
        """One over each nonlinear constraint's recent slope, which makes its violation a length."""
        recent = [self.history[i].gradients[1:] for i in self.usable()[-10:]]
        typical = np.linalg.norm(recent, axis=-1).mean(0)
        return 1 / np.where(typical > 0, typical, 1)

    def exact_penalty(self, multipliers: np.ndarray) -> float:
        """A price on violation at which a constrained minimum is a minimum of the merit."""
        weights = self.violation_weights()
        return 1.5 * float(np.linalg.norm(multipliers[: len(weights)] / weights))

    def lagrangian(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its weights on the objective and nonlinear constraints, and the slope it subtracts."""
        m = len(self.best.values) - 1
        linear = self.problem.linear_steps(self.best.x).rows
        return np.r_[1, -multipliers[:m]], multipliers[m:] @ linear
