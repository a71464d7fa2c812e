"""``minimize`` behind ASE's interface."""

import json
import warnings
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.optimize.optimize import DEFAULT_MAX_STEPS, Optimizer, RestartError
from ase.parallel import broadcast
from scipy.optimize import Bounds

from ...optim.loop import Loop, new_run
from ..ranks import SharedLoop
from .hessian import fixed_rows, has_model_hessian, model_hessian

# In eV/Å², as ASE's BFGS starts. It serves for objects whose coordinates are not known here.
_PLAIN_STIFFNESS = 70.0


class _RunEnded(Exception):
    """The optimizer has no further point to try."""


class _Visit(NamedTuple):
    """A point, and what its calculators then knew: for each image, its atoms and its results."""

    x: np.ndarray
    states: list[tuple[Atoms, dict[str, Any]]]


class GPOptimizer(Optimizer):
    """Relaxes atoms in few force calls, by ``gpytorch_precon.minimize``.

    Args:
        atoms: Atoms, or a filter around them.
        restart: A file that holds every force call so far. A run goes on from it, if it exists.
        logfile: As for ASE's optimizers.
        trajectory: As for ASE's optimizers.
        maxstep: The furthest that an atom may move in a step, in Å.
        hess0: As in ``minimize``. By default a model Hessian, renewed as the atoms move.
        **kwargs: Those of ``ase.optimize.optimize.Optimizer``.
    """

    def __init__(
        self,
        atoms: Any,
        restart: str | Path | None = None,
        logfile: Any = "-",
        trajectory: Any = None,
        maxstep: float | None = None,
        hess0: Any = None,
        **kwargs: Any,
    ) -> None:
        self.maxstep = self.defaults["maxstep"] if maxstep is None else maxstep
        if not self.maxstep > 0:
            raise ValueError(f"maxstep must be a positive length; got {maxstep!r}.")
        if hasattr(atoms, "images"):
            raise ValueError(
                "GPOptimizer needs forces that are the gradient of an energy, and a band's are "
                "not. Use ASE's FIRE or BFGS for it."
            )
        self._hess0 = hess0
        super().__init__(atoms, restart, logfile, trajectory, **kwargs)

    def initialize(self) -> None:
        self._begin(self.optimizable.get_x())

    def read(self) -> None:
        try:
            stored = json.loads(Path(self.restart).read_bytes())["run"]["problem"]["x0"]
            x0 = np.reshape(stored, self.optimizable.ndofs())
            self._begin(x0)
        except (ValueError, KeyError, TypeError) as error:
            raise RestartError(
                f"{self.restart} is not a restart file of GPOptimizer for these atoms, and was "
                f"left as it is. Pass another path. ({error})"
            ) from error

    def _begin(self, x0: np.ndarray) -> None:
        system, hess0 = self.atoms, self._hess0
        if hess0 is None:
            hess0 = (
                partial(model_hessian, system) if has_model_hessian(system) else _PLAIN_STIFFNESS
            )
        self._is_fixed = np.zeros(len(x0), bool)
        if has_model_hessian(system):
            self._is_fixed = fixed_rows(system).repeat(3)
        self._x0, room = x0, np.where(self._is_fixed, 0, np.inf)
        identity = " ".join(str(image.symbols) for image in self.optimizable.iterimages())

        def build() -> Loop:
            bounds, limits = Bounds(x0 - room, x0 + room), {"maxfev": DEFAULT_MAX_STEPS, "tol": 0}
            run = new_run(x0, bounds=bounds, hess0=hess0, max_step=self.maxstep, **limits)
            settings = replace(run.settings, moving_together=1 if len(x0) % 3 else 3)
            return Loop(replace(run, settings=settings), self.restart, identity)

        self._shared = SharedLoop(build, self.comm.rank == 0, partial(broadcast, comm=self.comm))
        self._best: _Visit | None = None
        self._latest: np.ndarray | None = None

    def step(self) -> None:
        self._report()
        x = self._shared(Loop.ask)
        if x is None:
            raise _RunEnded
        self.optimizable.set_x(x)

    def irun(self, fmax: float = 0.05, steps: int = DEFAULT_MAX_STEPS) -> Iterator[bool]:
        """As in ASE. A run that ends above ``fmax`` leaves the atoms at its lowest energy."""
        self.fmax = fmax
        return self._iterate(super().irun(fmax, steps))

    def run(self, fmax: float = 0.05, steps: int = DEFAULT_MAX_STEPS) -> bool:
        return list(self.irun(fmax, steps))[-1]

    def _iterate(self, iterations: Iterator[bool]) -> Iterator[bool]:
        try:
            for converged in iterations:
                self._report()
                if not converged and self.nsteps >= self.max_steps:
                    self._return_to_best()
                yield converged
        except _RunEnded:
            message = self._shared(Loop.result).message
            warnings.warn(f"GPOptimizer ended above fmax. {message}", RuntimeWarning, stacklevel=2)
            self._return_to_best()

    def _report(self) -> None:
        """Tell the optimizer of the present point, unless it knows that already."""
        x = self.optimizable.get_x()
        if self._latest is not None and np.array_equal(x, self._latest):
            return
        # A cell filter's arithmetic moves fixed atoms by its rounding.
        point = np.where(self._is_fixed, self._x0, x)
        value, gradient = self.optimizable.get_value(), self.optimizable.get_gradient()

        def tell(loop: Loop) -> bool:
            if not any(np.array_equal(point, each.x) for each in loop.run.history):
                loop.tell(point, value, gradient)
            return loop.run.state.centre is not None and np.array_equal(loop.run.best.x, point)

        self._latest = x
        if self._shared(tell):
            images = self.optimizable.iterimages()
            states = [(each.copy(), deepcopy(getattr(each.calc, "results", {}))) for each in images]
            self._best = _Visit(x, states)

    def _return_to_best(self) -> None:
        if self._best is None or np.array_equal(self._best.x, self.optimizable.get_x()):
            return
        for image, (then, results) in zip(
            self.optimizable.iterimages(), self._best.states, strict=True
        ):
            image.cell[:], image.positions[:] = then.cell, then.positions
            if results:
                # The calculator gets its results back, so reading them costs no force call.
                image.calc.atoms, image.calc.results = then.copy(), deepcopy(results)
        self._latest = self.optimizable.get_x()
