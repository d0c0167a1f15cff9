"""The structure and the moments in the inputs, the outputs and the folders of pw.x."""

import shutil
import subprocess

import numpy as np
import pytest
from ase.build import bulk
from ase.cell import Cell
from programs import CHEAP, build, run, silicon
from pyscf.data.nist import BOHR
from pytest import approx

from pyscf_cm import espresso, solids
from pyscf_cm.pbc.hosts.espresso import spms

SALT = "K 39.1 K.pbe-spn-kjpaw.UPF\nBr 79.9 br_pbe_v1.4.uspp.F.UPF"


def written(system, cards="ATOMIC_POSITIONS crystal\nK 0 0 0\nBr 1/2 1/2 1/2", species=SALT):
    head = "&control\n title = 'K/Br & more'\n outdir = './out/'\n/\n"
    return (
        f"{head} &System nat=2 ntyp=2 ecutwfc=3.d1\n{system}\n /\n&electrons\n/\nATOMIC_SPECIES\n{species}\n{cards}\n"
    )


@pytest.fixture
def read(file):
    return lambda *parts, suffix=None, **named: solids.read(file(written(*parts, **named), "scf.in"), build(suffix))


@pytest.mark.parametrize("ibrav", [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14])
def test_every_lattice_has_its_volume(ibrav, read):
    a, b, c = np.random.default_rng(abs(ibrav)).uniform(5, 8, 3)
    cosines = dict(
        zip(("cosBC", "cosAC", "cosAB"), np.random.default_rng(abs(ibrav)).uniform(-0.3, 0.3, 3), strict=True)
    )
    alpha, beta, gamma = np.degrees(np.arccos([*cosines.values()]))
    system = {1: (a, a, a), 2: (a, a, a), 3: (a, a, a), 4: (a, a, c, 90, 90, 120), 5: (a, a, a, gamma, gamma, gamma),
              6: (a, a, c), 7: (a, a, c), 14: (a, b, c, alpha, beta, gamma)}.get(abs(ibrav), (a, b, c))  # fmt: skip
    if abs(ibrav) in (12, 13):
        system = (a, b, c, 90, 90, gamma) if ibrav > 0 else (a, b, c, 90, beta, 90)
    points = {2: 4, 3: 2, 7: 2, 9: 2, 91: 2, 10: 4, 11: 2, 13: 2}.get(abs(ibrav), 1)
    atoms = read(f"ibrav={ibrav}, A={a}, B={b}, C={c}, " + ", ".join(f"{name}={x}" for name, x in cosines.items()))
    assert atoms.get_volume() == approx(Cell.new(system).volume / points)
    assert atoms.get_scaled_positions()[1] == approx([0.5] * 3)


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
@pytest.mark.parametrize(
    ("system", "cards"),
    [
        (
            f"ibrav = 1 celldm( 1 ) = {4 / BOHR}",
            "atomic_positions {alat}\nK 0 0 0 ! first\n# next\nBr 5.d-1 .5 1-1/2 0 0 1",
        ),
        ("ibrav=0", "CELL_PARAMETERS (angstrom)\n4 0 0\n0 4 0\n0 0 4\nATOMIC_POSITIONS alat\nK 0 0 0\n\nBr .5 .5 .5"),
        (
            "space_group = 221, a = 4",
            "ATOMIC_POSITIONS crystal_sg\nK 1a\nBr 1b\nK_POINTS gamma\nHUBBARD atomic\nU K-3p 1",
        ),
    ],
    ids=range(3),
)
def test_one_crystal_however_it_is_typed(system, cards, suffix, read):
    atoms = read(system, cards, suffix=suffix)
    assert atoms.get_chemical_formula() == "BrK" and atoms.cell.array == approx(4 * np.eye(3), abs=1e-6)
    assert atoms.positions == approx(np.array([(0, 0, 0), (2, 2, 2)]), abs=1e-6)


def test_an_element_comes_from_its_potential_and_not_from_its_label(read, file):
    file(spms.pseudo("N").text, "mine.upf")
    cards = "ATOMIC_POSITIONS crystal\nCo 0 0 0\nX1 .5 .5 .5"
    assert read("ibrav=1 A=4", cards, "Co 12 C.upf\nX1 1 mine.upf").get_chemical_formula() == "CN"
    with pytest.raises(ValueError, match=r"species Co.*ambiguous"):
        read("ibrav=1 A=4", cards, "Co 1 soft.upf\nX1 1 mine.upf")


@pytest.mark.parametrize(
    ("keywords", "moments"),
    [
        ("nspin=2 starting_magnetization(2)=-0.2 starting_magnetization(1)=0.1", [0.9, -1.4]),
        ("nspin=2 starting_magnetization(2)=2", [0, 2]),
        ("nspin=2 tot_magnetization=2", [1, 1]),
        ("nspin=2 tot_magnetization=2 starting_magnetization(2)=0.5", [0, 2]),
        ("noncolin=.true. starting_magnetization=2,1 angle1(2)=180", [2, -1]),
        ("nspin=1", [0, 0]),
        ("starting_magnetization(1)=0.5", None),
    ],
)
def test_moments_are_as_pw_x_means_them(keywords, moments, read):
    assert read(f"ibrav=1 A=4 {keywords}").arrays.get("initial_magmoms") == (
        None if moments is None else approx(moments)
    )


@pytest.mark.parametrize(
    ("parts", "text"),
    [
        (["ibrav=1 A=4 tot_charge=-1"], "charged"),
        (["ibrav=1"], "pw.x cannot read its cell"),
        (["ibrav=1 A=4", "ATOMIC_POSITIONS bohr ! not angstrom\nK 0 0 0\nBr 2 2 2"], "comment.*'angstrom'"),
        (["ibrav=1 A=4", "ATOMIC_POSITIONS bohr\nK 0 0 0"], "nat = 2, but 1 rows"),
        (["ibrav=1 A=4", "ATOMIC_POSITIONS bohr\nK 0 0 0\nCl 2 2 2"], "Cl is none of"),
        (["ibrav=1 A=4", ""], "cut short"),
    ],
    ids=range(6),
)
def test_a_bad_input_is_refused_with_its_name_and_its_cause(parts, text, read):
    with pytest.raises(ValueError, match=f"scf.in: .*{text}"):
        read(*parts)


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
def test_a_runs_folder_and_its_output_give_its_moments(suffix):
    atoms = bulk("H", "bcc", a=3.2, cubic=True)
    atoms.set_initial_magnetic_moments([0.5, -0.5])
    mf = run(atoms, **CHEAP, command=build(suffix))
    for source in (mf, mf.save.folder, mf.save.folder.with_name("pw.out")):
        found = solids.read(source)
        first, second = found.get_initial_magnetic_moments()
        assert first == approx(-second) and 0.1 < first <= 1 and found.positions == approx(atoms.positions, abs=1e-4)


def test_a_run_with_paw_potentials_runs_again_and_says_so(tmp_path):
    xml = shutil.copytree(silicon().save.folder, tmp_path / "si.save") / "data-file-schema.xml"
    xml.write_text(xml.read_text().replace("<paw>false", "<paw>true"))
    options = {"accuracy": "quick", "kmesh": (4, 4, 4), "smearing": 0, "command": build(), "verbose": 0}
    again, direct = (solids.WCM(source, **options).run() for source in (xml.parent, bulk("Si", a=5.431)))
    assert (
        again.e_tot == approx(direct.e_tot, abs=1e-6)
        and "si.save are taken. It runs again, on SPMS" in again.warnings[0]
    )
    with pytest.raises(NotImplementedError, match=r"solids\.WCM"):
        espresso.load(xml.parent)


@pytest.mark.parametrize("unit", ["crystal", "angstrom"])
def test_the_output_of_a_relaxation_ends_as_its_xml_file_does(unit, tmp_path):
    (tmp_path / "si.upf").write_bytes(spms.pseudo("Si").text)
    cards = f"ATOMIC_POSITIONS {unit}\nS1 0 0 0\nS2 {'.24 .25 .25' if unit == 'crystal' else '-1.3 1.35 1.35'}"
    text = written(
        "ibrav=2 A=5.6 ecutwfc=10", f"{cards}\nK_POINTS automatic\n2 2 2 0 0 0", "S1 28 si.upf\nS2 28 si.upf"
    )
    text = text.replace("&control", "&control\n calculation='vc-relax' nstep=3 pseudo_dir='.'")
    with (tmp_path / "log").open("w") as log:
        subprocess.run(
            [build()],
            input=text.replace("ATOMIC_S", "&ions\n/\n&cell\n/\nATOMIC_S"),
            text=True,
            cwd=tmp_path,
            stdout=log,
        )
    first, last, kept = map(solids.read, (tmp_path / "log@0", tmp_path / "log", tmp_path / "out"))
    assert first.get_volume() == approx(5.6**3 / 4) != approx(last.get_volume(), rel=1e-3)
    assert last.get_chemical_formula() == kept.get_chemical_formula() == "Si2"
    steps = [solids.read(tmp_path / f"log@{index}") for index in (-2, -1)]  # an unfinished run has printed one more
    assert any(np.allclose([*step.cell, *step.positions], [*kept.cell, *kept.positions], atol=1e-5) for step in steps)
