"""A ground state that has a PySCF mean field behind it, and its bands in that mean field's atomic orbitals."""

from __future__ import annotations

import numpy as np
from pyscf import lib
from pyscf.pbc.gto import Cell
from pyscf.scf.hf import SCF

from pyscf_cm.pbc.state import CrystalState, KPoint


class GaussianState(CrystalState):
    mf: SCF  # a private copy
    cell: Cell
    kpts: np.ndarray  # Cartesian


def density_matrices(spin: list[KPoint]) -> np.ndarray:
    """(k, AO, AO), tagged with its factors, which makes PySCF's exchange faster."""
    matrices = np.array([point.density_matrix for point in spin], dtype=complex)
    width = max(1, *(len(point.occupations) for point in spin))
    orbitals = [np.pad(point.orbitals, [(0, 0), (0, width - len(point.occupations))]) for point in spin]
    occupations = [np.pad(point.occupations, (0, width - len(point.occupations))) for point in spin]
    return lib.tag_array(matrices, mo_coeff=np.array(orbitals, dtype=complex), mo_occ=np.array(occupations))
