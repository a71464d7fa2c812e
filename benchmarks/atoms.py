"""Force calls to relax molecules, slabs and clusters, beside ASE's optimizers and Sella."""

import argparse
import contextlib
import io
import warnings

import numpy as np
from ase import Atoms
from ase.optimize import BFGS, GPMin
from ase.optimize.precon import PreconLBFGS
from joblib import Parallel, delayed
from structures import METALS, MOLECULES
from tables import header, row

from gpytorch_precon.integrations.ase import GPOptimizer

FMAX, MOST_CALLS = 0.01, 400
# GPMin factorizes all of its data at each step, and is stopped when that has this many rows.
MOST_ROWS = 4000


def sella(atoms: Atoms, **options):
    from sella import Sella

    is_molecule = atoms.calc.name != "emt"
    return Sella(atoms, order=0, internal=is_molecule, **options)


def precon(atoms: Atoms, **options):
    """It needs a cell. By default it drops its preconditioner below 100 atoms, so that is named."""
    if not atoms.cell.any():
        atoms.center(vacuum=10)
    return PreconLBFGS(atoms, precon="Exp", **options)


OPTIMIZERS = {
    "Ours": GPOptimizer,
    "BFGS": BFGS,
    "PreconLBFGS": precon,
    "GPMin": GPMin,
    "Sella": sella,
}


def relax(atoms: Atoms, optimizer) -> tuple[int, bool, float]:
    """The force calls, whether they reached ``FMAX``, and the largest rise of the energy."""
    budget = MOST_ROWS // (3 * len(atoms) + 1) if optimizer is GPMin else MOST_CALLS
    energies, calculate = [], atoms.calc.calculate

    def counted(*args, **kwargs) -> None:
        if len(energies) == budget:
            raise RuntimeError("Out of force calls.")
        calculate(*args, **kwargs)
        energies.append(atoms.calc.results["energy"])

    atoms.calc.calculate = counted
    is_relaxed = False
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.suppress(RuntimeError, ValueError),
    ):
        is_relaxed = optimizer(atoms, logfile=None).run(fmax=FMAX, steps=budget)
    return len(energies), is_relaxed, max(energies) - energies[0]


def run(build, name: str, seed: int) -> tuple[int, bool, float]:
    return relax(build(seed), OPTIMIZERS[name])


def report(title: str, systems: dict, names: list[str], seed: int, jobs: int) -> None:
    found = Parallel(jobs)(delayed(run)(b, name, seed) for b in systems.values() for name in names)
    calls, relaxed, rises = np.reshape(found, (len(systems), len(names), 3)).transpose(2, 0, 1)
    header(title, "Atoms", *names)
    for (name, build), counts, flags in zip(systems.items(), calls, relaxed, strict=True):
        cells = (f"{'' if flag else '> '}{n:.0f}" for n, flag in zip(counts, flags, strict=True))
        row(name, len(build(seed)), *cells)
    row("Ours over each", "", *map(float, np.exp(np.log(calls[:, :1] / calls).mean(0))))
    row("Largest rise of the energy, eV", "", *map(float, rises.max(0)))
    better = calls[:, [names.index("BFGS"), names.index("PreconLBFGS")]].min(1)
    ratio = np.exp(np.log(calls[:, 0] / better).mean())
    print(f"\nOver the better of BFGS and PreconLBFGS: {ratio:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    for title, systems in (("Molecule", MOLECULES), ("Slab or cluster", METALS)):
        report(title, systems, list(OPTIMIZERS), arguments.seed, arguments.jobs)
