"""omega-CM's errors by class, and in other bases. A killed run resumes.

python -m benchmarks.accuracy.wcm [s66.json]

S66 is that of Rezac, Riley and Hobza, JCTC 7, 2427 (2011), with the revised
references of GSCDB (arXiv:2508.13468); ``dimers.s66`` has the file's format.
"""

from __future__ import annotations

import functools
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row
from pyscf_cm import WCM

# In order of cost.
WITHOUT_COUNTERPOISE = {
    "aug-cc-pVDZ": "aug-cc-pvdz",
    "6-311++G(2d,2p)": "6-311++g(2d,2p)",
    "ma-def2-TZVP": "ma-def2-tzvp",
    "def2-TZVPD": "def2-tzvpd",
}


def by_class(title: str, members: list[dimers.Dimer]) -> None:
    errors = {dimer.name: dimers.error(dimer) for dimer in members}
    header(f"accuracy/wcm-{title.lower()}", title, "dimers", "mean absolute error", "mean error", "largest")
    for group in (*dict.fromkeys(dimer.group for dimer in members), "all"):
        own = np.array([errors[dimer.name] for dimer in members if group in ("all", dimer.group)])
        row(group, len(own), f"{abs(own).mean():.3f}", f"{own.mean():+.2f}", f"{own[abs(own).argmax()]:+.2f}")
    print("largest:", {name: round(errors[name], 2) for name in sorted(errors, key=lambda n: -abs(errors[n]))[:5]})


def uncorrected(dimer: dimers.Dimer, basis: str) -> float:
    parts = dimer.molecules(basis)
    return (
        KILOCALORIES * (WCM(parts, recipe="wcm").kernel() - sum(WCM(part, recipe="wcm").kernel() for part in parts))
        - dimer.reference
    )


def bases() -> None:
    def show(name: str, basis: str, counterpoise: str, errors: list[float]) -> None:
        size = sum(mol.nao for mol in dimers.S22["Benzene-water_complex"].molecules(basis))
        row(name, size, counterpoise, f"{np.abs(errors).mean():.2f}", f"{np.abs(errors).max():.2f}")

    header(
        "accuracy/wcm-bases",
        "basis",
        "functions of benzene with water",
        "counterpoise",
        "mean absolute error",
        "largest",
    )
    for name in ("aug-cc-pVDZ", "aug-cc-pVTZ"):
        show(name, name, "yes", [dimers.error(dimer, name.lower()) for dimer in dimers.SMALLEST])
    for name, basis in WITHOUT_COUNTERPOISE.items():
        jobs = {f"plain_{d.name}_{name}": functools.partial(uncorrected, d, basis) for d in dimers.SMALLEST}
        show(name, basis, "no", [mean_fields.stored(*job) for job in jobs.items()])


def main() -> None:
    by_class("S22", list(dimers.S22.values()))
    if sys.argv[1:]:
        by_class("S66", dimers.s66(Path(sys.argv[1])))
    bases()


if __name__ == "__main__":
    main()
