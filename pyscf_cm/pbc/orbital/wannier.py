"""Real, maximally localised Wannier functions, with no input from the user.

They minimise sum_i sum_b weight_b (1 - |z_ib|^2), where z_ib = <w_i|exp(-ib.r)|w_i>.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize

from pyscf_cm.core import linalg
from pyscf_cm.pbc.hosts.gaussian import fixed_potential
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState
from pyscf_cm.pbc.orbital import crossings
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh
from pyscf_cm.pbc.reciprocal.supercell import Supercell
from pyscf_cm.pbc.state import KPoint
from pyscf_cm.runtime.resources import Resources, serial_blas

STARTS = 4
GRADIENT = 1e-7
STALLED = 1e-5  # rounding may stop the descent above GRADIENT, but not above this
MOST_STEPS = 400  # of L-BFGS, before the rotation is taken as the new origin
MOST_ROUNDS = 15
SAME_SPREAD = 1e-6  # bohr^2: among minima this close the first is taken
SINGULAR_START = 1e-6  # a projection this close to singular gives complex functions
CELLS = (0, 1, 2)


@dataclass(frozen=True)
class Wannier:
    supercell: Supercell
    mesh: Mesh
    sums: np.ndarray  # (function, half of k, points): the Bloch sums on the cell's mesh
    fock: np.ndarray  # (half of k, function, function)
    centres: np.ndarray
    spreads: np.ndarray
    total_spread: float  # the minimised functional
    orbitals: np.ndarray  # (k, AO, function): the Bloch sums in the atomic orbitals


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class Spread:
    """The functional, for rotations U(k) of Bloch functions given as (k, band, points) with unit norm."""

    def __init__(self, supercell: Supercell, bloch: np.ndarray, points: np.ndarray) -> None:
        self.shape = supercell.shape
        self.vectors, self.weights = supercell.stencil()
        steps = np.rint(self.vectors @ supercell.lattice.vectors.T * self.shape / (2 * np.pi)).astype(int)
        self.steps = steps / self.shape
        index = np.arange(supercell.size).reshape(self.shape)
        self.neighbours = np.array([np.roll(index, -step, axis=CELLS).ravel() for step in steps])
        phases = np.exp(1j * self.vectors @ points.T)
        self.overlaps = np.array(
            [[(here * phase).conj() @ bloch[other].T for here, other in zip(bloch, row, strict=True)]
             for phase, row in zip(phases, self.neighbours, strict=True)]
        )  # fmt: skip
        # Far cells are stiffer; this evens them out.
        self.scale = np.sqrt(1 + (1 - np.cos(supercell.cells @ self.vectors.T)) @ self.weights)[:, None, None]

    def diagonals(self, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z (b, function), and M U(k + b)."""
        ahead = self.overlaps @ rotation[self.neighbours]
        return (rotation.conj() * ahead).sum(axis=2).mean(axis=1), ahead

    def _rotate(self, origin: np.ndarray, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Cayley transform of kappa(k) - kappa(k)^H, with kappa(R) real, which keeps the functions real."""
        kappa = scipy.fft.fftn((variables.reshape(origin.shape) / self.scale).reshape(*self.shape, -1), axes=CELLS)
        kappa = kappa.reshape(origin.shape)
        resolvent = np.linalg.inv(np.eye(origin.shape[1]) - (kappa - _dagger(kappa)) / 2)
        return 2 * origin @ resolvent - origin, resolvent

    def value_and_gradient(self, variables: np.ndarray, origin: np.ndarray) -> tuple[float, np.ndarray]:
        rotation, resolvent = self._rotate(origin, variables)
        z, ahead = self.diagonals(rotation)
        pull = -2 * self.weights[:, None, None, None] * z[:, None, None, :]
        slope = (ahead * pull.conj()).sum(axis=0)
        for row, behind in zip(self.neighbours, _dagger(self.overlaps) @ rotation * pull, strict=True):
            slope[row] += behind
        slope = _dagger(origin @ resolvent) @ slope @ _dagger(resolvent)
        gradient = scipy.fft.ifftn((slope - _dagger(slope)).reshape(*self.shape, -1), axes=CELLS).real
        return float(self.weights @ (1 - abs(z) ** 2).sum(axis=1)), (
            gradient.reshape(origin.shape) / self.scale
        ).ravel()

    def descend(self, rotation: np.ndarray) -> tuple[float, np.ndarray] | None:
        """The minimum below ``rotation`` and its value, or None if none is reached."""
        settings = {"gtol": GRADIENT, "ftol": 0, "maxiter": MOST_STEPS, "maxcor": 30}
        for _ in range(MOST_ROUNDS):
            found = scipy.optimize.minimize(
                self.value_and_gradient, np.zeros(rotation.size), (rotation,), "L-BFGS-B", jac=True, options=settings
            )
            rotation = self._rotate(rotation, found.x)[0]
            slope = abs(found.jac).max()
            if slope < GRADIENT or (slope < STALLED and found.nit < MOST_STEPS):
                return float(found.fun), rotation
        return None


def _starts(bloch: np.ndarray) -> list[np.ndarray]:
    """Projections of points that a pivoted QR picks, mixed so that no symmetry holds the descent at a saddle."""
    size, starts = bloch.shape[1], []
    for seed in range(STARTS):
        random = np.random.RandomState(seed)  # this generator's stream is frozen across NumPy versions
        points = scipy.linalg.qr(bloch[0] * random.uniform(0.9, 1.1, bloch.shape[2]), mode="r", pivoting=True)[1][:size]
        projection = bloch[:, :, points].conj() @ (
            np.eye(size) + 0.2 * random.normal(size=(size, size)) / np.sqrt(size)
        )
        values = np.linalg.svd(projection, compute_uv=False)
        if values.min() > SINGULAR_START * values.max():
            starts.append(linalg.nearest_unitary(projection))
    return starts


def _centre(spread: Spread, z: np.ndarray, peak: np.ndarray) -> np.ndarray:
    centre = peak
    for _ in range(1000):
        step = (spread.weights * (z * np.exp(1j * spread.vectors @ centre)).imag) @ spread.vectors
        centre = centre - step
        if abs(step).max() < 1e-12:
            break
    return centre


def bloch_functions(ground: GroundState, point: KPoint, mesh: Mesh) -> np.ndarray:
    """(band, points): whole Bloch functions, orthonormal in the sum over the mesh."""
    bands = ground.on_plane_waves(point)
    coefficients = linalg.nearest_unitary(bands.coefficients) / np.sqrt(np.prod(mesh))
    return plane_waves.periodic_part(bands.miller, coefficients, mesh) * plane_waves.bloch_phase(point.k, mesh)


def orbital_mesh(ground: GroundState) -> Mesh:
    return ground.lattice.mesh(2 * np.sqrt(2 * ground.orbital_cutoff), fast=False)


def localise(ground: GroundState, kmesh: Mesh, guide: np.ndarray | None, resources: Resources) -> Wannier:
    """The lowest minimum of several starts, or the one nearest ``guide``, the ``orbitals`` of an earlier result."""
    supercell, mesh, bands = (
        Supercell(ground.lattice, kmesh),
        orbital_mesh(ground),
        fixed_potential.full_bands(ground, kmesh, resources),
    )
    points = plane_waves.fractions(mesh) @ ground.lattice.vectors
    orbitals = np.array([point.orbitals for point in bands], dtype=complex)
    bloch = np.empty((len(bands), orbitals.shape[2], len(points)), dtype=complex)
    workers = resources.workers(bloch.nbytes, 4 * bloch[0].nbytes)
    for k, values in enumerate(resources.map(lambda p: bloch_functions(ground, p, mesh), bands, workers, "bands")):
        bloch[k] = values
    with serial_blas():
        spread = Spread(supercell, bloch, points)
        ks = plane_waves.fractions(kmesh)
        crossings.refuse_semimetal(ground, ks, spread.steps, spread.neighbours, spread.overlaps)
        if guide is not None and guide.shape == orbitals.shape:
            kpts = ground.cell.get_abs_kpts(ks)
            overlap = np.array(ground.cell.pbc_intor("int1e_ovlp", hermi=1, kpts=kpts))
            starts = [linalg.nearest_unitary(_dagger(orbitals) @ overlap @ guide)]
        else:
            starts = _starts(bloch)
        minima = list(filter(None, resources.progress(map(spread.descend, starts), len(starts), "Wannier starts")))
    if not minima:
        raise RuntimeError(
            "The Wannier localisation did not converge. The crystal may be a metal or a topological insulator, or have "
            "too small a gap for this k mesh. Try a denser kmesh, or use fluids='single'."
        )
    least = min(value for value, _ in minima)
    value, rotation = next(entry for entry in minima if entry[0] < least + SAME_SPREAD)
    sums = np.empty((bloch.shape[1], len(supercell.half), len(points)), dtype=complex)
    for slot, k in enumerate(supercell.half):
        sums[:, slot] = rotation[k].T @ bloch[k] * np.sqrt(len(points) / ground.lattice.volume)
    del bloch
    z = spread.diagonals(rotation)[0]
    centres = []
    for bloch_sum, diagonal in zip(sums, z.T, strict=True):
        cell, point = divmod(int(abs(supercell.from_bloch(bloch_sum[None])).argmax()), len(points))
        centres.append(_centre(spread, diagonal, supercell.cells[cell] + points[point]))
    energies = np.array([point.energies for point in bands])
    fock = (_dagger(rotation) @ (energies[:, :, None] * rotation))[supercell.half]
    spreads = np.sqrt(-spread.weights @ np.log(np.maximum(abs(z) ** 2, 1e-300)))
    resources.log.info("Wannier functions: total spread %.8f, spreads %s", value, spreads.round(4))
    return Wannier(supercell, mesh, sums, fock, np.array(centres), spreads, value, orbitals @ rotation)
