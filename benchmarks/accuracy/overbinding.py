"""Where omega-CM@PBE's overbinding of polarisable matter comes from, with nothing fitted.

    python -m benchmarks.accuracy.overbinding DATA

Stacked dimers tell the orbitals' share, by the same energy on the hybrid's, and the fluid's, by dRPA with the same
interaction. In graphite, a window gives the fluid's lowest transitions their own energies, as dRPA does for all.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from pyscf import df, lib

from benchmarks.common import dimers, mean_fields, structures
from benchmarks.common.tables import KILOCALORIES, header, row
from pyscf_cm import CMRPA, WCM

STACKS = ("Ethene_dimer", "Pyrazine_dimer", "Benzene_dimer_parallel_displaced")
WINDOWS = (0, 0.5, 1.0)
FREQUENCIES = 12


def drpa(cm: CMRPA) -> float:
    """At long range, of the valence orbitals."""
    mf, filled = cm.mf, cm.mf.mo_occ > 0
    active = filled & (mf.mo_energy > -5)
    gaps = (mf.mo_energy[~filled] - mf.mo_energy[active, None]).ravel()
    with df.DF(mf.mol, "aug-cc-pvdz-ri").range_coulomb(cm.omega) as fit:
        blocks = (lib.unpack_tril(block) for block in fit.loop())
        pairs = np.vstack(
            [(mf.mo_coeff[:, active].T @ b @ mf.mo_coeff[:, ~filled]).reshape(len(b), -1) for b in blocks]
        )
    x, weights = np.polynomial.legendre.leggauss(FREQUENCIES)
    total = 0.0
    for frequency, weight in zip((1 + x) / (1 - x) / 2, weights / (1 - x) ** 2, strict=True):
        values = np.linalg.eigvalsh(pairs * (4 * gaps / (gaps**2 + frequency**2)) @ pairs.T)
        total += weight * (np.log1p(values) - values).sum() / (2 * np.pi)
    return float(total)


def parts(dimer: dimers.Dimer, orbitals: str) -> np.ndarray:
    """In kcal/mol: all but long-range correlation, the fluid's, and dRPA's."""

    def compute() -> np.ndarray:
        result = WCM(dimer.molecules(), orbitals=orbitals, recipe="wcm").interaction_energy()
        exact = np.dot([1, -1, -1], [drpa(cm) for cm in result.calculations])
        return KILOCALORIES * np.array([result.terms[0], result.correlation, exact])

    return mean_fields.stored(f"overbinding_{dimer.name}_{orbitals}", compute)


def graphite(pseudos: Path, window: float) -> np.ndarray:
    """In meV per atom, on a k mesh that misses the Dirac point."""
    settings = {"pseudos": pseudos, "ke_cutoff": 25, "smearing": 0}
    bulk, layer = (
        structures.energies(
            name, atoms, {**settings, "kmesh": (8, 8, kz)}, qmesh=(4, 4, qz), window=window, ke_cutoff=4.5, taper=0.4
        )
        / len(atoms)
        for name, atoms, kz, qz in (
            ("graphite", structures.graphite(3.34), 4, 2),
            ("graphene", structures.graphene(9), 1, 1),
        )
    )
    return bulk - layer


if __name__ == "__main__":
    header(
        "accuracy/overbinding-dimers",
        "dimer",
        "reference",
        "orbitals",
        "all but long-range correlation",
        "the fluid's",
        "dRPA's",
        "total",
    )
    for stack in map(dimers.S22.get, STACKS):
        for kind in ("pbe", "rsh"):
            found = parts(stack, kind)
            row(stack.name, stack.reference, kind, *(f"{x:.2f}" for x in (*found, found[:2].sum())))
    header("accuracy/overbinding-graphite", "graphite: window, Ha", "total", "long-range correlation")
    for width in WINDOWS:
        row(width, *(f"{x:.1f}" for x in graphite(Path(sys.argv[1]) / "pseudos/sg15", width)[:2]))
