"""PySCF as a host: a periodic mean field, checked and read into a ``CrystalState``."""

from __future__ import annotations

import copy
import itertools
from dataclasses import replace

import numpy as np
from pyscf.data import elements
from pyscf.pbc import df, dft
from pyscf.pbc.gto import Cell
from pyscf.pbc.lib.kpts import KPoints
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field, private
from pyscf_cm.pbc import semicore
from pyscf_cm.pbc.hosts.gaussian import classical, count, energies, pseudopotential
from pyscf_cm.pbc.hosts.gaussian.atomic_orbitals import AtomicOrbitals
from pyscf_cm.pbc.hosts.gaussian.fixed_potential import NewBands
from pyscf_cm.pbc.hosts.gaussian.state import GaussianState, density_matrices
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, Mesh
from pyscf_cm.pbc.reciprocal.symmetry import Stars
from pyscf_cm.pbc.state import DENSITY_DIAMETER, Atoms, KPoint, Projectors
from pyscf_cm.runtime.resources import Resources

# The orbitals' cutoff over the largest Gaussian exponent. It holds E_c to 1e-6 Ha; 16 costs 1e-4 in argon.
ORBITAL_CUTOFF = 25.0
WAY_FORWARD = "Run an LDA or GGA mean field, such as pbc.dft.KRKS(cell, kpts, xc='pbe'), with GTH pseudopotentials."


def _non_local_part(mf: SCF) -> str | None:
    """What makes the mean field's potential more than a function of the position."""
    if not mf.istype("KohnShamDFT"):
        return "Hartree-Fock"
    if private.numint(mf).libxc.is_hybrid_xc(mf.xc):
        return f"a hybrid functional or Hartree-Fock exchange ({mf.xc})"
    return f"a meta-GGA ({mf.xc})" if private.numint(mf).libxc.xc_type(mf.xc) == "MGGA" else None


def check_supported(mf: SCF, needs_local_potential: bool = True) -> None:
    cell = mf.cell
    if cell.dimension < 3:
        raise NotImplementedError(
            f"CMRPA needs a three-dimensional cell, and this one has dimension {cell.dimension}, for which PySCF's "
            "Coulomb kernel is not positive. Use dimension=3 with vacuum."
        )
    symbols = {cell.atom_symbol(atom) for atom in range(cell.natm)}
    if bare := sorted(
        s for s in symbols if s not in (private.pseudo_table(cell) or {}) and not elements.is_ghost_atom(s)
    ):
        raise NotImplementedError(
            f"CMRPA cannot use an all-electron cell, or a core potential other than GTH ({', '.join(bare)}): plane "
            "waves need smooth orbitals. Set cell.pseudo='gth-pbe' or 'gth-pade', with a GTH basis."
        )
    cure = WAY_FORWARD
    if hasattr(mf, "U_idx"):
        kind = "DFT+U"
    elif mf.istype("KohnShamDFT") and mf.do_nlc():
        kind = "non-local (VV10) correlation"
    elif mf.istype("ROHF") or mf.istype("KROHF"):
        kind = "a restricted open shell (use KUKS)"
    elif needs_local_potential and (part := _non_local_part(mf)):
        kind, cure = part, f"{WAY_FORWARD} Or call CMRPA(fluids='feynman'), which takes this one."
    else:
        return
    raise NotImplementedError(f"In a crystal CMRPA needs orbitals from a local potential, not from {kind}. {cure}")


def resolution(cell: Cell) -> tuple[float, Mesh]:
    """The orbitals' cutoff, and the density's mesh."""
    cutoff = ORBITAL_CUTOFF * max(cell.bas_exp(shell).max() for shell in range(cell.nbas))
    return cutoff, Lattice(cell.lattice_vectors()).mesh(DENSITY_DIAMETER * np.sqrt(2 * cutoff))


def stars_of(zone: KPoints) -> Stars:
    """PySCF leaves out of its stars the operations that take the k mesh to another."""
    kept = (zone.k2opk >= 0).all(axis=0).reshape(-1, zone.nop).any(axis=0)
    counts = dict(zip(zone.ibz2bz.tolist(), np.bincount(zone.bz2ibz).tolist(), strict=True))
    operations = {np.eye(3, dtype=int).tobytes(): (np.eye(3, dtype=int), np.zeros(3))}
    for operation in itertools.compress(zone.ops, kept):
        rotation = np.rint(operation.rot).astype(int)
        operations.setdefault(rotation.tobytes(), (rotation, np.array(operation.trans, dtype=float)))
    return Stars(counts, list(operations.values()))


class PySCFHost:
    def __init__(self, mf: SCF) -> None:
        self.mf = mf

    @property
    def non_local_part(self) -> str | None:
        return _non_local_part(self.mf)

    def projectors(self) -> list[Projectors]:
        return list(pseudopotential.projectors(self.mf.cell))

    def require_new_bands(self, need: str) -> None:
        if not self.mf.istype("KohnShamDFT") or private.numint(self.mf).libxc.is_hybrid_xc(self.mf.xc):
            raise NotImplementedError(
                f"{need}, and CMRPA finds no new bands for {self.non_local_part}. Use a k mesh that is even along "
                "every axis, with no kmesh, and q that lie on it; or a functional without exact exchange."
            )

    def new_bands(self, state: GaussianState, resources: Resources) -> NewBands:
        return NewBands(state, resources)

    def energy_without_xc(self, state: GaussianState, quick: bool) -> float:
        on_plane_waves = quick and classical.is_plain(self.mf, "get_hcore")
        return classical.energy(state) if on_plane_waves else energies.energy_without_xc(state)

    def exchange(self, state: GaussianState, omega: float | None, exxdiv: str) -> float:
        return energies.exchange(state, omega, exxdiv)


def _bands(mf: SCF) -> tuple[np.ndarray, list[list[KPoint]], Stars | None]:
    """Over the whole zone: the Cartesian k points, each spin's bands at them, and their symmetry."""
    data, stars = (mf.mo_coeff, mf.mo_occ, mean_field.orbital_energies(mf)), None
    channels: list[tuple] = list(zip(*data, strict=True)) if mf.istype("UHF") or mf.istype("KUHF") else [data]
    if not mf.istype("KSCF"):
        kpts, channels = np.reshape(mf.kpt, (1, 3)), [tuple([part] for part in spin) for spin in channels]
    elif isinstance(mf.kpts, KPoints):
        kpts, zone, stars = mf.kpts.kpts, mf.kpts, stars_of(mf.kpts)
        channels = [
            (zone.transform_mo_coeff(c), zone.transform_mo_occ(f), zone.transform_mo_energy(e)) for c, f, e in channels
        ]
    else:
        kpts = np.reshape(mf.kpts, (-1, 3))
    scaled = mf.cell.get_scaled_kpts(kpts)
    points = [
        [
            KPoint(k, np.asarray(c), np.asarray(f, float), np.asarray(e))
            for k, c, f, e in zip(scaled, *spin, strict=True)
        ]
        for spin in channels
    ]
    return kpts, points, stars


def semicore_bands(cell: Cell) -> tuple[int, ...]:
    """Those of each atom."""
    return tuple(
        semicore.bands(elements.charge(cell.atom_symbol(atom)), cell.atom_charge(atom)) for atom in range(cell.natm)
    )


class GroundState(GaussianState):
    """Checks a mean field, and reads it."""

    def __init__(self, mf: SCF, resources: Resources, needs_local_potential: bool = True) -> None:
        check_supported(mf, needs_local_potential)
        mean_field.check_converged(mf)
        private.mend(mf.cell)
        self.mf, self.cell = mean_field.private_copy(mf.remove_soscf()), mf.cell
        count.put_right(self.mf, resources)
        self.kpts, points, stars = _bands(self.mf)
        cell = self.cell
        super().__init__(
            lattice=Lattice(cell.lattice_vectors()),
            atoms=Atoms(
                tuple(map(cell.atom_symbol, range(cell.natm))),
                cell.atom_coords(),
                sum(cores := semicore_bands(cell)),
                cores,
            ),
            points=points,
            orbital_cutoff=resolution(cell)[0],
            host=PySCFHost(self.mf),
            basis=AtomicOrbitals(cell),
            stars=stars,
            smearing=count.smearing(self.mf),
            resources=resources,
        )
        overlap = cell.pbc_intor("int1e_ovlp", hermi=1, kpts=self.kpts[-1])
        for spin in self.spins:
            mean_field.check_orthonormal(spin[-1].orbitals, overlap, mean_field.PERIODIC_ORTHONORMALITY)

    def without_fitting_error(self) -> GroundState:
        """With the band energies of the exact potential of this density.

        Gaussian fitting and its atom-centred grid move them by 1e-3 Ha, and the stiffness needs H - e to vanish.
        """
        if isinstance(self.mf.with_df, df.FFTDF) and not isinstance(self.mf.grids, dft.BeckeGrids):
            return self
        method = dft.KRKS if len(self.spins) == 1 else dft.KUKS
        exact, fitted = (method(self.cell, self.kpts, xc=self.mf.xc).set(verbose=0) for _ in range(2))
        exact.with_df.mesh = exact.grids.mesh = self.density_mesh
        fitted.with_df, fitted.grids = self.mf.with_df, self.mf.grids
        matrices = np.array([density_matrices(spin) for spin in self.spins])
        if not self.kpts.any():  # at Gamma alone PySCF's potential is real, and takes no complex density matrix
            matrices = matrices.real.copy()
        density = matrices[0] if len(matrices) == 1 else matrices
        errors = np.reshape(exact.get_veff(self.cell, density) - fitted.get_veff(self.cell, density), matrices.shape)

        def corrected(point: KPoint, error: np.ndarray) -> KPoint:
            shifts = (point.orbitals.conj() * (error @ point.orbitals)).sum(axis=0).real
            return replace(point, energies=point.energies + shifts)

        twin = copy.copy(self)
        twin.spins = [list(map(corrected, *pair)) for pair in zip(self.spins, errors, strict=True)]
        return twin
