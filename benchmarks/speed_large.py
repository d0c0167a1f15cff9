"""omega-CM on large systems, in aug-cc-pVDZ and from start to end. Run it on an idle machine; a killed run resumes.

    python speed_large.py [--l7 FILE] [waters] [forces] [memory] [growth] [l7] [peer]

FILE is a JSON list of name, the references first and revised in kcal/mol, and the atoms a and b as [symbol, x, y, z].
"""

from __future__ import annotations

import argparse
import functools
import json
from collections.abc import Callable
from pathlib import Path

import blas  # noqa: F401
import dimers
import mean_fields
from speed_wcm import density_functional
from timing import Cost, cost, exponent, header, row

from pyscf_cm import WCM
from pyscf_cm.recipes.wcm.binding import KILOCALORIES

RECIPES = {"rsh": "ωCM", "pbe": "ωCM@PBE"}
PARTS = ("waters", "forces", "memory", "growth", "l7", "peer")


def _load_the_code(orbitals: str) -> None:
    """The loops of large molecules are compiled on their first use ever, so run the tests beforehand."""
    WCM(mean_fields.molecule("Ne 0 0 0", "6-31g"), orbitals=orbitals).run()


def on_waters(job: str, count: int, orbitals: str, cuts: str, max_memory: int) -> Callable[[], float]:
    _load_the_code(orbitals)
    calc = WCM(mean_fields.water_cluster(count, dimers.BASIS), orbitals=orbitals, cuts=cuts, max_memory=max_memory)
    halves = [range(3 * (count // 2)), range(3 * (count // 2), 3 * count)]
    return {
        "binding": lambda: KILOCALORIES * calc.interaction_energy(halves).total,
        "energy": calc.kernel,
        "forces": lambda: abs(calc.nuc_grad_method().kernel()).max(),
    }[job]


def on_complex(entry: dict, method: str) -> Callable[[], float]:
    parts = [mean_fields.molecule([(symbol, place) for symbol, *place in entry[key]], dimers.BASIS) for key in "ab"]
    if method == "d4":
        return lambda: KILOCALORIES * density_functional("pbe", parts)
    _load_the_code(method)
    return lambda: KILOCALORIES * WCM(parts, orbitals=method, max_memory=8000).interaction_energy().total


def waters(job: str, count: int = 24, orbitals: str = "rsh", cuts: str = "normal", max_memory: int = 3000) -> Cost:
    arguments = job, count, orbitals, cuts, max_memory
    return mean_fields.stored("_".join(map(str, ("large", *arguments))), functools.partial(cost, on_waters, *arguments))


def cells(spent: Cost) -> tuple[str, str]:
    return f"{spent.seconds:.0f}", f"{spent.megabytes:.0f}"


def main(parts: list[str], l7: Path | None) -> None:
    if "waters" in parts:
        header("two halves of 24 waters", "cuts", "seconds", "peak MB", "binding, kcal/mol")
        for orbitals, cuts, limit in (("rsh", "normal", 3000), ("pbe", "normal", 3000), ("rsh", "none", 10000)):
            spent = waters("binding", 24, orbitals, cuts, limit)
            row(RECIPES[orbitals], cuts, *cells(spent), f"{spent.value:.3f}")
    if "forces" in parts:
        header("24 waters", "seconds", "peak MB")
        for job in ("energy", "forces"):
            row(job, *cells(waters(job)))
    if "memory" in parts:
        header("max_memory", "seconds", "peak MB")
        for limit in (1000, 2000, 3000):
            row(limit, *cells(waters("energy", max_memory=limit)))
    if "growth" in parts:
        header("energy", "24 waters, s", "MB", "100 waters, s", "MB", "exponent of time", "of memory")
        for orbitals, name in RECIPES.items():
            both = waters("energy", 24, orbitals), waters("energy", 100, orbitals, max_memory=16000)
            slopes = (exponent((24, 100), [spent[column] for spent in both]) for column in (0, 1))
            row(name, *cells(both[0]), *cells(both[1]), *(f"{slope:.1f}" for slope in slopes))
    methods = {**RECIPES} if "l7" in parts else {}
    methods |= {"d4": "PBE-D4"} if "peer" in parts else {}
    if methods and l7:
        header("complex", "first reference", "revised", "method", "seconds", "peak MB", "kcal/mol")
        for entry in json.loads(l7.read_text()):
            for method, name in methods.items():
                spent = mean_fields.stored(
                    f"large_{entry['name']}_{method}", functools.partial(cost, on_complex, entry, method)
                )
                row(entry["name"], entry["first"], entry["revised"], name, *cells(spent), f"{spent.value:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--l7", type=Path)
    given = parser.parse_args()
    main(given.parts or list(PARTS), given.l7)
