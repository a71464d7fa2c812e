"""The model Hessian in the coordinates that ASE optimizes: with a cell, and under constraints."""

from copy import copy
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.filters import Filter, FrechetCellFilter, UnitCellFilter
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from scipy import sparse
from scipy.linalg import block_diag

from .force_field import Springs

# In eV/Å². Each coordinate gets this much, for what the springs leave free.
_LEAST_STIFFNESS = 0.02
# Directions that constraints forbid get this much, so that no step has a part along them.
_FORBIDDEN = 100.0


def has_model_hessian(system: Any) -> bool:
    return isinstance(system, Atoms) or (
        type(system) in (Filter, UnitCellFilter, FrechetCellFilter)
        and isinstance(system.atoms, Atoms)
    )


def fixed_rows(system: Any) -> np.ndarray:
    """For each row of the coordinates, whether it is an atom under ``FixAtoms``."""
    is_fixed = np.zeros(len(system), bool)
    if has_model_hessian(system):
        atoms, rows = _atoms_and_rows(system)
        fixed = [i for each in atoms.constraints if type(each) is FixAtoms for i in each.index]
        is_fixed[: len(rows)] = np.isin(rows, np.array(fixed, int) % len(atoms))
    return is_fixed


def model_hessian(system: Any, x: np.ndarray) -> np.ndarray:
    """For ``system``, which is atoms or a filter, with its coordinates at x. It is not moved."""
    original, rows = _atoms_and_rows(system)
    atoms = original.copy()
    atoms.constraints, constraints = [], original.copy().constraints
    moved = atoms if system is original else copy(system)
    if moved is not atoms:
        moved.atoms = atoms
    moved.set_positions(x.reshape(-1, 3))

    springs, pairs = Springs(atoms), sparse.eye_array(len(atoms), format="csr")
    changes = sparse.kron((pairs[springs.second] - pairs[springs.first])[:, rows], np.eye(3))
    allowed = _allowed_moves(atoms, constraints, rows)
    if isinstance(system, UnitCellFilter):
        is_frechet = isinstance(system, FrechetCellFilter)
        factor = system.exp_cell_factor if is_frechet else system.cell_factor
        by_strain = np.einsum("ac,pb->pacb", np.eye(3), springs.vectors).reshape(-1, 9)
        changes = sparse.hstack([changes, by_strain / factor])
        allowed = block_diag(allowed, _allowed_strains(system, atoms, constraints))
    hessian = (changes.T @ springs.stiffness() @ changes).toarray()
    identity = np.eye(len(hessian))
    hessian = allowed @ (hessian + _LEAST_STIFFNESS * identity) @ allowed.T
    return hessian + _FORBIDDEN * (identity - allowed) @ (identity - allowed).T


def _atoms_and_rows(system: Any) -> tuple[Atoms, np.ndarray]:
    if isinstance(system, Atoms):
        return system, np.arange(len(system))
    return system.atoms, np.arange(len(system.atoms))[system.index]


def _allowed_moves(atoms: Atoms, constraints: list[Any], rows: np.ndarray) -> np.ndarray:
    """The projection that the constraints apply to forces, read from what they do to unit ones."""
    constraints = [each for each in constraints if type(each) is not FixAtoms]
    kept = (3 * rows[:, None] + np.arange(3)).ravel()
    if not constraints:
        return np.eye(len(kept))

    def adjusted(flat: np.ndarray) -> np.ndarray:
        forces = flat.reshape(-1, 3).copy()
        for constraint in constraints:
            constraint.adjust_forces(atoms, forces)
        return forces.ravel()[kept]

    # Some constraints add forces of their own.
    added = adjusted(np.zeros(3 * len(atoms)))
    return _onto_range(
        np.array([adjusted(unit) - added for unit in np.eye(3 * len(atoms))[kept]]).T
    )


def _allowed_strains(system: UnitCellFilter, atoms: Atoms, constraints: list[Any]) -> np.ndarray:
    def adjusted(strain: np.ndarray) -> np.ndarray:
        voigt = full_3x3_to_voigt_6_stress(strain)
        for constraint in constraints:
            if hasattr(constraint, "adjust_stress"):
                constraint.adjust_stress(atoms, voigt)
        strain = voigt_6_to_full_3x3_stress(voigt)
        if system.hydrostatic_strain:
            strain = np.eye(3) * strain.trace() / 3
        strain = strain * system.mask
        return (strain - system.constant_volume * np.eye(3) * strain.trace() / 3).ravel()

    return _onto_range(np.array([adjusted(unit.reshape(3, 3)) for unit in np.eye(9)]).T)


def _onto_range(matrix: np.ndarray) -> np.ndarray:
    """The orthogonal projection on the range of a matrix whose singular values are near 0 or 1."""
    directions, sizes, _ = np.linalg.svd(matrix)
    basis = directions[:, sizes > 0.01]
    return basis @ basis.T
