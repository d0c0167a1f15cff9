"""X = <j| exp(iK.r) |i> on one sphere of fields, from the bands' periodic parts on a mesh.

The fields are few, so the transform of a product goes one axis at a time, and each shrinks it. Along an axis it is
taken on 1, cos and sin about the mesh's middle: they are real, and even or odd, which leaves a quarter of the work. The
first axis is the dearest, and is done as the product is formed.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Bands, Mesh
from pyscf_cm.runtime.compiled import kernel

BLOCK, LEAST_PAIRS = 2**18, 16  # numbers that are left of the products after the first axis, at once
CHUNK = 192  # points of a plane, at once
TILE = 4  # bands by bands, whose pairs follow each other and so find them in the cache


@kernel
def _first_axis(
    kets: np.ndarray, bras: np.ndarray, i: np.ndarray, j: np.ndarray, waves: np.ndarray, out: np.ndarray
) -> None:
    """Bands are (band, real or imaginary, x, plane), and ``out`` is (pair, wave, real or imaginary, plane).

    ``waves`` has the first half of the x, filled up with zeros to a multiple of three. Its sines are its odd rows.
    """
    size, plane = kets.shape[2:]
    folded = np.zeros((2, 2, waves.shape[1], CHUNK), dtype=kets.dtype)
    for start in range(0, plane, CHUNK):
        stop = min(start + CHUNK, plane)
        for pair in range(len(i)):
            ket, bra = kets[i[pair]], bras[j[pair]]
            for x in range((size + 1) // 2):
                y = size - 1 - x
                a, b, c, d = ket[0, x, start:stop], ket[1, x, start:stop], bra[0, x, start:stop], bra[1, x, start:stop]
                e, f, g, h = ket[0, y, start:stop], ket[1, y, start:stop], bra[0, y, start:stop], bra[1, y, start:stop]
                even, odd = folded[0, 0, x], folded[1, 0, x]
                for p in range(stop - start):
                    near, far = a[p] * c[p] + b[p] * d[p], e[p] * g[p] + f[p] * h[p]
                    even[p], odd[p] = near + far, near - far
                even, odd = folded[0, 1, x], folded[1, 1, x]
                for p in range(stop - start):
                    near, far = b[p] * c[p] - a[p] * d[p], f[p] * g[p] - e[p] * h[p]
                    even[p], odd[p] = near + far, near - far
            for wave in range(len(waves)):
                for part in range(2):
                    total, rows = out[pair, wave, part, start:stop], folded[wave % 2, part]
                    total[:] = 0
                    for x in range(0, waves.shape[1], 3):
                        u, v, w = waves[wave, x], waves[wave, x + 1], waves[wave, x + 2]
                        a, b, c = rows[x], rows[x + 1], rows[x + 2]
                        for p in range(stop - start):
                            total[p] += u * a[p] + v * b[p] + w * c[p]


def _real_waves(size: int, top: int) -> tuple[np.ndarray, np.ndarray]:
    """(wave, x): 1, sin x, cos x, sin 2x and so on. And the matrix that makes exp(igx) of them, from g = -top on."""
    orders, sines = (np.arange(2 * top + 1) + 1) // 2, np.arange(2 * top + 1) % 2
    angles = 2 * np.pi / size * np.outer(orders, np.arange(size) - (size - 1) / 2)
    g = np.arange(-top, top + 1)[:, None]
    mixing = (abs(g) == orders) * np.where(sines, 1j * np.sign(g), 1) * np.exp(1j * np.pi * g * (size - 1) / size)
    return np.where(sines[:, None], np.sin(angles), np.cos(angles)), mixing


def in_tiles(pairs: np.ndarray) -> np.ndarray:
    return pairs[np.lexsort((pairs // TILE).T[::-1])]


class Elements:
    def __init__(self, miller: np.ndarray, mesh: Mesh, volume: float, single: bool = False) -> None:
        self.real, self.complex = np.dtype("f4" if single else "f8"), np.dtype("c8" if single else "c16")
        tops = abs(miller).max(axis=0)
        self.axes = np.argsort(tops, kind="stable")[[0, 2, 1]]  # they are transformed as first, last, middle
        self.mesh, tops = np.array(mesh)[self.axes], tops[self.axes]
        waves, mixings = zip(*map(_real_waves, self.mesh, tops), strict=True)
        half = (self.mesh[0] + 1) // 2
        first = waves[0][:, :half] * np.where(2 * np.arange(half) + 1 == self.mesh[0], 0.5, 1) * volume / np.prod(mesh)
        self.waves = [np.ascontiguousarray(w, self.real) for w in (np.pad(first, ((0, 0), (0, -half % 3))), *waves[1:])]
        self.mixings = [mixing.astype(self.complex) for mixing in mixings]
        self.places = tuple((miller[:, self.axes] + tops).T)

    def values(self, bands: Bands) -> np.ndarray:
        """(band, real or imaginary, x, plane)."""
        miller = bands.miller[:, self.axes]
        lowest = miller.min(axis=0, initial=0)
        widths = miller.max(axis=0, initial=0) - lowest + 1
        result = np.empty((len(bands.coefficients), 2, *self.mesh), dtype=self.real)
        step = max(1, BLOCK // self.mesh.prod())
        for start in range(0, len(result), step):
            some = bands.coefficients[start : start + step]
            box = np.zeros((widths.prod(), len(some)), dtype=self.complex)
            box[(miller - lowest) @ [widths[1] * widths[2], widths[2], 1]] = some.T
            for size, low, width in zip(self.mesh, lowest, widths, strict=True):  # each puts its axis last
                box = self._spread(box.reshape(width, -1).T, size, low)
            box = box.reshape(-1, *self.mesh)
            result[start : start + step, 0], result[start : start + step, 1] = box.real, box.imag
        return result.reshape(len(result), 2, self.mesh[0], self.mesh[1] * self.mesh[2])

    def _spread(self, rows: np.ndarray, size: int, low: int) -> np.ndarray:
        """From the waves from ``low`` on, to the points of an axis."""
        orders = np.arange(low, low + rows.shape[1]) % size
        if len(orders) <= 2 * plane_waves.WIDEST_PRODUCT or len(orders) > size:
            return np.asarray(rows @ plane_waves.roots(size)[orders].astype(self.complex))
        padded = np.zeros((len(rows), size), dtype=self.complex)
        padded[:, orders] = rows
        return np.asarray(scipy.fft.ifft(padded, norm="forward", overwrite_x=True))

    def __call__(self, kets: np.ndarray, bras: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """(pair, K), for the bands i of ``kets`` and j of ``bras``."""
        (first, second, third), (a, b, c) = self.waves, self.mixings
        shape = len(first), 2, kets.shape[3]
        step, result = (
            max(LEAST_PAIRS, BLOCK // int(np.prod(shape))),
            np.empty((len(i), len(self.places[0])), dtype=complex),
        )
        halfway = np.empty((min(step, len(i)), *shape), dtype=self.real)
        for start in range(0, len(i), step):
            some = slice(start, start + step)
            box = halfway[: len(i[some])]
            _first_axis(kets, bras, np.ascontiguousarray(i[some]), np.ascontiguousarray(j[some]), first, box)
            for waves in (third, second):  # each puts its axis first
                box = waves @ box.reshape(-1, waves.shape[1]).T
            box = (b @ box.view(self.complex)).reshape(-1, len(a)) @ a.T
            box = (c @ box.reshape(len(b), len(c), -1)).reshape(len(b), len(c), -1, len(a))
            result[some] = box[self.places[1], self.places[2], :, self.places[0]].T
        return result
