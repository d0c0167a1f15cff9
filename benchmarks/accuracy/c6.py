"""C6 of the recipe and of orbital fluids on PBE, beside dRPA and published values.

Molecules: values from measured dipole oscillator strengths, in the geometries of S22. Atoms: Chu and Dalgarno,
J. Chem. Phys. 121, 4083 (2004), as ``ase.calculators.vdwcorrection`` has them.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from ase.calculators.vdwcorrection import vdWDB_Chu04jcp
from pyscf import df, dft, lib
from pyscf.data import elements

from benchmarks.common import mean_fields
from benchmarks.common.tables import header, row
from pyscf_cm import CMRPA, RSH, modes

MOLECULES = {
    "H2O": ("Water_dimer", 45.3),
    "NH3": ("Ammonia_dimer", 89.0),
    "CH4": ("Methane_dimer", 129.6),
    "C2H4": ("Ethene_dimer", 300.2),
    "benzene": ("Benzene_dimer_parallel_displaced", 1723),
}
UNPAIRED = (1, 0, 1, 0, 1, 2, 3, 2, 1, 0, 1, 0, 1, 2, 3, 2, 1, 0)


def drpa_c6(mf: Any) -> float:
    """From all occupied-to-unoccupied transitions, each of which is a bare mode."""
    mol, fluids = mf.mol, []
    fitted = df.DF(mol, df.make_auxbasis(mol, mp2fit=True)).build()._cderi
    fitted = lib.unpack_tril(fitted)
    spins = np.reshape(mf.mo_coeff, (-1, *np.shape(mf.mo_coeff)[-2:]))
    for orbitals, filling, levels in zip(spins, np.atleast_2d(mf.mo_occ), np.atleast_2d(mf.mo_energy), strict=True):
        full, empty = orbitals[:, filling > 0], orbitals[:, filling == 0]
        gaps = abs(levels[filling == 0] - levels[filling > 0, None]).ravel()
        scale = np.sqrt(4 / len(spins) * gaps)
        rows = [(full.T @ matrix @ empty).reshape(len(matrix), -1) * scale for matrix in (fitted, mol.intor("int1e_r"))]
        fluids.append(modes.Modes(gaps**2, *rows))
    every = modes.join(fluids)
    return modes.c6(every, every)


def coefficients(mol: Any) -> list[float]:
    pbe, hybrid = dft.KS(mol, xc="pbe").density_fit(df.make_auxbasis(mol)), RSH(mol)
    for mf in (pbe, hybrid):
        mf.run(conv_tol=1e-7, max_cycle=100)  # an open p shell drifts on the grid, so it converges no further
    return [
        CMRPA(hybrid, fluids="orbital", omega=0.5).set_frozen().c6(),
        CMRPA(pbe, fluids="orbital", auxbasis="def2-universal-jkfit").set_frozen().c6(),
        drpa_c6(pbe),
    ]


def main() -> None:
    molecules = {name: (mean_fields.s22_fragments(s, "aug-cc-pvdz")[0], c6) for name, (s, c6) in MOLECULES.items()}
    atoms = {
        symbol: (mean_fields.molecule(symbol, "aug-cc-pvtz", spin=spin), vdWDB_Chu04jcp[symbol][1])
        for symbol, spin in zip(elements.ELEMENTS[1:19], UNPAIRED, strict=True)
    }
    for label, group in {"molecules": molecules, "atoms": atoms}.items():
        header(f"accuracy/c6-{label}", "", "published", "recipe", "orbital fluids, PBE", "dRPA, PBE")
        errors = []
        for name, (mol, published) in group.items():
            values = np.array(mean_fields.stored(f"c6_{name}", functools.partial(coefficients, mol)))
            errors.append(100 * (values / published - 1))
            row(
                name,
                published,
                *(f"{value:.4g} ({error:+.0f}%)" for value, error in zip(values, errors[-1], strict=True)),
            )
        row("mean absolute error", "", *(f"{mean:.0f}%" for mean in np.abs(errors).mean(axis=0)))


if __name__ == "__main__":
    main()
