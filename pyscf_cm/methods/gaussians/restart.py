"""Stores each mean field's occupied orbitals and each system's energy, so that a counterpoise job resumes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pyscf import gto
from pyscf.lib import logger
from pyscf.scf.hf import SCF

from pyscf_cm.host import mean_field
from pyscf_cm.methods.gaussians.counterpoise import Subset
from pyscf_cm.methods.gaussians.energy import SystemEnergy
from pyscf_cm.methods.recipe import Recipe
from pyscf_cm.molecular.starts import Starts
from pyscf_cm.runtime import notices
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.store import WARNINGS, Store, warnings_of


class Restart(Starts):
    """``key`` is that of the complex and its fragments."""

    def __init__(self, store: Store, key: str, log: logger.Logger) -> None:
        super().__init__()
        self._store, self._key, self._log = store, key, log

    @contextmanager
    def keeping_warnings(self) -> Iterator[None]:
        """Keep the warnings of the block, however it ends, and give again those that an earlier run has kept."""
        key = digest(self._key, "warnings")
        earlier = warnings_of(self._store.get(key, self._log) or {})
        with notices.collecting() as warnings:
            try:
                yield
            finally:
                if new := [text for text in warnings if text not in earlier]:
                    self._store.put(key, "warnings", {WARNINGS: [*earlier, *new]}, self._log)
        for text in earlier:
            if text not in warnings:
                notices.warn(self._log, text)

    def _of_orbitals(self, mol: gto.Mole) -> str:
        return digest(self._key, "orbitals", mol.atom_charges().tolist(), mol.nelec)

    def density(self, mol: gto.Mole) -> np.ndarray | None:
        if (values := self._store.get(self._of_orbitals(mol), self._log)) is None:
            self._store.prepare()
            return None
        spins = [c @ c.T / (3 - len(values)) for c in values.values()]
        return np.array([spins[0], spins[-1]])

    def remember(self, mf: SCF) -> None:
        if factors := mean_field.factors(mf.make_rdm1()):
            values = dict(zip(("first", "second"), factors, strict=False))
            self._store.put(self._of_orbitals(mf.mol), "occupied orbitals", values, self._log)

    def energy(self, subset: Subset, recipe: Recipe) -> SystemEnergy | None:
        values = self._store.get(digest(self._key, "energy", subset), self._log)
        return None if values is None else SystemEnergy(values["terms"], float(values["correlation"]), recipe)

    def keep(self, subset: Subset, energy: SystemEnergy) -> None:
        values = {"terms": energy.terms, "correlation": np.array(energy.correlation)}
        self._store.put(digest(self._key, "energy", subset), f"energy of fragments {list(subset)}", values, self._log)
