"""Checks that a complex has kept its fragments' charges. If not, its binding is that of another reaction."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyscf import gto
from pyscf.data import radii
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field
from pyscf_cm.methods.gaussians.fragments import Fragment
from pyscf_cm.molecular.integrals import gaussians, grid
from pyscf_cm.runtime import notices

# In electrons. Hydrogen bonds move a tenth or less, and between fragments that do not touch nothing should move.
MOST_IN_CONTACT, MOST_APART = 0.25, 0.1
CONTACT = 1.3  # times the sum of two van der Waals radii
PATIENCE = 30  # cycles, within which the SCF of distant fragments converges if their charges stay
CURE = (
    "There is no binding energy of these charges. Bring the fragments closer, or give the charges and spins of the "
    "lower state. Far apart, ions attract by Coulomb's law."
)


def gains(whole: SCF, singles: Sequence[SCF], fragments: Sequence[Fragment]) -> np.ndarray:
    """The electrons in each fragment's Becke cells, beyond those of the separate fragments' densities."""
    mol = whole.mol
    factors = [np.hstack(mean_field.factors(mf.make_rdm1()) or []) for mf in (whole, *singles)]
    signs = np.where(np.arange(sum(c.shape[1] for c in factors)) < factors[0].shape[1], 1, -1)
    basis, stacked = gaussians.Basis(mol), np.hstack(factors)
    grids, by_atom = grid.of_level(mol, 0), np.zeros(mol.natm)
    for atom in range(mol.natm):
        cell = grids.atm_idx == atom
        by_atom[atom] = signs @ basis.orbitals(stacked, grids.coords[cell]) ** 2 @ grids.weights[cell]
    return np.array([by_atom[list(fragment.atoms)].sum() for fragment in fragments])


def _touches(mol: gto.Mole, fragment: Fragment) -> bool:
    real = [atom for atom in range(mol.natm) if not grid.is_ghost(mol, atom)]
    inside, outside = ([atom for atom in real if (atom in fragment.atoms) == side] for side in (True, False))
    radius = radii.VDW[[gto.charge(grid.element(mol, atom)) for atom in range(mol.natm)]]
    return bool((gto.inter_distance(mol) < CONTACT * (radius[:, None] + radius))[np.ix_(inside, outside)].any())


def check(whole: SCF, singles: Sequence[SCF], fragments: Sequence[Fragment]) -> None:
    moved = gains(whole, singles, fragments)
    bare = any(not mf.mol.nelectron for mf in singles)  # a proton is meant to take electrons
    for fragment, gain in zip(fragments, moved, strict=True):
        if abs(gain) > MOST_APART and not _touches(whole.mol, fragment):
            raise ValueError(
                f"In the complex, {fragment} has {'gained' if gain > 0 else 'lost'} {abs(gain):.2f} electrons, though "
                f"it touches no other fragment. So the charge has left its fragment. {CURE}"
            )
    if abs(moved).max() > MOST_IN_CONTACT and not bare:
        index = int(abs(moved).argmax())
        notices.warn(
            whole,
            f"In the complex, the charge of {fragments[index]} has changed by {-moved[index]:+.2f}. The binding energy "
            "includes that transfer; check that the fragments' charges are those that you mean.",
        )


def explain_failure(mol: gto.Mole, fragments: Sequence[Fragment]) -> None:
    """For a complex whose SCF does not converge."""
    for fragment in fragments:
        if fragment.charge and not _touches(mol, fragment):
            raise ValueError(
                f"The SCF of the complex does not converge, and {fragment} touches no other fragment. Most likely the "
                f"charge has left its fragment, and hops to and fro. {CURE}"
            ) from None
