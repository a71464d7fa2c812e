"""Molecules for GFN2-xTB, and slabs and clusters for EMT, each away from its minimum."""

from collections.abc import Callable
from functools import partial

from ase import Atoms, build, cluster
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from rdkit import Chem
from rdkit.Chem import AllChem
from tblite.ase import TBLite

SMILES = {
    "ethanol": "CCO",
    "alanine": "CC(N)C(=O)O",
    "thioanisole": "CSc1ccccc1",
    "aspirin": "CC(=O)Oc1ccccc1C(=O)O",
    "alanine dipeptide": "CC(=O)NC(C)C(=O)NC",
    "caffeine": "Cn1cnc2c1c(=O)n(C)c(=O)n2C",
    "glucose": "OCC1OC(O)C(O)C(O)C1O",
    "nicotine": "CN1CCCC1c1cccnc1",
    "menthol": "CC(C)C1CCC(C)CC1O",
    "ibuprofen": "CC(C)Cc1ccc(cc1)C(C)C(=O)O",
}


def molecule(smiles: str, seed: int) -> Atoms:
    """RDKit's embedding, with no force field's help."""
    graph = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(graph, randomSeed=seed + 1)
    atoms = Atoms([a.GetSymbol() for a in graph.GetAtoms()], graph.GetConformer().GetPositions())
    atoms.calc = TBLite(method="GFN2-xTB", verbosity=0)
    return atoms


def shaken(atoms: Atoms, deviation: float, seed: int) -> Atoms:
    atoms.rattle(deviation, seed=seed)
    atoms.calc = EMT()
    return atoms


def slab(
    surface: Callable, metal: str, adsorbate: str, site: str, height: float, seed: int
) -> Atoms:
    """Three layers of 3 x 3 atoms, the lowest of them fixed."""
    atoms = surface(metal, (3, 3, 3), vacuum=7)
    guest = build.molecule("CO") if adsorbate == "CO" else Atoms(adsorbate)
    build.add_adsorbate(atoms, guest, height, site)
    atoms.set_constraint(FixAtoms(mask=atoms.get_tags() == 3))
    return shaken(atoms, 0.05, seed)


def particle(shape: Callable[[], Atoms], seed: int) -> Atoms:
    atoms = shape()
    atoms.center(vacuum=6)
    return shaken(atoms, 0.15, seed)


MOLECULES = {name: partial(molecule, smiles) for name, smiles in SMILES.items()}
METALS = {
    "CO on Cu(111)": partial(slab, build.fcc111, "Cu", "CO", "ontop", 3.0),
    "O on Pt(111)": partial(slab, build.fcc111, "Pt", "O", "fcc", 1.6),
    "Au on Al(100)": partial(slab, build.fcc100, "Al", "Au", "hollow", 2.0),
    "N on Ni(110)": partial(slab, build.fcc110, "Ni", "N", "shortbridge", 1.5),
    "Au13": partial(particle, partial(cluster.Icosahedron, "Au", 2)),
    "Ag decahedron": partial(particle, partial(cluster.Decahedron, "Ag", 2, 2, 0)),
    "Pd38": partial(particle, partial(cluster.Octahedron, "Pd", 4, 1)),
    "Cu55": partial(particle, partial(cluster.Icosahedron, "Cu", 3)),
}
