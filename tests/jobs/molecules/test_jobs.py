"""Whole jobs on the smallest molecules, against the plain calls that they are made of."""

import csv
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from molecules import molecule
from pyscf.hessian import thermo
from pytest import approx

import pyscf_cm
from pyscf_cm import WCM
from pyscf_cm.host import atoms
from pyscf_cm.methods.gaussians import scf_runs

BASIS = "6-31g"


def hydrogen(length=0.8, **options):
    return molecule(f"H 0 0 0; H 0.3 0.2 {np.sqrt(length**2 - 0.13)}", BASIS, **options)


def length(mol, first=0, second=1):
    return np.linalg.norm(np.diff(mol.atom_coords("angstrom")[[first, second]], axis=0))


class Killed(BaseException):
    pass


@pytest.fixture
def runs(monkeypatch):
    """The SCFs so far. The one that ``limit`` forbids is killed."""

    class Runs(list):
        limit = np.inf

    found, solve = Runs(), scf_runs.rough_steps.solve

    def counted(mf, *arguments):
        if len(found) >= found.limit:
            raise Killed
        solve(mf, *arguments)
        found.append(mf.cycles)

    monkeypatch.setattr(scf_runs.rough_steps, "solve", counted)
    return found


@pytest.mark.parametrize("orbitals", ["rsh", pytest.param("pbe", marks=pytest.mark.slow)])
def test_the_minimum_and_its_frequency_are_those_of_the_energy(orbitals, tmp_path):
    start = WCM(hydrogen(), orbitals=orbitals)
    calc = start.optimise(trajectory=tmp_path / "path.xyz")
    assert length(start.mol) == approx(0.8) and start.e_tot is None and calc.orbitals == orbitals
    lengths = length(calc.mol) + np.linspace(-0.02, 0.02, 5)
    energies = [WCM(hydrogen(x), orbitals=orbitals).kernel() for x in lengths]
    curve = np.polynomial.Polynomial.fit(lengths, energies, 4)
    assert length(calc.mol) == approx(scipy.optimize.brentq(curve.deriv(), lengths[0], lengths[-1]), abs=3e-4)
    assert calc.e_tot == approx(energies[2], abs=1e-6) == calc.e_mean_field + calc.e_corr_lr
    modes = calc.vibrations()
    assert modes.wavenumbers == approx([5140.49 * 0.529177 * np.sqrt(curve.deriv(2)(lengths[2]) / 0.504)], rel=2e-3)
    assert modes.intensities == approx([0], abs=1e-4) and not modes.warnings
    assert (tmp_path / "path.xyz").read_text().count("energy=") == len(calc.trajectory) > 2


@pytest.mark.slow
def test_symmetry_and_warm_starts_leave_the_plain_hessian(runs, tmp_path, log):
    calc = WCM(molecule("O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", BASIS), **log)
    with ThreadPoolExecutor(1) as pool:
        modes = calc.vibrations(executor=pool)
    assert len(runs) <= 7 and min(runs) < runs[0] / 2 and "not a minimum" in log["stdout"].getvalue()
    plain = calc.Hessian().kernel()
    assert modes.wavenumbers == approx(thermo.harmonic_analysis(calc.mol, plain)["freq_wavenumber"], abs=1)
    ends = (WCM(atoms.placed(calc.mol, calc.mol.atom_coords() + h * modes.modes[0])) for h in (0.01, -0.01))
    slope = np.subtract(*(end.dip_moment("AU") for end in ends)) / 0.02
    assert modes.intensities[0] == approx(974.88 * slope @ slope, rel=5e-3)
    modes.molden(tmp_path / "modes.molden")
    text = (tmp_path / "modes.molden").read_text()
    assert np.fromstring(text.split("[FREQ]")[1].split("[")[0], sep=" ") == approx(modes.wavenumbers, abs=1e-3)
    assert modes.plot(tmp_path / "spectrum.png").lines[0].get_ydata().max() == approx(max(modes.intensities), rel=0.05)


@pytest.mark.slow
def test_a_minimum_gets_the_symmetry_that_it_has_gained():
    calc = WCM(molecule("H 0 0 0; H 0 0 0.9; H 0 0.8 0.4", BASIS, charge=1)).optimise()
    assert [length(calc.mol, 0, 2), length(calc.mol, 1, 2)] == approx([length(calc.mol)] * 2, abs=1e-9)
    assert abs(calc.nuc_grad_method().kernel()).max() < 2e-4


@pytest.mark.slow
def test_a_saddle_is_reported_and_followed():
    calc = WCM(molecule("H 0 0 -0.8; H 0 0 0; H 0 0 0.8", BASIS, charge=1)).optimise(keep_symmetry=True)
    saddle = calc.vibrations()
    assert len(saddle.imaginary) == 2 and "imaginary" in str(saddle)
    lowest = calc.vibrations(follow=True)
    assert not len(lowest.imaginary) and lowest.e_tot < saddle.e_tot - 0.02 and lowest.symmetry_number == 6


@pytest.mark.slow
def test_a_constraint_holds():
    calc = WCM(molecule("H 0 0 0; H 0 0 0.9; H 0 0.8 0.4", BASIS, charge=1)).optimise(
        constraints="$set\ndistance 1 2 1.1"
    )
    assert length(calc.mol) == approx(1.1, abs=1e-4)
    assert calc.nuc_grad_method().kernel()[2] == approx(np.zeros(3), abs=2e-4)


def test_a_trajectory_replaces_only_another(tmp_path):
    mine, path = tmp_path / "mine.xyz", tmp_path / "path.xyz"
    mine.write_text(text := "2\nmy own\nH 0 0 0\nH 0 0 0.74\n")
    with pytest.raises(ValueError, match="would overwrite"):
        WCM(hydrogen()).optimise(trajectory=mine)
    assert mine.read_text() == text
    path.write_text(text.replace("my own", "energy=-1.0 charge=0 multiplicity=1 step=0"))
    with pytest.raises(ValueError, match="would overwrite"):
        WCM(molecule(str(path), BASIS)).optimise(trajectory=path)
    with pytest.raises(pyscf_cm.NotConverged):
        WCM(hydrogen()).optimise(trajectory=path, max_steps=1, convergence="tight")
    assert "step=1" in path.read_text()


def test_bad_input_comes_before_any_work(runs, tmp_path):
    calc, pair = WCM(hydrogen()), WCM(molecule("He 0 0 0; He 0 0 3"))
    cases = {
        "counted from 1": lambda: calc.optimise(constraints="$freeze\ndistance 0 7"),
        r"no \$scan": lambda: calc.optimise(constraints="$scan\ndistance 1 2 0.7 0.9 3"),
        "convergence": lambda: calc.optimise(convergence="good"),
        "cannot be written": lambda: calc.optimise(trajectory=tmp_path / "none" / "path.xyz"),
        "Ghost": WCM(molecule("H 0 0 0; H 0 0 0.7; ghost-H 0 0 2")).optimise,
        "no atom 5": lambda: calc.vibrations(isotopes={5: "D"}),
        "temperature": lambda: pair.association(temperature=0),
        "nearest names are water": lambda: WCM(hydrogen(), solvent="watr"),
        "other atoms": lambda: pyscf_cm.rank([hydrogen(), pair.mol]),
        "another recipe": lambda: pyscf_cm.rank([calc, WCM(hydrogen(), orbitals="pbe")]),
    }
    for message, job in cases.items():
        with pytest.raises((ValueError, OSError), match=message):
            job()
    assert not runs


def test_a_killed_job_loses_one_step_and_takes_no_other_input(runs, tmp_path, log):
    def job(calc=None):
        return (calc or WCM(hydrogen(), **log)).optimise(folder=tmp_path).vibrations(folder=tmp_path).wavenumbers

    expected, needed = WCM(hydrogen()).optimise().vibrations().wavenumbers, len(runs)
    runs.clear()
    with pytest.raises(pyscf_cm.NotConverged, match="last geometry is kept") as stopped:
        WCM(hydrogen()).optimise(max_steps=1, folder=tmp_path)
    assert length(stopped.value.last.mol) < 0.79 and len(runs) == 2
    runs.limit = needed - 1
    with pytest.raises(Killed):
        job()
    runs.limit = np.inf
    assert job() == approx(expected, abs=0.5) and len(runs) <= needed + 2
    runs.clear()
    assert job() == approx(expected, abs=0.5) and not runs
    next(path for path in tmp_path.glob("step*") if "optimisation, step 1" in path.read_text()).write_text("{")
    assert job() == approx(expected, abs=0.5) and "damaged" in log["stdout"].getvalue()
    runs.limit = 0
    relativistic = WCM(hydrogen())
    others = [WCM(hydrogen(0.8001)), WCM(hydrogen(charge=1, spin=1)), WCM(hydrogen().set(basis="3-21g").build())]
    others += [WCM(hydrogen(), **own) for own in ({"orbitals": "pbe"}, {"solvent": "water"}, {"grid_level": 3})]
    for other in (*others, relativistic.set(mf=relativistic.mf.x2c())):
        with pytest.raises(Killed):
            job(other)


def test_a_full_disk_ends_no_job(tmp_path, monkeypatch, log):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    monkeypatch.setattr(Path, "write_text", full)
    assert length(WCM(hydrogen(), **log).optimise(folder=tmp_path).mol) < 0.79
    assert "disk is full" in log["stdout"].getvalue() and not list(tmp_path.iterdir())


def test_a_counterpoise_correction_resumes(runs, tmp_path):
    calc = WCM(molecule("He 0 0 0; H 0 0 2.6; H 0 0 3.35", BASIS))
    plain = calc.interaction_energy()
    runs.limit = len(runs) + 2
    with pytest.raises(Killed):
        calc.interaction_energy(folder=tmp_path)
    runs.limit = np.inf
    assert calc.interaction_energy(folder=tmp_path).total == approx(plain.total, abs=1e-7)
    assert runs[-3:-1] == [1, 1]
    runs.clear()
    kept = calc.interaction_energy(folder=tmp_path)
    assert kept.total == approx(plain.total, abs=1e-7) and not runs
    assert kept.gradient() == approx(plain.gradient(), abs=1e-6)


def test_a_folder_of_version_1_opens_in_any_process(tmp_path):
    shutil.copytree(Path(__file__).with_name("folder_version_1"), tmp_path, dirs_exist_ok=True)
    code = (
        "import sys, pyscf_cm; from pyscf import gto; pyscf_cm.methods.gaussians.scf_runs.rough_steps.solve = None\n"
        "mol = gto.M(atom='He 0 0 0; H 0 0 0.8', charge=1, basis='6-31g', verbose=0)\n"
        "calc, kept = pyscf_cm.WCM(mol, recipe='wcm'), sys.argv[1]\n"
        "binding = calc.interaction_energy([[0], [1]], charges=[0, 1], folder=kept).total\n"
        "print(binding, *pyscf_cm.rank([calc], folder=kept).energies, *calc.vibrations(folder=kept).wavenumbers)"
    )
    run = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert np.fromstring(run.stdout, sep=" ") == approx(json.loads((tmp_path / "values.json").read_text()), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("counterpoise", [False, True])
def test_association_is_the_sum_of_its_steps(counterpoise):
    mol = molecule("Li 0 0 2.05; H 0 0.39 0; H 0 -0.39 0", "6-31g**", charge=1)
    result = WCM(mol).association(temperature=200, counterpoise=counterpoise)
    relaxed = WCM(result.complex.mol)
    forces = (relaxed.counterpoise() if counterpoise else relaxed).nuc_grad_method().kernel()
    assert forces == approx(np.zeros((3, 3)), abs=1e-4)
    assert result.interaction == approx(relaxed.interaction_energy().total, abs=1e-6)
    ion, gas = (WCM(part.mol).kernel() for part in result.parts)
    assert result.electronic == approx(relaxed.counterpoise().kernel() - ion - gas, abs=2e-6)
    assert 0 < result.deformation < 1e-3
    half = (result.complex.wavenumbers.sum() - result.parts[1].wavenumbers.sum()) / 2 / 219474.63
    assert result.with_zero_point == approx(result.electronic + half, abs=1e-9)
    assert result.at(1e-3).free_energy == approx(result.with_zero_point, abs=1e-6)
    warmer = result.at(200.01).free_energy / 200.01 - result.free_energy / 200  # Gibbs and Helmholtz
    assert -(200**2) * warmer / 0.01 == approx(result.enthalpy, abs=2e-5)
    assert "200 K and 1 atm" in str(result) and "Boys" in str(result) and json.dumps(result.as_dict())


def test_a_ranking_goes_on_past_a_failure(tmp_path):
    mols = [hydrogen(0.8), hydrogen(0.75), hydrogen(0.4), hydrogen(0.9), hydrogen(1.5)]
    stuck = WCM(mols[3])
    stuck.mf.max_cycle = 1
    names = ["=1+1", "b", "c", "d", "e"]
    result = pyscf_cm.rank([*mols[:3], stuck, mols[4]], temperature=1000, names=names, degeneracies=[2, 1, 1, 1, 1])
    gap = WCM(mols[0]).kernel() - WCM(mols[1]).kernel()
    assert result.relative[:4] == approx([gap, 0, np.nan, np.nan], abs=1e-8, nan_ok=True)
    assert result.populations[0] / result.populations[1] == approx(2 * np.exp(-gap / 3.166812e-3), rel=1e-4)
    assert np.nansum(result.populations) == approx(1)
    assert "overlap" in result.failures[2] and "converge" in result.failures[3]
    result.csv(tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert rows[0]["name"] == "'=1+1" and float(rows[0]["relative (kcal/mol)"]) == approx(627.5095 * gap, abs=1e-3)
