"""Finds the distance, angle or dihedral that a row of geometries scans, for the axis of a plot."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from pyscf import gto
from pyscf.data import nist

from pyscf_cm.host import atoms
from pyscf_cm.methods.gaussians import fragments

LEAST_STRETCH, LEAST_BEND, LEAST_TWIST = 0.05, 5.0, 10.0  # angstrom and degrees, from the first frame to the last


def _angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), (first * second).sum(axis=1)))


def _dihedral(first: np.ndarray, axis: np.ndarray, last: np.ndarray) -> np.ndarray:
    near, far = np.cross(first, axis), np.cross(axis, last)
    sines = np.linalg.norm(axis, axis=1) * (first * far).sum(axis=1)
    return np.degrees(np.unwrap(np.arctan2(sines, (near * far).sum(axis=1))))


def _candidates(mols: Sequence[gto.Mole]) -> Iterator[tuple[str, np.ndarray, float]]:
    """A label, the values, and the least change that counts."""
    first, places = mols[0], np.array([mol.atom_coords() for mol in mols]) * nist.BOHR
    bonded, masses = fragments.bonds(first, ionic=True) | fragments.bonds(mols[-1], ionic=True), atoms.masses(first)

    def named(kind: str, path: Sequence[int], unit: str) -> str:
        return f"{kind} {'-'.join(f'{first.elements[atom]}{atom}' for atom in path)} ({unit})"

    if len(parts := fragments.molecules_in(first)) == 2:
        one, other = (masses[part] @ places[:, part] / masses[part].sum() for part in parts)
        yield "distance of the centres of mass (Å)", np.linalg.norm(one - other, axis=1), LEAST_STRETCH
    for b, c in np.argwhere(bonded).tolist():
        axis = places[:, c] - places[:, b]
        yield named("bond", (b, c), "Å"), np.linalg.norm(axis, axis=1), LEAST_STRETCH
        before, after = (sorted({*np.flatnonzero(bonded[own]).tolist()} - {b, c}) for own in (b, c))
        for a in before:
            yield named("angle", (a, b, c), "°"), _angle(places[:, a] - places[:, b], axis), LEAST_BEND
        for a, d in itertools.product(before, after):
            twist = _dihedral(places[:, b] - places[:, a], axis, places[:, d] - places[:, c])
            yield named("dihedral", (a, b, c, d), "°"), twist, LEAST_TWIST


def coordinate(mols: Sequence[gto.Mole]) -> tuple[str, np.ndarray] | None:
    """Of those that run one way, the one that changes most and most evenly."""
    if len(mols) < 3 or any(mol.elements != mols[0].elements for mol in mols):
        return None
    found = [
        (round(abs(steps.sum()) / least / (1 + steps.std() / abs(steps.mean())), 2), label, values)
        for label, values, least in _candidates(mols)
        if abs((steps := np.diff(values)).sum()) > least and (steps * steps[0] > 0).all()
    ]
    return max(found, key=lambda entry: entry[0])[1:] if found else None
