"""A rough Hessian from the geometry alone: springs on distances, angles and torsions.

The stiffness of each falls smoothly with its distances, after Lindh et al. (1995), so no list of
bonds has to be right. Units are eV and Å. A pair's usual length is the sum of its covalent radii.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from scipy import sparse

# By atomic number. Metalloids count as covalent, since their bonds have directions.
_COVALENT = (1, 2, 5, 6, 7, 8, 9, 10, 14, 15, 16, 17, 18, 32, 33, 34, 35, 36, 52, 53, 54)
_STRETCH = (30.0, 6.0, 2.0)  # A bond's stiffness at its usual length, by its number of metal atoms.
_CARBON_BOND = 1.52  # Covalent bonds that are longer than this are softer in proportion.
_BEND = 3.0  # Of an angle, per radian squared.
_TORSION = 0.05  # Of a twist about a single bond, per radian squared.
_OUT_OF_PLANE = 0.3  # Of an atom leaving the plane of its three bonds, per radian squared.
_METAL_ANGLE = 0.3  # Bonds to a metal hold their angles by this share of the usual stiffness.
_DECAY = 6.0  # strength = exp(-_DECAY * (length / usual - 1)).
_STRONGEST = 4.0  # No real bond is stronger, so atoms that start too close still get a fair step.
_LONGEST = 1.9  # Beyond this multiple of its usual length, a bond is too weak to list.
_BONDED = 1.3  # Pairs shorter than this multiple also bend and twist.
_METAL_SIDEWAYS = 0.05  # A pair with a metal resists sideways moves by this share of its stiffness.
_CONTACT = 1.0  # The stiffness of a contact between covalent atoms, at their usual length.
_CONTACT_DECAY = 1.5  # It falls as exp(-_CONTACT_DECAY * (length - usual)).
_LONGEST_CONTACT = 4.0  # Contacts are listed up to this length.
_STRAIGHT = 0.15  # Below this sine an angle bends in two planes, and defines no torsion.


class _Terms(NamedTuple):
    """The k (``t``), pairs (``t x c``) and g (``t x c x 3``) of t springs with c pairs each."""

    constants: np.ndarray
    pairs: np.ndarray
    slopes: np.ndarray


class Springs:
    """The energy ½ Σ k (g·δ)², where δ has the change of every pair's vector, end to end.

    Attributes:
        first, second: The atoms of each ordered pair, which may be periodic images.
        vectors: From the first to the second, ``pairs x 3``.
    """

    def __init__(self, atoms: Atoms) -> None:
        radii, is_metal = covalent_radii[atoms.numbers], ~np.isin(atoms.numbers, _COVALENT)
        reach = np.where(
            is_metal, _LONGEST * radii, np.maximum(_LONGEST * radii, _LONGEST_CONTACT / 2)
        )
        self.first, self.second, self.vectors = neighbor_list("ijD", atoms, reach)
        self._lengths = np.linalg.norm(self.vectors, axis=1)
        if not self._lengths.all():
            raise ValueError("Two atoms are at the same place. Move one of them.")
        self._usual = radii[self.first] + radii[self.second]
        self._metals = is_metal[self.first].astype(int) + is_metal[self.second]
        self._stretches = self._lengths / self._usual - 1
        self._strengths = np.exp(-_DECAY * self._stretches).clip(max=_STRONGEST)
        self._bonds: list[list[int]] = [[] for _ in atoms]
        for pair in np.flatnonzero((self._stretches < _BONDED - 1) & ~is_metal[self.first]):
            self._bonds[self.first[pair]].append(pair)

    def stiffness(self) -> sparse.csr_array:
        """Σ k g gᵀ, ``3·pairs x 3·pairs``."""
        terms = [self._of_pairs(), self._of_angles(), self._of_torsions(), self._of_planes()]
        rows = sparse.vstack([self._rows(term) for term in terms])
        return sparse.csr_array(rows.T @ rows)

    def _rows(self, terms: _Terms) -> sparse.coo_array:
        """The rows sqrt(k) g of t springs, ``t x 3·pairs``."""
        constants, pairs, slopes = terms
        columns = 3 * pairs[..., None] + np.arange(3)
        rows = np.broadcast_to(np.arange(len(pairs))[:, None, None], columns.shape)
        entries = np.sqrt(constants)[:, None, None] * slopes
        shape = len(pairs), self.vectors.size
        return sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    def _of_pairs(self) -> _Terms:
        is_covalent = self._metals == 0
        along = np.array(_STRETCH)[self._metals] * self._strengths
        along *= np.where(is_covalent, np.minimum(_CARBON_BOND / self._usual, 1), 1)
        contact = is_covalent * _CONTACT * np.exp(-_CONTACT_DECAY * (self._lengths - self._usual))
        sideways = along * np.where(is_covalent, 0.0, _METAL_SIDEWAYS)
        directions = _unit(self.vectors)
        slopes = np.concatenate([directions[:, None], np.tile(np.eye(3), (len(along), 1, 1))], 1)
        # Each pair is listed in both orders.
        constants = np.c_[along + contact, np.outer(sideways, np.ones(3))] / 2
        pairs = np.arange(len(along)).repeat(4)[:, None]
        return _Terms(constants.ravel(), pairs, slopes.reshape(-1, 1, 3))

    def _weights(self, pairs: np.ndarray) -> np.ndarray:
        """Bonds to a metal hold their angles weakly, and short bonds no better than usual ones."""
        weights = np.minimum(self._strengths, 1) * np.where(self._metals > 0, _METAL_ANGLE, 1)
        return weights[pairs].prod(1)

    def _of_angles(self) -> _Terms:
        pairs = _table([pair for bonds in self._bonds for pair in combinations(bonds, 2)], 2)
        u, v = _unit(self.vectors[pairs]).swapaxes(0, 1)
        is_straight = np.linalg.norm(np.cross(u, v), axis=1) < _STRAIGHT
        any_normal = np.cross(u, np.eye(3)[abs(u).argmin(1)])
        normal = _unit(np.where(is_straight[:, None], any_normal, np.cross(u, v)))
        slopes = [
            np.stack([np.cross(u, n), np.cross(n, v)], 1) / self._lengths[pairs, None]
            for n in (normal, np.cross(u, normal))
        ]
        constants = _BEND * self._weights(pairs)
        both_planes = np.r_[constants, constants * is_straight]
        return _Terms(both_planes, np.r_[pairs, pairs], np.concatenate(slopes))

    def _of_torsions(self) -> _Terms:
        """The twists about each bond, which stiffen steeply as it shortens towards a double one."""
        pairs = _table(
            [
                (before, axis, after)
                for bonds in self._bonds
                for axis in bonds
                for before in bonds
                for after in self._bonds[self.second[axis]]
            ],
            3,
        )
        a, b, c = self.vectors[pairs].swapaxes(0, 1)
        sines = [np.linalg.norm(np.cross(_unit(end), _unit(b)), axis=1) for end in (a, c)]
        is_defined = np.minimum(*sines) > _STRAIGHT
        pairs, (a, b, c) = pairs[is_defined], (each[is_defined] for each in (a, b, c))
        length = self._lengths[pairs[:, 1], None]
        of_a, of_c = (
            length * normal / np.square(normal).sum(1, keepdims=True)
            for normal in (np.cross(a, b), np.cross(b, c))
        )
        of_b = -((a * b).sum(1, keepdims=True) * of_a + (c * b).sum(1, keepdims=True) * of_c)
        constants = (
            _TORSION / 2 * self._weights(pairs) * np.maximum(self._strengths[pairs[:, 1]], 1) ** 3
        )
        # Near a straight angle the torsion swings wildly, and costs nothing.
        constants *= np.square(sines[0] * sines[1])[is_defined]
        return _Terms(constants, pairs, np.stack([of_a, of_b / length**2, of_c], 1))

    def _of_planes(self) -> _Terms:
        """An atom with three bonds in a plane leaves it without changing their angles at first."""
        pairs = _table([bonds for bonds in self._bonds if len(bonds) == 3], 3)
        units = _unit(self.vectors[pairs])
        slopes = np.cross(np.roll(units, -1, 1), np.roll(units, -2, 1))
        slopes -= units * (slopes * units).sum(-1, keepdims=True)
        constants = _OUT_OF_PLANE * self._weights(pairs)
        return _Terms(constants, pairs, slopes / self._lengths[pairs, None])


def _table(rows: Sequence[Sequence[int]], width: int) -> np.ndarray:
    return np.array(rows, int).reshape(-1, width)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
