"""POSCAR, XDATCAR and periodic xyz files, the outputs of VASP, and the limits on what is read."""

import gzip

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import build
from pytest import approx
from structures import distances

from pyscf_cm import solids
from pyscf_cm.cli import crystals
from pyscf_cm.structure import comment, limits, space_groups

CUBE = "4 0 0\n0 4 0\n0 0 4\n"
ROWS = "0 0 0\n0.5 0.5 0.5\n"
LATTICE = 'Lattice="4 0 0 0 4 0 0 0 4"'


@pytest.mark.parametrize(
    ("name", "kind"),
    [("POSCAR", "vasp"), ("any.txt", "vasp"), ("XDATCAR", "vasp-xdatcar"), ("u.xyz", "extxyz"), ("u.cif", "cif"),
     ("scf.txt", "espresso-in"), ("u.xsf", "xsf")],
)  # fmt: skip
@settings(max_examples=4)
@given(seed=st.integers(0, 1000))
def test_a_random_crystal_is_read_back(name, kind, tmp_path_factory, seed):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("any") / name
    numbers = np.sort(random.choice([1, 6, 20, 27, 72], 5))
    atoms = Atoms(
        numbers, cell=6 * np.eye(3) + random.normal(size=(3, 3)), scaled_positions=random.random((5, 3)), pbc=True
    )
    more = {"pseudopotentials": {element: f"{element}.upf" for element in atoms.symbols}} if "-in" in kind else {}
    ase.io.write(path, atoms, format=kind, **more)
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    found = solids.read(path, build())
    assert found.numbers == approx(numbers) and found.cell.cellpar() == approx(atoms.cell.cellpar(), abs=1e-4)
    assert distances(found) == approx(distances(atoms), abs=1e-4)


@pytest.mark.parametrize(
    "rest",
    [
        f"Li H\n1 1\nDirect\n{ROWS}",
        f"LI D\n1 1\ndirect\n{ROWS}",
        f"Li_sv/a1b2 H/c3 ! potentials\n1 1\nDirect\n{ROWS}\n0 0 0\n0 0 0\n",
        f"Li\nH\n1\n1\nDirect\n{ROWS}",
        "Li H\n1 1\nSelective dynamics\nCartesian\n0 0 0 F F F Li\n2.d0 2 2 T T T ! H\n",
    ],
    ids=range(5),
)
def test_a_poscar_gives_the_same_crystal_however_it_is_saved(rest, file):
    atoms = solids.read(file(f"CO on Pt\n1\n{CUBE}{rest}", "POSCAR"))
    assert atoms == Atoms("LiH", [(0, 0, 0), (2, 2, 2)], cell=[4] * 3, pbc=True)


@pytest.mark.parametrize(
    ("rest", "text"),
    [
        (f"1 1\nDirect\n{ROWS}", "element of each count"),
        (f"Li Hx\n1 1\nDirect\n{ROWS}", "Hx is no element"),
        (f"Li H\n1 1\nDirect\n{ROWS}0.2 0.2 0.2\n", "2 atoms, but 3 rows"),
        (f"Li H\n1 2\nDirect\n{ROWS}", "3 atoms, but 2 rows"),
        (f"Li H\n1 {limits.MOST_ATOMS}\nDirect\n{ROWS}", "the limit is"),
    ],
    ids=range(5),
)
def test_a_bad_poscar_is_refused_with_its_name_and_its_cause(rest, text, file):
    with pytest.raises(ValueError, match=f"POSCAR: .*{text}"):
        solids.read(file(f"Li H\n1\n{CUBE}{rest}", "POSCAR"))


def test_a_potcar_gives_the_names_that_a_poscar_lacks(file):
    file("   TITEL  = PAW_PBE Na_pv 19Sep2006\n   TITEL  = PAW_PBE F 08Apr2002\n", "POTCAR")
    assert solids.read(file(f"Li H\n1\n{CUBE}1 1\nDirect\n{ROWS}", "POSCAR")).get_chemical_formula() == "FNa"


@pytest.mark.parametrize("growth", [0, 0.1])
@pytest.mark.parametrize("name", ["XDATCAR", "frames.xyz"])
def test_one_of_several_frames_must_be_chosen(name, growth, tmp_path):
    frames = [bulk("Si", a=5.4 + growth * index) for index in range(3)]
    for index, atoms in enumerate(frames):
        atoms.rattle(0.05, seed=index)
        atoms.wrap()
    ase.io.write(path := tmp_path / name, frames)
    with pytest.raises(ValueError, match=r"3 structures.*@-1"):
        solids.read(path)
    if growth and name == "XDATCAR":  # which ASE writes with the first cell alone
        for index, atoms in enumerate(frames):
            ase.io.write(tmp_path / f"XDATCAR{index}", atoms)
        path.write_text("".join((tmp_path / f"XDATCAR{index}").read_text() for index in range(3)))
    for index in (0, 1, -1):
        assert solids.read(f"{path}@{index}").positions == approx(frames[index].positions, abs=1e-4)


@pytest.mark.parametrize(
    ("line", "more", "end", "moments"),
    [
        ("no lattice here", ("", ""), "".join(f"VEC{n} {row}\n" for n, row in enumerate(CUBE.splitlines(), 1)), None),
        (LATTICE + " charge=0", ("", ""), "", None),
        (LATTICE + " multiplicity=3", ("", ""), "", [1, 1]),
        (LATTICE + " charge 0 multiplicity 1", ("", ""), "", [0, 0]),
        (LATTICE + ' magmoms="1 -1"', ("", ""), "", [1, -1]),
        (LATTICE + " Properties=species:S:1:pos:R:3:magmoms:R:1", ("0.5", "-1"), "", [0.5, -1]),
        (LATTICE + " Properties=species:S:1:pos:R:3:initial_magmoms:R:3", ("0 1 0", "0 -1 0"), "", [1, -1]),
    ],
    ids=range(7),
)
def test_a_periodic_xyz_has_its_lattice_and_its_spin(line, more, end, moments, file):
    path = file(f"2\n{line}\nLi1 0 0 0 {more[0]}\nH2 2 2 2 {more[1]}\n{end}", "salt.xyz")
    atoms = solids.read(path)
    assert crystals.is_periodic(path) and atoms.pbc.all() and atoms.get_chemical_formula() == "HLi"
    assert atoms.cell.array == approx(4 * np.eye(3)) and atoms.positions[1] == approx([2, 2, 2])
    assert atoms.arrays.get("initial_magmoms") == (None if moments is None else approx(moments))


@pytest.mark.parametrize(
    ("said", "text"),
    [("charge=1", "charge 1"), ("units=bohr", "bohr"), ("multiplicity=2", "spin"), ('magmoms="1 1 1"', "3 magmoms")],
)
def test_what_a_periodic_xyz_says_is_never_ignored(said, text, file):
    with pytest.raises(ValueError, match=text):
        solids.read(file(f"2\n{LATTICE} {said}\nLi 0 0 0\nH 2 2 2\n", "salt.xyz"))


def test_a_charge_and_a_multiplicity_need_no_equals_sign():
    said = comment.parse("cation, charge 1 multiplicity 2")
    assert (said.charge, said.multiplicity) == (1, 2) and comment.parse("charge 2nd try").charge is None


def vasprun(electrons):
    vectors = "".join(f"<v>{row}</v>" for row in CUBE.splitlines())
    structure = f"""<crystal><varray name="basis">{vectors}</varray></crystal>
<varray name="positions"><v>0 0 0</v><v>0.5 0.5 0.5</v></varray>"""
    energy = '<energy><i name="e_fr_energy">-1</i><i name="e_0_energy">-1</i></energy>'
    return f"""<?xml version="1.0"?>
<modeling>
<kpoints><varray name="kpointlist"><v>0 0 0</v></varray><varray name="weights"><v>1</v></varray></kpoints>
<parameters><i type="int" name="ISPIN">2</i><i name="NELECT"> {electrons}</i><v name="MAGMOM">3 -3</v></parameters>
<atominfo><array name="atoms"><set><rc><c>Cr</c></rc><rc><c>Cr</c></rc></set></array>
<array name="atomtypes"><set><rc><c> 2</c><c>Cr</c><c> 52.0</c><c> 6.0</c></rc></set></array></atominfo>
<structure name="initialpos">{structure}</structure>
<calculation><scstep>{energy}</scstep><structure>{structure}</structure>{energy}</calculation>
</modeling>
"""


def test_a_folder_of_vasp_gives_its_structure_and_its_order(file):
    atoms = solids.read(file(vasprun(12), "vasprun.xml").parent)
    assert atoms.get_volume() == approx(64) and atoms.get_initial_magnetic_moments() == approx([3, -3])
    with pytest.raises(ValueError, match="charged"):
        solids.read(file(vasprun(11), "vasprun.xml"))
    with pytest.raises(ValueError, match=r"vasprun\.xml: .*cut short.*Copy it again"):
        solids.read(file(vasprun(12)[:300], "vasprun.xml"))


def test_a_file_beyond_a_limit_is_refused(file):
    with pytest.raises(ValueError, match="128 MB"):
        solids.read(file(gzip.compress(b" " * (limits.MOST_BYTES + 1), 1), "large.cif.gz"))
    with pytest.raises(ValueError, match="50000 frames"):
        solids.read(file("1\n\nH 0 0 0\n" * (limits.MOST_FRAMES + 1), "long.xyz"))
    with pytest.raises(ValueError, match="limit is 20000"):
        solids.read(file("30000\n\n" + "H 0 0 0\n" * 30000, "wide.xyz"))


@pytest.mark.parametrize(("repeats", "error"), [(5, MemoryError), (8, ValueError)])
def test_a_large_cell_is_refused_before_any_search_for_symmetry(repeats, error, monkeypatch):
    monkeypatch.setattr(space_groups, "dataset", None)
    atoms = bulk("Si", cubic=True) * repeats
    atoms.rattle(0.02)
    with pytest.raises(error, match=f"{len(atoms)} atoms"):
        solids.WCM(atoms, max_memory=4000).run()
