"""Bands at new k points, in the potential of its mean field."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from pyscf.pbc import dft

from pyscf_cm.host import private
from pyscf_cm.pbc.hosts.gaussian import classical, potential
from pyscf_cm.pbc.hosts.gaussian.kohn_sham import KohnSham
from pyscf_cm.pbc.hosts.gaussian.state import GaussianState
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Mesh, key
from pyscf_cm.pbc.state import KPoint
from pyscf_cm.runtime.resources import Resources

Solution = tuple[list[np.ndarray], list[np.ndarray]]  # all levels and orbitals, by k

SAME_ZERO = 1e-5  # hartree: two zeros of energy that are closer than this differ by the SCF's noise
SAME_BANDS = 2e-3  # hartree: a loosely converged mean field gives its own bands back within this
SAME_POTENTIAL = 5e-4  # hartree: beyond this the SCF has a mesh or a fit that plane waves do not stand in for
SAMPLES = 3  # k points at which that is checked
OTHER_HAMILTONIAN = (
    "The mean field does not give its own bands back at new k points, as happens when get_hcore is replaced by a fixed "
    "array. Let get_hcore(cell, kpts) follow its k points, or run the SCF on the denser mesh and leave out kmesh."
)


def _fullest(ground: GaussianState) -> tuple[KPoint, ...]:
    """Each spin's bands at the k that has the most."""
    return max(zip(*ground.spins, strict=True), key=lambda points: sum(len(point.energies) for point in points))


def _offset(points: Iterable[KPoint], levels: Iterable[np.ndarray], tolerance: float) -> float | None:
    """What takes new levels to the mean field's own at these points; None if they differ by more than a shift."""
    known = [np.sort(point.energies) for point in points]
    offsets = np.concatenate([old - new[: len(old)] for old, new in zip(known, levels, strict=True)])
    if np.ptp(offsets) > tolerance:
        return None
    return float(offsets.mean()) if abs(offsets.mean()) > SAME_ZERO else 0.0


def spin_bands(ground: GaussianState, ks: np.ndarray) -> list[Solution]:
    """Of each spin at these scaled k, on the energy zero of the ground state's own."""
    original, restricted = ground.mf, len(ground.spins) == 1
    kpts, mf = ground.cell.get_abs_kpts(np.vstack([ks, _fullest(ground)[0].k])), original.copy()
    if not original.istype("KSCF"):  # PySCF's class for one k point fails on multigrid
        mf = (dft.KRKS if restricted else dft.KUKS)(ground.cell, ground.kpts, xc=original.xc)
        mf.set(with_df=original.with_df, grids=original.grids, verbose=0)
        mf.mo_coeff, mf.mo_occ = (
            np.expand_dims(part, int(not restricted)) for part in (original.mo_coeff, original.mo_occ)
        )
    try:
        with private.using_numint(original, private.numint(mf)):
            core = np.array(original.get_hcore(ground.cell, kpts), dtype=complex)
    except (TypeError, ValueError) as error:
        raise NotImplementedError(OTHER_HAMILTONIAN) from error
    if core.shape != (len(kpts), ground.cell.nao, ground.cell.nao):
        raise NotImplementedError(OTHER_HAMILTONIAN)
    mf.get_hcore = lambda *_: core
    levels, orbitals = ([part] if restricted else part for part in mf.get_bands(kpts))
    if (offset := _offset(_fullest(ground), [spin[-1] for spin in levels], SAME_BANDS)) is None:
        raise NotImplementedError(OTHER_HAMILTONIAN)
    return [([e + offset for e in es[:-1]], list(cs[:-1])) for es, cs in zip(levels, orbitals, strict=True)]


def bands(ground: GaussianState, ks: np.ndarray) -> Solution:
    """Of a closed shell."""
    return spin_bands(ground, ks)[0]


def in_batches(
    ground: GaussianState, ks: np.ndarray, resources: Resources
) -> Iterator[tuple[np.ndarray, list[Solution]]]:
    step = resources.count(0, 3 * 16 * 4 * ground.cell.nao * 2400, len(ks))
    batches = [ks[start : start + step] for start in range(0, len(ks), step)]
    for batch in resources.progress(batches, len(batches), "bands at new k points, batches"):
        yield batch, spin_bands(ground, batch)


class NewBands:
    """The one search for new bands.

    They come from plane waves, which is far faster, if those give the mean field's own back, and otherwise from
    ``spin_bands``. ``from_pyscf`` asks for that at once: a fluid that mixes new bands with the mean field's needs the
    errors of the same integrals in both.
    """

    def __init__(self, ground: GaussianState, resources: Resources, from_pyscf: bool = False) -> None:
        self.ground, self.resources = ground, resources
        self._matrices, self._offset = KohnSham(ground.cell, ground.orbital_cutoff), None
        plain = all(classical.is_plain(ground.mf, name) for name in ("get_hcore", "get_veff"))
        if plain and not from_pyscf and not ground.non_local_part:
            self._potentials = self._matrices.on_mesh(potential.local(ground.mf, ground.density_on_mesh))
            samples = [_fullest(ground), *list(zip(*ground.spins, strict=True))[:: 1 + len(ground.kpts) // SAMPLES]]
            levels = [spin for points in samples for spin in self._solve(points[0].k)[0]]
            self._offset = _offset(itertools.chain(*samples), levels, SAME_POTENTIAL)
        if self._offset is None and not from_pyscf:
            cause, cure = (
                "the SCF's mesh or fit moves its levels by over 0.5 mHa",
                "Run it on a finer cell.mesh, with no fit",
            )
            if ground.non_local_part or not plain:
                cause, cure = (
                    f"the mean field has {ground.non_local_part or 'its own get_hcore or get_veff'}",
                    "Use a plain LDA or GGA",
                )
            resources.log.warn(
                "New bands must come from PySCF's slow get_bands, because %s. %s, or take a k mesh that is even along "
                "every axis, with no kmesh.", cause, cure,
            )  # fmt: skip
        resources.log.info("new bands come from %s", "PySCF" if self._offset is None else "plane waves")

    def _solve(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._matrices.solve(self._matrices.basis(k), self._potentials)

    def __call__(self, ks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The levels as (spin, k, band), and the orbitals as (spin, k, AO, band)."""
        if self._offset is None:
            batches = [spins for _, spins in in_batches(self.ground, ks, self.resources)]
            return (
                np.hstack([np.array([levels for levels, _ in spins]) for spins in batches]),
                np.hstack([np.array([orbitals for _, orbitals in spins]) for spins in batches]),
            )
        workers = self.resources.workers(0, self._matrices.memory_per_k)
        solutions = self.resources.map(self._solve, list(ks), workers, "bands at new k points")
        levels, orbitals = (np.stack(part, axis=1) for part in zip(*solutions, strict=True))
        return levels + self._offset, orbitals

    def points(self, ks: np.ndarray) -> list[list[KPoint]]:
        spins = zip(*self(ks), strict=True)
        return [list(map(KPoint, ks, orbitals, np.zeros_like(levels), levels)) for levels, orbitals in spins]


def full_bands(ground: GaussianState, kmesh: Mesh, resources: Resources) -> list[KPoint]:
    """On a mesh through Gamma, in FFT order. The mean field's own k points keep their bands."""
    wanted = plane_waves.fractions(kmesh)
    count = round(ground.electrons / 2)
    known = {key(point.k): point for point in ground.spins[0]}
    missing: dict[tuple[float, ...], np.ndarray] = {}
    for k in wanted:
        if not any(key(sign * k) in table for sign in (1, -1) for table in (known, missing)):
            missing[key(k)] = k
    if missing:
        (found,) = NewBands(ground, resources, from_pyscf=True).points(np.array(list(missing.values())))
        for point in found:
            known[key(point.k)] = replace(point.select(np.arange(count)), occupations=np.full(count, 2.0))
        lowest_empty = min(point.energies[count:].min(initial=np.inf) for point in found)
        if lowest_empty <= max(point.energies.max() for point in known.values()):
            raise NotImplementedError(f"On kmesh={kmesh} the bands overlap, so this is a metal. Use fluids='feynman'.")
    points = [known[key(k)] if key(k) in known else known[key(-k)].reversed() for k in wanted]
    full = [point.occupations > 1 for point in points]
    return [
        KPoint(k, point.orbitals[:, keep], np.full(count, 2.0), point.energies[keep])
        for k, point, keep in zip(wanted, points, full, strict=True)
    ]
