"""omega-CM on large systems, in aug-cc-pVDZ and from start to end. Run it on an idle machine; a killed run resumes.

    python -m benchmarks.speed.large [--l7 FILE] [waters] [forces] [memory] [growth] [l7] [peer]

FILE is a JSON list of name, the references first and revised in kcal/mol, and the atoms a and b as [symbol, x, y, z].
"""

from __future__ import annotations

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from pyscf import dft, gto
from pyscf.dispersion.dftd4 import DFTD4Dispersion

from benchmarks.common import dimers, mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row
from benchmarks.common.timing import Cost, cost, exponent
from benchmarks.speed.wcm import SIGNS
from pyscf_cm import WCM

RECIPES = {"rsh": "ωCM", "pbe": "ωCM@PBE"}
RUN, SAMPLE = 56 * 64, 10  # of so many runs of grid points, the peer is timed on one
PARTS = ("waters", "forces", "memory", "growth", "l7", "peer")


def _load_the_code(orbitals: str) -> None:
    """The loops of large molecules are compiled on their first use ever, so run the tests beforehand."""
    WCM(mean_fields.molecule("Ne 0 0 0", "6-31g"), orbitals=orbitals, recipe="wcm").run()


def on_waters(job: str, count: int, orbitals: str, cuts: str, max_memory: int) -> Callable[[], float]:
    _load_the_code(orbitals)
    calc = WCM(
        mean_fields.water_cluster(count, dimers.BASIS),
        orbitals=orbitals,
        cuts=cuts,
        max_memory=max_memory,
        recipe="wcm",
    )
    halves = [range(3 * (count // 2)), range(3 * (count // 2), 3 * count)]
    return {
        "binding": lambda: KILOCALORIES * calc.interaction_energy(halves).total,
        "energy": calc.kernel,
        "forces": lambda: abs(calc.nuc_grad_method().kernel()).max(),
    }[job]


def molecules(entry: dict) -> list[gto.Mole]:
    return [mean_fields.molecule([(symbol, place) for symbol, *place in entry[key]], dimers.BASIS) for key in "ab"]


class Finished:
    """Its pickle is made after the clock has stopped. On PBE's orbitals it also has PBE-D4, from the same SCFs."""

    def __init__(self, result: object, parts: list[gto.Mole]) -> None:
        self.result, self.parts = result, parts

    def __reduce__(self) -> tuple[object, ...]:
        fields = [cm.mf for cm in self.result.calculations]
        mol = fields[0].mol
        values = {"wcm": KILOCALORIES * self.result.total, "dropped": mol.nao - len(fields[0].mo_occ)}
        if fields[0].xc == "PBE":
            coarse, fine = (
                np.array([dft.numint.NumInt().nr_rks(mol, grids, "pbe", mf.make_rdm1())[1] for mf in fields])
                for grids in (fields[0].grids, dft.Grids(mol).set(level=2))
            )
            pairwise = [DFTD4Dispersion(m, "pbe", atm=True).get_dispersion()["energy"] for m in (mol, *self.parts)]
            values["d4"] = KILOCALORIES * SIGNS @ ([mf.e_tot for mf in fields] + fine - coarse + pairwise)
        return dict, (values,)


def on_complex(entry: dict, orbitals: str) -> Callable[[], Finished]:
    _load_the_code(orbitals)
    parts = molecules(entry)
    return lambda: Finished(WCM(parts, orbitals=orbitals, max_memory=8000, recipe="wcm").interaction_energy(), parts)


def on_peer(entry: dict) -> Callable[[], object]:
    """A sample of one potential of PySCF's PBE. Its J is left out, as if stored integrals cost nothing."""
    mf = dft.RKS(gto.conc_mol(*molecules(entry)), xc="pbe")
    grids = mf.grids.build()
    sample = np.arange(grids.size) // RUN % SAMPLE == 0
    grids.coords, grids.weights = grids.coords[sample], grids.weights[sample]
    grids.non0tab = grids.screen_index = grids.make_mask(mf.mol, grids.coords)
    orbitals = np.random.default_rng(0).normal(size=(mf.mol.nao, mf.mol.nelectron // 2)) / mf.mol.nao
    density = mf.make_rdm1(orbitals, np.full(orbitals.shape[1], 2.0))
    return lambda: dft.numint.NumInt().nr_rks(mf.mol, mf.grids, "pbe", density, max_memory=8000)[0]


def complex_cost(entry: dict, orbitals: str) -> Cost:
    compute = functools.partial(cost, on_complex, entry, orbitals)
    return mean_fields.stored(f"large_{entry['name']}_{orbitals}", compute)


def waters(job: str, count: int = 24, orbitals: str = "rsh", cuts: str = "normal", max_memory: int = 3000) -> Cost:
    arguments = job, count, orbitals, cuts, max_memory
    return mean_fields.stored("_".join(map(str, ("large", *arguments))), functools.partial(cost, on_waters, *arguments))


def cells(spent: Cost) -> tuple[str, str]:
    return f"{spent.seconds:.0f}", f"{spent.megabytes:.0f}"


def main(parts: list[str], l7: Path | None) -> None:
    if "waters" in parts:
        header("speed/large-halves", "two halves of 24 waters", "cuts", "seconds", "peak MB", "binding, kcal/mol")
        for orbitals, cuts, limit in (("rsh", "normal", 3000), ("pbe", "normal", 3000), ("rsh", "none", 10000)):
            spent = waters("binding", 24, orbitals, cuts, limit)
            row(RECIPES[orbitals], cuts, *cells(spent), f"{spent.value:.3f}")
    if "forces" in parts:
        header("speed/large-forces", "24 waters", "seconds", "peak MB")
        for job in ("energy", "forces"):
            row(job, *cells(waters(job)))
    if "memory" in parts:
        header("speed/large-memory", "max_memory", "seconds", "peak MB")
        for limit in (1000, 2000, 3000):
            row(limit, *cells(waters("energy", max_memory=limit)))
    if "growth" in parts:
        header(
            "speed/large-growth", "energy", "24 waters, s", "MB", "100 waters, s", "MB", "exponent of time", "of memory"
        )
        for orbitals, name in RECIPES.items():
            both = waters("energy", 24, orbitals), waters("energy", 100, orbitals, max_memory=16000)
            slopes = (exponent((24, 100), [spent[column] for spent in both]) for column in (0, 1))
            row(name, *cells(both[0]), *cells(both[1]), *(f"{slope:.1f}" for slope in slopes))
    entries = json.loads(l7.read_text()) if l7 else []
    if "l7" in parts and entries:
        header(
            "speed/large-l7",
            "complex",
            "first",
            "revised",
            "ωCM",
            "ωCM@PBE",
            "PBE-D4",
            "s (MB)",
            "on PBE",
            "functions dropped",
        )
        for entry in entries:
            ours, on_pbe = (complex_cost(entry, orbitals) for orbitals in RECIPES)
            values = entry["first"], entry["revised"], ours.value["wcm"], on_pbe.value["wcm"], on_pbe.value["d4"]
            times = ("{} ({})".format(*cells(spent)) for spent in (ours, on_pbe))
            row(entry["name"], *(f"{value:.2f}" for value in values), *times, ours.value["dropped"])
    for entry in (entry for entry in entries if "peer" in parts and entry["name"] == "c2c2pd"):
        spent = mean_fields.stored("large_peer", functools.partial(cost, on_peer, entry))
        header("speed/large-peer", "coronene dimer", "seconds", "peak MB")
        row("one potential of PySCF's PBE", f"{SAMPLE * spent.seconds:.0f}", "")
        row("ωCM, the whole binding", *cells(complex_cost(entry, "rsh")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--l7", type=Path)
    given = parser.parse_args()
    main(given.parts or list(PARTS), given.l7)
