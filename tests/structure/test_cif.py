"""CIF files as programs save them."""

import gzip

import ase.io
import numpy as np
import pytest
import spglib
from ase.cell import Cell
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from structures import UREA_SITES, distances, graphite, urea

from pyscf_cm import solids

OPERATIONS = [
    "x,y,z",
    "-x,-y,z",
    "y,-x,-z",
    "-y,x,-z",
    "1/2-x,1/2+y,-z",
    "1/2+x,1/2-y,-z",
    "1/2-y,1/2-x,z",
    "1/2+y,1/2+x,z",
]
CELL = "_cell_length_a 5.565\n_cell_length_b 5.565\n_cell_length_c 4.684\n" + "".join(
    f"_cell_angle_{name} 90\n" for name in ("alpha", "beta", "gamma")
)
LISTED = "loop_\n_symmetry_equiv_pos_as_xyz\n" + "".join(f"'{text}'\n" for text in OPERATIONS)
COLUMNS = "".join(f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z", "occupancy"))


def cif(group=LISTED, sites=UREA_SITES, form="{:.4f}", name="urea"):
    rows = "".join(" ".join([label, *map(form.format, place), "1\n"]) for label, *place in sites)
    return f"data_{name}\n{CELL}{group}loop_\n{COLUMNS}{rows}"


@pytest.mark.parametrize(
    "content",
    [
        cif(),
        cif(form="{:.4f}(12)").replace("5.565", "5.565(1)"),
        cif().replace("\n", "\r\n"),
        b"\xef\xbb\xbf" + f"# Å and Müller\n{cif()}".encode(),
        cif().encode("utf-16"),
        f"data_global\n_journal_year 1984\n_publ_section_title\n;\nUrea at 12 K\n;\n{cif()}",
        cif() + cif(name="again"),
        cif("_symmetry_space_group_name_H-M 'P -4 21 m'\n"),
        cif("_space_group_IT_number 113\n_chemical_formula_sum 'C H4 N2 O'\n"),
        cif().replace("H1 ", "D1 "),
        cif().replace("O1 ", "Wat1 "),
        cif(form="'{:.4f}'"),
        cif().replace("_cell_", "_cell.").replace("_atom_site_", "_atom_site.").replace("_equiv_", "_equiv."),
        cif().replace("loop_\n", "loop_\n# a remark\n").replace("\nO1", "\n# another\nO1"),
        cif("_symmetry_space_group_name_Hall 'P -4 2ab'\n"),
        cif("_symmetry_space_group_name_H-M_full 'P -4 21 m'\n"),
        cif().replace("occupancy", "calc_flag") + "Cg1 0.1 0.1 0.1 dum\n",
        cif(sites=[*UREA_SITES, ("N2", -0.1459, 0.3541, 0.1766)]),
    ],
    ids=range(18),
)
def test_a_cif_gives_the_same_crystal_however_it_is_saved(content, file):
    atoms = solids.read(file(content))
    assert atoms.get_chemical_formula() == "C2H8N4O2"
    assert distances(atoms) == approx(distances(urea()), abs=1e-6)


def test_a_compressed_file_is_read(file):
    assert solids.read(file(gzip.compress(cif().encode()), "urea.cif.gz")) == solids.read(file(cif()))


def test_a_special_position_with_few_digits_is_one_atom(file):
    text = CELL.replace("5.565", "2.46").replace("4.684", "6.7").replace("gamma 90", "gamma 120")
    atoms = solids.read(
        file(f"data_\n{text}_space_group_IT_number 194\nloop_\n{COLUMNS}C1 0 0 .25 1\nC2 0.33 0.67 .25 1\n")
    )
    assert distances(atoms) == approx(distances(graphite()), abs=1e-6)


def test_a_setting_is_read_from_its_name(file):
    """ASE would take P21/c for the number."""
    text = CELL.replace("beta 90", "beta 105").replace("a 5.565", "a 7") + "_space_group_IT_number 14\n"
    site = f"loop_\n{COLUMNS}Ar1 0.1 0.2 0.3 1\n"
    atoms = solids.read(file(f"data_x\n{text}_symmetry_space_group_name_H-M 'P 21/n'\n{site}"))
    assert [0.4, 0.7, 0.2] in atoms.get_scaled_positions().round(6).tolist()
    with pytest.raises(ValueError, match="3 settings"):
        solids.read(file(f"data_x\n{text}{site}"))


def test_a_block_is_chosen_by_its_name(file):
    path = file(cif() + cif(name="warm").replace("4.684", "4.726"))
    with pytest.raises(ValueError, match=r"urea, warm.*@urea"):
        solids.read(path)
    assert solids.read(f"{path}@warm").cell[2, 2] == solids.read(f"{path}@1").cell[2, 2] == 4.726


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (cif().replace("0.5953 1", "0.5953 0.5(2)"), "O1 has the partial occupancy 0.5"),
        (cif(sites=UREA_SITES[:3]), "Hydrogens seem to be missing"),
        (cif(LISTED + "_chemical_formula_sum 'C H4 N2 O'\n", UREA_SITES[:4]), "Hydrogens are missing"),
        (cif("_space_group_IT_number 1\n_chemical_formula_sum 'C H4 N2 O'\n"), "_chemical_formula_sum|Hydrogens"),
        (cif(""), "names no space group"),
        (cif(LISTED.replace("'y,-x,-z'\n", "")), "not a whole group"),
        (cif("_space_group_IT_number 113\nloop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n"), "fewer symmetry operations"),
        (cif("_space_group_name_H-M_alt 'Q -4 21 m'\n_space_group_IT_number 113\n"), "0 settings"),
        (cif().replace("C1 ", "Car1 "), "Car1 may be"),
        (cif().replace("occupancy", "calc_flag").replace("0.5953 1", "0.5953 dum"), "O1 is a dummy"),
        (cif().replace("_cell_length_b", "_title two words\n_cell_length_b"), "near line 3"),
        (cif(sites=[*UREA_SITES, ("O2", 0, 0.5, 0.65)]), "overlap"),
        (cif()[:-12], "cut short"),
        (cif().replace("0.5953", "?"), "_atom_site_fract_z"),
        (cif().replace("_cell_length_c 4.684\n", ""), "_cell_length_c"),
        (cif().replace("b 5.565", "b 6.5"), "do not fit its cell"),
        ("", "empty"),
        ("data_x\n_journal_year 1984\n", "no data block with atoms"),
    ],
    ids=range(18),
)
def test_a_bad_cif_is_refused_with_its_cause(content, text, file):
    with pytest.raises(ValueError, match=text):
        solids.lattice_energy(file(content), verbose=0)


def test_ases_record_of_occupancies_is_read(file):
    with pytest.raises(ValueError, match="partial occupancies"):
        solids.lattice_energy(ase.io.read(file(cif("_space_group_IT_number 113\n").replace("0.5953 1", "0.5953 0.5"))))


def block(cell, lines, sites):
    names = [f"length_{axis}" for axis in "abc"] + [f"angle_{name}" for name in ("alpha", "beta", "gamma")]
    head = "".join(f"_cell_{name} {value:.8f}\n" for name, value in zip(names, cell, strict=True))
    return f"data_x\n{head}{lines}\nloop_\n{COLUMNS}{sites}\n"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@settings(max_examples=120)
@given(st.integers(1, 530), st.sampled_from(["Hall", "H-M_full", "H-M_alt"]))
def test_a_site_in_any_setting_has_spglibs_copies_or_is_refused_as_ambiguous(tmp_path_factory, number, tag):
    setting, group = spglib.get_spacegroup_type(number), spglib.get_symmetry_from_database(number)
    vectors, site = np.array([[21, 0, 0], [3, 25, 0], [5, 2, 30]]), [0.0813, 0.1931, 0.3377]
    metric = np.mean([turn.T @ vectors @ vectors.T @ turn for turn in group["rotations"]], axis=0)
    cell = Cell(np.linalg.cholesky(metric)).cellpar()
    name = {"Hall": setting.hall_symbol, "H-M_full": setting.international_full}.get(tag)
    name = name or setting.international.split("= ")[-1]
    name += f" :{setting.choice[0]}" if tag != "Hall" and setting.choice[:1] in (*"12HR",) else ""
    path = tmp_path_factory.mktemp("cif") / "any.cif"
    path.write_text(block(cell, f"_space_group_name_{tag}\n;{name}\n;", "Ar1 {} {} {} 1".format(*site)))
    try:
        found = solids.read(path).get_scaled_positions()
    except ValueError as error:  # a symbol with the double glide e does not tell all of its settings apart
        assert tag != "Hall" and " e" in name.replace("/", " ") and "settings" in str(error)
        return
    steps = (group["rotations"] @ site + group["translations"])[:, None] - found
    assert len(found) == len(steps) and abs(steps - steps.round()).max(axis=2).min(axis=1).max() < 1e-6


def test_two_origins_need_a_choice(file):
    def diamond(name, place):
        return file(
            block([3.57] * 3 + [90] * 3, f"_space_group_name_H-M_alt '{name}'", f"C1 {place} {place} {place} 1")
        )

    assert len(solids.read(diamond("F d -3 m S", 0))) == len(solids.read(diamond("Fd-3m:2", 0.125))) == 8
    with pytest.raises(ValueError, match="2 settings"):
        solids.read(diamond("F d -3 m", 0))


@pytest.mark.parametrize(("name", "count"), [("A -1", 4), ("I 1", 2), ("C 4 2 2", 16), ("F 4/m m m", 64)])
def test_an_unusual_centring_is_kept(name, count, file):
    text = block([15, 15, 17, 90, 90, 90], f"_space_group_name_H-M_alt '{name}'", "Ar1 0.07 0.16 0.11 1")
    assert len(solids.read(file(text))) == count


@pytest.mark.parametrize(
    ("operation", "moment", "second"),
    [("-x,-y,z+1/2,+1", "0 0 3", 3), ("-x,-y,z+1/2,-1", "0 0 3", -3), ("-x,-y,z+1/2,+1", "3 0 0", -3),
     ("x,-y,z+1/2,+1", "0 3 0", 3), ("-x,-y,z+1/2,+1", "3 0 1", None)],
)  # fmt: skip
def test_moments_turn_as_axial_vectors(operation, moment, second, file):
    columns = "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    lines = f"loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n{operation}\n"
    lines += f"loop_\n_atom_site_moment.label\n{columns}Mn1 {moment}"
    path = file(block([4, 5, 6, 90, 90, 90], lines, "Mn1 0.1 0.2 0.1 1"), "order.mcif")
    if second is None:
        with pytest.raises(ValueError, match="not collinear"):
            solids.read(path)
    else:
        assert solids.read(path).get_initial_magnetic_moments() == approx([3, second])
