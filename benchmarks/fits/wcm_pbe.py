"""Fit omega-CM@PBE: its omega, its short-range forms, and their shares. A killed run resumes.

    python -m benchmarks.fits.wcm_pbe DATA

The training set has four groups: S22B with its curves, seven molecular crystals, graphite and MoS2, and the lattice
constants of Si and Cu. The loss is the sum over the groups of the mean square error, each over its aim. Within the
first, a dimer has the weight 1/sqrt(|E| + 1), as in ``fits/wcm.py``. The result belongs in
``recipe.OMEGA_CM_PBE``.
"""

from __future__ import annotations

import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import real_solids
from benchmarks.common.tables import header, row
from benchmarks.fits import survey_dimers, survey_solids
from benchmarks.fits.survey_dimers import CANDIDATES, OMEGAS, SHORT_RANGE, TRAINING
from pyscf_cm.methods.recipe import OMEGA_CM_PBE

AIMS = {"dimers": 0.08, "molecular": 2.5, "layered": 12.0, "constant": 0.6}  # kcal/mol, kJ/mol, and twice per cent
# Each has one fitted number. A full-range exchange enters only as a difference from another, which has no long range.
FORMS = {name: {name: 1} for name in (*SHORT_RANGE, *(name for name in CANDIDATES if name.startswith(",")))}
FORMS["r2SCAN's exchange less PBE's"] = {"MGGA_X_R2SCAN,": 1, "GGA_X_PBE,": -1}
FORMS["HJS_PBE_SOL less HJS_PBE"] = {"GGA_X_HJS_PBE_SOL,": 1, "GGA_X_HJS_PBE,": -1}
FORMS["r2SCAN's correlation less PBE's"] = {",MGGA_C_R2SCAN": 1, ",GGA_C_PBE": -1}


class Member(NamedTuple):
    name: str
    group: str
    weight: float
    errors: np.ndarray  # with no shares, and what each candidate adds


def _constant(table: np.ndarray) -> np.ndarray:
    """In per cent, from the pressure at the measured volume and the stiffness there."""
    slopes, curvatures = (np.polyfit(np.log(survey_solids.VOLUMES), table, 4)[-1 - n] * n for n in (1, 2))
    return np.asarray(-100 / 3 * slopes / curvatures[0])


def members(data: Path, omega: float) -> list[Member]:
    found, first = [], np.eye(1 + len(CANDIDATES))[0]
    for dimer in TRAINING:
        terms = np.delete(survey_dimers.terms(dimer)[omega], 1)
        found.append(Member(dimer.name, "dimers", (abs(dimer.reference) + 1) ** -0.5, terms - first * dimer.reference))
    for solid in real_solids.rows(data, "fit"):
        terms = np.delete(survey_solids.terms(solid, omega), 1, axis=-1)
        errors = _constant(terms) if solid.kind == "constant" else terms - first * solid.reference
        found.append(
            Member(solid.name, solid.kind, 1, errors * (100 / solid.reference if solid.kind == "layered" else 1))
        )
    return found


def fit(training: list[Member], forms: tuple[str, ...]) -> tuple[float, np.ndarray, np.ndarray]:
    """The loss, the shares, and the members' errors."""
    groups, weights = np.array([m.group for m in training]), np.array([m.weight for m in training], dtype=float)
    for group, aim in AIMS.items():
        weights[groups == group] /= aim * np.linalg.norm(weights[groups == group])
    table = np.array([m.errors for m in training])
    gains = table[:, 1:] @ np.array([[FORMS[form].get(name, 0) for form in forms] for name in CANDIDATES]).reshape(
        len(CANDIDATES), -1
    )
    shares = np.linalg.lstsq(gains * weights[:, None], -table[:, 0] * weights, rcond=None)[0]
    errors = table[:, 0] + gains @ shares
    return float(((weights * errors) ** 2).sum()), shares, errors


def main(data: Path) -> None:
    training = {omega: members(data, omega) for omega in OMEGAS}
    groups = np.array([m.group for m in training[OMEGAS[0]]])
    header("fits/wcm_pbe", "omega", "forms", "shares", "loss", "S22", *AIMS)
    for size in range(4):
        fits = {(w, forms): fit(training[w], forms) for w in OMEGAS for forms in itertools.combinations(FORMS, size)}
        ranked = sorted(fits, key=lambda key: fits[key][0])
        for omega, forms in ranked[: 2 + 4 * size]:
            loss, shares, errors = fits[omega, forms]
            means = [abs(errors[:22]).mean(), *(abs(errors[groups == group]).mean() for group in AIMS)]
            row(omega, "; ".join(forms), shares.round(3), f"{loss:.2f}", *(f"{x:.2f}" for x in means))
    _, shares, errors = fit(chosen := training[OMEGA_CM_PBE.omega], OMEGA_CM_PBE.replacements)
    print(f"\nThe package's forms get the shares {shares.round(3)}, and it has {OMEGA_CM_PBE.shares}.")
    print({member.name: round(float(error), 2) for member, error in zip(chosen, errors, strict=True)})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
