"""The binding energy of molecules, with counterpoise: by the unfitted recipe with orbital fluids, or by omega-CM."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np
from pyscf import gto
from pyscf.lib import logger
from pyscf.scf.hf import SCF
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from pyscf_cm.jobs.molecules.wcm import WCM
from pyscf_cm.methods.gaussians import counterpoise, rsh, scf_runs
from pyscf_cm.methods.gaussians.binding import Binding
from pyscf_cm.methods.gaussians.rsh import RECIPE_OMEGA
from pyscf_cm.methods.recipe import RECIPES, RSH_CM
from pyscf_cm.molecular import frozen_core
from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.molecular.integrals import grid
from pyscf_cm.runtime import options

SCF_ADVICE = "scf_options={settings}"


@dataclass(frozen=True)
class Partition:
    """The long-range correlation of an interaction, split up. Each of the two arrays sums to it, in hartree."""

    pairs: np.ndarray  # (orbital, orbital): the dimer's pair energies, less the fragments' own
    atoms: np.ndarray  # in the order of mol_a's atoms, then mol_b's
    fragments: np.ndarray  # (orbital,) 0 for A, 1 for B
    populations: np.ndarray  # (orbital, atom): each row sums to 1

    @property
    def dispersion(self) -> float:
        """The sum over pairs with one orbital in each fragment."""
        return float(self.pairs[self.fragments[:, None] != self.fragments].sum())


@dataclass(frozen=True)
class Interaction:
    """Counterpoise-corrected energies in hartree; negative means bound."""

    mean_field: float
    correlation: float  # the long-range part; the short-range part is in mean_field
    calculations: list[MolecularCMRPA] = field(repr=False, compare=False)  # CMRPA of the dimer, of A and of B

    @property
    def total(self) -> float:
        return self.mean_field + self.correlation

    def partition(self) -> Partition:
        """Where the long-range correlation comes from.

        Each of the three energies is split over pairs of localised orbitals, as in ring coupled-cluster theory.
        A fragment's pair is subtracted from its twin in the dimer. Each orbital then takes half of each of its
        pairs, and gives that to the atoms by its share in their Becke cells.
        """
        dimer = self.calculations[0]
        pairs = dimer.pair_energies()
        fragments = np.zeros(len(pairs), dtype=int)
        for index, twins in enumerate(_twins(self.calculations)):
            pairs[np.ix_(twins, twins)] -= self.calculations[1 + index].pair_energies()
            fragments[twins] = index
        populations = _populations(dimer.mol, np.hstack(dimer.localised_orbitals()))
        return Partition(pairs, pairs.sum(axis=1) @ populations, fragments, populations)


def _twins(calculations: list[MolecularCMRPA]) -> list[np.ndarray]:
    """For each fragment's localised orbitals, their indices in the dimer."""
    dimer, *fragments = (calculation.localised_orbitals() for calculation in calculations)
    metric = calculations[0].mol.intor_symmetric("int1e_ovlp")
    parts = [block_diag(*(part.T @ metric @ whole for part, whole in zip(f, dimer, strict=True))) for f in fragments]
    columns = linear_sum_assignment(abs(np.vstack(parts)), maximize=True)[1]
    return np.split(columns, [len(parts[0])])


def _populations(mol: gto.Mole, orbitals: np.ndarray) -> np.ndarray:
    grids = grid.of_level(mol, 1)
    shares = []
    for atom in range(mol.natm):
        cell = grids.atm_idx == atom
        shares.append(grid.orbital_values(mol, [orbitals], grids.coords[cell], 0)[0][0] ** 2 @ grids.weights[cell])
    return (np.array(shares) / np.sum(shares, axis=0)).T


def from_mean_fields(mean_fields: list[SCF], omega: float, order: int = 5, grids: int | None = None) -> Interaction:
    """The interaction from converged mean fields of the dimer and of its two fragments with ghosts."""
    calculations = [
        MolecularCMRPA(mf, fluids=RSH_CM.fluids, omega=omega, order=order, grids=grids) for mf in mean_fields
    ]
    dimer, *fragments = calculations
    dimer.frozen = counterpoise.fragments_core(dimer, [fragment.set_frozen() for fragment in fragments])
    for fragment in fragments:  # each descends from the dimer's orbitals, so that it stays in their minimum
        fragment.guide = dimer.localised_orbitals()
    signs = np.array([1, -1, -1])
    correlation = signs @ [calculation.long_range_correlation() for calculation in calculations]
    return Interaction(float(signs @ [mf.e_tot for mf in mean_fields]), float(correlation), calculations)


def _by_wcm(
    molecules: list[gto.Mole], recipe: str, executor: Executor | None, scf_options: dict[str, object]
) -> Binding:
    options.refuse_unknown(scf_options, scf_runs.SCF_OPTIONS)
    calculation = WCM(molecules, recipe=recipe, executor=executor)
    calculation.mf.set(**scf_options)
    return calculation.interaction_energy()


def interaction_energy(
    mol_a: gto.Mole | Sequence[gto.Mole],
    mol_b: gto.Mole | None = None,
    omega: float = RECIPE_OMEGA,
    *,
    method: str = "orbital",
    order: int = 5,
    grids: int | None = None,
    scf_options: dict[str, object] | None = None,
    executor: Executor | None = None,
) -> Interaction | Binding:
    """Compute the binding energy of rigid molecules, with the counterpoise correction.

    Parameters
    ----------
    mol_a, mol_b : pyscf.gto.Mole
        The fragments at their places in the complex, each with its basis, charge and spin. The complex's spin is their
        sum. With a fitted ``method``, ``mol_a`` may be a list of any number.
    omega : float
        The range of the orbital fluids' correlation, in 1/bohr.
    method : {'orbital', 'wcm', 'wcm2'}
        Orbital fluids on ``RSH`` with nothing fitted, omega-CM or omega-CM2.
    order, grids : int
        For 'orbital': the polynomials' degree, and the level of the correlation's grid.
    scf_options : dict, optional
        Settings of each mean field, such as ``max_cycle``.
    executor : concurrent.futures.Executor, optional
        For the last two: runs the fragments' mean fields.

    Returns
    -------
    Interaction or Binding
        With ``total``, ``mean_field`` and ``correlation``, in hartree. A binding is negative.
    """
    molecules = [*(mol_a if isinstance(mol_a, list | tuple) else [mol_a]), *([] if mol_b is None else [mol_b])]
    if (method := options.choice("method", method, ("orbital", *RECIPES))) in RECIPES:
        if (omega, order, grids) != (RECIPE_OMEGA, 5, None):
            raise ValueError(f"method={method!r} is fitted as it stands. Leave out omega, order and grids.")
        with scf_runs.settings_go_to(SCF_ADVICE):
            return _by_wcm(molecules, method, executor, scf_options or {})
    if len(molecules) != 2 or executor is not None:
        raise TypeError("method='orbital' takes two molecules and no executor. For more, use method='wcm'.")
    with scf_runs.settings_go_to(SCF_ADVICE):
        return _by_orbital_fluids(*molecules, omega=omega, order=order, grids=grids, scf_options=scf_options)


def _by_orbital_fluids(
    mol_a: gto.Mole, mol_b: gto.Mole, *, omega: float, order: int, grids: int | None, scf_options: dict | None
) -> Interaction:
    omega = options.positive_number("omega", omega)
    order = options.whole_number("order", order, 1)
    level = None if grids is None else options.whole_number("grids", grids, 0)
    mean_fields = rsh.new_mean_fields(mol_a, mol_b, omega)
    grid.as_grids(mol_a, level)
    for name, mol in (("mol_a", mol_a), ("mol_b", mol_b)):
        if max(mol.nelec) <= frozen_core.chemical_core(mol):
            raise ValueError(
                f"{name} has core electrons only, and the recipe freezes those. Use CMRPA with frozen=None."
            )
    rsh.converge(mean_fields, (mol_a, mol_b), omega, scf_options or {})
    result = from_mean_fields(mean_fields, omega, order=order, grids=level)
    logger.note(
        mol_a, "interaction energy = %.10g  (mean field %.10g, long-range correlation %.10g)",
        result.total, result.mean_field, result.correlation,
    )  # fmt: skip
    return result
