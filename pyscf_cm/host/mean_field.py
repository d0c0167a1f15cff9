"""Reading a PySCF mean field, molecular or periodic, without changing it."""

from __future__ import annotations

import copy

import numpy as np
from pyscf import df, gto, lib
from pyscf.data import nist
from pyscf.dft.numint import LibXCMixin
from pyscf.scf.hf import SCF
from pyscf.solvent import pcm
from pyscf.x2c import x2c

from pyscf_cm.host import addons, atoms, private
from pyscf_cm.host.private import system as system
from pyscf_cm.runtime.digest import digest as digest

# Largest element of FDS - SDF in a restored mean field. PySCF's default convergence leaves about 1e-5.
RESTORED_RESIDUAL = 2e-4
# Orbitals belong to their geometry if they are orthonormal in it to this.
ORTHONORMALITY = 1e-6
PERIODIC_ORTHONORMALITY = 1e-4  # lattice sums are only as good as cell.precision
# An orbital with fewer electrons than this is unoccupied.
LEAST_OCCUPATION = 1e-10
COUNT_ERROR = 1e-5  # electrons
GHOST_RADIUS = 1e-3  # bohr

Levels = np.ndarray | list  # nested by spin and k point, as PySCF has them


def _detach(value: object, seen: dict[int, object]) -> object:
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, dict):
        return {key: _detach(entry, seen) for key, entry in value.items()}
    if isinstance(value, gto.MoleBase) or not isinstance(value, lib.StreamObject | LibXCMixin):
        return value
    twin: lib.StreamObject = object.__new__(type(value))
    seen[id(value)] = twin
    twin.__dict__.update(_detach(value.__dict__, seen))
    private.make_independent(twin)
    if "chkfile" in vars(twin):
        twin.chkfile = None
    if isinstance(twin, SCF):
        restart_diis(twin)
        addons.rebind(twin, twin.mol)
    return twin


def fresh_diis(diis: lib.diis.DIIS) -> lib.diis.DIIS:
    """With the user's settings, and none of the vectors of another run."""
    twin = copy.copy(diis)
    vars(twin).update({name: value for name, value in vars(lib.diis.DIIS()).items() if name[0] == "_"}, filename=None)
    if hasattr(twin, "Corth"):
        twin.Corth = None
    return twin


def restart_diis(mf: SCF) -> None:
    if isinstance(getattr(mf, "diis", None), lib.diis.DIIS):
        mf.diis = fresh_diis(mf.diis)


def private_copy(mf: lib.StreamObject) -> lib.StreamObject:
    """A copy with its own grids, fitting objects and files, which shares the large arrays. A dict may hold several."""
    return _detach(mf, {})


def scanner(mf: SCF) -> SCF:
    twin = private_copy(mf).as_scanner()
    addons.rebind(twin, twin.mol)
    return twin


def layers(mf: SCF) -> list[SCF]:
    """``mf``, and the mean field that a second-order solver keeps inside."""
    return [mf, vars(mf)["_scf"]] if mf.istype("_CIAH_SOSCF") else [mf]


def electron_counts(mf: SCF) -> tuple[int, int]:
    """Of each spin, as they are asked for. An open-shell mean field may overrule its molecule."""
    alpha, beta = mf.nelec if mf.istype("UHF") or mf.istype("ROHF") else mf.mol.nelec
    return alpha, beta


def is_smeared(mf: SCF) -> bool:
    return mf.istype("_SmearingSCF")


def snapshot(mf: SCF) -> SCF:
    """A private copy that does not follow its molecule or point charges when those are changed in place."""
    twin = private_copy(mf)
    for layer in layers(twin):
        parts = {name: part for name, part in vars(layer).items() if isinstance(part, gto.MoleBase) and name != "mol"}
        vars(layer).update({name: part.copy() for name, part in parts.items()})
    move_to(twin, atoms.with_electrons(mf.mol, electron_counts(mf)).copy())
    return twin


def move_to(mf: SCF, mol: gto.MoleBase) -> None:
    """``mf.reset(mol)``, with what PySCF leaves as it was: some grids, meshes, and a fit chosen for the old basis."""
    old, with_df = mf.mol, getattr(mf, "with_df", None)
    points = getattr(mf, "kpts", None)
    if hasattr(points, "ibz2bz") and old.space_group_symmetry and not mol.space_group_symmetry:
        raise ValueError("This mean field uses k-point symmetry. Build the new cell with space_group_symmetry=True.")
    before = np.array(getattr(points, "ibz2bz", []))
    mf.reset(mol)
    for layer in layers(mf):
        restart_diis(layer)
        addons.rebind(layer, old)
    if getattr(mf, "irrep_nelec", None) and mol.groupname == "C1":  # the last density keeps it in its state
        mf.irrep_nelec = {}
    if not np.array_equal(before, getattr(points, "ibz2bz", [])):  # the symmetry has changed
        mf.mo_coeff = None
    for part in vars(mf).values():
        if not isinstance(part, lib.StreamObject | LibXCMixin):
            continue
        if "mesh" in vars(part) and np.array_equal(part.mesh, getattr(old, "mesh", ())):
            part.mesh = mol.mesh
        if getattr(part, "cell", None) is old and hasattr(part, "reset"):
            part.reset(mol)
    if getattr(with_df, "kpts_band", None) is not None:
        mf.with_df.kpts_band = None
    if with_df and type(with_df) is df.DF and isinstance(old.basis, str) and old.basis != mol.basis:
        xc = getattr(mf, "xc", "HF")
        if with_df.auxbasis == df.addons.predefined_auxbasis(old, old.basis, xc):
            with_df.auxbasis = df.addons.predefined_auxbasis(mol, mol.basis, xc)


def solution(mf: SCF) -> dict[str, object]:
    """What running adds to a mean field."""
    return {key: getattr(mf, key) for key in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged", "cycles")}


def factors(density: np.ndarray) -> list[np.ndarray] | None:
    """C with D = C C^T for each of the matrices, if PySCF has tagged them with their orbitals."""
    if getattr(density, "mo_coeff", None) is None:
        return None
    orbitals, occupations = (np.asarray(getattr(density, name)) for name in ("mo_coeff", "mo_occ"))
    if orbitals.shape[:-1] != density.shape[:-1] or occupations.ndim != density.ndim - 1 or (occupations < 0).any():
        return None
    pairs = zip(orbitals.reshape(-1, *orbitals.shape[-2:]), np.atleast_2d(occupations), strict=True)
    return [c[:, f > 0] * np.sqrt(f[f > 0]) for c, f in pairs]


def range_of_exchange(mf: SCF) -> float:
    """The omega of a range-separated hybrid; otherwise 0."""
    return abs(float(private.numint(mf).rsh_coeff(mf.xc)[0])) if mf.istype("KohnShamDFT") else 0.0


def range_of_long_exchange(mf: SCF) -> float | None:
    """The omega of a hybrid that has all exact exchange at long range and none at short range; otherwise None."""
    if not range_of_exchange(mf):
        return None
    omega, long, short = private.numint(mf).rsh_and_hybrid_coeff(mf.xc)
    return abs(float(omega)) if np.allclose([long, short], [1, 0]) else None


def solvation_energy(mf: SCF, density: np.ndarray) -> float:
    """What the solvent adds to ``mf.e_tot`` at this total density matrix."""
    solvent = getattr(mf, "with_solvent", None)
    if solvent is None:
        return 0.0
    energy = solvent.e if solvent.frozen else solvent.kernel(density)[0]
    if getattr(solvent, "method", "").upper() == "SMD":
        energy += np.ravel(solvent.get_cds())[0]
    return float(energy)


def cavity_radii(solvent: pcm.PCM) -> np.ndarray:
    usual = solvent.vdw_scale * pcm.modified_Bondi + solvent.r_probe / nist.BOHR
    return usual if solvent.radii_table is None else solvent.radii_table


def keep_ghosts_out_of_the_cavity(mf: SCF) -> None:
    """PySCF's solvents put a sphere around each ghost, as around an atom. This shrinks it to a point."""
    solvent = getattr(mf, "with_solvent", None)
    if solvent is None or mf.mol.atom_charges().all():
        return
    if not isinstance(solvent, pcm.PCM) or solvent.method.upper() == "SMD" or solvent.frozen:
        raise NotImplementedError(
            f"The solvent {type(solvent).__name__} cannot tell ghost atoms from real ones, or is frozen, so it has no "
            "counterpoise correction. Use PCM(), or subtract the total energies of separate WCM objects."
        )
    solvent.radii_table = np.array(cavity_radii(solvent))
    solvent.radii_table[0] = GHOST_RADIUS


def spin_densities(mf: SCF) -> np.ndarray:
    density = np.asarray(mf.make_rdm1())
    return density if density.ndim == 3 else np.array([density / 2] * 2)


def orbital_energies(mf: SCF) -> Levels:
    """``mo_energy``, without the level shift that stays in it when the SCF skips its last, unshifted cycle."""
    if mf.conv_check or not np.any(mf.level_shift):
        return mf.mo_energy

    def diagonal(orbitals: Levels, fock: np.ndarray) -> Levels:
        if fock.ndim > 2:
            return [diagonal(*pair) for pair in zip(orbitals, fock, strict=True)]
        return (np.conj(orbitals) * (fock @ orbitals)).sum(axis=0).real

    return diagonal(mf.mo_coeff, np.asarray(mf.get_fock(dm=mf.make_rdm1())))


def check_kind(mf: SCF) -> None:
    if hasattr(mf.mol, "lattice_vectors") and not hasattr(mf, "cell"):
        raise TypeError(
            f"This {type(mf).__name__} is a molecular mean field, but it holds a Cell, so its energy is neither a "
            "crystal's nor a molecule's. Use the class in pyscf.pbc.dft, or give it cell.to_mol()."
        )
    if mf.istype("GHF") or mf.istype("DHF") or mf.istype("KGHF") or isinstance(mf, x2c.SCF):
        raise NotImplementedError(
            f"CMRPA cannot use {type(mf).__name__}: generalised (GHF, GKS), two- and four-component orbitals mix "
            "the spins. Use RHF, ROHF, UHF or their Kohn-Sham forms, with sfx2c1e() for scalar relativity."
        )


def check_converged(mf: SCF) -> None:
    if mf.mo_coeff is None or mf.mo_occ is None or mf.mo_energy is None:
        raise RuntimeError("The mean field has no orbitals: it was never run. Call mf.run() first.")
    if mf.converged:
        return
    # A checkpoint does not store the flag, so a mean field that never iterated is judged by its residual.
    if not getattr(mf, "cycles", 0) and _residual(private_copy(mf)) < RESTORED_RESIDUAL:
        return
    raise RuntimeError(
        "The mean field did not converge. Run it to convergence first: raise mf.max_cycle, or try mf.newton(). "
        "If it came from a checkpoint, give it the functional and the wrappers that it was run with."
    )


def _residual(mf: SCF) -> float:
    density = mf.make_rdm1()
    fock, overlap, density = np.asarray(mf.get_fock(dm=density)), np.asarray(mf.get_ovlp()), np.asarray(density)
    if density.ndim > fock.ndim:  # a restricted open shell has one Fock matrix
        density = density.sum(axis=0)
    product = fock @ density @ overlap
    return float(abs(product - product.conj().swapaxes(-1, -2)).max())


def check_orthonormal(orbitals: np.ndarray, overlap: np.ndarray, tolerance: float = ORTHONORMALITY) -> None:
    if len(orbitals) == len(overlap):
        error = orbitals.conj().T @ overlap @ orbitals - np.eye(orbitals.shape[1])
        if np.all(abs(error) < tolerance):
            return
    raise RuntimeError(
        "The occupied orbitals are not orthonormal in this geometry and basis, so one of them changed after "
        "the SCF. Run the mean field again."
    )
