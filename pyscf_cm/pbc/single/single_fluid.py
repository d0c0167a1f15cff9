"""One fluid per spin in a crystal, u = e_m exp(iK.r), with the commutator form of the stiffness:

    R = 2 sum f <g|H - e|g>,     g = exp(iK.r) (d_m + i K_m / 2) psi

Once the fields are tabulated, no step depends on the number of k points.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pyscf_cm.core import linalg, modes
from pyscf_cm.pbc import natural_orbitals
from pyscf_cm.pbc.hosts.gaussian import pseudopotential
from pyscf_cm.pbc.hosts.gaussian.ground_state import GroundState
from pyscf_cm.pbc.q_loop import QTask
from pyscf_cm.pbc.reciprocal import plane_waves
from pyscf_cm.pbc.reciprocal.plane_waves import Bands, Lattice, Mesh
from pyscf_cm.pbc.single import fields
from pyscf_cm.pbc.single.fields import PRODUCT, SECOND, WITH_POTENTIAL
from pyscf_cm.pbc.single.on_site import Site
from pyscf_cm.pbc.state import BANDS_AT_ONCE
from pyscf_cm.runtime.compiled import kernel
from pyscf_cm.runtime.resources import Resources, thread_map

CUTOFF_OVER_KINETIC = 20.0  # the automatic ke_cutoff, over the kinetic energy per electron
MASS_CUT = 1e-9  # eigenvalues of the mass below this belong to the vacuum
IDLE = 1e-6  # on both Omega^2 and W_NN
POTENTIAL_ZERO = 5e-5  # hartree: the most by which <H> may differ from the orbital energies, per electron
CURE = (
    "The orbitals are probably too far from eigenfunctions of the potential. Use a larger orbital basis, converge "
    "the mean field more tightly or lower ke_cutoff; for an insulator use fluids='orbital'."
)


@kernel
def _local_stiffness(table: np.ndarray, differences: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """int |grad g|^2 + 2 (V - e)|g|^2, summed over the bands, as the six blocks m <= k."""
    size = len(waves)
    # d_a g = exp(iK.r) sum over four terms of factor * J[which].
    factor, which = np.empty((size, 3, 3, 4), dtype=np.complex128), np.empty((3, 3, 4), dtype=np.int64)
    for m in range(3):
        for a in range(3):
            which[m, a] = SECOND[a, m], 1 + m, 1 + a, 0
            for i in range(size):
                factor[i, m, a, 0], factor[i, m, a, 1] = 1.0, 1j * waves[i, a]
                factor[i, m, a, 2], factor[i, m, a, 3] = 0.5j * waves[i, m], -0.5 * waves[i, a] * waves[i, m]
    out = np.empty((6, size, size), dtype=np.complex128)
    for i in range(size):
        for j in range(size):
            f = table[differences[i, j]]
            block = 0
            for m in range(3):
                for k in range(m, 3):
                    left, right = -0.5j * waves[i, m], 0.5j * waves[j, k]
                    total = 2 * (f[WITH_POTENTIAL[1 + m, 1 + k]] + right * f[WITH_POTENTIAL[1 + m, 0]])
                    total += 2 * left * (f[WITH_POTENTIAL[0, 1 + k]] + right * f[WITH_POTENTIAL[0, 0]])
                    for a in range(3):
                        for s in range(4):
                            row = PRODUCT[which[m, a, s]]
                            inner = 0j
                            for t in range(4):
                                inner += f[row[which[k, a, t]]] * factor[j, k, a, t]
                            total += np.conj(factor[i, m, a, s]) * inner
                    out[block, i, j] = total
                    block += 1
    return out


@dataclass(frozen=True)
class Spin:
    table: np.ndarray  # (*box, 65): the fields' Fourier coefficients
    sites: list[Site]


@dataclass(frozen=True)
class SingleFluid:
    lattice: Lattice
    cutoff: float
    omega: float | None
    spins: list[Spin]

    def _spin_modes(self, spin: Spin, q: np.ndarray) -> modes.Modes:
        miller, waves = self.lattice.sphere(q, self.cutoff)
        box = np.array(spin.table.shape[:3])
        strides = np.array([box[1] * box[2], box[2], 1])
        table, flat, centre = spin.table.reshape(-1, fields.COUNT), miller @ strides, box // 2 @ strides
        differences = centre + flat[:, None] - flat
        stiffness = _local_stiffness(table, differences, waves)
        for site in spin.sites:
            site.add_stiffness(q, miller, waves, stiffness)
        mass = table[differences, 0]
        omega2, vectors = linalg.vector_modes(stiffness, linalg.orthonormal_basis(mass, MASS_CUT))
        del stiffness
        vectors = vectors.reshape(3, len(waves), -1)
        strength = waves.T * plane_waves.coulomb_rows(waves, self.omega)
        coupling = sum((strength[m, :, None] * mass) @ vectors[m] for m in range(3))
        if not q.any():
            coupling = np.vstack([np.sqrt(4 * np.pi) * table[centre - flat, 0] @ vectors, coupling])
        return modes.drop_idle(modes.Modes(omega2, np.asarray(coupling)), CURE, IDLE, IDLE)

    def modes_at(self, q: np.ndarray) -> modes.Modes:
        return modes.join([self._spin_modes(spin, q) for spin in self.spins])

    def blocks_at(self, q: np.ndarray) -> list[modes.Modes]:
        return [self.modes_at(q)]

    def solvers(self, qs: np.ndarray) -> Iterator[QTask]:
        return (QTask(self, q) for q in qs)

    @property
    def memory_per_q(self) -> float:
        return _memory_per_q(self.lattice, self.cutoff, len(self.spins))


def _memory_per_q(lattice: Lattice, cutoff: float, spins: int) -> float:
    return 16 * (46 + 20 * (spins - 1)) * lattice.sphere_size(cutoff) ** 2 + 3e7


def _field_mesh(ground: GroundState, cutoff: float) -> Mesh:
    return ground.lattice.mesh(2 * np.sqrt(2 * ground.orbital_cutoff) + 2 * np.sqrt(2 * cutoff))


def plan_memory(ground: GroundState, cutoff: float, resources: Resources) -> int:
    """Refuse a cutoff that cannot fit, and return the number of threads for the sum over k."""
    lattice, spins = ground.lattice, len(ground.spins)
    size = lattice.sphere_size(cutoff)
    tables = spins * (16 * 30 * size * fields.COUNT + 8e6 * ground.cell.natm)
    job, cure = f"One fluid with ke_cutoff={cutoff:g} ({3 * size} modes per spin)", "lower ke_cutoff"
    resources.require(tables + _memory_per_q(lattice, cutoff, spins), job, cure)
    points = int(np.prod(_field_mesh(ground, cutoff)))
    fixed = tables + 8 * points * (spins * fields.COUNT + fields.COUNT + 4 * ground.cell.natm)
    each = 8 * points * (fields.COUNT + 60)
    resources.require(fixed + each, job, "use a softer orbital basis or a smaller cell")
    return resources.workers(fixed, each)


def sum_over_k(bands: Iterable[Bands], mesh: Mesh, sites: list[Site], workers: int) -> np.ndarray:
    """The fields, still without the potential. The sites take up their natural orbitals on the way."""

    def share(part: Bands) -> tuple[np.ndarray, list[np.ndarray]]:
        return fields.products(part, mesh), natural_orbitals.rows(sites, part)

    total = np.zeros((fields.COUNT, int(np.prod(mesh))))
    for products, rows in thread_map(share, bands, workers):
        total += products
        for site, block in zip(sites, rows, strict=True):
            site.absorb(block)
    return total


def tabulate(summed: np.ndarray, sites: list[Site], lattice: Lattice, mesh: Mesh, cutoff: float) -> Spin:
    reach = np.floor(lattice.extent(2 * np.sqrt(2 * cutoff)) + 1e-9).astype(int)
    return Spin(fields.spectra(summed, mesh, reach), sites)


def build(ground: GroundState, cutoff: float, omega: float | None, resources: Resources) -> SingleFluid:
    workers = plan_memory(ground, cutoff, resources)
    ground = ground.without_fitting_error()
    lattice, mesh = ground.lattice, _field_mesh(ground, cutoff)
    resources.log.info("orbital cutoff = %.4g Ha, field mesh = %s", ground.orbital_cutoff, mesh)
    tops = np.sqrt(2 * cutoff), np.sqrt(2 * ground.orbital_cutoff)
    sites, sums = [], []
    for spin in range(len(ground.spins)):
        sites.append([Site(atom, lattice, *tops) for atom in pseudopotential.projectors(ground.cell)])
        steps = sum(-(-len(point.occupations) // BANDS_AT_ONCE) for point, _ in ground.independent_points(spin))
        sums.append(sum_over_k(resources.progress(ground.bands(spin), steps, "sum over k"), mesh, sites[-1], workers))
    for spin_sums, potential in zip(sums, fields.local_potentials(ground.mf, mesh, sums), strict=True):
        fields.add_potential(spin_sums, potential)
    excess = lattice.volume * sum(map(fields.local_energy_excess, sums)) + sum(
        s.energy() for spin_sites in sites for s in spin_sites
    )
    mismatch = excess / ground.electrons
    resources.log.info("<H> - orbital energies = %.2e Ha per electron", mismatch)
    if not abs(mismatch) <= POTENTIAL_ZERO:
        raise RuntimeError(
            f"The potential's zero disagrees with the orbital energies: <H> - e is {mismatch:.2e} Ha per electron, "
            f"and at most {POTENTIAL_ZERO:g} is safe. Converge the mean field tightly on a finer cell.mesh, and do not "
            "shift mo_energy or add external potentials."
        )
    filled = [(spin_sums, atoms) for spin_sums, atoms in zip(sums, sites, strict=True) if spin_sums[0].any()]
    return SingleFluid(lattice, cutoff, omega, [tabulate(*entry, lattice, mesh, cutoff) for entry in filled])
