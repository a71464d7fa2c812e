"""The model Hessian in the coordinates that ASE optimizes: with a cell, and under constraints."""

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixConstraint
from ase.filters import Filter, FrechetCellFilter, UnitCellFilter
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from scipy import sparse
from scipy.linalg import block_diag

from ...hosts.ase import atoms_and_rows, copy_atoms_at, restrict_strain, strain_factor
from .force_field import Springs

_LEAST_STIFFNESS = 0.02  # In eV/Å², on each coordinate, for what the springs leave free.
_FORBIDDEN = 100.0  # In eV/Å², on directions that constraints forbid, so that no step takes them.
_LEAST_SINGULAR_VALUE = 0.01  # A projection's are near 0 or 1, and this parts the two.


def has_model_hessian(system: Atoms | Filter) -> bool:
    return isinstance(system, Atoms) or (
        type(system) in (Filter, UnitCellFilter, FrechetCellFilter)
        and isinstance(system.atoms, Atoms)
    )


def fixed_rows(system: Atoms | Filter) -> np.ndarray:
    """For each row of the coordinates, whether it is an atom under ``FixAtoms``."""
    is_fixed = np.zeros(len(system), bool)
    atoms, rows = atoms_and_rows(system)
    fixed = [i for each in atoms.constraints if type(each) is FixAtoms for i in each.index]
    is_fixed[: len(rows)] = np.isin(rows, np.array(fixed, int) % len(atoms))
    return is_fixed


def model_hessian(system: Atoms | Filter, x: np.ndarray) -> np.ndarray:
    """Build the ``d x d`` Hessian of ``system`` at the coordinates x, without moving it."""
    original, rows = atoms_and_rows(system)
    atoms, constraints = copy_atoms_at(system, x), original.copy().constraints
    springs, pairs = Springs(atoms), sparse.eye_array(len(atoms), format="csr")
    changes = sparse.kron((pairs[springs.second] - pairs[springs.first])[:, rows], np.eye(3))
    allowed = _allowed_moves(atoms, constraints, rows)
    if isinstance(system, UnitCellFilter):
        by_strain = np.einsum("ac,pb->pacb", np.eye(3), springs.vectors).reshape(-1, 9)
        changes = sparse.hstack([changes, by_strain / strain_factor(system)])
        allowed = block_diag(allowed, _allowed_strains(system, atoms, constraints))
    hessian = (changes.T @ springs.stiffness() @ changes).toarray()
    identity = np.eye(len(hessian))
    hessian = allowed @ (hessian + _LEAST_STIFFNESS * identity) @ allowed.T
    return hessian + _FORBIDDEN * (identity - allowed) @ (identity - allowed).T


def _allowed_moves(atoms: Atoms, constraints: list[FixConstraint], rows: np.ndarray) -> np.ndarray:
    """The projection that the constraints apply to forces, read from what they do to unit ones."""
    constraints = [each for each in constraints if type(each) is not FixAtoms]
    kept = (3 * rows[:, None] + np.arange(3)).ravel()
    if not constraints:
        return np.eye(len(kept))

    def adjust(flat: np.ndarray) -> np.ndarray:
        forces = flat.reshape(-1, 3).copy()
        for constraint in constraints:
            constraint.adjust_forces(atoms, forces)
        return forces.ravel()[kept]

    # Some constraints add forces of their own.
    added = adjust(np.zeros(3 * len(atoms)))
    return _onto_range(np.array([adjust(unit) - added for unit in np.eye(3 * len(atoms))[kept]]).T)


def _allowed_strains(
    system: UnitCellFilter, atoms: Atoms, constraints: list[FixConstraint]
) -> np.ndarray:
    def adjust(strain: np.ndarray) -> np.ndarray:
        voigt = full_3x3_to_voigt_6_stress(strain)
        for constraint in constraints:
            if hasattr(constraint, "adjust_stress"):
                constraint.adjust_stress(atoms, voigt)
        return restrict_strain(system, voigt_6_to_full_3x3_stress(voigt)).ravel()

    return _onto_range(np.array([adjust(unit.reshape(3, 3)) for unit in np.eye(9)]).T)


def _onto_range(matrix: np.ndarray) -> np.ndarray:
    """The orthogonal projection on the range of a matrix whose singular values are near 0 or 1."""
    directions, sizes, _ = np.linalg.svd(matrix)
    basis = directions[:, sizes > _LEAST_SINGULAR_VALUE]
    return basis @ basis.T
