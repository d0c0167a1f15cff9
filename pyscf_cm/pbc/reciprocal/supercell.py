"""The supercell of a k mesh: Bloch sums, the stencil for spreads, and a point's shares among its images.

The share of the image x + L is theta(x + L) = exp(-|x + L|^2 / 2 tau^2), normalised over the L.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy.fft

from pyscf_cm.pbc.reciprocal.plane_waves import Lattice, Mesh
from pyscf_cm.runtime.compiled import kernel

NEIGHBOURS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
NO_SHARE = 30.0  # an image whose exponent lies this far below the largest has none


def _obtuse_superbase(vectors: np.ndarray) -> np.ndarray:
    """Selling's reduction: four vectors that add up to zero, with no acute angle between them."""
    v = np.vstack([-vectors.sum(axis=0), vectors])
    noise = 1e-10 * (v**2).sum()
    while acute := [(i, j) for i, j in itertools.combinations(range(4), 2) if v[i] @ v[j] > noise]:
        i, j = acute[0]
        v[[k for k in range(4) if k not in (i, j)]] += v[i]
        v[i] *= -1
    return v


@kernel
def _shares(x: np.ndarray, g: int, geometry: tuple, tau: float, fold: np.ndarray, out: np.ndarray) -> None:
    """The shares of point g's 27 images, and in ``fold`` the cell (in reduced vectors) that it is folded from."""
    vectors, inverse, images = geometry
    a, b, c = x[0, g], x[1, g], x[2, g]
    for i in range(3):
        fold[i] = np.rint(x[0, g] * inverse[0, i] + x[1, g] * inverse[1, i] + x[2, g] * inverse[2, i])
        a, b, c = a - fold[i] * vectors[i, 0], b - fold[i] * vectors[i, 1], c - fold[i] * vectors[i, 2]
    least = 1e300
    for image in range(27):
        out[image] = ((a + images[0, image]) ** 2 + (b + images[1, image]) ** 2 + (c + images[2, image]) ** 2) / (
            2 * tau**2
        )
        least = min(least, out[image])
    total = 0.0
    for image in range(27):
        out[image] = np.exp(least - out[image]) if out[image] - least < NO_SHARE else 0.0
        total += out[image]
    for image in range(27):
        out[image] /= total


@kernel
def _mean_image(x: np.ndarray, geometry: tuple, tau: float) -> tuple[np.ndarray, np.ndarray]:
    vectors, _, images = geometry
    mean, jacobian = np.empty(x.shape), np.empty((3, 3, x.shape[1]))
    fold, shares, shift = np.empty(3), np.empty(27), np.empty(3)
    for g in range(x.shape[1]):
        _shares(x, g, geometry, tau, fold, shares)
        for a in range(3):
            first = 0.0
            for image in range(27):
                first += shares[image] * images[a, image]
            shift[a] = first
            mean[a, g] = x[a, g] + first - fold[0] * vectors[0, a] - fold[1] * vectors[1, a] - fold[2] * vectors[2, a]
            for b in range(a + 1):
                second = 0.0
                for image in range(27):
                    second += shares[image] * images[a, image] * images[b, image]
                jacobian[a, b, g] = jacobian[b, a, g] = (a == b) - (second - shift[a] * shift[b]) / tau**2
    return mean, jacobian


@kernel
def _mean_phase(x: np.ndarray, geometry: tuple, tau: float, table: np.ndarray) -> np.ndarray:
    out = np.zeros((x.shape[1], table.shape[3]), dtype=np.complex128)
    fold, shares, half = np.empty(3), np.empty(27), len(table) // 2
    for g in range(x.shape[1]):
        _shares(x, g, geometry, tau, fold, shares)
        i, j, k = half - int(fold[0]), half - int(fold[1]), half - int(fold[2])
        for image in range(27):
            if shares[image] > 0:
                phases = table[i + NEIGHBOURS[image, 0], j + NEIGHBOURS[image, 1], k + NEIGHBOURS[image, 2]]
                for q in range(len(phases)):
                    out[g, q] += shares[image] * phases[q]
    return out


class Supercell:
    def __init__(self, lattice: Lattice, shape: Mesh) -> None:
        self.lattice, self.shape, self.size = lattice, shape, int(np.prod(shape))
        self.cells = np.indices(shape).reshape(3, -1).T @ lattice.vectors
        self._superbase = _obtuse_superbase(lattice.vectors * np.array(shape)[:, None])
        self._reduced = self._superbase[np.argsort((self._superbase**2).sum(axis=1).round(8), kind="stable")[:3]]
        images = NEIGHBOURS @ self._reduced
        self.shortest = float(np.sort(np.linalg.norm(images, axis=1))[1])
        self._geometry = self._reduced, np.linalg.inv(self._reduced), np.ascontiguousarray(images.T)
        # A real function needs only the k of a real FFT; the others are their conjugates.
        self.half_shape = (shape[0], shape[1], shape[2] // 2 + 1)
        indices = np.indices(self.half_shape).reshape(3, -1)
        self.half: np.ndarray = np.asarray(np.ravel_multi_index(tuple(indices), shape))
        self.half_weights = np.where(2 * indices[2] % shape[2] == 0, 1, 2) / self.size

    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors b between k points and weights with sum weight b b^T = 1."""
        v, vectors, weights = self._superbase, [], []
        for i, j in itertools.combinations(range(4), 2):
            if v[i] @ v[j] < -1e-10 * (v**2).sum():
                vectors.append(2 * np.pi * np.cross(*np.delete(v, (i, j), axis=0)) / (self.size * self.lattice.volume))
                weights.append(-(v[i] @ v[j]) / (4 * np.pi**2))
        return np.array(vectors), np.array(weights)

    def to_bloch(self, values: np.ndarray) -> np.ndarray:
        """(functions, cells, points) real values to (functions, half of k, points) Bloch sums."""
        sums = scipy.fft.rfftn(values.reshape(len(values), *self.shape, -1), axes=(1, 2, 3))
        return sums.reshape(len(values), len(self.half), -1)

    def from_bloch(self, sums: np.ndarray) -> np.ndarray:
        values = scipy.fft.irfftn(sums.reshape(len(sums), *self.half_shape, -1), self.shape, axes=(1, 2, 3))
        return values.reshape(len(sums), self.size, -1)

    def mean_image(self, x: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """The mean of x + L, which is smooth and periodic, and its Jacobian, for (3, points) x."""
        return _mean_image(np.ascontiguousarray(x), self._geometry, tau)

    def mean_phase(self, x: np.ndarray, tau: float, waves: np.ndarray) -> np.ndarray:
        """(points, q): the mean of exp(-iq.L), for Cartesian q."""
        half = int(np.ceil(abs(x.T @ self._geometry[1]).max())) + 1
        steps = np.moveaxis(np.indices((2 * half + 1,) * 3) - half, 0, -1)
        return _mean_phase(
            np.ascontiguousarray(x), self._geometry, tau, np.exp(-1j * steps @ (self._reduced @ waves.T))
        )

    def nearest_distance(self, x: np.ndarray) -> np.ndarray:
        """The distance to the nearest lattice point, for (points, 3) x."""
        folded = x - np.rint(x @ self._geometry[1]) @ self._reduced
        square = np.full(len(x), np.inf)
        for image in self._geometry[2].T:
            np.minimum(square, ((folded + image) ** 2).sum(axis=1), out=square)
        return np.sqrt(square)
