"""Evaluates a recipe on a finished run of pw.x."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from pyscf_cm.base import CMRPAOptions
from pyscf_cm.core.modes import InstabilityError
from pyscf_cm.methods.recipe import Recipe
from pyscf_cm.pbc import kinetic_density
from pyscf_cm.pbc.hosts.espresso import potentials
from pyscf_cm.pbc.hosts.espresso.mean_field import Run
from pyscf_cm.pbc.reciprocal.coulomb import Isolated
from pyscf_cm.pbc.state import CrystalState
from pyscf_cm.runtime.resources import thread_map
from pyscf_cm.xc.functionals import Functional, Term
from pyscf_cm.xc.powers import Corrected

BLOCK = 2**16  # points
LEAST_DENSITY = 1e-10


@dataclass(frozen=True)
class Terms:
    """The parts of an energy, in hartree per cell and extrapolated to no smearing. They hold for any shares."""

    untuned: float
    gains: tuple[float, ...]  # what each share of 1 adds
    correlation: float  # at long range
    pbe: float
    dispersion: float  # the run's own correction to PBE, if it has one

    @classmethod
    def of(cls, values: Mapping[str, np.ndarray]) -> Terms:
        numbers = (float(values[name]) for name in ("correlation", "pbe", "dispersion"))
        return cls(float(values["untuned"]), tuple(values["gains"].tolist()), *numbers)

    @classmethod
    def combined(cls, weights: ArrayLike, parts: Sequence[Terms]) -> Terms:
        names = [entry.name for entry in fields(cls)]
        return cls.of({name: np.dot(weights, [getattr(part, name) for part in parts]) for name in names})

    def total(self, recipe: Recipe) -> float:
        return float(self.untuned + np.dot(self.gains, recipe.shares))


def integrate(ground: CrystalState, recipe: Recipe) -> np.ndarray:
    """Return the energies of the recipe's functionals, replacements and powers, in hartree per cell."""
    density = ground.density_on_mesh.reshape(len(ground.spins), 4, -1)
    tau, volume = kinetic_density.on_mesh(ground).reshape(len(density), 1, -1), ground.lattice.volume / density.shape[2]
    filled = np.flatnonzero(density[:, 0].sum(axis=0) > LEAST_DENSITY)
    functional = Corrected(Functional([Term(1.0, name) for name in recipe.replacements], recipe.omega), recipe.powers)
    known = [ground.density().energy(name, recipe.omega) for name in recipe.functionals]  # e_tot has them too

    def on_block(points: np.ndarray) -> np.ndarray:
        return functional.integrals(np.concatenate([density[:, :, points], tau[:, :, points]], axis=1), volume)

    blocks = np.array_split(filled, 1 + len(filled) // BLOCK)
    return np.append(known, sum(thread_map(on_block, blocks, ground.resources.workers(0, 400 * BLOCK))))


def terms(mf: Run, recipe: Recipe, **settings: Unpack[CMRPAOptions]) -> Terms:
    """Return the recipe's energies on a finished run. ``settings`` are those of the fluid."""
    run = mf.save
    if run.xc != recipe.xc.lower():
        raise ValueError(
            f"{recipe.title} is fitted on PBE's orbitals, and this run has {run.xc}. Run it with PBE, or take the "
            "energy with nothing fitted, mf.CMRPA(omega=0.5).e_tot."
        )
    if others := sorted({p.element for p in run.pseudos.values() if not potentials.is_made_for(p, run.xc)}):
        raise ValueError(potentials.NOT_MADE_FOR.format(", ".join(others), run.xc))
    # With these two shapes, the energy rises with the smearing as much as the free energy falls. With the others, the
    # free energy hardly moves.
    cooling = run.e_entropy * (0.5 if run.smearing and run.smearing.shape in ("fermi", "gaussian") else 1)
    cm = mf.CMRPA(**settings).set(omega=recipe.omega)
    try:
        untuned = cm.e_tot
    except InstabilityError:  # the single-precision f-sum can fall below zero for a field in the vacuum
        if cm.precision == "double":
            raise
        untuned = cm.set(precision="double").e_tot
    if isinstance(cm.kind.cut(cm.job()), Isolated):  # its entropy is that of a degenerate level, at any smearing
        cooling = 0.0
    gains = recipe.gains(integrate(cm.ground_state(), recipe), cm.exchange(recipe.omega))
    pbe = run.e_tot - run.e_dispersion + cooling + cm.e_isolation
    return Terms(untuned + cooling, tuple(gains.tolist()), float(cm.e_corr_lr or 0), pbe, run.e_dispersion)
