"""J and K, exact or fitted, and the derivatives of their traces with a second density matrix.

PySCF's gradients take one density matrix, and its fitted ones a metric that is far from singular.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from pyscf import df, gto
from pyscf.grad import rhf as rhf_grad
from pyscf.scf.hf import SCF

from pyscf_cm.host import atoms
from pyscf_cm.molecular.exchange.fock import Spin
from pyscf_cm.molecular.exchange.mesh import Mesh
from pyscf_cm.molecular.grad.three_centres import ThreeCentres
from pyscf_cm.molecular.integrals.direct_coulomb import DirectCoulomb
from pyscf_cm.molecular.integrals.split_fit import Integrals, SplitFit
from pyscf_cm.runtime.resources import Resources

Pairs = Sequence[tuple[np.ndarray, np.ndarray]]  # for each spin, the occupied orbitals C and as many partners Y


class Exact:
    """``omega`` is None for J. For K it is the range, as PySCF has it: 0 for 1/r."""

    def __init__(self, mf: SCF, omega: float | None) -> None:
        self._mf, self._mol, self._omega = mf.undo_df() if hasattr(mf, "undo_df") else mf, mf.mol, omega

    def coulomb(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(self._mf.get_j(self._mol, matrix))

    def exchange(self, pairs: Pairs) -> list[np.ndarray]:
        """K C, for the symmetric part of C Y^T."""
        matrices = np.array([c @ y.T + y @ c.T for c, y in pairs]) / 2
        potentials = self._mf.get_k(self._mol, matrices, omega=self._omega or None)
        return [potential @ c for potential, (c, _) in zip(potentials, pairs, strict=True)]

    def exchange_on(self, pairs: Pairs) -> list[np.ndarray]:
        """K Y, for C C^T."""
        potentials = self._mf.get_k(self._mol, np.array([c @ c.T for c, _ in pairs]), omega=self._omega or None)
        return [potential @ y for potential, (_, y) in zip(potentials, pairs, strict=True)]

    def _gradient(self, build: Callable[[gto.Mole, np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
        """Each of the matrices is traced with the potential of its mirror image in the list."""
        mol = self._mol.copy()
        mol.omega = self._omega or 0
        shares = 2 * np.einsum("skuv,suv->uk", build(mol, matrices), matrices[::-1])
        return atoms.add_up(mol, atoms.owners(mol, mol), shares)

    def coulomb_gradient(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self._gradient(rhf_grad.get_j, np.array([first, second]))

    def exchange_gradient(self, pairs: Pairs) -> np.ndarray:
        """That of the sum over spins of Tr (C Y^T + Y C^T) K[C C^T]."""
        matrices = [c @ c.T for c, _ in pairs] + [c @ y.T + y @ c.T for c, y in reversed(pairs)]
        return self._gradient(rhf_grad.get_k, np.array(matrices))


def metric_gradient(mol: gto.Mole, auxmol: gto.Mole, omega: float | None, by_metric: np.ndarray) -> np.ndarray:
    """dE/dR from dE/d(P|Q)."""
    auxmol = auxmol.copy()
    auxmol.omega = omega or 0
    shares = -np.einsum("kpq,pq->pk", auxmol.intor("int2c2e_ip1"), by_metric + by_metric.T)
    return atoms.add_up(mol, atoms.owners(mol, auxmol), shares)


class Fitted:
    """With the methods of ``Exact``. Every call must have the same C."""

    def __init__(self, with_df: df.DF, omega: float | None, resources: Resources) -> None:
        self._mol, self._omega, self._resources = with_df.mol, omega, resources
        self._hartree: Integrals | DirectCoulomb
        if isinstance(with_df, SplitFit) and omega is None:
            self._hartree = with_df.hartree()
        elif isinstance(with_df, SplitFit) and omega and omega > 0:
            self._hartree = self._integrals = with_df.integrals(omega)
        else:
            auxmol = with_df.auxmol or df.make_auxmol(self._mol, with_df.auxbasis)
            self._hartree = self._integrals = Integrals(self._mol, auxmol, omega, resources)
        self._auxmol = self._hartree.fit.auxmol
        self._halves: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def coulomb(self, matrix: np.ndarray) -> np.ndarray:
        return self._hartree.coulomb(matrix[None])[0]

    def _half(self, spin: int, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integrals (P, i, mu) and (P, i, j), which every cycle of the Z-vector equation needs."""
        if spin not in self._halves:
            shape = self._integrals.fit.rank, *c.T.shape
            self._resources.require(
                8 * shape[0] * shape[1] * (shape[2] + 3 * shape[1]), "The force of exchange", "take a smaller system"
            )
            half = np.empty(shape)
            for _ in self._integrals.each_panel(lambda panel, run: np.matmul(c.T, panel, out=half[run])):
                pass
            self._halves[spin] = half, half @ c
        return self._halves[spin]

    def exchange(self, pairs: Pairs) -> list[np.ndarray]:
        size, halves = self._mol.nao, [self._half(spin, c) for spin, (c, _) in enumerate(pairs)]
        if all(c is y for c, y in pairs):
            return [np.tensordot(half, whole, ((0, 1), (0, 1))) for half, whole in halves]

        def share(panel: np.ndarray, run: slice) -> np.ndarray:
            rows = []
            for (half, whole), (c, y) in zip(halves, pairs, strict=True):
                count, left = c.shape[1], half[run].reshape(-1, size)
                mixed = (left @ y).reshape(len(panel), count, count).transpose(1, 0, 2).reshape(count, len(left))
                rows.append(
                    (y @ whole[run]).reshape(len(panel) * size, count).T @ panel.reshape(-1, size) + mixed @ left
                )
            return np.vstack(rows)

        total = sum(self._integrals.each_panel(share), np.zeros((sum(c.shape[1] for c, _ in pairs), size)))
        return np.split(total.T / 2, [pairs[0][0].shape[1]], axis=1)[: len(pairs)]

    def exchange_on(self, pairs: Pairs) -> list[np.ndarray]:
        halves = [self._half(spin, c)[0] for spin, (c, _) in enumerate(pairs)]
        return [np.tensordot(half, half @ y, ((0, 1), (0, 1))) for half, (_, y) in zip(halves, pairs, strict=True)]

    @functools.cached_property
    def _three_centres(self) -> ThreeCentres:
        return ThreeCentres(self._mol, self._auxmol, atoms.owners(self._mol, self._auxmol))

    def coulomb_gradient(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        fits = self._hartree.fitted(np.array([first, second]))
        left, right = np.stack([second, first], axis=2), np.ascontiguousarray((self._three_centres.expand @ fits.T).T)
        gradient = self._three_centres.gradient(lambda rows: (left[rows], right), 2, None, self._resources)
        return gradient - metric_gradient(self._mol, self._auxmol, None, np.outer(*fits))

    def exchange_gradient(self, pairs: Pairs) -> np.ndarray:
        size, expand = self._auxmol.nao, self._three_centres.expand
        products = sum(c.shape[1] ** 2 for c, _ in pairs)
        self._resources.require(8 * size * (5 * size + 6 * products), "The force of exchange", "take a smaller system")
        spins, by_metric = [], np.zeros((size, size))
        for spin, (c, y) in enumerate(pairs):
            if count := c.shape[1]:
                half, whole = self._half(spin, c)
                mixed = (half @ y).swapaxes(1, 2)
                fits = [self._integrals.fit.from_coupling(z.reshape(len(z), -1)) for z in (whole, mixed)]
                by_metric += fits[0] @ fits[1].T
                a, b = ((expand @ fitted).T.reshape(count, count, -1) for fitted in fits)
                spins.append((c, y, np.ascontiguousarray(a), np.ascontiguousarray(b + b.swapaxes(0, 1))))
        left = np.hstack([factor for c, y, _, _ in spins for factor in (c, y)])[None]

        def factors(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            right = []
            for c, y, a, b in spins:
                right += [np.tensordot(c[rows], b, 1) + np.tensordot(y[rows], a, 1), np.tensordot(c[rows], a, 1)]
            return left, np.concatenate(right, axis=1)

        gradient = self._three_centres.gradient(factors, left.shape[2], self._omega, self._resources)
        return gradient - 2 * metric_gradient(self._mol, self._auxmol, self._omega, by_metric)


class OnMesh:
    """With the methods of ``Exact`` for K. Every call must have the same C. The gradient needs ``forces``."""

    def __init__(self, mesh: Mesh, forces: bool = True) -> None:
        self._mesh, self._forces = mesh, forces
        self._spins: dict[int, Spin] = {}

    def _each(self, pairs: Pairs, work: Callable[[Spin, np.ndarray], np.ndarray]) -> list[np.ndarray]:
        for index, (c, _) in enumerate(pairs):
            if c.size and index not in self._spins:
                self._spins[index] = Spin(self._mesh, c, forces=self._forces)
        return [work(self._spins[index], y) if y.size else y for index, (_, y) in enumerate(pairs)]

    def exchange(self, pairs: Pairs) -> list[np.ndarray]:
        return self._each(pairs, lambda spin, y: spin.applied if y is spin.orbitals else spin.change(y, True) / 2)

    def exchange_on(self, pairs: Pairs) -> list[np.ndarray]:
        return self._each(pairs, lambda spin, y: spin.matrix(True) @ y)

    def exchange_gradient(self, pairs: Pairs) -> np.ndarray:
        return np.sum([share for share in self._each(pairs, Spin.gradient) if share.size], axis=0)
