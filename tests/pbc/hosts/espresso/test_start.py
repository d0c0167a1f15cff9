"""An SCF that starts from other runs ends where it would have, and sooner."""

import numpy as np
import pytest
from ase import Atoms
from programs import SILICON, build, energy
from pyscf.data import nist
from pytest import approx
from structures import boron_nitride

from pyscf_cm import espresso
from pyscf_cm.pbc.hosts.espresso import program, start


def run(atoms, suffix, begin=None, **options):
    mf = espresso.PW(atoms, **{"ke_cutoff": 10, "smearing": 0, "verbose": 0, "command": build(suffix)} | options)
    mf.start = begin
    return mf.run()


def first_error(mf):
    return float((mf.save.folder.parent / program.OUTPUT).read_text().split("scf accuracy    <")[1].split()[0])


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
@pytest.mark.parametrize(
    ("crystal", "kmesh"), [(SILICON, (2, 2, 2)), (SILICON, (1, 1, 1)), (boron_nitride(), (2, 2, 2))]
)
def test_from_a_neighbour(crystal, kmesh, suffix):
    wider = crystal.copy()
    wider.set_cell(crystal.cell * 1.01, scale_atoms=True)
    before, cold = (run(atoms, suffix, kmesh=kmesh) for atoms in (crystal, wider))
    warm = run(wider, suffix, start.Start(before.save), kmesh=kmesh)
    stored = cold.save.density
    ordered = start.in_order(cold.save.lattice, 4 * cold.save.cutoff, stored.halved)
    assert (ordered == stored.miller[: len(ordered)]).all()
    assert warm.e_tot == approx(cold.e_tot, abs=1e-8) and first_error(warm) < first_error(cold) / 20
    assert "Starting wfcs from file" in (warm.save.folder.parent / program.OUTPUT).read_text()
    assert {path.name for path in warm.save.folder.iterdir()} == {path.name for path in cold.save.folder.iterdir()}


@pytest.mark.parametrize("suffix", ["dat", "hdf5"])
def test_from_parts_that_have_moved(suffix):
    whole = Atoms("H2He", [(0, 0, 0), (0, 0, 0.75), (2, 1.5, 2)], cell=[4, 4.2, 4.5], pbc=True, magmoms=[0] * 3)
    parts = [run(whole[indices], suffix, kmesh=(2, 2, 2)).save.density for indices in ([0, 1], [2])]
    whole.positions[2] += (move := np.array([0.1, 0.5, 0.3]))
    begin = start.Start(parts=[start.Part(parts[0], np.zeros(3)), start.Part(parts[1], move / nist.BOHR)])
    warm, cold = (run(whole, suffix, own, kmesh=(2, 2, 2)) for own in (begin, None))
    assert energy(warm) == approx(energy(cold), abs=1e-6) and first_error(warm) < first_error(cold) / 20


def test_a_start_that_does_not_fit_costs_only_time():
    other, cold = (run(SILICON, "dat", kmesh=mesh) for mesh in ((2, 2, 2), (4, 4, 4)))
    assert run(SILICON, "dat", start.Start(other.save), kmesh=(4, 4, 4)).e_tot == approx(cold.e_tot, abs=1e-8)


def test_a_rank_of_open_mpi_can_start_pw_x(monkeypatch):
    for name, value in {"PMIX_RANK": "1", "OMPI_UNIVERSE_SIZE": "3", "OMPI_MCA_ess": "^singleton"}.items():
        monkeypatch.setenv(name, value)
    assert run(SILICON, "dat", kmesh=(1, 1, 1)).converged


def test_a_missing_launcher_is_named():
    with pytest.raises(FileNotFoundError, match="The launcher no-srun was not found"):
        espresso.PW(SILICON, command=f"no-srun -n 2 {build()}", verbose=0).run()
