"""PySCF's PCM, with its integrals made once and its equations solved once. PySCF does both again in every cycle.

E = v Q v / 2, where v is the solute's potential on the cavity, and Q the symmetric part of K^-1 R.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, inputs, private, solvents
from pyscf_cm.molecular.grad.three_centres import ThreeCentres
from pyscf_cm.molecular.integrals import cuts
from pyscf_cm.molecular.integrals.direct_coulomb import DirectCoulomb
from pyscf_cm.molecular.integrals.split_fit import Integrals, SplitFit
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.resources import Resources

SQUARES = 20  # arrays over all pairs of points that PySCF holds at once
STORED = 0.4  # of the spare memory, at most, for the integrals


class Continuum:
    def __init__(self, mf: SCF, resources: Resources) -> None:
        self.mol = mol = mf.mol
        self.model, self.atoms = solvents.without_ghosts(mf.with_solvent, mol)
        size = solvents.count_points(self.model)
        cure = "lower with_solvent.lebedev_order"
        resources.require(8 * SQUARES * size**2, f"The solvent's cavity of {size} points", cure)
        self.model.build()
        surface = self.model.surface
        self.points = gto.fakemol_for_charges(surface["grid_coords"], surface["charge_exp"] ** 2)
        self.points.cart = mol.cart
        self.owners = np.repeat(self.atoms, [end - start for start, end in surface["gslice_by_atom"]])
        self.three_centres = ThreeCentres(mol, self.points, self.owners, own_centres=True)
        left, self._right = private.equations(self.model)
        self._factors = scipy.linalg.lu_factor(left, check_finite=False)
        self._integrals: Integrals | DirectCoulomb
        if resources.count(0, 4 * mol.nao**2 * size / STORED / 2, 2) == 2:
            self._integrals = Integrals(mol, self.points, None, resources, self.three_centres.of_charges)
        else:
            self._integrals = DirectCoulomb(mol, self.points, cuts.TIGHT, resources)

    def potential(self, density: np.ndarray, nuclei: bool) -> np.ndarray:
        return np.asarray(nuclei * self.model.v_grids_n - self._integrals.traces(density[None])[0])

    def one_sided(self, potential: np.ndarray) -> np.ndarray:
        """K^-1 R v."""
        return np.asarray(scipy.linalg.lu_solve(self._factors, self._right @ potential, check_finite=False))

    def charges(self, potential: np.ndarray) -> np.ndarray:
        other = scipy.linalg.lu_solve(self._factors, potential, trans=1, check_finite=False) @ self._right
        return np.asarray(self.one_sided(potential) + other) / 2

    def reaction(self, density: np.ndarray, nuclei: bool = True) -> tuple[float, np.ndarray]:
        """The energy and the matrix. With no ``nuclei``, the matrix is the response to a change of the density."""
        potential = self.potential(np.reshape(np.asarray(density), (-1, *density.shape[-2:])).sum(axis=0), nuclei)
        charges = self.charges(potential)
        return float(charges @ potential / 2), -self._integrals.potentials(charges[None])[0]


def of(mf: SCF, resources: Resources) -> Continuum | None:
    """None with no solvent, or with another model. It stays with the fit's integrals, for the forces."""
    if not solvents.is_pcm(mf):
        return None
    if not isinstance(fit := getattr(mf, "with_df", None), SplitFit):
        return Continuum(mf, resources)
    key = digest(inputs.of(mf.with_solvent), atoms.makeup(mf.mol), mf.mol.atom_coords())
    return fit.beside(key, lambda: Continuum(mf, resources))


def used_by(mf: SCF) -> AbstractContextManager[object]:
    if (own := of(mf, Resources(mf.max_memory, logger.new_logger(mf)))) is None:
        return nullcontext()
    solvent = mf.with_solvent
    return private.overriding(
        solvent, kernel=own.reaction, dump_flags=lambda *_: logger.info(mf, "solvent: %s", solvents.name(mf))
    )
