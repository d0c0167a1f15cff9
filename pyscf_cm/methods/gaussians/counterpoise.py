"""The mean fields of a complex and of any subsets of its fragments, all in the complex's basis.

They share one set of fitted integrals, one grid, and the functions' values on it.
"""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms, mean_field, pickling
from pyscf_cm.host.mean_field import spin_densities
from pyscf_cm.methods.gaussians import dense_steps, states, transfer
from pyscf_cm.methods.gaussians.fragments import Fragment
from pyscf_cm.methods.gaussians.scf_runs import SCFError, copy_for, guess_from, run_scf
from pyscf_cm.molecular import frozen_core, starts
from pyscf_cm.molecular.cmrpa import MolecularCMRPA
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.integrals.shared_xc import SharedXC
from pyscf_cm.runtime import workers

Subset = tuple[int, ...]  # of the fragments' indices


class Tuning(NamedTuple):
    """How a recipe makes its mean fields fast."""

    prepare: Callable[[SCF], SharedXC | None]  # builds what all mean fields in one basis share
    alone: Callable[[SCF, gto.Mole], SCF]  # a rough copy for a fragment in its own basis, which gives a guess


@dataclass(frozen=True)
class Member:
    """A fragment, or several together, in the complex's basis."""

    name: str
    mf: SCF
    rows: np.ndarray  # its own functions
    guess: np.ndarray  # both spins' density matrices


def converge_all(
    whole: SCF, members: list[Member], shared: SharedXC | None, run: Callable[[list[Member]], None]
) -> None:
    """The fragments, by ``run``, and the complex from their sum.

    An open shell may have states that the other fragments split. There the complex comes first, and goes down to its
    lowest state, and the fragments start from their shares of it.
    """
    if not whole.istype("UHF") or mean_field.is_smeared(whole):
        run(members)
        run_scf(whole, "the complex", np.sum([spin_densities(member.mf) for member in members], axis=0), shared)
        return
    run_scf(whole, "the complex", np.sum([member.guess for member in members], axis=0), shared, lowest=True)
    shares = states.shares(whole, [member.mf.mol for member in members], [member.rows for member in members])
    run([replace(member, guess=share) for member, share in zip(members, shares, strict=True)])


def _run_apart(tuning: Tuning, task: tuple[bytes, str, np.ndarray]) -> dict[str, object]:
    """Run a pickled mean field on a worker, which makes its own integrals."""
    pickled, name, guess = task
    mf = mean_field.private_copy(pickle.loads(pickled))
    with dense_steps.threads(mf):
        run_scf(mf, name, guess, tuning.prepare(mf))
    return mean_field.solution(mf)


class Counterpoise:
    """It runs and keeps ``mf``, the complex's mean field. Those of subsets are copies of it, unless they are given."""

    def __init__(
        self, mf: SCF, fragments: list[Fragment], tuning: Tuning, executor: Executor | None = None,
        singles: Sequence[SCF] = (), labels: Sequence[str] = (),
    ) -> None:  # fmt: skip
        self.mf, self.mol, self.fragments, self.executor, self._tuning = mf, mf.mol, fragments, executor, tuning
        self._labels = labels or range(len(fragments))
        self.whole: Subset = tuple(range(len(fragments)))
        self.singles: list[Subset] = [(index,) for index in self.whole]
        self._mean_fields: dict[Subset, SCF] = {self.whole: mf}
        for subset, given in zip(self.singles, singles, strict=False):
            self._add(subset, given)
        for subset in self.singles:  # one that cannot be made is refused before any work
            self.mean_field(subset)

    def _molecule(self, subset: Subset, ghosts: bool) -> gto.Mole:
        parts = [self.fragments[index] for index in subset]
        chosen = [atom for part in parts for atom in part.atoms]
        return atoms.select(self.mol, chosen, sum(p.charge for p in parts), sum(p.spin for p in parts), ghosts)

    def _add(self, subset: Subset, mf: SCF) -> None:
        for name in ("with_df", "grids"):
            for layer, source in zip(mean_field.layers(mf), mean_field.layers(self.mf), strict=True):
                if hasattr(layer, name):
                    setattr(layer, name, getattr(source, name))
        for name in ("get_hcore", "energy_nuc"):
            if name in vars(mf) and np.array_equal(getattr(mf, name)(), getattr(self.mf, name)()):
                raise NotImplementedError(
                    f"The mean field's own {name} gives a fragment the complex's value. Put it in a subclass, where "
                    "it can read self.mol; for point charges use pyscf.qmmm.mm_charge."
                )
        self._mean_fields[subset] = mf

    def mean_field(self, subset: Subset) -> SCF:
        if subset not in self._mean_fields:
            self._add(subset, copy_for(self.mf, self._molecule(subset, ghosts=True), self.mf.istype("UHF")))
        return self._mean_fields[subset]

    def _member(self, subset: Subset) -> Member:
        """A fragment starts from its own basis, and several from their sum."""
        name = " + ".join(f"fragment {self._labels[index]} ({self.fragments[index].formula})" for index in subset)
        rows = atoms.functions(self.mol, [atom for index in subset for atom in self.fragments[index].atoms])
        if (start := starts.current().density(self.mean_field(subset).mol)) is not None:
            guess = start
        elif len(subset) > 1:
            guess = np.sum([spin_densities(self.mean_field((index,))) for index in subset], axis=0)
        elif self.mean_field(subset).mol.nelectron:
            alone = self._tuning.alone(self.mf, self._molecule(subset, False))
            shared = self._tuning.prepare(alone) if on_mesh.is_large(self.mf) else None
            guess = guess_from(alone, rows, self.mol.nao, shared)
        else:
            guess = np.zeros((2, self.mol.nao, self.mol.nao))
        return Member(name, self.mean_field(subset), rows, guess)

    def _run(self, members: list[Member], shared: SharedXC | None) -> None:
        if self.executor is None:
            for member in members:
                run_scf(member.mf, member.name, member.guess, shared)
            return
        tasks = ((pickling.dumps(member.mf), member.name, member.guess) for member in members)
        for index, solution in workers.spread(self.executor, functools.partial(_run_apart, self._tuning), tasks):
            members[index].mf.__dict__.update(solution)
            starts.current().remember(members[index].mf)

    def converge(self, subsets: Sequence[Subset]) -> list[SCF]:
        """The first call must ask for the whole and the single fragments."""
        with dense_steps.threads(self.mf):
            members = [self._member(subset) for subset in subsets if subset != self.whole]
            logger.note(self.mf, "Counterpoise: integrals over %d functions", self.mol.nao)
            shared = self._tuning.prepare(self.mf)
            logger.note(self.mf, "Counterpoise: %d mean fields", len(subsets))
            if self.whole in subsets:
                try:
                    converge_all(self.mf, members, shared, lambda some: self._run(some, shared))
                except SCFError:
                    if (
                        self.mf.mo_coeff is not None
                        and not self.mf.converged
                        and self.mf.max_cycle >= transfer.PATIENCE
                    ):
                        transfer.explain_failure(self.mol, self.fragments)
                    raise
            else:
                self._run(members, shared)
            for subset in subsets:
                if len(subset) > 1:
                    singles = [self.mean_field((index,)) for index in subset]
                    transfer.check(self.mean_field(subset), singles, [self.fragments[index] for index in subset])
        return [self.mean_field(subset) for subset in subsets]


def fragments_core(whole: MolecularCMRPA, fragments: list[MolecularCMRPA]) -> list[list[int]]:
    """For each spin, the complex's orbitals that are the fragments' cores. They need not be its lowest."""
    metric = whole.mol.intor_symmetric("int1e_ovlp")
    parts = [(f.ground_state().canonical_orbitals(), frozen_core.chemical_core(f.mol)) for f in fragments]
    indices = []
    for spin, (_, orbitals) in enumerate(whole.ground_state().canonical_orbitals()):
        cores = np.hstack([canonical[spin][1].coefficients[:, :count] for canonical, count in parts])
        within = ((cores.T @ metric @ orbitals.coefficients) ** 2).sum(axis=0)
        indices.append(sorted(orbitals.indices[np.argsort(-within)[: cores.shape[1]]]))
    return indices
