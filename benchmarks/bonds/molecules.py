"""The candidates' integrals in molecules, in kcal/mol. A killed run resumes."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.bonds.candidates import Row, survey
from benchmarks.common import dimers, mean_fields, reactions
from benchmarks.common.tables import KILOCALORIES
from pyscf_cm import WCM
from pyscf_cm.methods.gaussians.scf_runs import SCFError


def of_species(species: reactions.Species, orbitals: str) -> np.ndarray:
    """It is NaN where the SCF finds no stable state."""

    def compute() -> np.ndarray:
        try:
            calc = WCM(species.molecule(), recipe=survey(orbitals)).run()
        except SCFError:
            return np.full(1 + len(survey(orbitals).shares), np.nan)
        return KILOCALORIES * np.array([calc.terms[0] + calc.e_corr_lr, *calc.terms[1:]])

    return mean_fields.stored(f"bonds_{species.name}_{orbitals}", compute)


def of_dimer(dimer: dimers.Dimer, orbitals: str) -> np.ndarray:
    def compute() -> np.ndarray:
        result = WCM(dimer.molecules(), recipe=survey(orbitals)).interaction_energy()
        return KILOCALORIES * np.array([result.terms[0] + result.correlation, *result.terms[1:]])

    return mean_fields.stored(f"bonds_{dimer.name}_{orbitals}", compute)


def rows(data: Path, use: str, orbitals: str) -> Iterator[Row]:
    """Yield those for the 'fit', or for the 'test'."""
    for reaction in reactions.rows(data, use):
        terms = np.sum([weight * of_species(species, orbitals) for weight, species in reaction.terms], axis=0)
        yield Row(reaction.group, reaction.name, reaction.reference, terms)
    curves = [point for dimer in dimers.SMALLEST for point in dimers.curve(dimer)]
    sets = {"S22": dimers.BY_SIZE, "curves": curves} if use == "fit" else {"S66": dimers.s66(data / "s66.json")}
    for group, members in sets.items():
        for dimer in members:
            yield Row(group, dimer.name, dimer.reference, of_dimer(dimer, orbitals))
