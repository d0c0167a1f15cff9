"""One fluid per Wannier function w_i, which responds within the span of T_ip = Q f_p w_i.

    A[ip, jq](q) = delta_ij D_i[p, q] - sum_R F_ij(R) O[ip, jq](R) exp(-iq.R),     A c = Omega S c

O and F are the overlaps of the T and the Fock matrix of the w between cells R apart, S is O(0) for i = j, and D
is the energy within one orbital. A Bloch sum mixes only the images of one point of the cell, so the work runs
over slices of the cell's mesh, and no function is ever held on the whole supercell.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from pyscf_cm.core import modes, trial_functions
from pyscf_cm.pbc.hosts.gaussian import pseudopotential
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState
from pyscf_cm.pbc.orbital import wannier
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.runtime.compiled import kernel
from pyscf_cm.runtime.resources import Resources, serial_blas

DEFAULT_CUTOFF = 12.0  # hartree; at omega = 0.5, 4 is within 1e-7 Ha
# The widths tau of the images' shares, over the supercell's shortest vector. On coarse k meshes they are part
# of the method's definition.
COORDINATE_WIDTH, PHASE_WIDTH = 1 / 5, 1 / 10
LONGEST_SLICE, SHORTEST_SLICE = 192, 16  # points of the cell's mesh at a time
SUPERCELL_POINTS = 8192  # the slices are longer where that keeps a small k mesh to this many points at a time
CURE = "The gap is probably too small for this k mesh. Use a denser kmesh, a lower order, or fluids='single'."


def _sizes(ground: GroundState, kmesh: Mesh, order: int) -> tuple[float, float, float]:
    """Bytes: held throughout, for each point of a slice, and for each q's densities."""
    count, cells = round(ground.electrons / 2), int(np.prod(kmesh))
    half, size = cells // kmesh[2] * (kmesh[2] // 2 + 1), trial_functions.count(order)
    points = int(np.prod(wannier.orbital_mesh(ground)))
    betas = sum(len(atom.coupling) for atom in pseudopotential.projectors(ground.cell))
    functions = 16 * points * max(half * (2 * count + betas), (cells + half) * count)
    matrices = (count * size) ** 2 * (8 * (cells + half) + 16 * 6)
    return functions + matrices, 16 * half * count * size + 8 * cells * (5 * size + 60), 16 * points * count * size


def plan_memory(ground: GroundState, kmesh: Mesh, order: int, resources: Resources) -> None:
    held, per_point, per_q = _sizes(ground, kmesh, order)
    resources.require(
        held + SHORTEST_SLICE * per_point + 1.2 * per_q,
        f"Orbital fluids of order {order} on the k mesh {kmesh}",
        "lower the order or use a coarser kmesh",
    )


class Integrals(NamedTuple):
    moments: np.ndarray  # for trial_functions.local_matrices, of each orbital
    projections: np.ndarray  # (half of k, orbital or projector, ip)
    tails: np.ndarray  # (orbital, 2): int w^2 |x|^2 with and without the weight of the coordinates' distortion


@kernel
def _sum_cells(trial: np.ndarray, occupied: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[row, p] = sum over cells of weights[cell, row] (trial[p] - occupied[p])[cell]."""
    size, cells, points = trial.shape
    difference, total = np.empty(points), np.empty((weights.shape[1], points))
    for p in range(size):
        total[:] = 0.0
        for cell in range(cells):
            for g in range(points):
                difference[g] = trial[p, cell, g] - occupied[p, cell, g]
            for row in range(len(total)):
                for g in range(points):
                    total[row, g] += weights[cell, row, g] * difference[g]
        out[:, p] = total


def _tails(density: np.ndarray, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    second = density * (x**2).sum(axis=0)
    return np.array([second @ (1 - np.trace(jacobian) / 3), second.sum()])


def distortion(functions: wannier.Wannier) -> float:
    """That of ``OrbitalFluids``, without the work of making the fluids."""
    supercell = functions.supercell
    points = plane_waves.fractions(functions.mesh) @ supercell.lattice.vectors
    tails = np.zeros((len(functions.centres), 2))
    for start in range(0, len(points), LONGEST_SLICE):
        part = slice(start, start + LONGEST_SLICE)
        for reaches, w, centre in zip(
            tails, supercell.from_bloch(functions.sums[:, :, part]), functions.centres, strict=True
        ):
            offsets = (supercell.cells[:, None] + points[part] - centre).reshape(-1, 3).T
            reaches += _tails((w * w).ravel(), *supercell.mean_image(offsets, COORDINATE_WIDTH * supercell.shortest))
    return float((tails[:, 0] / tails[:, 1]).max())


def _solve(matrix: np.ndarray, rows: np.ndarray) -> modes.Modes:
    omega, vectors = np.linalg.eigh(matrix)
    modes.require_stable(omega, "Omega", CURE)
    return modes.Modes(omega**2, rows @ vectors * np.sqrt(4 * omega))


class OrbitalFluids:
    def __init__(
        self, ground: GroundState, functions: wannier.Wannier, order: int, cutoff: float, omega: float | None,
        resources: Resources,
    ) -> None:  # fmt: skip
        self.functions, self.order, self.cutoff, self.omega, self.resources = functions, order, cutoff, omega, resources
        self.lattice, self.supercell = ground.lattice, functions.supercell
        self.points = plane_waves.fractions(functions.mesh) @ self.lattice.vectors
        self.element = self.lattice.volume / len(self.points)
        self.count, self.size = len(functions.centres), trial_functions.count(order)
        self._held, self._per_point, self._per_q = _sizes(ground, self.supercell.shape, order)
        self.memory_per_q = (
            16 * self.count * self.size * (6 * self.count * self.size + 4 * self.lattice.sphere_size(cutoff))
        )
        betas, coupling = self._projectors(ground)
        total, packed = self._integrate(betas, coupling)
        del betas
        self.distortion = float((total.tails[:, 0] / total.tails[:, 1]).max())
        self._x = np.ascontiguousarray(total.projections[:, : self.count])
        with serial_blas():
            self._prepare(total, packed, coupling)

    def _projectors(self, ground: GroundState) -> tuple[np.ndarray, np.ndarray]:
        """The projectors' Bloch sums, cut to the orbitals' plane waves, and h."""
        atoms, mesh = pseudopotential.projectors(ground.cell), self.functions.mesh
        coupling = scipy.linalg.block_diag(np.zeros((0, 0)), *(atom.coupling for atom in atoms))
        betas = np.empty((len(coupling), *self.functions.sums.shape[1:]), dtype=complex)

        def fill(job: tuple[int, np.ndarray]) -> None:
            miller, waves = self.lattice.sphere(job[1], ground.orbital_cutoff)
            spectra = np.concatenate([atom.transform(waves) for atom in atoms]) / self.lattice.volume
            betas[:, job[0]] = plane_waves.periodic_part(miller, spectra, mesh) * plane_waves.bloch_phase(job[1], mesh)

        jobs = list(enumerate(plane_waves.fractions(self.supercell.shape)[self.supercell.half])) if atoms else []
        list(self.resources.map(fill, jobs, self.resources.workers(self._held, 48 * betas[:, 0].size), "projectors"))
        return betas, coupling

    def _over_slices(self, work: Callable[[slice], object], fixed: float, label: str) -> Iterator:
        workers = self.resources.workers(fixed, SHORTEST_SLICE * self._per_point)
        longest = max(LONGEST_SLICE, SUPERCELL_POINTS // self.supercell.size)
        step = max(SHORTEST_SLICE, self.resources.count(fixed, workers * self._per_point, longest))
        slices = [slice(start, start + step) for start in range(0, len(self.points), step)]
        return self.resources.map(work, slices, workers, label)

    def _trial(self, i: int, part: slice, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """On a slice's images: the offsets from orbital i, their periodic form, its Jacobian, and f_p w_i."""
        offsets = (self.supercell.cells[:, None] + self.points[part] - self.functions.centres[i]).reshape(-1, 3).T
        x, jacobian = self.supercell.mean_image(offsets, COORDINATE_WIDTH * self.supercell.shortest)
        trial = np.empty((self.size, w.size))
        trial_functions.values(x, self.functions.spreads[i], w.ravel(), self.order, trial)
        return offsets, x, jacobian, trial.reshape(self.size, *w.shape)

    def _integrate(self, betas: np.ndarray, coupling: np.ndarray) -> tuple[Integrals, np.ndarray]:
        """All integrals, and O(k) before the projection, with its real and imaginary parts added."""
        sums, fock, supercell = self.functions.sums, self.functions.fock, self.supercell
        # Bloch sums of (H - V_nl) w, as combinations of those of the w and of the projectors.
        onto = np.array([coupling @ (betas[:, k].conj() @ sums[:, k].T) for k in range(len(fock))]) * self.element
        mixing = np.concatenate([fock, -onto], axis=1).swapaxes(1, 2)
        packed = np.zeros((len(fock), self.count * self.size, self.count * self.size))
        locks = [threading.Lock() for _ in packed]

        def on_slice(part: slice) -> Integrals:
            probes = np.concatenate([sums[:, :, part], betas[:, :, part]]).swapaxes(0, 1)
            orbitals = supercell.from_bloch(sums[:, :, part])
            local = supercell.from_bloch((mixing @ probes).swapaxes(0, 1))
            bloch = np.empty((len(fock), self.count, self.size, probes.shape[2]), dtype=complex)
            moments, tails = [], []
            for i, (w, hw) in enumerate(zip(orbitals, local, strict=True)):
                _, x, jacobian, trial = self._trial(i, part, w)
                density, energy = (w * w).ravel() * self.element, (w * hw).ravel() * self.element
                moments.append(
                    trial_functions.moments(x, self.functions.spreads[i], density, energy, self.order, jacobian)
                )
                tails.append(_tails(density, x, jacobian))
                bloch[:, i] = supercell.to_bloch(trial).swapaxes(0, 1)
            flat = bloch.reshape(len(fock), -1, probes.shape[2])
            for functions, target, lock in zip(flat, packed, locks, strict=True):
                # Re O is symmetric and Im O antisymmetric, so one real product holds both.
                share = functions.view(float) @ (functions * ((1 - 1j) * self.element)).view(float).T
                with lock:
                    target += share
            return Integrals(np.array(moments), probes.conj() @ flat.swapaxes(1, 2) * self.element, np.array(tails))

        shares = self._over_slices(on_slice, self._held, "overlaps, slices of the cell")
        total = next(shares)
        for share in shares:
            for target, source in zip(total, share, strict=True):
                target += source
        return total, packed

    def _prepare(self, total: Integrals, packed: np.ndarray, coupling: np.ndarray) -> None:
        """Each orbital's orthonormal basis, and in it D and F(R) O(R)."""
        count, size, supercell, fock = self.count, self.size, self.supercell, self.functions.fock
        overlaps, energies = [], []
        for i, moments in enumerate(total.moments):
            x, b = np.split(total.projections[:, :, i * size : (i + 1) * size], [count], axis=1)
            overlap, energy = trial_functions.local_matrices(moments, self.order)
            overlaps.append(overlap - self._zone_mean(x, x))
            energies.append(energy + self._zone_mean(b, coupling @ b) - self._zone_mean(x, fock @ x))
        self._bases, kept = trial_functions.orthonormal_bases(np.array(overlaps))
        self._kept = kept.ravel()
        self._within = scipy.linalg.block_diag(*(self._bases.swapaxes(1, 2) @ energies @ self._bases))
        hopping = supercell.from_bloch(fock.reshape(1, len(fock), -1)).reshape(-1, count, count)
        self._between = np.empty((count, count, supercell.size, size * size))
        for i, j in np.ndindex(count, count):
            rows, columns = slice(i * size, (i + 1) * size), slice(j * size, (j + 1) * size)
            direct, mirror = packed[:, rows, columns], packed[:, columns, rows].swapaxes(1, 2)
            overlap = (direct + mirror + 1j * (direct - mirror)) / 2
            overlap -= self._x[:, :, rows].conj().swapaxes(1, 2) @ self._x[:, :, columns]
            in_space = supercell.from_bloch(overlap[None]).reshape(-1, size, size) * hopping[:, i, j, None, None]
            self._between[i, j] = (self._bases[i].T @ in_space @ self._bases[j]).reshape(supercell.size, -1)

    def _zone_mean(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The mean over all k of left^H right."""
        weighted = left.conj() * self.supercell.half_weights[:, None, None]
        return np.tensordot(weighted, right, axes=((0, 1), (0, 1))).real

    def _phases(self, offsets: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(cells, points, q): exp(-iq.(R + L)), averaged over the images of (3, cells x points) offsets."""
        images = self.supercell.mean_phase(offsets, PHASE_WIDTH * self.supercell.shortest, waves)
        return (
            images.reshape(self.supercell.size, -1, len(waves)) * np.exp(-1j * self.supercell.cells @ waves.T)[:, None]
        )

    def _matrix(self, q: np.ndarray) -> np.ndarray:
        count, size, centres = self.count, self.size, self.functions.centres
        offsets = self.supercell.cells[:, None, None] + centres[:, None] - centres
        phases = self._phases(offsets.reshape(-1, 3).T, q[None] @ self.lattice.reciprocal)
        phases = phases.reshape(-1, count, count).transpose(1, 2, 0)[:, :, None]
        between = np.ascontiguousarray(phases.real) @ self._between + 1j * (
            np.ascontiguousarray(phases.imag) @ self._between
        )
        matrix = self._within - between.reshape(count, count, size, size).swapaxes(1, 2).reshape(count * size, -1)
        return matrix[np.ix_(self._kept, self._kept)]

    def _densities(self, qs: np.ndarray) -> np.ndarray:
        """(rows, orbital, p, points): w_i T_ip summed over the cells. Two rows a q, then dipoles if one q is 0."""
        supercell, sums, waves = self.supercell, self.functions.sums, qs @ self.lattice.reciprocal
        dipoles = not qs.any(axis=1).all()
        out = np.empty((2 * len(qs) + 3 * dipoles, self.count, self.size, len(self.points)))

        def on_slice(part: slice) -> None:
            section = np.ascontiguousarray(sums[:, :, part].swapaxes(0, 1))
            for i, w in enumerate(supercell.from_bloch(sums[:, :, part])):
                offsets, _, _, trial = self._trial(i, part, w)
                occupied = self._x[:, :, i * self.size : (i + 1) * self.size].swapaxes(1, 2) @ section
                weights = self._phases(offsets, waves).view(float).swapaxes(1, 2)
                if dipoles:
                    x = supercell.mean_image(offsets, PHASE_WIDTH * supercell.shortest)[0]
                    weights = np.concatenate([weights, x.reshape(3, *w.shape).swapaxes(0, 1)], axis=1)
                weights = np.ascontiguousarray(weights * w[:, None])
                _sum_cells(trial, supercell.from_bloch(occupied.swapaxes(0, 1)), weights, out[:, i, :, part])

        list(self._over_slices(on_slice, self._held + out.nbytes, "transition densities, slices of the cell"))
        return out

    def _rows(self, q: np.ndarray, real: np.ndarray, imaginary: np.ndarray, dipoles: np.ndarray) -> np.ndarray:
        """sqrt(v(K) / Vol) rho(K), in the orthonormal basis."""
        mesh = self.functions.mesh
        miller, waves = self.lattice.sphere(q, self.cutoff)
        phase, strength = plane_waves.bloch_phase(-q, mesh), plane_waves.coulomb_rows(waves, self.omega)
        columns = []
        for i, basis in enumerate(self._bases):
            folded = ((real[i] + 1j * imaginary[i]) * phase).reshape(-1, *mesh)
            spectrum = (
                scipy.fft.fftn(folded, axes=plane_waves.AXES, overwrite_x=True)[(slice(None), *miller.T)] * strength
            )
            if not q.any():
                spectrum = np.hstack([-1j * np.sqrt(4 * np.pi) * dipoles[:, i].sum(axis=2).T, spectrum])
            columns.append(basis.T @ spectrum)
        return np.vstack(columns)[self._kept].T * self.element / np.sqrt(self.lattice.volume)

    def solvers(self, qs: np.ndarray) -> Iterator[Callable[[], modes.Modes]]:
        """As many q as fit in memory share one pass over the supercell."""
        step = self.resources.count(self._held + 2 * LONGEST_SLICE * self._per_point, self._per_q, len(qs))
        for start in range(0, len(qs), step):
            batch = qs[start : start + step]
            densities = self._densities(batch)
            for index, q in enumerate(batch):
                rows = self._rows(q, densities[2 * index], densities[2 * index + 1], densities[-3:])
                yield functools.partial(_solve, self._matrix(q), rows)
            del densities
