"""For the fit of omega-CM@PBE: the parts of the training solids' energies.

python -m benchmarks.fits.survey_solids DATA
"""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyscf.data import nist

from benchmarks.common import mean_fields, real_solids
from benchmarks.fits.survey_dimers import OMEGAS, with_candidates
from pyscf_cm.methods.recipe import OMEGA_CM_PBE

VOLUMES = 1.045 ** np.arange(-3, 3)  # over the measured one


def terms(row: real_solids.Row, omega: float) -> np.ndarray:
    """The energy with no shares, its long-range correlation, and what each candidate adds.

    A binding is in the row's unit. A lattice constant has a row in hartree for each volume.
    """

    def compute() -> np.ndarray:
        recipe = with_candidates(omega)
        if row.kind != "constant":
            result = row.run(recipe=recipe)
            return row.factor(result) * np.array([result.terms.untuned, result.correlation, *result.terms.gains])
        near = [0.8 * (name == OMEGA_CM_PBE.replacements[0]) for name in recipe.replacements]  # to have a minimum
        volumes = VOLUMES * row.arguments[0].get_volume() / nist.BOHR**3
        points = row.run(recipe=replace(recipe, shares=tuple(near)), volumes=volumes).points
        return np.array([[point.untuned, point.correlation, *point.gains] for point in points])

    return mean_fields.stored(f"survey_{row.name}_{omega}", compute)


if __name__ == "__main__":
    for member in real_solids.rows(Path(sys.argv[1]), "fit"):
        for value in OMEGAS:
            print(member.name, member.reference, value, terms(member, value)[..., :2].round(3).tolist(), flush=True)
