"""The built-in potentials, the cutoff that a potential needs, and the species that pw.x gets."""

import dataclasses
import re

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from programs import SILICON, build, run
from pytest import approx

from pyscf_cm.pbc.hosts.espresso import cutoffs, gth, potentials, spms, upf


@pytest.mark.slow
def test_every_free_atom_of_spms_needs_about_the_cutoff_that_its_makers_found():
    """That holds only if the local part, the projectors and their strengths are all read rightly."""
    assert len(spms.files()) == 69
    for element in {*spms.files()} - {*spms.RAISED}:
        potential = spms.pseudo(element)
        assert cutoffs.of_atom(potential) == approx(potential.suggested_cutoff, rel=0.3), element
        assert potential.charge @ np.gradient(potential.r) == approx(potential.valence, abs=0.01)


def test_silicon_has_pbes_published_lattice_constant():
    edges = np.array([5.4, 5.47, 5.54])
    energies = [run(bulk("Si", a=a), kmesh=(4, 4, 4), kshift=(1, 1, 1), smearing=0).e_tot for a in edges]
    assert np.polynomial.Polynomial.fit(edges, energies, 2).deriv().roots() == approx([5.468], rel=0.003)


def test_gth_serves_other_functionals_and_the_elements_that_spms_lacks(tmp_path, monkeypatch):
    assert potentials.pseudo(None, "Si", "pbe") is potentials.pseudo("SPMS", "Si", "pbe") is spms.pseudo("Si")
    for given, element, xc in [("gth", "Si", "pbe"), (None, "Si", "pz"), ("spms", "Ce", "pbe")]:
        assert potentials.pseudo(given, element, xc) is gth.pseudo(element, xc)
    assert potentials.name(None, ["Ce", "O"]) == "SPMS, and GTH for Ce"
    assert [potentials.cutoff(None, elements, "pbe") for elements in (["Si"], ["C", "O"], ["Pt"])] == [9, 34, 17]
    with pytest.raises(ValueError, match="not made for"):
        potentials.of_elements("spms", ["Si"], "pz")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gth").mkdir()
    (tmp_path / "gth/Si.upf").write_bytes(spms.pseudo("Si").text)
    assert potentials.pseudo("gth", "Si", "pbe").core_correction


def test_a_files_cutoff_needs_neither_orbitals_nor_a_fine_mesh():
    whole = gth.pseudo("O", "pbe")
    bare = upf.parse(re.sub(rb"<PP_CHI.*</PP_CHI\.\d>", b"", whole.text, flags=re.DOTALL), "bare")
    thinned = {name: getattr(whole, name)[::6] for name in ("r", "local", "charge")}
    betas = [beta._replace(values=beta.values[::6]) for beta in whole.projectors]
    coarse = dataclasses.replace(whole, **thinned, projectors=betas)
    assert cutoffs.of_atom(bare) == cutoffs.of_atom(whole) == approx(cutoffs.of_atom(coarse), rel=0.02)


def test_a_free_atoms_cutoff_converges_pw_x_as_it_says():
    cutoff = cutoffs.of_atom(gth.pseudo("Si", "pbe"))
    near, far = (run(SILICON, pseudos="gth", kmesh=(2, 2, 2), ke_cutoff=x).e_tot for x in (cutoff, 3 * cutoff))
    assert 0.3 < (near - far) / (8 * cutoffs.LOST_KINETIC) < 3


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
def test_many_distinct_moments_and_a_negative_total_run(suffix):
    chain = Atoms("H12", [(2.5 * n, 0, 0) for n in range(12)], cell=[30, 4, 4], pbc=True)
    options = {"ke_cutoff": 5, "kmesh": (1, 1, 1), "command": build(suffix)}
    energies = []
    for sizes in (np.ones(12), np.linspace(0.5, 1, 12)):
        chain.set_initial_magnetic_moments(sizes * (-1) ** np.arange(12))
        energies.append(run(chain, **options).e_tot)
    assert energies[1] == approx(energies[0], abs=1e-6)
    up, down = (run(Atoms("Li", cell=[6] * 3, magmoms=[moment]), **options).e_tot for moment in (1, -1))
    assert down == approx(up, abs=1e-8)
