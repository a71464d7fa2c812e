"""What ASE's optimizers need of its calculators and filters, beyond their documented interface."""

from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import Filter, FrechetCellFilter, UnitCellFilter


@dataclass(frozen=True)
class SavedImage:
    """A copy of some atoms, and of the results that their calculator had for them."""

    atoms: Atoms
    results: dict[str, Any]

    @classmethod
    def of(cls, image: Atoms) -> "SavedImage":
        return cls(image.copy(), deepcopy(getattr(image.calc, "results", {})))

    def restore(self, image: Atoms) -> None:
        """Move ``image`` back, and give its calculator the results, to be read at no cost."""
        image.cell[:], image.positions[:] = self.atoms.cell, self.atoms.positions
        if self.results:
            image.calc.atoms, image.calc.results = self.atoms.copy(), deepcopy(self.results)


def atoms_and_rows(system: Atoms | Filter) -> tuple[Atoms, np.ndarray]:
    """The atoms behind ``system``, and the indices of those that its coordinates move."""
    if isinstance(system, Atoms):
        return system, np.arange(len(system))
    return system.atoms, np.arange(len(system.atoms))[system.index]


def copy_atoms_at(system: Atoms | Filter, x: np.ndarray) -> Atoms:
    """Copy the atoms behind ``system``, without their constraints, and move the copy to x."""
    atoms = mover = atoms_and_rows(system)[0].copy()
    atoms.constraints = []
    if not isinstance(system, Atoms):
        mover = copy(system)
        mover.atoms = atoms
    mover.set_positions(x.reshape(-1, 3))
    return atoms


def strain_factor(system: UnitCellFilter) -> float:
    """The factor from the cell's strain to the filter's last three rows of coordinates."""
    return system.exp_cell_factor if isinstance(system, FrechetCellFilter) else system.cell_factor


def restrict_strain(system: UnitCellFilter, strain: np.ndarray) -> np.ndarray:
    """Keep the part of a ``3 x 3`` strain that the filter's settings allow."""
    if system.hydrostatic_strain:
        strain = np.eye(3) * strain.trace() / 3
    strain = strain * system.mask
    return strain - np.eye(3) * strain.trace() / 3 if system.constant_volume else strain
