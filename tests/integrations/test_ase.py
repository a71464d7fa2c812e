"""GPOptimizer, against ASE's BFGS."""

import io

import numpy as np
import pytest
from ase import Atoms, build, constraints, filters
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.io import read
from ase.optimize import BFGS
from ase.optimize.optimize import RestartError
from rdkit import Chem
from rdkit.Chem import AllChem
from tblite.ase import TBLite

from gpytorch_precon.integrations.ase import GPOptimizer
from gpytorch_precon.integrations.ase.force_field import Springs
from gpytorch_precon.integrations.ase.hessian import model_hessian


class Counted(EMT):
    def __init__(self):
        super().__init__()
        self.visited = []

    def calculate(self, atoms, *args):
        super().calculate(atoms, *args)
        self.visited.append((atoms.positions.copy(), self.results["energy"]))


def cluster(deviation=0.1):
    atoms = Icosahedron("Au", 2)
    atoms.rattle(deviation, seed=1)
    atoms.calc = Counted()
    return atoms


def crystal():
    atoms = build.bulk("Cu", cubic=True, a=3.75)
    atoms.symbols[0] = "Au"
    atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0.02, 1, 0], [0, 0, 0.97]], scale_atoms=True)
    atoms.rattle(0.05, seed=1)
    atoms.calc = Counted()
    return atoms


def held(constraint, make=cluster):
    atoms = make()
    atoms.set_constraint(constraint)
    return atoms


SYSTEMS = {
    "free": cluster,
    "periodic": crystal,
    "FixAtoms": lambda: held(constraints.FixAtoms([0, 3, 4])),
    "planes and lines": lambda: held(
        [constraints.FixedPlane([1, 2], (1, 1, 0)), constraints.FixedLine([5, 6, 7], (0, 1, 2))]
    ),
    "FixBondLengths": lambda: held(constraints.FixBondLengths([(0, 1), (2, 3)])),
    "Hookean": lambda: held(constraints.Hookean(0, 1, k=5, rt=2.4)),
    "Filter": lambda: filters.Filter(cluster(), indices=[1, 2, 5, 8]),
    "FrechetCellFilter": lambda: filters.FrechetCellFilter(crystal(), scalar_pressure=0.01),
    "masked cell": lambda: filters.UnitCellFilter(crystal(), mask=[1, 1, 0, 0, 0, 1]),
    "hydrostatic": lambda: filters.FrechetCellFilter(crystal(), hydrostatic_strain=True),
    "cell and FixAtoms": lambda: filters.FrechetCellFilter(
        held(constraints.FixAtoms([1]), crystal)
    ),
    "StrainFilter": lambda: filters.StrainFilter(crystal()),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_it_finds_the_energy_that_bfgs_does_in_fewer_calls(name):
    ours, theirs = SYSTEMS[name](), SYSTEMS[name]()
    assert GPOptimizer(ours, logfile=None).run(fmax=1e-3, steps=100)
    assert BFGS(theirs, logfile=None).run(fmax=1e-3)
    assert ours.get_potential_energy() == pytest.approx(theirs.get_potential_energy(), abs=1e-4)
    assert len(ours.calc.visited) <= len(theirs.calc.visited)


def energies_on_the_way(kind, start):
    atoms, energies = start.copy(), []
    atoms.calc = TBLite(method="GFN2-xTB", verbosity=0)
    optimizer = kind(atoms, logfile=None)
    optimizer.attach(lambda: energies.append(atoms.get_potential_energy()))
    assert optimizer.run(fmax=0.01, steps=200)
    return energies


def test_ethanol_on_which_the_model_hessian_was_tuned_takes_half_the_steps():
    graph = Chem.AddHs(Chem.MolFromSmiles("CCO"))
    AllChem.EmbedMolecule(graph, randomSeed=1)
    start = Atoms("C2OH6", graph.GetConformer().GetPositions())
    ours, theirs = (energies_on_the_way(kind, start) for kind in (GPOptimizer, BFGS))
    assert len(ours) < len(theirs) / 2 and ours[-1] == pytest.approx(theirs[-1], abs=1e-3)


@pytest.mark.parametrize("name", ["CH3COOH", "C2H6SO"])
def test_other_molecules_end_at_bfgss_minimum(name):
    start = build.molecule(name)
    start.rattle(0.05, seed=0)
    ours, theirs = (energies_on_the_way(kind, start) for kind in (GPOptimizer, BFGS))
    assert ours[-1] == pytest.approx(theirs[-1], abs=1e-3)
    assert ours[-1] == pytest.approx(min(ours), abs=1e-5)


def test_a_bad_maxstep_is_named():
    for maxstep in (0, "far"):
        with pytest.raises(ValueError, match="maxstep must be a positive length"):
            GPOptimizer(cluster(), maxstep=maxstep)


def test_the_log_the_trajectory_observers_and_maxstep(tmp_path):
    atoms, log, seen = cluster(0.3), io.StringIO(), []
    optimizer = GPOptimizer(atoms, logfile=log, trajectory=tmp_path / "a.traj", maxstep=0.05)
    optimizer.attach(lambda: seen.append(optimizer.nsteps), interval=2)
    assert list(optimizer.irun(fmax=0.01, steps=5)) == [False] * 6
    images, lines = read(tmp_path / "a.traj", ":"), log.getvalue().splitlines()
    assert seen == [0, 2, 4] and len(images) == len(lines) - 1 == len(atoms.calc.visited) == 6
    assert float(lines[-1].split()[3]) == pytest.approx(images[-1].get_potential_energy(), abs=1e-6)
    moves = np.linalg.norm(np.diff([each.positions for each in images], axis=0), axis=-1)
    assert 0.04 < moves.max() <= 0.05 * (1 + 1e-9)


def test_a_run_that_is_cut_short_leaves_the_best_point_and_can_go_on():
    atoms = cluster(0.01)
    start = atoms.positions.copy()
    # A guess that is far too soft makes the first step overshoot.
    optimizer = GPOptimizer(atoms, logfile=None, hess0=0.01, maxstep=1.0)
    assert not optimizer.run(fmax=1e-3, steps=1)
    (_, first), (_, second) = atoms.calc.visited
    assert second > first == atoms.get_potential_energy() and np.array_equal(atoms.positions, start)
    assert atoms.get_forces().any() and len(atoms.calc.visited) == 2
    assert optimizer.run(fmax=1e-3)


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_restart_goes_on_as_an_unbroken_run(tmp_path, from_the_start):
    whole, first, second = cluster(), cluster(), cluster()
    GPOptimizer(whole, logfile=None).run(fmax=1e-3)
    GPOptimizer(first, tmp_path / "run.json", None).run(fmax=1e-3, steps=3)
    if not from_the_start:
        second.positions = first.positions
    assert GPOptimizer(second, tmp_path / "run.json", None).run(fmax=1e-3)
    # ASE's loop begins with a force call wherever the atoms are.
    visited = first.calc.visited + second.calc.visited[1:]
    assert [energy for _, energy in visited] == pytest.approx([e for _, e in whole.calc.visited])

    other = cluster()
    other.symbols[0] = "Ag"
    with pytest.raises(RestartError, match="for these atoms"):
        GPOptimizer(other, tmp_path / "run.json")


def test_an_fmax_below_rounding_ends_with_a_warning():
    atoms = Atoms("Cu2", [(0, 0, 0), (0.1, 0.2, 2.3)], calculator=EMT())
    with pytest.warns(RuntimeWarning, match="ended above fmax"):
        assert not GPOptimizer(atoms, logfile=None).run(fmax=0)
    assert abs(atoms.get_forces()).max() < 1e-9


@pytest.mark.parametrize("name", ["CH3CONH2", "C2H2", "CO2", "C6H6"])
def test_the_model_hessian_is_stiff_in_all_but_rigid_motions(name):
    atoms = build.molecule(name)
    hessian = model_hessian(atoms, atoms.positions.ravel())
    rigid = [np.tile(axis, len(atoms)) for axis in np.eye(3)]
    rigid += [np.cross(axis, atoms.positions).ravel() for axis in np.eye(3)]
    eigenvalues = np.linalg.eigvalsh(hessian)
    np.testing.assert_allclose(
        hessian @ np.array(rigid).T, eigenvalues[0] * np.array(rigid).T, atol=1e-9
    )
    assert (eigenvalues < 1.01 * eigenvalues[0]).sum() == np.linalg.matrix_rank(rigid)


@pytest.mark.parametrize("kind", ["angles", "torsions"])
def test_the_springs_slopes_are_those_of_ases_own_angles(kind):
    atoms, shift = build.molecule("H2O2"), 1e-6 * np.random.default_rng(0).normal(size=(4, 3))
    springs, moved = Springs(atoms), atoms.copy()
    moved.positions += shift
    _, pairs, slopes = getattr(springs, f"_of_{kind}")()
    first, second = springs.first[pairs[0]], springs.second[pairs[0]]
    found = (slopes[0] * (shift[second] - shift[first])).sum()
    if kind == "angles":
        before, after = (each.get_angle(second[0], first[0], second[1]) for each in (atoms, moved))
    else:
        before, after = (
            each.get_dihedral(second[0], first[0], *second[1:]) for each in (atoms, moved)
        )
    assert abs(found) == pytest.approx(abs(np.radians(after - before)), rel=1e-4)
