"""The exponent p in E ~ -D^(-p) of two distant sheets of atoms, from ``layer_interaction``. A killed run resumes.

python -m benchmarks.accuracy.power_laws PSEUDODOJO_FOLDER [LAYER ...]
"""

from __future__ import annotations

import functools
import itertools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import mean_fields, solids, structures
from benchmarks.common.tables import header, row

DISTANCES = 25.0 * 2 ** np.arange(5)  # bohr


class Layer(NamedTuple):
    symbols: tuple[str, ...]
    a: float
    height: float
    k: int
    cutoff: float
    smearing: float = 0.0


LAYERS = {
    "Al(111)": Layer(("Al",), 2.86, 13.0, 10, 8, 0.025),
    "h-BN": Layer(("B", "N"), 2.504, 8.0, 6, 20),
    "graphene": Layer(("C", "C"), solids.GRAPHENE, 8.0, 8, 20),  # off the Dirac point
}


def energies(name: str, pseudos: Path) -> np.ndarray:
    layer = LAYERS[name]
    atoms = structures.hexagonal(
        layer.a, layer.height, [(s, column, 0) for column, s in enumerate(layer.symbols)], False
    )
    mf = structures.run(
        atoms, pseudos=pseudos, kmesh=(layer.k, layer.k, 1), ke_cutoff=layer.cutoff, smearing=layer.smearing
    )
    return mf.CMRPA(omega=0.5, ke_cutoff=3).layer_interaction(DISTANCES)


def main(pseudos: Path, names: list[str]) -> None:
    steps = [f"{near:.0f} to {far:.0f}" for near, far in itertools.pairwise(DISTANCES)]
    header("accuracy/power_laws", "layer", "k mesh", f"-E at {DISTANCES[0]:.0f} bohr, µHa", *steps)
    for name in names:
        values = mean_fields.stored(f"pw_law_{name}", functools.partial(energies, name, pseudos))
        row(name, f"{LAYERS[name].k}²", f"{-1e6 * values[0]:.1f}", *(f"{p:.2f}" for p in -np.diff(np.log2(-values))))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or list(LAYERS))
