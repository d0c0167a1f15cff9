"""The Feynman fluid at full range beside dRPA in the basis-set limit, for molecules of ``ase.data.g2_1``.

Both have PBE orbitals and a frozen core. dRPA's limit is from aug-cc-pVTZ and aug-cc-pVQZ by the X^-3 law. The fluid
has aug-cc-pVTZ orbitals; it is shown with its default fields and with ``extrapolate()``. A killed run resumes.
"""

from __future__ import annotations

import functools

import numpy as np
from ase.build import molecule
from pyscf import df, dft, scf
from pyscf.data.elements import chemcore
from pyscf.gw.rpa import RPA
from pyscf.gw.urpa import URPA

from benchmarks.common import mean_fields
from benchmarks.common.tables import KILOCALORIES, header, row

MOLECULES = "CH CH2_s3B1d CH3 CH4 NH NH2 NH3 OH H2O HF HCN CO N2 O2 F2 C2H2 CO2 HCl SH2 Cl2".split()  # noqa: SIM905


def energies(name: str) -> list[float]:
    system, drpa, density = molecule(name), [], None
    spin, atoms = (
        round(system.get_initial_magnetic_moments().sum()),
        list(zip(system.symbols, system.positions, strict=True)),
    )
    for basis in ("aug-cc-pvtz", "aug-cc-pvqz"):
        mol = mean_fields.molecule(atoms, basis, spin=spin)
        mf = dft.KS(mol, xc="pbe").density_fit("def2-universal-jkfit").set(conv_tol=1e-6, max_cycle=100)
        mf.grids.level = 1
        mf.kernel(None if density is None else scf.addons.project_dm_nr2nr(*density, mol))
        density = mol, np.asarray(mf.make_rdm1())
        rpa = (URPA if spin else RPA)(mf, frozen=chemcore(mol)).set(e_hf=0.0)
        rpa.with_df = df.DF(mol, f"{basis}-ri")
        drpa.append(rpa.kernel(nw=24))
        if basis == "aug-cc-pvtz":
            cm = mf.CMRPA(fluids="feynman").set_frozen()
            ours = [cm.kernel(), *cm.extrapolate()]
    return [(64 * drpa[1] - 27 * drpa[0]) / 37, *ours]


def kept(name: str) -> np.ndarray:
    return np.array(mean_fields.stored(f"g2_{name}", functools.partial(energies, name)))


def main() -> None:
    header(
        "accuracy/g2",
        "",
        "dRPA's E_c, Ha",
        "fluid, %",
        "extrapolated, %",
        "dRPA's part in the atomisation, kcal/mol",
        "fluid's error",
        "extrapolated",
    )
    shares, errors = [], []
    for name in MOLECULES:
        own = kept(name)[:3]
        binding = KILOCALORIES * (sum(kept(symbol)[:3] for symbol in molecule(name).symbols) - own)
        shares.append(100 * own[1:] / own[0])
        errors.append(binding[1:] - binding[0])
        row(
            name.split("_")[0],
            f"{own[0]:.4f}",
            *shares[-1].round(1),
            f"{binding[0]:.1f}",
            *(f"{e:+.1f}" for e in errors[-1]),
        )
    row("mean (absolute)", "", *np.mean(shares, axis=0).round(1), "", *np.abs(errors).mean(axis=0).round(1))


if __name__ == "__main__":
    main()
