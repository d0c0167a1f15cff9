"""Fit omega-CM's two shares on S22B and the ten smallest dimers' S22x5 curves. A killed run resumes.

The least-squares weights are 1/sqrt(|E| + 1), with E in kcal/mol. The result belongs in ``recipe.OMEGA_CM``.
"""

from __future__ import annotations

import numpy as np

from benchmarks.common import dimers
from pyscf_cm.methods.recipe import OMEGA_CM


def main() -> None:
    training = [*dimers.BY_SIZE, *(point for dimer in dimers.SMALLEST for point in dimers.curve(dimer))]
    rows = []
    for dimer in training:
        rows.append(dimers.terms(dimer))
        print(f"{dimer.name}: reference {dimer.reference:.3f}, terms {rows[-1].round(4)}", flush=True)
    terms, references = np.array(rows), np.array([dimer.reference for dimer in training])
    weights = 1 / np.sqrt(abs(references) + 1)
    system, wanted = terms[:, 1:] * weights[:, None], (references - terms[:, 0]) * weights
    shares = np.linalg.lstsq(system, wanted, rcond=None)[0]
    errors = abs(terms[:, 0] + terms[:, 1:] @ shares - references)
    print(f"fitted shares {shares.round(3)}; the package has {OMEGA_CM.shares}")
    print(f"mean absolute error: {errors[:22].mean():.3f} kcal/mol on S22, {errors[22:].mean():.3f} on the curves")


if __name__ == "__main__":
    main()
