"""The range-separated hybrid that the recipes start from, alone and for a pair of molecules with counterpoise."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyscf import dft, gto
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, fitting
from pyscf_cm.methods.gaussians.counterpoise import Counterpoise, Tuning
from pyscf_cm.methods.gaussians.fragments import check_molecules, of_molecules
from pyscf_cm.methods.gaussians.scf_runs import SCF_OPTIONS
from pyscf_cm.methods.recipe import RSH_CM
from pyscf_cm.molecular.integrals.shared_xc import SharedXC
from pyscf_cm.runtime import options

RECIPE_OMEGA = RSH_CM.omega
RECIPE_AUXBASIS = fitting.JK_FIT


def RSH(mol: gto.Mole, omega: float = RECIPE_OMEGA, auxbasis: str | dict | None = RECIPE_AUXBASIS) -> SCF:
    """Make the mean field with exact exchange at long range and PBE at short range. It is not yet run.

    Parameters
    ----------
    mol : pyscf.gto.Mole
        A closed shell gets a restricted mean field, and an open one an unrestricted.
    omega : float
        The range, in 1/bohr.
    auxbasis : str or dict, optional
        The fitting basis. An atom that the default does not suit, such as iodine with all electrons, gets a generated
        one.

    Returns
    -------
    pyscf.dft.rks.RKS or pyscf.dft.uks.UKS
    """
    if not isinstance(mol, gto.Mole):
        raise TypeError(f"RSH takes a molecule (pyscf.gto.Mole), not {type(mol).__name__}.")
    method = dft.RKS if mol.spin == 0 else dft.UKS
    mf = method(mol, xc=replace(RSH_CM, omega=options.positive_number("omega", omega)).xc)
    if auxbasis != RECIPE_AUXBASIS:
        return mf.density_fit(auxbasis=auxbasis)
    return mf.density_fit(with_df=fitting.SuitedFit(mol, auxbasis))


def new_mean_fields(mol_a: gto.Mole, mol_b: gto.Mole, omega: float) -> list[SCF]:
    """The dimer, A with B's ghosts and B with A's, not yet run."""
    molecules = {"mol_a": mol_a, "mol_b": mol_b}
    check_molecules(molecules)
    for name, mol in molecules.items():
        if mol.nelectron == 0:
            raise ValueError(f"{name} has no electrons, so it has no dispersion. Check its charge.")
    present = (True, True), (True, False), (False, True)
    mean_fields = [RSH(atoms.assemble([(mol_a, a), (mol_b, b)]), omega) for a, b in present]
    if mol_a.spin or mol_b.spin:
        mean_fields = [mf.to_uks(mf.xc) for mf in mean_fields]
    return mean_fields


def _prepare(mf: SCF) -> SharedXC | None:
    mf.with_df.build()
    mf.grids.build(with_non0tab=True)
    return SharedXC.if_it_fits(mf)


def _alone(omega: float, mf: SCF, mol: gto.Mole) -> SCF:
    rough = RSH(mol, omega).set(conv_tol=1e-5)
    rough.grids.level = 0
    rough.with_df.build()
    return rough


def converge(
    mean_fields: list[SCF], fragments: tuple[gto.Mole, gto.Mole], omega: float, scf_options: dict[str, object]
) -> None:
    """Run what ``new_mean_fields`` made."""
    options.refuse_unknown(scf_options, SCF_OPTIONS)
    dimer, *singles = (mf.set(**scf_options) for mf in mean_fields)
    engine = Counterpoise(dimer, of_molecules(fragments), Tuning(_prepare, partial(_alone, omega)), None, singles, "AB")
    engine.converge([engine.whole, *engine.singles])
