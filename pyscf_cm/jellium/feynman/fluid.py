"""The slabs' Feynman fluid at in-plane wavevector q, with the fields b(z) exp(iq.r).

With X_ij = int phi_i phi_j b, and r_i the part of b phi_i outside the occupied subbands,

    d[b] = sum_i f_i phi_i r_i + sum_ij u_ij(q) phi_i phi_j X_ij
    S = int b d[b'],    A = 1/2 int n (b_z b'_z + q^2 b b')

u_ij counts the electrons of subband i that a step q takes out of subband j's Fermi disc. Written so, nothing cancels
as q goes to zero.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pyscf_cm.core import linalg, modes, scalar_field
from pyscf_cm.jellium import mesh, wavevectors
from pyscf_cm.jellium.exchange import shared_area
from pyscf_cm.jellium.ground_state import GroundState
from pyscf_cm.jellium.kind import SectorModes, SlabKind
from pyscf_cm.jellium.splines import PARITIES, Quadrature
from pyscf_cm.runtime.resources import Resources

CURE = "The gap is probably too wide to resolve the density in it. Use jellium.far_interaction."


def unblocked(q: float, radii: np.ndarray) -> np.ndarray:
    """u_ij, per area."""
    areas = np.pi * radii[:, None] ** 2 - shared_area(np.array(q), radii[:, None], radii)
    x = np.minimum(q / (2 * radii), 1)
    np.fill_diagonal(areas, 2 * radii**2 * (np.arcsin(x) + x * np.sqrt(1 - x**2)))
    return np.maximum(areas, 0) / (2 * np.pi**2)


class Sector:
    """The fields of one parity. ``sources`` are the densities sum f phi r of each field, then each pair's phi phi."""

    def __init__(self, ground: GroundState, grid: mesh.Mesh, orbitals: np.ndarray, parity: int) -> None:
        z, weights = grid.quadrature
        density = weights * (orbitals**2 @ ground.occupations)
        b, slope = (grid.splines.values(z, parity, order) for order in (0, 1))
        mass = density @ b**2
        if parity > 0:  # the plasmon's field is nearly constant, and rounding would swamp it as a sum of splines
            b[:, mass.argmax()], slope[:, mass.argmax()] = 1, 0
        b, slope = (values[:, mass > mesh.LEAST_MASS] for values in (b, slope))
        self.mass, self.stiffness = (b.T * density) @ b / 2, (slope.T * density) @ slope / 2
        self.structure, spread = np.zeros_like(self.mass), np.zeros_like(b)
        allowed = np.outer(ground.parities, ground.parities) == parity
        x = np.zeros((*allowed.shape, b.shape[1]))
        for i, (phi, f) in enumerate(zip(orbitals.T, ground.occupations, strict=True)):
            moved, others = phi[:, None] * b, orbitals[:, allowed[i]]
            x[i, allowed[i]] = (others.T * weights) @ moved
            moved -= others @ x[i, allowed[i]]
            self.structure += f * (moved.T * weights) @ moved
            spread += f * phi[:, None] * moved
        self.pairs = np.nonzero(np.triu(allowed))
        self.x = x[self.pairs]
        self.sources = np.hstack([spread, orbitals[:, self.pairs[0]] * orbitals[:, self.pairs[1]]])
        self.projected = grid.kernel.project(self.sources, parity)


class Fluid:
    def __init__(self, ground: GroundState, omega: float | None, least_q: float, resources: Resources) -> None:
        grid = mesh.build(ground, omega, least_q, resources)
        self.quadrature, self.kernel, self.radii = grid.quadrature, grid.kernel, ground.fermi_radii
        orbitals = ground.orbitals(self.quadrature.points)
        overlap = (orbitals.T * self.quadrature.weights) @ orbitals * (ground.parities[:, None] == ground.parities)
        orbitals = orbitals @ linalg.inverse_root(overlap)
        self.sectors = {parity: Sector(ground, grid, orbitals, parity) for parity in PARITIES}
        self.size = len(self.sectors[1].mass)

    def modes(self, parity: int, q: np.ndarray) -> Iterator[SectorModes]:
        sector = self.sectors[parity]
        for value in q:
            free = unblocked(value, self.radii)
            weighted = (free + free.T - np.diag(free.diagonal()))[sector.pairs][:, None] * sector.x
            structure, f_sum = sector.structure + sector.x.T @ weighted, sector.stiffness + value**2 * sector.mass
            omega, factor, vectors = scalar_field.solve(structure, f_sum, CURE)
            fields = scipy.linalg.solve_triangular(factor, vectors, lower=True, trans="T") * (np.sqrt(2) * omega)
            amounts = np.vstack([fields, weighted @ fields])
            bare = modes.Modes(omega**2, self.kernel.coupling(value, sector.projected @ amounts, parity))
            yield SectorModes(bare, functools.partial(np.matmul, sector.sources, amounts))


@dataclass(frozen=True)
class SlabFeynman(SlabKind):
    def fluid(self, ground: GroundState, omega: float | None, least_q: float, resources: Resources) -> Fluid:
        return Fluid(ground, omega, least_q, resources)

    def wavevectors(self, ground: GroundState, omega: float | None) -> Quadrature:
        """The Fermi surface leaves the same kinks as in dRPA."""
        q, weights = wavevectors.for_drpa(ground)
        felt = q < (np.inf if omega is None else max(wavevectors.LONG_RANGE_TOP * omega, q[1]))
        return Quadrature(q[felt], weights[felt])
