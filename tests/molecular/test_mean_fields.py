"""Whatever mean field a user has gives the number of the plain one that means the same."""

import copy

import numpy as np
import pytest
from molecules import LDA, ONE_FLUID, ORBITAL_FLUIDS, WATER, all_fluids, hartree_fock, molecule
from pyscf import dft, gto, lib, scf
from pytest import approx

pytestmark = all_fluids
TRIPLET = "H 0 0 0; H 0 0 3"


def energies(mf, fluid):
    cm = mf.CMRPA(**fluid).run()
    return [cm.e_corr, cm.e_hf]


def plain_twin(mf):
    """A bare mean field with the same orbitals."""
    twin = scf.RHF(mf.mol)
    twin.__dict__.update({key: getattr(mf, key) for key in ("mo_coeff", "mo_occ", "mo_energy", "converged")})
    return twin


WRAPPERS = {  # with the tolerance
    "density fitting": (lambda mol: scf.RHF(mol).density_fit("cc-pvtz-jkfit"), 2e-5),
    "newton": (lambda mol: scf.RHF(mol).newton(), 1e-6),
    "fitted newton": (lambda mol: scf.RHF(mol).newton().density_fit(), 1e-6),
    "no direct SCF": (lambda mol: scf.RHF(mol).set(direct_scf=False), 1e-6),
    "level shift": (lambda mol: scf.RHF(mol).set(level_shift=0.3), 1e-6),
    "level shift, no last cycle": (lambda mol: scf.RHF(mol).set(level_shift=0.3, conv_check=False), 1e-6),
    "cold smearing": (lambda mol: scf.RHF(mol).smearing(0.005), 1e-6),
    "symmetry": (lambda mol: scf.RHF(mol.copy().build(symmetry=True)), 1e-6),
    "dispersion correction": (lambda mol: scf.RHF(mol).set(disp="d3bj"), 1e-6),
    "unrestricted": (scf.UHF, 1e-6),
    "unrestricted, level shift": (lambda mol: scf.UHF(mol).set(level_shift=(0.2, 0.4), conv_check=False), 1e-6),
    "restricted open": (scf.rohf.ROHF, 1e-6),
    "Kohn-Sham class": (lambda mol: dft.RKS(mol, xc="hf"), 1e-6),
    "bohr": (lambda mol: scf.RHF(mol.set_geom_(mol.atom_coords(), unit="bohr", inplace=False)), 1e-6),
    "far away": (lambda mol: scf.RHF(mol.set_geom_(mol.atom_coords() + 5e3, unit="bohr", inplace=False)), 1e-6),
    "Cartesian s and p": (lambda mol: scf.RHF(molecule("H2O", cart=True)), 1e-6),
    "labels": (
        lambda mol: scf.RHF(molecule(WATER.replace("H 0 0", "H1 0 0"), {"O": "6-31g", "H": "6-31g", "H1": "6-31g"})),
        1e-6,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_and_ways_to_write_a_molecule(name, fluid):
    build, tolerance = WRAPPERS[name]
    plain = hartree_fock("H2O")
    mf = build(plain.mol.copy()).run(conv_tol=1e-11)
    assert energies(mf, fluid) == approx(energies(plain, fluid), abs=tolerance)
    if name in ("fitted newton", "no direct SCF"):
        assert energies(mf, fluid | {"omega": 0.5}) == approx(energies(plain, fluid | {"omega": 0.5}), abs=tolerance)


def test_x2c_keeps_its_hamiltonian(fluid):
    mf = scf.RHF(molecule("H2O")).x2c().run()
    assert energies(mf, fluid) == approx([plain_twin(mf).CMRPA(**fluid).kernel(), mf.e_tot], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["PCM", "ddCOSMO", "SMD"])
@pytest.mark.parametrize("charge", [0, 1])
def test_a_solvent_is_part_of_the_energy(model, charge, fluid):
    mf = getattr(scf.HF(molecule("H2O", charge=charge, spin=charge)), model)()
    if model == "SMD":
        mf.with_solvent.solvent = "water"
    mf.run()
    assert energies(mf, fluid) == approx([mf.undo_solvent().CMRPA(**fluid).kernel(), mf.e_tot], abs=1e-8)


def test_a_mean_field_from_a_checkpoint(fluid, tmp_path):
    mf = dft.RKS(molecule("H2O"), xc=LDA).run(chkfile=str(tmp_path / "scf.chk"))
    restored = dft.RKS(lib.chkfile.load_mol(mf.chkfile), xc=LDA)
    restored.__dict__.update(lib.chkfile.load(mf.chkfile, "scf"))
    assert energies(restored, fluid) == approx(energies(mf, fluid), abs=1e-9)
    with pytest.raises(RuntimeError, match="checkpoint"):
        restored.set(xc="pbe").CMRPA(**fluid).kernel()


def test_fractional_occupations(fluid):
    """Two electrons shared by three p orbitals make a spherical atom."""
    mf = dft.RKS(molecule("C"), xc=LDA).smearing(0.01).run()
    if fluid is ORBITAL_FLUIDS:
        with pytest.raises(NotImplementedError, match="fractional"):
            mf.CMRPA(**fluid).kernel()
        return
    cm = mf.CMRPA(**fluid)
    assert cm.bare_modes().oscillator_strengths.sum() == approx(6, rel=0.01)
    assert cm.polarizability() == approx(cm.polarizability()[0, 0] * np.eye(3), abs=1e-3)


def test_cartesian_d_functions(fluid):
    spherical = hartree_fock("H2O", "6-31g*")
    mf = scf.RHF(molecule("H2O", "6-31g*", cart=True))
    mf.__dict__.update(mo_occ=spherical.mo_occ, mo_energy=spherical.mo_energy, converged=True)
    mf.mo_coeff = spherical.mol.cart2sph_coeff() @ spherical.mo_coeff
    assert energies(mf, fluid) == approx(energies(spherical, fluid), abs=1e-8)


def test_a_far_ghost_changes_nothing(fluid):
    mf = scf.RHF(molecule(WATER + "; ghost-O 0 0 25")).run(conv_tol=1e-11)
    assert energies(mf, fluid) == approx(energies(hartree_fock("H2O"), fluid), abs=2e-6)


def test_labelled_atoms_keep_their_own_bases(fluid):
    mf = scf.RHF(molecule("He1 0 0 0; He2 0 0 30", {"He1": "6-31g", "He2": "cc-pvtz"})).run(conv_tol=1e-11)
    parts = [energies(hartree_fock("He", basis), fluid) for basis in ("6-31g", "cc-pvtz")]
    assert energies(mf, fluid) == approx(np.sum(parts, axis=0), abs=2e-6)


def test_a_core_potential_stands_for_a_frozen_core(fluid):
    mf = scf.RHF(molecule("Xe", "def2-svp", ecp="def2-svp")).run()
    cm = mf.CMRPA(**fluid)
    assert cm.e_hf == approx(mf.e_tot, abs=1e-8)
    assert 0.5 < cm.bare_modes().oscillator_strengths.sum() / 26 < 1.5
    assert 0 <= cm.set_frozen().frozen <= 9


def test_fewer_orbitals_than_basis_functions(fluid):
    plain = hartree_fock("He", "cc-pvdz")
    shells = gto.basis.load("cc-pvdz", "He")
    mf = scf.addons.remove_linear_dep_(scf.RHF(molecule("He", {"He": shells + shells}))).run(conv_tol=1e-11)
    assert mf.mo_coeff.shape[1] < mf.mol.nao
    assert energies(mf, fluid) == approx(energies(plain, fluid), abs=1e-7)


@pytest.mark.parametrize(("atom", "charge"), [("F", -1), ("Na", 1)])
def test_ions_respond_alike_wherever_they_are(atom, charge, fluid):
    here, there = (
        dft.RKS(molecule(f"{atom} 0 0 {z}", "6-31+g", charge=charge)).run(conv_tol=1e-11).CMRPA(**fluid)
        for z in (0, 100)
    )
    assert there.polarizability() == approx(here.polarizability(), abs=1e-5)
    here.set(order=5)  # the sum rule needs the default order
    assert here.bare_modes().oscillator_strengths.sum() == approx(10, rel=0.03)


@pytest.mark.parametrize("method", [scf.UHF, dft.UKS])
@pytest.mark.parametrize(("atom", "spin"), [("H", 1), ("Li", 1), (TRIPLET, 2)])
def test_more_beta_than_alpha_electrons_and_empty_spins(method, atom, spin, fluid):
    up, down = (method(molecule(atom, spin=sign * spin)).run(conv_tol=1e-11) for sign in (1, -1))
    assert energies(down, fluid | {"omega": 0.5}) == approx(energies(up, fluid | {"omega": 0.5}), abs=1e-6)


@pytest.mark.parametrize(("atom", "spin"), [("H", 1), (TRIPLET, 2)])
@pytest.mark.parametrize("methods", [(scf.UHF, scf.ROHF), (dft.UKS, dft.ROKS)])
def test_with_one_spin_restricted_equals_unrestricted(methods, atom, spin, fluid):
    first, second = (method(molecule(atom, spin=spin)).run(conv_tol=1e-11) for method in methods)
    assert energies(second, fluid) == approx(energies(first, fluid), abs=1e-6)


def test_a_restricted_open_shell_is_its_semicanonical_spin_orbitals(fluid):
    mf = scf.ROHF(molecule("N")).run()
    twin = mf.to_uhf()
    twin.mo_energy, twin.mo_coeff = twin.canonicalize(twin.mo_coeff, twin.mo_occ)
    twin.converged = True
    assert energies(mf, fluid) == approx([twin.CMRPA(**fluid).kernel(), mf.e_tot], abs=1e-8)


def test_occupations_out_of_energy_order(fluid):
    plain = hartree_fock("H2O")
    mf, order = copy.copy(plain), np.random.default_rng(0).permutation(plain.mol.nao)
    mf.mo_coeff, mf.mo_occ, mf.mo_energy = plain.mo_coeff[:, order], plain.mo_occ[order], plain.mo_energy[order]
    frozen = {} if fluid is ONE_FLUID else {"frozen": 1}
    assert energies(mf, fluid | frozen) == approx(energies(plain, fluid | frozen), abs=1e-9)
