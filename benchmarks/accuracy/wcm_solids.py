"""omega-CM@PBE's errors beside those of PBE and PBE-D3(BJ). A killed run resumes.

    python -m benchmarks.accuracy.wcm_solids DATA [s66] [test] [fit] [tight]

``common/real_solids.py`` describes DATA.
"""

from __future__ import annotations

import functools
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import dimers, mean_fields, real_solids
from benchmarks.common.real_solids import Row
from benchmarks.common.tables import KILOCALORIES, header, row
from pyscf_cm import WCM

UNITS = {"molecular": "kJ/mol", "layered": "meV/Å²", "constant": "Å"}
REFERENCES = {"molecular": "CCSD(T)", "layered": "RPA", "constant": "experiment"}
TIGHT = ("ammonia", "graphite", "Si")


def s66(data: Path) -> None:
    def binding(dimer: dimers.Dimer) -> float:
        return KILOCALORIES * WCM(dimer.molecules(), orbitals="pbe", recipe="wcm").interaction_energy().total

    members = dimers.s66(data / "s66.json")
    found = [mean_fields.stored(f"on_pbe_{dimer.name}", functools.partial(binding, dimer)) for dimer in members]
    errors, groups = np.array(found) - [dimer.reference for dimer in members], np.array([d.group for d in members])
    seen = np.isin(
        range(1, 67), (2, 3, 4, 5, 9, 10, 15, 18, 20, 26, 30, 32, 34, 38, 39, 44, 45, 51, 59, 60, 61, 63, 64, 65)
    )
    header("accuracy/wcm_solids-s66", "S66", "dimers", "mean absolute error", "mean error", "largest")
    for name, chosen in {**{g: groups == g for g in groups}, "never seen": ~seen, "all": slice(None)}.items():
        some = errors[chosen]
        row(name, len(some), f"{abs(some).mean():.3f}", f"{some.mean():+.2f}", f"{some[abs(some).argmax()]:+.2f}")


def table(solids: list[Row], suffix: str = "") -> None:
    for kind, unit in UNITS.items():
        header(f"accuracy/wcm_solids-{kind}{suffix}", unit, REFERENCES[kind], "ωCM@PBE", "PBE", "PBE-D3(BJ)")
        errors = []
        for solid in (solid for solid in solids if solid.kind == kind):
            values = np.array(solid.values(solid.run(d3=True)))
            errors.append(abs(values - solid.reference) * (1 if kind == "molecular" else 100 / abs(solid.reference)))
            row(solid.name, *(f"{x:.{3 if kind == 'constant' else 1}f}" for x in (solid.reference, *values)))
        row("mean absolute error", "", *(f"{x:.2f}" + "%" * (kind != "molecular") for x in np.mean(errors, axis=0)))


def convergence(solids: list[Row]) -> None:
    header("accuracy/wcm_solids-accuracy", "solid", "unit", "normal", "tight less normal", "quick less normal")
    for solid in solids:
        results = [solid.run(accuracy=level) for level in ("normal", "tight", "quick")]
        if solid.kind == "layered":
            unit, values = "meV/atom", [real_solids.MEV * result.per_atom for result in results]
        else:
            unit, values = UNITS[solid.kind], [solid.values(result)[0] for result in results]
        digits = 4 if solid.kind == "constant" else 2
        row(solid.name, unit, f"{values[0]:.{digits}f}", *(f"{x - values[0]:+.{digits}f}" for x in values[1:]))


def main(data: Path, parts: list[str]) -> None:
    training = real_solids.rows(data, "fit")
    if "tight" in parts:
        convergence([solid for solid in training if solid.name in TIGHT])
    if "fit" in parts:
        table(training, "-fit")
    if "test" in parts:
        table(real_solids.rows(data, "test"))
    if "s66" in parts:
        s66(data)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["s66", "test", "fit", "tight"])
