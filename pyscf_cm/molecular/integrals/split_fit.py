"""Density fitting for a hybrid that has exact exchange at long range only.

J needs no solve for its three-centre integrals. Under erf(omega r)/r all tight functions look alike, so the diffuse
ones fit K. Both go through NumPy's BLAS, and to a temporary file where they exceed ``max_memory``. A large molecule
stores neither: its J is direct, and its K is on a mesh.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import ClassVar, TypeVar, cast

import numpy as np
from pyscf import df, gto, lib
from pyscf.lib import logger

from pyscf_cm.host import atoms, fitting, mean_field
from pyscf_cm.molecular.exchange.fock import Builder
from pyscf_cm.molecular.exchange.mesh import Mesh
from pyscf_cm.molecular.integrals import bases, cuts, direct_coulomb, grid
from pyscf_cm.molecular.integrals.coulomb import CoulombFit
from pyscf_cm.molecular.integrals.cuts import Cuts, Quadrature
from pyscf_cm.molecular.integrals.direct_coulomb import DirectCoulomb
from pyscf_cm.runtime import scratch
from pyscf_cm.runtime.resources import Resources, thread_map

BLOCK = 2**22  # array elements at a time
PANEL = 2**21  # the same, of unpacked integrals
IN_MEMORY = 0.7  # of the spare memory, for one array of integrals
# K has the shells with exponents below this times omega^2, and of each l at least so many. Binding energies then stay
# within 0.001 kcal/mol of the whole fit's.
TIGHTEST, FEWEST_SHELLS = 4.8, (4, 3, 2, 1)
# Times omega^2: an s and a p shell for the core, without which heavy atoms miss up to a millihartree.
CORE = (100.0, 16.0)
SPARSE = 2.4  # the least ratio of two exponents in the rough fit
NO_WEIGHT = 1e-12  # a singular value of a density matrix
LARGE = 600  # functions, with those of ghosts: from about here on the mesh is faster than the integrals
MOST_STORED = 1.5e9  # bytes of integrals for J: beyond this a direct J is about as fast

Value = TypeVar("Value")


class Integrals:
    """(mu nu|P) for mu >= nu: as (pairs, P) for J, and as (P, pairs) with the metric's inverse root for K.

    ``omega`` is None for J. For K it is the range, as PySCF has it: 0 for 1/r. ``make`` takes the place of libcint, for
    mu from one shell up to another.
    """

    def __init__(
        self, mol: gto.Mole, auxmol: gto.Mole, omega: float | None, resources: Resources,
        make: Callable[[int, int], np.ndarray] | None = None,
    ) -> None:  # fmt: skip
        self.fit, self.nao = CoulombFit(auxmol, omega), mol.nao
        pairs = mol.ao_loc.astype(int) * (mol.ao_loc + 1) // 2
        shape = (pairs[-1], auxmol.nao) if omega is None else (self.fit.rank, pairs[-1])
        if resources.count(0, 8 * shape[0] * shape[1] / IN_MEMORY / 2, 2) == 2:
            self.values = np.empty(shape)
        else:
            size, cure = 8 * shape[0] * shape[1], "take a smaller system or basis"
            scratch.require(size, "The file of three-centre integrals", cure)
            self._file = scratch.file()
            self.values = self._file.create_dataset("integrals", shape, float)
        self.workers = resources.workers(0, 8 * 4 * max(BLOCK, mol.nao**2))
        size = min(BLOCK / auxmol.nao, pairs[-1] / (4 * self.workers))
        edges = np.unique([*np.searchsorted(pairs, np.arange(0, pairs[-1], size)), mol.nbas])
        self.blocks = [slice(*pairs[edges[i : i + 2]]) for i in range(len(edges) - 1)]
        mol = mol.copy()
        mol.omega = omega or 0

        def fill(i: int) -> None:
            shells = edges[i], edges[i + 1], 0, edges[i + 1], 0, auxmol.nbas
            block = make(*shells[:2]) if make else df.incore.aux_e2(mol, auxmol, aosym="s2ij", shls_slice=shells)
            if omega is None:
                self.values[self.blocks[i]] = block
            else:
                self.values[:, self.blocks[i]] = self.fit.coupling(block)

        list(resources.map(fill, list(range(len(self.blocks))), self.workers, "three-centre integrals, blocks"))

    def traces(self, matrices: np.ndarray) -> np.ndarray:
        """(matrices, P): the integrals (P|D)."""
        folded = matrices + matrices.swapaxes(1, 2)
        folded[:, np.arange(self.nao), np.arange(self.nao)] /= 2
        packed = lib.pack_tril(folded)
        shares = thread_map(lambda block: packed[:, block] @ self.values[block], self.blocks, self.workers)
        return np.sum(list(shares), axis=0)

    def fitted(self, matrices: np.ndarray) -> np.ndarray:
        """(matrices, P): the fits of their densities."""
        return self.fit.coefficients(self.traces(matrices))

    def potentials(self, charges: np.ndarray) -> np.ndarray:
        """The matrix of each row's sum of fitting functions."""
        parts = thread_map(lambda block: charges @ self.values[block].T, self.blocks, self.workers)
        return lib.unpack_tril(np.hstack(list(parts)))

    def coulomb(self, matrices: np.ndarray) -> np.ndarray:
        return self.potentials(self.fitted(matrices))

    @property
    def _step(self) -> int:
        return max(1, min(PANEL // self.nao**2, len(self.values) // (4 * self.workers)))

    def each_panel(self, work: Callable[[np.ndarray, slice], np.ndarray]) -> Iterator[np.ndarray]:
        """``work`` on each run of the integrals for K, as (P, mu, nu), with that run's place."""
        runs = [slice(start, start + self._step) for start in range(0, len(self.values), self._step)]
        return thread_map(lambda run: work(lib.unpack_tril(self.values[run]), run), runs, self.workers)

    def exchange(self, factors: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """For the density matrices L R^T."""
        step = self._step

        def share(worker: int) -> np.ndarray:
            total, buffer = np.zeros((len(factors), self.nao, self.nao)), np.empty(step * self.nao**2)
            for start in range(worker * step, len(self.values), self.workers * step):
                panel = lib.unpack_tril(self.values[start : start + step], out=buffer)
                for target, (left, right) in zip(total, factors, strict=True):
                    first = (left.T @ panel).reshape(-1, self.nao)
                    target += first.T @ (first if right is left else (right.T @ panel).reshape(-1, self.nao))
            return total

        return np.sum(list(thread_map(share, range(self.workers), self.workers)), axis=0)


def _diffuse(shells: atoms.Shells, has_core: bool, omega: float) -> atoms.Shells:
    kept = []
    for angular, fewest in enumerate(FEWEST_SHELLS):
        ordered = sorted((s for s in shells if s[0] == angular), key=lambda s: min(row[0] for row in s[1:]))
        kept += ordered[
            : max(
                fewest if has_core else min(fewest, 2 - (angular > 1)),
                sum(min(row[0] for row in s[1:]) < TIGHTEST * omega**2 for s in ordered),
            )
        ]
    return kept + [[angular, [a * omega**2, 1.0]] for angular, a in enumerate(CORE) if has_core]


def _few(shells: atoms.Shells, charge: int) -> atoms.Shells:
    highest = 1 if charge <= 2 else 3 if charge <= 18 else 4
    kept, last = [], [0.0] * (highest + 1)
    for shell in sorted(shells, key=lambda s: min(row[0] for row in s[1:])):
        angular, exponent = shell[0], min(row[0] for row in shell[1:])
        is_core = len(shell) > 2
        if angular <= highest and ((angular == 0 or charge > 10) if is_core else exponent > SPARSE * last[angular]):
            kept.append(shell)
            last[angular] = exponent
    return kept


def _factors(density: np.ndarray, hermi: int) -> list[tuple[np.ndarray, np.ndarray]]:
    tagged = mean_field.factors(density)
    if tagged is not None:
        return [(factor, factor) for factor in tagged]
    result = []
    for matrix in np.reshape(np.asarray(density), (-1, *density.shape[-2:])):
        left, values, right = np.linalg.svd(matrix, hermitian=hermi == 1)
        keep = values > NO_WEIGHT * values[0]
        result.append((left[:, keep] * values[keep], right[keep].T))
    return result


class SplitFit(fitting.SuitedFit):
    """All but J and long-range K is left to PySCF."""

    _keys: ClassVar[set[str]] = {"cuts"}
    cuts = "normal"
    _builder: Builder | None = None
    _direct: DirectCoulomb | None = None
    _meshes: tuple[Mesh, ...] = ()
    _rough: RoughFit | None = None
    _beside: tuple[str, object] | None = None

    def __init__(self, mol: gto.Mole, auxbasis: object = fitting.JK_FIT) -> None:
        super().__init__(mol, auxbasis)
        self._integrals: dict[float | None, Integrals] = {}

    def reset(self, mol: gto.Mole | None = None) -> SplitFit:
        self._integrals, self._direct, self._meshes, self._rough, self._beside = {}, None, (), None, None
        return super().reset(mol)

    def __getstate__(self) -> dict[str, object]:
        built = dict.fromkeys(("_direct", "_builder", "_rough", "_beside"))
        return {**super().__getstate__(), "_integrals": {}, "_meshes": (), **built}

    def functions(self, omega: float | None) -> gto.Mole:
        given = self.auxbasis
        auxmol = df.make_auxmol(self.mol, dict(given) if isinstance(given, dict) else given)
        if omega is None:
            return auxmol
        cores = [gto.charge(grid.element(auxmol, atom)) > 1 for atom in range(auxmol.natm)]
        shells = {atom: _diffuse(atoms.shells(auxmol, atom), core, omega) for atom, core in enumerate(cores)}
        return bases.on_atoms(auxmol, shells).set(cart=self.mol.cart)

    def _resources(self) -> Resources:
        return Resources(self.max_memory, logger.new_logger(self))

    def integrals(self, omega: float | None) -> Integrals:
        if omega not in self._integrals:
            self._integrals[omega] = Integrals(self.mol, self.functions(omega), omega, self._resources())
        return self._integrals[omega]

    def stored_size(self, omega: float | None) -> float:
        """In bytes, at most."""
        return 4.0 * self.mol.nao * (self.mol.nao + 1) * self.functions(omega).nao

    @property
    def limits(self) -> Cuts | None:
        return cuts.LEVELS[cuts.checked(self.cuts)]

    @property
    def is_large(self) -> bool:
        """Whether K goes on a mesh. Memory has no say in that, so it cannot change a result."""
        return self.limits is not None and self.mol.nao >= LARGE

    @property
    def is_direct(self) -> bool:
        """Whether J does without stored integrals. Both ways give the same J."""
        if self.limits is None:
            return False
        most = min(MOST_STORED, IN_MEMORY / 2 * self.max_memory * 1e6)
        return self.is_large or self.stored_size(None) > max(most, direct_coulomb.memory(self.mol))

    def hartree(self) -> Integrals | DirectCoulomb:
        if self._direct is None and None not in self._integrals and self.limits and self.is_direct:
            self._direct = DirectCoulomb(self.mol, self.functions(None), self.limits, self._resources())
        return self._direct or self.integrals(None)

    def mesh(self, omega: float, settings: Quadrature) -> Mesh:
        for mesh in self._meshes:
            if (mesh.omega, mesh.settings) == (omega, settings):
                return mesh
        rough = None if settings == cuts.ROUGH.scf else self.rough().mesh(omega, cuts.ROUGH.scf)
        self._meshes += (Mesh(self.mol, omega, settings, self._resources(), rough),)
        return self._meshes[-1]

    def rough(self) -> RoughFit:
        if self._rough is None:
            self._rough = RoughFit(self.mol, self.auxbasis)
            self._rough.set(verbose=self.verbose, stdout=self.stdout, max_memory=self.max_memory)
        return self._rough

    def beside(self, key: str, make: Callable[[], Value]) -> Value:
        """One more thing that lives as long as the integrals do."""
        if self._beside is None or self._beside[0] != key:
            self._beside = None
            self._beside = key, make()
        return cast(Value, self._beside[1])

    def exchange_from(self, builder: Builder) -> AbstractContextManager[object]:
        return lib.temporary_env(self, _builder=builder)

    def get_jk(
        self, dm: np.ndarray, hermi: int = 1, with_j: bool = True, with_k: bool = True,
        direct_scf_tol: float = 1e-13, omega: float | None = None,
    ) -> tuple[np.ndarray | None, np.ndarray | None]:  # fmt: skip
        dm = np.asanyarray(dm)
        if np.isrealobj(dm) and not omega and not with_k:
            matrices = np.reshape(np.asarray(dm), (-1, *dm.shape[-2:]))
            return self.hartree().coulomb(matrices).reshape(dm.shape), None
        if np.isrealobj(dm) and omega and omega > 0 and not with_j:
            if self._builder and self._builder.mesh.omega == omega and (k := self._builder.get_k(dm)) is not None:
                return None, k
            return None, self.integrals(omega).exchange(_factors(dm, hermi)).reshape(dm.shape)
        return super().get_jk(dm, hermi, with_j, with_k, direct_scf_tol, omega)


class RoughFit(SplitFit):
    """J from about half the fitting functions, and K on a coarse mesh, at any size. It serves steps and guesses."""

    limits, is_large = cuts.ROUGH, True

    def functions(self, omega: float | None) -> gto.Mole:
        auxmol = super().functions(omega)
        if omega is not None:
            return auxmol
        shells = {a: _few(atoms.shells(auxmol, a), gto.charge(grid.element(auxmol, a))) for a in range(auxmol.natm)}
        return bases.on_atoms(auxmol, shells).set(cart=self.mol.cart)
