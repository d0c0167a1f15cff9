"""Lattices, spheres of plane waves, and Bloch functions on them.

Wavevectors called k and q are in reciprocal-cell coordinates; K = k + G is Cartesian.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

Mesh = tuple[int, int, int]

AXES = (-3, -2, -1)
WIDEST_PRODUCT = 64  # waves along an axis, up to which three matrix products beat an FFT of a half-empty mesh
K_DIGITS = 6  # two k points that agree to this many digits are the same


@dataclass(frozen=True)
class Lattice:
    vectors: np.ndarray  # one in each row

    @cached_property
    def reciprocal(self) -> np.ndarray:
        return 2 * np.pi * np.linalg.inv(self.vectors).T

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    def extent(self, wavevector: float) -> np.ndarray:
        """How far a sphere of this radius reaches along each Miller index."""
        return wavevector * np.linalg.norm(self.vectors, axis=1) / (2 * np.pi)

    def mesh(self, diameter: float, fast: bool = True) -> Mesh:
        """The least mesh, or the least with a fast FFT, on which no two waves within ``diameter`` coincide."""
        a, b, c = (scipy.fft.next_fast_len(int(n) + 1) if fast else int(n) + 1 for n in self.extent(diameter))
        return a, b, c

    def sphere_size(self, cutoff: float) -> int:
        return int(self.volume * (2 * cutoff) ** 1.5 / (6 * np.pi**2)) + 1

    def sphere(self, k: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """The Miller indices of the G with K^2/2 <= cutoff, and those K."""
        reach = self.extent(np.sqrt(2 * cutoff))
        lowest = np.floor(-k - reach).astype(int)
        miller = lowest + np.indices(np.ceil(-k + reach).astype(int) - lowest + 1).reshape(3, -1).T
        waves = (miller + k) @ self.reciprocal
        inside = (waves**2).sum(axis=1) <= 2 * cutoff * (1 + 1e-12)
        return miller[inside], waves[inside]

    def waves(self, mesh: Mesh) -> np.ndarray:
        """(3, *mesh): the G of an FFT."""
        indices = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in mesh), indexing="ij")
        return np.tensordot(self.reciprocal.T, indices, 1)


def key(k: np.ndarray) -> tuple[float, ...]:
    """The same for wavevectors that differ by a reciprocal lattice vector."""
    return keys(k[None]).pop()


def keys(ks: np.ndarray) -> set[tuple[float, ...]]:
    return set(map(tuple, np.round(np.round(ks, K_DIGITS) % 1, K_DIGITS).tolist()))


def codes(ks: np.ndarray) -> np.ndarray:
    """One integer in the place of each ``key``, for many wavevectors at once."""
    steps = 10**K_DIGITS
    return np.asarray(np.rint(ks * steps).astype(np.int64) % steps @ [steps**2, steps, 1])


def uniform_mesh(ks: np.ndarray) -> Mesh | None:
    """The size of the uniform mesh that these k points make, shifted or not; None if they make none."""
    offsets = np.round(ks - ks[0], K_DIGITS)[np.unique(codes(ks - ks[0]), return_index=True)[1]] % 1
    a, b, c = (len(np.unique(column.round(K_DIGITS))) for column in offsets.T)
    steps = offsets * (a, b, c)
    return (a, b, c) if len(ks) == len(offsets) == a * b * c and np.allclose(steps, steps.round(), atol=1e-4) else None


def find(wanted: np.ndarray, miller: np.ndarray) -> np.ndarray:
    """The row of ``miller`` that has each of the Miller indices ``wanted``; -1 where none does."""
    both = np.vstack([wanted, miller, [0, 0, 0]])
    lowest = both.min(axis=0)
    rows = np.full(np.ptp(both, axis=0) + 1, -1)
    rows[tuple((miller - lowest).T)] = np.arange(len(miller))
    return np.asarray(rows[tuple((wanted - lowest).T)])


def at_differences(table: np.ndarray, miller: np.ndarray) -> np.ndarray:
    """The matrix of a table's values at G - G'. The table has G = 0 in its middle."""
    places = miller @ [table.shape[1] * table.shape[2], table.shape[2], 1]
    return np.asarray(table.take(places[:, None] - places + table.size // 2))


def fractions(mesh: Mesh) -> np.ndarray:
    """(points, 3): a uniform mesh in the cell's coordinates, in the order of an FFT."""
    return np.indices(mesh).reshape(3, -1).T / mesh


def bloch_phase(k: np.ndarray, mesh: Mesh) -> np.ndarray:
    """exp(ik.r) on the mesh, flattened."""
    a, b, c = (np.exp(2j * np.pi * value * np.arange(size) / size) for value, size in zip(k, mesh, strict=True))
    return (a[:, None, None] * b[:, None] * c).ravel()


def periodic_part(miller: np.ndarray, coefficients: np.ndarray, mesh: Mesh) -> np.ndarray:
    """sum_G c_G exp(iG.r) on the mesh, flattened; the last axis of ``coefficients`` runs over G."""
    lowest = miller.min(axis=0, initial=0)
    widths = miller.max(axis=0, initial=0) - lowest + 1
    if (widths > mesh).any() or widths.max() > WIDEST_PRODUCT:
        box = np.zeros((*coefficients.shape[:-1], int(np.prod(mesh))), dtype=complex)
        box[..., np.ravel_multi_index(tuple(miller.T), mesh, mode="wrap")] = coefficients
        values = scipy.fft.ifftn(box.reshape(*box.shape[:-1], *mesh), axes=AXES, norm="forward", overwrite_x=True)
        return values.reshape(box.shape)
    factors = [
        roots(size)[np.arange(low, low + width) % size] for size, low, width in zip(mesh, lowest, widths, strict=True)
    ]
    return separable_transform(boxed(miller, coefficients, lowest, widths), factors).reshape(
        *coefficients.shape[:-1], int(np.prod(mesh))
    )


@cache
def roots(size: int) -> np.ndarray:
    return np.asarray(np.exp(2j * np.pi * (np.outer(np.arange(size), np.arange(size)) % size) / size))


def boxed(miller: np.ndarray, coefficients: np.ndarray, lowest: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The coefficients in a box of Miller indices from ``lowest`` on."""
    box = np.zeros((*coefficients.shape[:-1], int(widths.prod())), dtype=complex)
    box[..., (miller - lowest) @ [widths[1] * widths[2], widths[2], 1]] = coefficients
    return box.reshape(*box.shape[:-1], *widths)


def separable_transform(values: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    """out[..., a, b, c] = sum values[..., i, j, l] factors[0][i, a] factors[1][j, b] factors[2][l, c]."""
    if not values.size:
        return np.zeros((*values.shape[:-3], *(factor.shape[1] for factor in factors)), dtype=complex)
    flat = values.reshape(-1, values.shape[-1])
    last = np.ascontiguousarray(factors[2])
    product = flat @ last if np.iscomplexobj(values) else (flat @ last.view(float)).view(complex)
    middle = factors[1].T @ product.reshape(*values.shape[:-1], -1)
    first = factors[0].T @ middle.reshape(*middle.shape[:-2], -1)
    return first.reshape(*first.shape[:-1], *middle.shape[-2:])


class Bands(NamedTuple):
    """Some occupied bands at one k: psi = sum_G c_G exp(iK.r), normalised in one cell."""

    k: np.ndarray
    miller: np.ndarray
    waves: np.ndarray  # K
    coefficients: np.ndarray  # (band, G)
    weights: np.ndarray  # the occupations over the number of k points
    energies: np.ndarray

    @property
    def filled(self) -> int:
        """The number of bands up to the last that holds electrons."""
        return len(np.trim_zeros(self.weights, "b"))

    def blocks(self, size: int) -> Iterator[Bands]:
        """Those that hold electrons, a few at a time."""
        filled = np.flatnonzero(self.weights)
        for start in range(0, len(filled), size):
            yield Bands(*self[:3], *(array[filled[start : start + size]] for array in self[3:]))

    def active(self, frozen: int) -> np.ndarray:
        """Which bands lie above the lowest ``frozen``."""
        if not frozen:
            return np.ones(len(self.energies), dtype=bool)
        return np.asarray(np.argsort(np.argsort(self.energies, kind="stable")) >= frozen)

    def without(self, frozen: int) -> Bands:
        """With no electrons in the lowest bands."""
        return Bands(*self[:4], self.weights * self.active(frozen), self.energies)

    def kinetic_energy(self, volume: float) -> float:
        return float(self.weights @ abs(self.coefficients) ** 2 @ (self.waves**2).sum(axis=1)) * volume / 2


def coulomb_rows(waves: np.ndarray, omega: float | None) -> np.ndarray:
    """sqrt(v(K)), which is zero for K = 0: that term has its own three rows."""
    square = (waves**2).sum(axis=1)
    root = np.sqrt(4 * np.pi / np.where(square > 0, square, np.inf))
    return root if omega is None else root * np.exp(-square / (8 * omega**2))


def fade(waves: np.ndarray, cutoff: float, taper: float) -> np.ndarray:
    """Weights that fall smoothly from 1 to 0 over the last share ``taper`` of the energies below ``cutoff``."""
    if not taper:
        return np.ones(len(waves))
    return np.sin(np.pi / 2 * np.clip((1 - (waves**2).sum(axis=1) / (2 * cutoff)) / taper, 0, 1)) ** 2
