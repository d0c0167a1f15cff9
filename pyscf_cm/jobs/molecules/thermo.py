"""An ideal gas of rigid rotors and harmonic oscillators, with Grimme's entropy for soft modes.

PySCF's own takes its masses from the molecule, and its symmetry number from an exact point group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf.data import nist

from pyscf_cm.results import tables
from pyscf_cm.runtime import options

BOLTZMANN = nist.BOLTZMANN / nist.HARTREE2J
ATMOSPHERE = 101325.0  # Pa
SOFT = 100.0  # 1/cm: such a mode counts half as an oscillator and half as a free rotor
LARGEST_MOMENT = 1e-44 / (nist.E_MASS * nist.BOHR_SI**2)  # of that rotor


@dataclass(frozen=True)
class Conditions:
    """The standard state is a pressure in Pa, or else a concentration in mol/L."""

    temperature: float
    pressure: float | None
    concentration: float | None
    quasi_harmonic: bool = True

    @classmethod
    def checked(
        cls, temperature: object, pressure: object, concentration: object, quasi_harmonic: object, solvated: bool
    ) -> Conditions:
        """By default 1 atm, and in a solvent 1 mol/L."""
        kelvin = options.positive_number("temperature", temperature)
        if pressure is not None and concentration is not None:
            raise ValueError("The standard state is a pressure or a concentration. Give only one.")
        if pressure is None and (solvated or concentration is not None):
            molar = options.positive_number("concentration", 1.0 if concentration is None else concentration)
            return cls(kelvin, None, molar, bool(quasi_harmonic))
        pascal = options.positive_number("pressure", ATMOSPHERE if pressure is None else pressure)
        return cls(kelvin, pascal, None, bool(quasi_harmonic))

    @property
    def volume(self) -> float:
        """Of one molecule, in bohr^3."""
        if self.pressure is not None:
            return float(nist.BOLTZMANN * self.temperature / self.pressure / nist.BOHR_SI**3)
        return float(1e-3 / ((self.concentration or 1) * nist.AVOGADRO) / nist.BOHR_SI**3)

    @property
    def standard_state(self) -> str:
        return f"{self.concentration:g} mol/L" if self.pressure is None else f"{self.pressure / ATMOSPHERE:g} atm"

    def __str__(self) -> str:
        return f"{self.temperature:g} K and {self.standard_state}"


@dataclass(frozen=True)
class Thermo:
    """In hartree, and the entropy in hartree per kelvin. The enthalpy and the free energy include ``e_tot``."""

    conditions: Conditions
    e_tot: float
    zero_point: float
    enthalpy: float
    entropy: float
    symmetry_number: int

    @property
    def temperature(self) -> float:
        return self.conditions.temperature

    @property
    def standard_state(self) -> str:
        return self.conditions.standard_state

    @property
    def free_energy(self) -> float:
        return self.enthalpy - self.temperature * self.entropy

    def as_dict(self) -> dict[str, object]:
        names = "temperature", "standard_state", "symmetry_number", "zero_point", "enthalpy", "entropy", "free_energy"
        return {name: getattr(self, name) for name in names} | {"quasi_harmonic": self.conditions.quasi_harmonic}

    def __str__(self) -> str:
        rows = {
            "electronic energy": self.e_tot, "zero-point energy": self.zero_point, "enthalpy H": self.enthalpy,
            "T S": self.temperature * self.entropy, "free energy G": self.free_energy,
        }  # fmt: skip
        title = f"At {self.conditions}, with the symmetry number {self.symmetry_number}"
        return tables.energies(title, rows, {"hartree": (1, 6)})


def of(
    conditions: Conditions, energy: float, wavenumbers: np.ndarray, mass: float, moments: np.ndarray, symmetry: int,
    multiplicity: int,
) -> Thermo:  # fmt: skip
    """``mass`` is in atomic mass units, as are the none, two or three ``moments`` of inertia, with bohr."""
    heat, levels = BOLTZMANN * conditions.temperature, wavenumbers / nist.HARTREE2WAVENUMBER
    moving = 2.5 + np.log((nist.AMU2AU * mass * heat / (2 * np.pi)) ** 1.5 * conditions.volume)
    states = np.prod(np.sqrt(2 * heat * nist.AMU2AU * moments)) * (np.sqrt(np.pi) if len(moments) == 3 else 1)
    turning = len(moments) / 2 + np.log(states / symmetry)
    empty = -np.expm1(-levels / heat)
    quanta = np.exp(-levels / heat) / empty
    vibrating = quanta * levels / heat - np.log(empty)
    if conditions.quasi_harmonic:
        rotor, weight = 1 / (2 * levels + 1 / LARGEST_MOMENT), 1 / (1 + (SOFT / wavenumbers) ** 4)
        vibrating = weight * vibrating + (1 - weight) * (1 + np.log(2 * np.pi * rotor * heat)) / 2
    zero_point = float(levels.sum() / 2)
    enthalpy = energy + zero_point + float(levels @ quanta) + heat * (2.5 + len(moments) / 2)
    entropy = BOLTZMANN * float(moving + turning + vibrating.sum() + np.log(multiplicity))
    return Thermo(conditions, energy, zero_point, enthalpy, entropy, symmetry)
