"""The Feynman fluid on bands from the real pw.x."""

import multiprocessing
import pickle
import subprocess
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from programs import CHEAP, SILICON, build, energy, run, silicon
from pyscf.data import nist
from pyscf.dft import libxc
from pyscf.pbc import dft, gto
from pytest import approx

from pyscf_cm import CMRPA, espresso
from pyscf_cm.pbc.hosts.espresso import gth
from pyscf_cm.pbc.hosts.espresso.mean_field import Loaded
from pyscf_cm.pbc.reciprocal import symmetry
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice

KILOJOULES = 2625.5
ALUMINIUM = bulk("Al", a=4.05)


def by_hand(folder, mf, changes, command=None):
    """The same input, as a user would edit and run it."""
    source = mf.save.folder.parent
    text = (source / "pw.in").read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    folder.mkdir(exist_ok=True)
    for path in source.glob("*.upf"):
        (folder / path.name).write_bytes(path.read_bytes())
    subprocess.run([command or build()], input=text, text=True, cwd=folder, capture_output=True, check=True)
    return espresso.load(folder, verbose=0, command=build())


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
def test_reference_values(suffix):
    """From a separate, unpublished code of our own."""
    mf = run(SILICON, kmesh=(4, 4, 4), ke_cutoff=20, pseudos="gth", command=build(suffix))
    cm = CMRPA(mf, omega=0.5).run()
    assert cm.e_corr_lr == approx(-0.106172, abs=2e-4)
    found = mf.e_tot, mf.save.e_xc, cm.exchange(0.5), cm.e_corr_sr, cm.e_tot
    assert found == approx((-7.870188, -2.420042, -1.498946, -0.187728, -7.880228), abs=5e-5)


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"nosym": True},
        {"nosym": True, "noinv": True},
        {"nspin": 2, "tot_magnetization": 0},
        {"vdw_corr": "dft-d3"},
        {"system": {"nbnd": 8, "occupations": "smearing", "smearing": "mp", "degauss": 1e-4}},
    ],
    ids=str,
)
def test_one_ground_state_run_in_other_ways(keywords, suffix):
    other = run(SILICON, **CHEAP, input_data=keywords, command=build(suffix))
    assert energy(other) == approx(energy(silicon()), abs=1e-6)
    assert ("vdw_corr" in keywords) == (abs(other.e_tot - silicon().e_tot) > 1e-3)


def test_a_cell_and_its_double():
    mesh = {"nr1": 24, "nr2": 24, "nr3": 24, "nosym": True}  # or pw.x would add the images of the first k mesh
    single = run(SILICON, kmesh=(4, 2, 2), ke_cutoff=6, pseudos="gth", input_data=mesh)
    double = run(SILICON.repeat((2, 1, 1)), **CHEAP, input_data=mesh | {"nr1": 48})
    assert energy(double, qmesh=(1, 1, 1)) / 2 == approx(energy(single, qmesh=(2, 1, 1)), abs=2e-6)


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
def test_a_run_at_gamma_with_real_bands(suffix, tmp_path):
    real = run(bulk("Ar", a=5.26), kmesh=(1, 1, 1), ke_cutoff=12, command=build(suffix))
    plain = by_hand(tmp_path, real, {"K_POINTS gamma": "K_POINTS automatic\n1 1 1 0 0 0"})
    assert energy(real) == approx(energy(plain), abs=2e-6)


def test_a_shifted_mesh_and_a_list_of_its_points(tmp_path):
    mf = run(bulk("Ar", "sc", a=3.5), kmesh=(2, 2, 2), ke_cutoff=10)
    shifted = by_hand(tmp_path / "a", mf, {"2 2 2 0 0 0": "2 2 2 1 1 1"})
    listed = by_hand(tmp_path / "b", mf, {"automatic\n2 2 2 0 0 0": "crystal\n1\n0.25 0.25 0.25 1"})
    plain = by_hand(tmp_path / "c", mf, {"2 2 2 0 0 0": "2 2 2 1 1 1", "&system": "&system\nnosym=.true."})
    assert [energy(shifted), energy(listed)] == approx([energy(plain)] * 2, abs=1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "fd", "mp", "mv"])
def test_every_smearing_keeps_the_electrons_and_leaves_the_entropy_out(kind):
    keywords = {"occupations": "smearing", "smearing": kind, "degauss": 0.01 if kind == "fd" else 0.03}
    mf = run(ALUMINIUM, kmesh=(6, 6, 6), ke_cutoff=6, input_data=keywords)
    output = (mf.save.folder.parent / "pw.out").read_text()
    assert mf.e_tot == approx(float(output.split("internal energy E=F+TS")[1].split()[1]) / 2, abs=1e-8)
    ground = mf.CMRPA().ground_state()
    assert ground.electrons == approx(3, abs=1e-6)
    fermi = float(output.split("the Fermi energy is")[1].split()[0]) / nist.HARTREE2EV
    for point in mf.save.points[0]:
        assert 2 * ground.smearing.shares(point.energies - fermi) == approx(point.occupations.clip(0, 2), abs=1e-3)
    assert energy(mf) == approx(energy(run(ALUMINIUM, kmesh=(6, 6, 6), ke_cutoff=6, smearing=0.005)), abs=2e-3)


def test_a_core_correction_stays_as_the_host_has_it(tmp_path):
    r, text = gth.R, gth.pseudo("Si", "pz").text.decode()
    table = f'<PP_NLCC size="{len(r)}">\n' + "\n".join(f"{x:.12f}" for x in 0.1 * np.exp(-2 * r**2)) + "\n</PP_NLCC>\n"
    (tmp_path / "Si.upf").write_text(
        text.replace('core_correction="F"', 'core_correction="T"').replace("<PP_LOCAL", table + "<PP_LOCAL")
    )
    rests = []
    for pseudos in (None, tmp_path):
        mf = run(SILICON, **CHEAP | {"pseudos": pseudos}, xc="lda")
        ground = mf.CMRPA().ground_state()
        density = ground.density_on_mesh[0, 0].ravel()
        valence = libxc.eval_xc("lda,pz", density)[0] @ density / density.size * ground.lattice.volume
        assert ground.energy_without_xc() == approx(mf.e_tot - valence, abs=1e-5)
        rests.append(mf.save.e_xc - valence)
    assert rests[0] == approx(0, abs=1e-5) and rests[1] < -0.1


HOSTS = {
    "Si": (SILICON, {"smearing": 0}, 0, "gth-qzv3p", 16),
    "Al": (ALUMINIUM, {"smearing": 0.02}, 0, "gth-qzv3p", 16),
    "magnet": (
        Atoms("P", cell=bulk("P", "fcc", a=6.5).cell, pbc=True, magmoms=[3]),
        {"smearing": 0.005},
        3,
        "gth-qzv3p",
        24,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOSTS)
def test_the_two_hosts_agree_within_the_error_of_the_gaussians(name):
    atoms, options, spin, basis, cutoff = HOSTS[name]
    cell = gto.M(
        a=atoms.cell.array, atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis=basis, pseudo="gth-pade",
        ke_cutoff=2.5 * cutoff, spin=8 * spin, verbose=0,
    )  # fmt: skip
    theirs = (dft.KUKS if spin else dft.KRKS)(cell, cell.make_kpts([2] * 3), xc="lda,pz")
    theirs = (theirs.smearing(options["smearing"]) if options["smearing"] else theirs).run()
    ours = run(atoms, kmesh=(2, 2, 2), ke_cutoff=cutoff, xc="lda", **options)
    basis_error = abs(theirs.e_tot - ours.e_tot)
    assert basis_error < 8e-3
    waves, gaussians = (mf.CMRPA(fluids="feynman", omega=0.5).run() for mf in (ours, theirs))
    assert waves.e_corr_lr == approx(gaussians.e_corr_lr, rel=0.03)
    assert waves.e_tot == approx(gaussians.e_tot, abs=basis_error + 0.01 * abs(waves.e_corr_lr))


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
def test_new_bands_at_an_image_of_a_k_point_are_the_images_of_its_bands(suffix):
    ground = run(SILICON, kmesh=(4, 4, 4), ke_cutoff=6, command=build(suffix)).CMRPA().ground_state()
    known = [ground.spins[0][index] for index in (7, 38, 59)]
    (found,) = ground.host.new_bands(ground, ground.resources).points(np.array([point.k for point in known]))
    for old, new in zip(map(ground.on_plane_waves, known), map(ground.on_plane_waves, found), strict=True):
        assert new.energies[:4] == approx(old.energies, abs=2e-5)
        overlaps = ground.lattice.volume * old.coefficients.conj() @ new.coefficients[:4].T
        assert np.linalg.svd(overlaps)[1] == approx(1, abs=1e-6)


@pytest.mark.slow
def test_the_response():
    tensor = run(SILICON, kmesh=(4, 4, 4), ke_cutoff=8).CMRPA(ke_cutoff=3, kmesh=(8, 8, 8)).dielectric_tensor()
    assert tensor == approx(11.6 * np.eye(3), abs=1.5)  # PySCF's host gives 11.6 on this mesh, in gth-tzv2p
    metal = run(ALUMINIUM, kmesh=(8, 8, 8), ke_cutoff=6)
    fluid, windowed = (metal.CMRPA(ke_cutoff=3, window=width).plasmon_dispersion([1 / 8, 0, 0]) for width in (0, 0.4))
    assert nist.HARTREE2EV * np.array([fluid, windowed]) == approx(
        [15.8, 15.0], abs=0.4
    )  # the gas's, and the measured one


@pytest.mark.slow
def test_lithiums_plasmon_has_its_semicore_frozen():
    mf = run(bulk("Li", "bcc", a=3.49), kmesh=(8, 8, 8), ke_cutoff=40, xc="lda")
    frozen, active = (
        mf.CMRPA(ke_cutoff=6, **options).plasmon_dispersion([1 / 8, 0, 0]) for options in ({}, {"frozen": 0})
    )
    assert nist.HARTREE2EV * frozen < 9 and active > 1.1 * frozen  # the gas has 8.0 eV


def test_an_executor_a_checkpoint_and_a_pickle(tmp_path):
    mf = run(SILICON, kmesh=(4, 4, 4), ke_cutoff=6)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        spread = energy(mf, executor=pool, chkfile=tmp_path / "q")
    assert spread == approx(energy(mf), abs=1e-10)
    loaded = espresso.load(mf.save.folder, verbose=0, pbc=True)
    assert energy(loaded, chkfile=tmp_path / "q", executor=pool) == spread  # that pool takes no more work
    assert pickle.loads(pickle.dumps(mf.CMRPA(omega=0.5, ke_cutoff=3))).e_tot == approx(spread, abs=1e-10)
    cm = mf.CMRPA(omega=0.5, ke_cutoff=3).run()
    mf.atoms = bulk("Si", a=5.3)
    assert mf.e_tot is None and cm.e_corr is None


def test_with_no_pw_x_the_q_mesh_needs_no_new_bands():
    folder = (mixed := run(SILICON, kmesh=(4, 4, 3), ke_cutoff=6)).save.folder
    alone = espresso.load(folder, command="no-such-pw.x", verbose=0)
    assert energy(alone) == approx(energy(mixed, qmesh=(2, 2, 3)), abs=3e-3)
    with pytest.raises(NotImplementedError, match=r"conda install.*even k mesh"):
        energy(alone, qmesh=(4, 4, 3))


@pytest.mark.slow
def test_graphene_does_not_feel_its_vacuum():
    gains = []
    for height in (8, 16):
        sheet = graphene(a=2.46)
        sheet.cell[2, 2] = height
        mf = run(sheet, kmesh=(4, 4, 1), ke_cutoff=30, input_data={"nr3": 12 * height})
        gains.append(
            [
                (energy(mf, ke_cutoff=6, taper=0.4, qmesh=(2, 2, 1), coulomb=c) - mf.e_tot) / 2
                for c in (None, "periodic")
            ]
        )
    cut, periodic = 1000 * nist.HARTREE2EV * abs(np.subtract(*gains))
    assert cut < 0.7 and periodic > 10 * cut


@pytest.mark.slow
def test_a_molecule_does_not_feel_its_box():
    totals = []
    for box in ((9.5, 9.5, 9.5), (10, 10.5, 11)):
        totals.append(energy(run(Atoms(molecule("SH2"), cell=box), ke_cutoff=25), taper=0.4))
    assert KILOJOULES * abs(totals[0] - totals[1]) < 0.2


@pytest.mark.parametrize("frozen", [0, 1])
def test_the_real_fields_of_a_box_equal_the_plane_waves_of_a_wide_crystal(frozen):
    mf = run(Atoms("Ar", [(0.3, 0.2, 0.1)], cell=[8] * 3), ke_cutoff=10)
    options = {"omega": 0.5, "ke_cutoff": 2.5, "taper": 0.4, "frozen": frozen}
    box, crystal = mf.CMRPA(**options).run(), mf.CMRPA(**options, coulomb="periodic").run()
    assert box.e_corr_lr == approx(crystal.e_corr_lr, rel=3e-3)
    assert box.exchange(0.5) == approx(crystal.exchange(0.5), abs=3e-3)


def test_a_molecules_energy_does_not_rely_on_the_symmetry_of_its_bands():
    """An SCF leaves them a little off. Here a proton is moved, and the run is told the symmetry that it had."""
    atoms = Atoms("H2", [(0, 0, -0.4), (0, 0, 0.4)], cell=[8, 8, 8])
    operations = symmetry.space_group(Lattice(atoms.cell.array), atoms.symbols, atoms.positions)
    atoms.positions[0] += 1e-3
    mf = run(atoms, ke_cutoff=8, input_data={"nosym": True})
    told = Loaded(replace(mf.save, operations=operations), pbc=False, verbose=0)
    assert len(operations) == 16 and energy(told) == approx(energy(mf), abs=1e-9)


def test_single_precision_moves_no_energy():
    assert energy(silicon(), precision="single") == approx(energy(silicon()), abs=2e-6)


def test_one_electron_in_a_box_has_no_self_interaction_at_long_range():
    """Its exchange cancels its Hartree energy, which is taken here from the density alone."""
    atom = Atoms("H", cell=[8] * 3, magmoms=[1])
    assert run(atom, ke_cutoff=15).e_tot == approx(-0.5, abs=0.01)
    mf = run(atom, ke_cutoff=15, xc="lda", input_data={"conv_thr": 1e-10})
    cm, (miller, values, _) = mf.CMRPA(omega=0.5, ke_cutoff=4), mf.save.density
    squares, radius = ((miller[1:] @ mf.save.lattice.reciprocal) ** 2).sum(axis=1), 4 / nist.BOHR
    kernel = 4 * np.pi / squares * np.exp(-squares) * (1 - np.sinc(squares**0.5 * radius / np.pi))
    volume = mf.save.lattice.volume
    hartree = volume / 2 * kernel @ abs(values[0, 1:]) ** 2 + np.pi / 3 * radius**2 / volume + 0.5 / radius
    assert cm.exchange(0.5) == approx(-hartree, abs=2e-5)


@pytest.mark.parametrize("isolation", ["none", "mp"])
def test_a_loaded_molecule_is_freed_of_its_images(isolation, tmp_path):
    isolated = run(Atoms("ClAl", [(0, 0, 0), (0, 0, 2.6)], cell=[12] * 3, magmoms=[0, 0]), ke_cutoff=8)
    changes = {"'mt'": f"'{isolation}'", "ibrav = 0": f"ibrav = 1, celldm(1) = {12 / nist.BOHR}", "CELL_PARAM": "#"}
    cm = by_hand(tmp_path, isolated, changes).CMRPA(omega=0.5, ke_cutoff=2)
    assert cm.e_isolation > 2e-4 and cm.e_tot == approx(energy(isolated, ke_cutoff=2), abs=1e-4)


def test_a_loaded_polar_slab_is_corrected_or_refused():
    def runs(edge):
        atoms = Atoms("ClH", [(0, 0, 5), (0, 0, 6.3)], cell=[edge, edge, 12], pbc=[True, True, False])
        shared = {"kmesh": (2, 2, 1), "ke_cutoff": 10, "smearing": 0}
        return run(atoms, **shared), run(atoms, **shared, input_data={"assume_isolated": "2D"})

    with pytest.raises(ValueError, match="assume_isolated='2D'"):
        energy(runs(3.6)[0], ke_cutoff=2)
    periodic, isolated = runs(10)
    assert periodic.CMRPA(omega=0.5).e_isolation == approx(isolated.e_tot - periodic.e_tot, rel=0.2)


def test_a_chain_does_not_feel_its_vacuum():
    gains = []
    for width in (8, 12):
        mf = run(
            Atoms("Ar", cell=[width, width, 3.2], pbc=[False, False, True]),
            kmesh=(1, 1, 4),
            ke_cutoff=14,
            pseudos="gth",
        )
        options = {"qmesh": (1, 1, 2), "taper": 0.4}
        gains.append([energy(mf, coulomb=c, **options) - mf.e_tot for c in (None, "periodic")])
    assert gains[0][0] == approx(gains[1][0], abs=5e-5) and gains[1][0] == approx(gains[1][1], abs=5e-5)


def test_a_vacuum_that_lies_along_no_lattice_vector_is_refused_in_a_finished_run():
    sheet = Atoms("Ar", cell=[(3.5, 0, 0), (0, 3.5, 10), (0, 0, 10)], pbc=True)
    mf = run(sheet, kmesh=(2, 2, 2), ke_cutoff=8)
    with pytest.raises(ValueError, match="does not lie along"):
        energy(mf)
    assert run(sheet, ke_cutoff=8).periodic.count(False) == 1


def test_no_band_is_frozen_by_default_and_set_frozen_spares_the_anion():
    """With few plane waves, potassium's 3p bands lie above the 3s band of chlorine."""
    mf = run(bulk("KCl", "rocksalt", a=6.3), kmesh=(2, 2, 2), ke_cutoff=25)
    assert energy(mf) == approx(energy(mf, frozen=0), abs=1e-10)
    cm = mf.CMRPA(omega=0.5, ke_cutoff=3).set_frozen()
    assert cm.frozen == 4 and cm.e_tot == approx(energy(mf, frozen=1), abs=1e-10)
