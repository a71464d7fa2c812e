"""``Optimizer`` behind ASE's interface."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.filters import Filter
from ase.io.trajectory import TrajectoryWriter
from ase.optimize.optimize import DEFAULT_MAX_STEPS, RestartError
from ase.optimize.optimize import Optimizer as AseOptimizer
from ase.parallel import broadcast
from scipy.optimize import Bounds

from ...hosts.ase import SavedImage
from ...optim.checkpoint import read_start
from ...optim.curvature import Hess0
from ...optim.optimizer import GroupLimit, Optimizer
from ...optim.problem.arrays import read_number
from ..ranks import SharedOptimizer
from .hessian import fixed_rows, has_model_hessian, model_hessian

# In eV/Å², as ASE's BFGS starts. It serves for objects whose coordinates are not known here.
_PLAIN_STIFFNESS = 70.0


class _RunEnded(Exception):
    """The optimizer has no further point to try."""


class _Visit(NamedTuple):
    """A point, and the atoms and results of each image there."""

    x: np.ndarray
    images: list[SavedImage]


class GPOptimizer(AseOptimizer):
    """Relaxes atoms in few force calls, by ``gpytorch_precon.Optimizer``.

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
        atoms: Atoms | Filter,
        restart: str | Path | None = None,
        logfile: IO[str] | str | Path | None = "-",
        trajectory: TrajectoryWriter | str | Path | None = None,
        maxstep: float | None = None,
        hess0: Hess0 | None = None,
        **kwargs: Any,
    ) -> None:
        self.maxstep = self.defaults["maxstep"] if maxstep is None else maxstep
        read_number(self.maxstep, "maxstep", "a positive length", lambda length: length > 0)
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
            self._begin(read_start(self.restart).reshape(self.optimizable.ndofs()))
        except (ValueError, KeyError, TypeError) as error:
            raise RestartError(
                f"{self.restart} is not a restart file of GPOptimizer for these atoms, and was "
                f"left as it is. Pass another path. ({error})"
            ) from error

    def _begin(self, x0: np.ndarray) -> None:
        default_hess0: Hess0 = _PLAIN_STIFFNESS
        self._is_fixed = np.zeros(len(x0), bool)
        if has_model_hessian(self.atoms):
            default_hess0 = partial(model_hessian, self.atoms)
            self._is_fixed = fixed_rows(self.atoms).repeat(3)
        self._x0, room = x0, np.where(self._is_fixed, 0, np.inf)
        build = partial(
            Optimizer,
            x0,
            bounds=Bounds(x0 - room, x0 + room),
            tol=0,  # ASE's own test on fmax ends the run.
            maxfev=DEFAULT_MAX_STEPS,
            checkpoint=self.restart,
            problem_id=" ".join(str(image.symbols) for image in self.optimizable.iterimages()),
            max_step=GroupLimit(self.maxstep, 1 if len(x0) % 3 else 3),
            hess0=default_hess0 if self._hess0 is None else self._hess0,
        )
        self._shared = SharedOptimizer(
            build, self.comm.rank == 0, partial(broadcast, comm=self.comm)
        )
        self._best: _Visit | None = None
        self._latest: np.ndarray | None = None
        self._was_asked = False

    def step(self) -> None:
        self._report()
        x = self._shared(Optimizer.ask)
        if x is None:
            raise _RunEnded
        self.optimizable.set_x(x)
        self._latest, self._was_asked = None, True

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
            message = self._shared(Optimizer.result).message
            warnings.warn(f"GPOptimizer ended above fmax. {message}", RuntimeWarning, stacklevel=2)
            self._return_to_best()

    def _report(self) -> None:
        """Tell the optimizer of the present point, unless it knows that and did not ask."""
        x = self.optimizable.get_x()
        if self._latest is not None and np.array_equal(x, self._latest):
            return
        was_asked, self._was_asked = self._was_asked, False
        # A cell filter's arithmetic moves fixed atoms by its rounding.
        point = np.where(self._is_fixed, self._x0, x)
        value, gradient = self.optimizable.get_value(), self.optimizable.get_gradient()

        def tell(optimizer: Optimizer) -> bool:
            """Return whether the point is now the best."""
            if was_asked or not (optimizer.result().history.x == point).all(1).any():
                optimizer.tell(point, value, gradient)
            result = optimizer.result()
            return bool(np.isfinite(result.fun)) and np.array_equal(result.x, point)

        self._latest = x
        if self._shared(tell):
            self._best = _Visit(
                x, [SavedImage.of(image) for image in self.optimizable.iterimages()]
            )

    def _return_to_best(self) -> None:
        if self._best is None or np.array_equal(self._best.x, self.optimizable.get_x()):
            return
        for image, saved in zip(self.optimizable.iterimages(), self._best.images, strict=True):
            saved.restore(image)
        self._latest = self.optimizable.get_x()
