"""omega-CM's optimised geometries, and the drift of the energy in molecular dynamics. A killed run resumes."""

from __future__ import annotations

import ase.build
import numpy as np
from ase import Atoms, units
from ase.md.verlet import VelocityVerlet
from pyscf import gto
from pyscf.geomopt.geometric_solver import kernel

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import header, row
from pyscf_cm import WCM
from pyscf_cm.ase import WCMCalculator

BASIS = "def2-tzvpd"
# The usual spectroscopic lengths, in angstrom. Compilations differ by up to 0.003.
BONDS = {
    "H2O": {"OH": 0.958}, "NH3": {"NH": 1.012}, "CH4": {"CH": 1.087}, "HCN": {"CH": 1.066, "CN": 1.153},
    "C2H2": {"CC": 1.203, "CH": 1.063},
}  # fmt: skip
STEPS, FEMTOSECONDS = 400, 0.25


def optimised(mol: gto.Mole) -> np.ndarray:
    """In angstrom. The bound on the forces is a third of geomeTRIC's default, since the dimers are soft."""
    converged, result = kernel(WCM(mol, recipe="wcm"), convergence_grms=1e-4, convergence_gmax=1.5e-4, maxsteps=40)
    if not converged:
        raise RuntimeError("the optimisation did not converge")
    return result.atom_coords(unit="angstrom")


def as_atoms(dimer: dimers.Dimer) -> Atoms:
    return Atoms(*zip(*dimer.atoms[0], *dimer.atoms[1], strict=True))


def separations(dimer: dimers.Dimer) -> list[float]:
    """Of the two centres of mass: the reference's, and ours."""
    atoms, count, result = as_atoms(dimer), len(dimer.atoms[0]), []
    mol = mean_fields.molecule([*dimer.atoms[0], *dimer.atoms[1]], BASIS)
    for positions in (atoms.get_positions(), mean_fields.stored(f"optimum_{dimer.name}", lambda: optimised(mol))):
        atoms.positions = positions
        result.append(np.linalg.norm(atoms[:count].get_center_of_mass() - atoms[count:].get_center_of_mass()))
    return result


def lengths(name: str) -> dict[str, float]:
    atoms = ase.build.molecule(name)
    mol = mean_fields.molecule(list(zip(atoms.symbols, atoms.positions, strict=True)), BASIS)
    atoms.positions = mean_fields.stored(f"optimum_{name}", lambda: optimised(mol))
    distances = atoms.get_all_distances() + 9 * np.eye(len(atoms))
    return {bond: distances[atoms.symbols == bond[0]][:, atoms.symbols == bond[1]].min() for bond in BONDS[name]}


def dynamics() -> np.ndarray:
    """The total energy at each step, in hartree, for the water dimer with the velocities of 300 K."""
    atoms = as_atoms(dimers.S22["Water_dimer"])
    spread = np.sqrt(units.kB * 300 / atoms.get_masses())[:, None]
    atoms.set_velocities(spread * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    atoms.calc = WCMCalculator(basis=dimers.BASIS, recipe="wcm")
    steps = VelocityVerlet(atoms, FEMTOSECONDS * units.fs).irun(STEPS)
    return np.array([atoms.get_total_energy() for _ in steps]) / units.Hartree


def main() -> None:
    energies = mean_fields.stored("dynamics", dynamics)
    drift = np.polyfit(np.linspace(0, 1, len(energies)), energies, 1)[0]
    print(f"drift over {STEPS} steps: {drift:.1e} Ha; largest excursion: {abs(energies - energies[0]).max():.1e} Ha")
    header("accuracy/forces-bonds", "bond", "experiment, Å", "ωCM's error")
    for name, bonds in BONDS.items():
        for bond, length in lengths(name).items():
            row(f"{bond} in {name}", bonds[bond], f"{length - bonds[bond]:+.3f}")
    header("accuracy/forces-dimers", "optimised dimer", "reference's separation, Å", "ωCM's error")
    errors = []
    for dimer in dimers.SMALLEST:
        reference, ours = separations(dimer)
        errors.append(ours - reference)
        row(dimer.name.replace("_", " ").removesuffix(" complex"), f"{reference:.3f}", f"{errors[-1]:+.3f}")
    row("mean absolute error", "", f"{np.abs(errors).mean():.3f}")


if __name__ == "__main__":
    main()
