"""What ``vibrations()`` returns: harmonic modes that print, plot and write themselves."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.constants
import scipy.linalg
from pyscf import gto
from pyscf.data import nist

from pyscf_cm.host import atoms
from pyscf_cm.jobs import plots
from pyscf_cm.jobs.molecules import point_group, thermo, trajectory
from pyscf_cm.jobs.molecules.displacements import Curvature
from pyscf_cm.jobs.molecules.record import Record
from pyscf_cm.jobs.molecules.surface import Method, Place
from pyscf_cm.jobs.molecules.thermo import Conditions, Thermo
from pyscf_cm.recipes.wcm.corrected import Corrected
from pyscf_cm.runtime import options, writing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# km/mol for a slope of the dipole of one elementary charge over the root of an atomic mass unit.
INTENSITY = (
    nist.AVOGADRO * nist.E_CHARGE**2 / (12e3 * scipy.constants.epsilon_0 * nist.LIGHT_SPEED_SI**2 * nist.ATOMIC_MASS)
)
NOISE = 30.0  # 1/cm: an imaginary wavenumber below this may come from the grid
SYMMETRIC, LINEAR = 0.06, 0.03  # bohr: an optimisation that starts with no symmetry ends this near to it
STATIONARY = 1e-3  # Ha/bohr

Masses = Mapping[int, float | str] | Sequence[float] | np.ndarray | None


def masses_of(mol: gto.Mole, given: Masses) -> np.ndarray:
    """``given`` has a mass for each atom, or by the atoms' numbers those that differ, where 'D' and 'T' serve too."""
    masses = atoms.masses(mol)
    if not isinstance(given, Mapping) and given is not None and np.shape(given) != masses.shape:
        raise ValueError(f"isotopes needs {mol.natm} masses, or a dictionary such as {{1: 'D'}}; it is {given!r}.")
    for atom, mass in given.items() if isinstance(given, Mapping) else enumerate(() if given is None else given):
        if (index := options.whole_number("each atom of isotopes", atom, 0)) >= mol.natm:
            raise ValueError(f"There is no atom {index}: the atoms count from 0 to {mol.natm - 1}.")
        named = isinstance(mass, str) and mol.elements[index] == "H" and trajectory.ISOTOPES.get(mass)
        masses[index] = options.positive_number(f"the mass of atom {index} ({mol.elements[index]})", named or mass)
    return masses


class Vibrations:
    """Attributes:
    wavenumbers: in 1/cm, rising. An imaginary one is negative.
    intensities: infrared, in km/mol.
    modes: (modes, atoms, 3): the displacements, of unit norm under the masses.
    hessian: (atoms, atoms, 3, 3), as PySCF has it.
    calc: the calculation at this geometry, which is another if a mode has been followed.
    """

    def __init__(self, calc: Method, curvature: Curvature, masses: np.ndarray, done: Sequence[str] = ()) -> None:
        self.calc, self.mol, self.masses, self._curvature, self.done = calc, calc.mol.copy(), masses, curvature, done
        self.notices: list[str] = []  # the warnings of its calculations
        self.e_tot, self.hessian = curvature.energy, curvature.hessian
        self._whole = (calc.whole if isinstance(calc, Corrected) else calc).copy()
        self._fragments = calc.fragments if isinstance(calc, Corrected) else ()
        self.largest_force = float(np.linalg.norm(curvature.gradient, axis=1).max())
        positions, roots = self.mol.atom_coords(), np.sqrt(masses)[:, None]
        weighted = roots * (positions - masses @ positions / masses.sum())
        moments, axes = np.linalg.eigh((weighted**2).sum() * np.eye(3) - weighted.T @ weighted)
        first = 3 if len(masses) == 1 else int(point_group.axis_of(positions, LINEAR) is not None)
        self._moments = moments[first:]
        rigid = [roots * axis for axis in np.eye(3)] + [np.cross(axis, weighted) for axis in axes.T[first:]]
        inner = scipy.linalg.null_space(np.reshape(rigid, (len(rigid), -1))) / np.repeat(roots, 3, axis=0)
        values, vectors = np.linalg.eigh(inner.T @ self.hessian.transpose(0, 2, 1, 3).reshape(len(inner), -1) @ inner)
        self.wavenumbers: np.ndarray = np.sign(values) * np.sqrt(abs(values) / nist.AMU2AU) * nist.HARTREE2WAVENUMBER
        self.modes: np.ndarray = (inner @ vectors).T.reshape(len(values), len(masses), 3)
        self.intensities: np.ndarray = INTENSITY * (np.tensordot(self.modes, curvature.dipole_slopes) ** 2).sum(axis=1)

    @property
    def imaginary(self) -> np.ndarray:
        """The sizes of the imaginary wavenumbers."""
        return np.asarray(-self.wavenumbers[self.wavenumbers < 0])

    @property
    def symmetry_number(self) -> int:
        kinds = list(zip(self.mol.elements, self.masses.round(2), strict=True))
        return point_group.find(self.mol.atom_coords(), kinds, SYMMETRIC).symmetry_number

    @property
    def is_stationary(self) -> bool:
        return self.largest_force <= STATIONARY

    @property
    def warnings(self) -> list[str]:
        found, sizes = [], self.imaginary
        if not self.is_stationary:
            found.append(
                f"This geometry is not a minimum: its largest force is {self.largest_force:.1e} Ha/bohr. So it has no "
                "free energy, and these frequencies are only its curvatures. Optimise it first."
            )
        if (sizes > NOISE).any():
            found.append(
                f"This geometry is not a minimum: it has imaginary modes, at {_listed(sizes[sizes > NOISE])}/cm. The "
                "thermochemistry leaves them out. follow=True, or --follow, goes on downhill."
            )
        if (sizes <= NOISE).any():
            found.append(
                f"The imaginary modes at {_listed(sizes[sizes <= NOISE])}/cm are within the noise of the grid. The "
                "thermochemistry takes them as real."
            )
        return list(dict.fromkeys([*found, *self.notices]))

    def with_isotopes(self, isotopes: Masses) -> Vibrations:
        """The same Hessian with other masses, such as ``{1: 'D', 0: 17.999}``."""
        return Vibrations(self.calc, self._curvature, masses_of(self.mol, isotopes), self.done)

    def thermo(
        self, temperature: float = 298.15, pressure: float | None = None, *, concentration: float | None = None,
        quasi_harmonic: bool = True, symmetry_number: int | None = None,
    ) -> Thermo:  # fmt: skip
        """At ``pressure`` in Pa or ``concentration`` in mol/L: by default 1 atm, and in a solvent 1 mol/L."""
        solvated = hasattr(self._whole.mf, "with_solvent")
        conditions = Conditions.checked(temperature, pressure, concentration, quasi_harmonic, solvated)
        number = self.symmetry_number if symmetry_number is None else symmetry_number
        return self.under(conditions, options.whole_number("symmetry_number", number, 1))

    def under(self, conditions: Conditions, symmetry_number: int | None = None) -> Thermo:
        if not self.is_stationary:
            raise ValueError(self.warnings[0])
        real = np.maximum(abs(self.wavenumbers[self.wavenumbers >= -NOISE]), 1.0)
        rotor = self.masses.sum(), self._moments, symmetry_number or self.symmetry_number
        return thermo.of(conditions, self.e_tot, real, *rotor, abs(self.mol.spin) + 1)

    def plot(self, file: Place = None, ax: Axes | None = None, width: float = 20.0) -> Axes:
        """The infrared spectrum, with Lorentzian lines of this full ``width`` in 1/cm. Returns matplotlib's axes."""
        width, real = options.positive_number("width", width), self.wavenumbers > 0
        lines, heights, ax = self.wavenumbers[real], self.intensities[real], plots.new_axes(ax)
        fine = np.union1d(np.linspace(0, lines.max(initial=0) + 10 * width, 4000), lines)
        ax.plot(fine, 1 / (1 + (2 * (fine[:, None] - lines) / width) ** 2) @ heights, linewidth=1)
        ax.vlines(lines, 0, heights, color="grey", linewidth=0.7)
        ax.set_xlim(fine[-1], 0)
        return plots.finish(ax, file, "wavenumber (1/cm)", "intensity (km/mol)")

    def molden(self, file: str | os.PathLike[str]) -> None:
        def rows(labels: Sequence[str], vectors: np.ndarray) -> list[str]:
            return [f"{a:<2}{x:14.8f}{y:14.8f}{z:14.8f}" for a, (x, y, z) in zip(labels, vectors, strict=True)]

        lines = ["[Molden Format]", "[FREQ]", *(f"{value:.4f}" for value in self.wavenumbers)]
        lines += ["[FR-COORD]", *rows(self.mol.elements, self.mol.atom_coords()), "[FR-NORM-COORD]"]
        for number, mode in enumerate(self.modes, 1):
            lines += [f"vibration {number}", *rows([""] * len(mode), mode / np.linalg.norm(mode))]
        writing.write(file, "\n".join([*lines, "[INT]", *(f"{value:.4f}" for value in self.intensities), ""]))

    @property
    def record(self) -> Record:
        corrected = ("counterpoise", "corrected surface") if self._fragments else ()
        return Record(self._whole, (*self.done, *corrected, "vibrations", "quasi-harmonic"), self._fragments)

    def _heat(self, conditions: Conditions | None) -> Thermo | None:
        return None if not self.is_stationary else self.under(conditions) if conditions else self.thermo()

    def as_dict(self, conditions: Conditions | None = None) -> dict[str, object]:
        arrays = {name: getattr(self, name).tolist() for name in ("wavenumbers", "intensities", "masses")}
        heat = self._heat(conditions)
        return {"e_tot": self.e_tot, **arrays, "thermo": heat and heat.as_dict(), "warnings": self.warnings}

    def table(self, conditions: Conditions | None = None) -> str:
        lines = [f"{'mode':>4}{'1/cm':>12}{'km/mol':>12}"] * bool(len(self.modes))
        for number, (value, height) in enumerate(zip(self.wavenumbers, self.intensities, strict=True), 1):
            lines.append(f"{number:>4}{abs(value):>11.1f}{'i' if value < 0 else ' '}{height:>12.2f}")
        return "\n\n".join(filter(None, ["\n".join(lines), str(self._heat(conditions) or ""), *self.warnings]))

    def __str__(self) -> str:
        return f"{self.table()}\n\n{self.record}"


def _listed(sizes: np.ndarray) -> str:
    return ", ".join(f"{size:.0f}i" for size in sizes)
