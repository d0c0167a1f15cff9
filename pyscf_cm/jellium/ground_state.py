"""The LDA ground state of jellium slabs. Subband j holds f_j = (Fermi level - e_j)/pi electrons per area."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special
from pyscf.dft import libxc
from pyscf.lib.logger import Logger
from scipy.interpolate import BSpline

from pyscf_cm.jellium.slabs import Slabs
from pyscf_cm.jellium.splines import PARITIES, Galerkin, Quadrature, Splines, whole_line
from pyscf_cm.xc import short_range

XC = "LDA_X,LDA_C_PW"
DEGREE, GAUSS_POINTS = 6, 8
SPACING = 0.5  # bohr, down to r_s = 1; it shrinks with r_s below that
START_DEPTH = 0.15  # hartree beyond k_F^2/2; a shallower well can fail for thick, dense slabs
HISTORY = 8
MIXING = (0.8, 0.2, 0.05)  # the first nearly always does; dilute slabs near a density wave need the others


@dataclass(frozen=True)
class GroundState:
    slabs: Slabs
    quadrature: Quadrature
    orbitals: BSpline  # one column for each occupied subband
    parities: np.ndarray
    energies: np.ndarray
    occupations: np.ndarray
    electron_potential: BSpline  # that of the electrons' own charge
    kinetic: float  # per electron, as the next two
    electrostatic: float
    exchange_correlation: float

    @property
    def fermi_radii(self) -> np.ndarray:
        return np.sqrt(2 * np.pi * self.occupations)

    def density_at(self, z: np.ndarray) -> np.ndarray:
        return self.orbitals(z) ** 2 @ self.occupations

    def potential_at(self, z: np.ndarray) -> np.ndarray:
        """The Kohn-Sham potential, on z >= 0."""
        return self.electron_potential(z) + self.slabs.background_potential(z) + _lda(self.density_at(z))[1]

    def density(self) -> short_range.Density:
        """With weights that give energies per electron."""
        z, weights = self.quadrature
        values = np.zeros((1, 4, len(z)))
        values[0, 0], values[0, 3] = self.density_at(z), 2 * self.orbitals(z) * self.orbitals(z, 1) @ self.occupations
        return short_range.Density.on(values, weights / self.slabs.electrons)


def _lda(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energy, potential = libxc.eval_xc(XC, density)[:2]
    return energy, potential[0]


def fermi_level(energies: np.ndarray, electrons: float) -> float:
    """Filling the lowest m subbands gives a level for each m, and the true one is the least."""
    return float(((np.pi * electrons + np.cumsum(np.sort(energies))) / np.arange(1, len(energies) + 1)).min())


def subbands(
    basis: Galerkin, weighted_potential: np.ndarray, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Energies and coefficients of the lowest ``count`` states, or of all."""
    subset = None if count is None else (0, min(count, len(basis.overlap)) - 1)
    hamiltonian = basis.stiffness / 2 + basis.matrix(weighted_potential)
    return scipy.linalg.eigh(hamiltonian, basis.overlap, subset_by_index=subset, check_finite=False)


class _Problem:
    def __init__(self, slabs: Slabs) -> None:
        self.slabs = slabs
        breakpoints = slabs.breakpoints(lambda distance: np.full_like(distance, SPACING * min(1, slabs.rs)))
        self.splines = Splines(breakpoints, slabs.kinks, DEGREE)
        self.quadrature = whole_line(np.unique(np.append(breakpoints, slabs.edges)), GAUSS_POINTS)
        self.free, odd = (Galerkin.of(self.splines, self.quadrature, parity) for parity in PARITIES)
        self.bases = [self.free.zero_at_wall(), odd.zero_at_wall()]
        self.poisson = scipy.linalg.cho_factor(self.bases[0].stiffness)
        self.external = slabs.background_potential(self.quadrature.points)
        # More than can be occupied of one parity: a free gas in the slab and its spill-out has k_F L / pi.
        self.count = int(slabs.fermi_wavevector * (slabs.edges[1] - slabs.edges[0] + 6) / np.pi) + 3

    def start(self) -> np.ndarray:
        z, (inner, outer) = self.quadrature.points, self.slabs.edges
        well = sum(scipy.special.expit(2 * (outer - x)) - scipy.special.expit(2 * (inner - x)) for x in (z, -z))
        return -(self.slabs.fermi_wavevector**2 / 2 + START_DEPTH) * np.asarray(well)

    def step(self, potential: np.ndarray) -> tuple[GroundState, np.ndarray, np.ndarray, np.ndarray]:
        """The state in ``potential``, its density, the potential's residual, and that residual screened."""
        slabs, (z, weights) = self.slabs, self.quadrature
        solutions = [subbands(basis, weights * potential, self.count) for basis in self.bases]
        level = fermi_level(np.concatenate([energies for energies, _ in solutions]), slabs.electrons)
        filled = [vectors[:, energies < level] for energies, vectors in solutions]
        energies = np.concatenate([own[own < level] for own, _ in solutions])
        occupations = (level - energies) / np.pi
        squares = np.hstack([basis.values @ own for basis, own in zip(self.bases, filled, strict=True)]) ** 2
        density = squares @ occupations
        even = self.bases[0].values
        coefficients = scipy.linalg.cho_solve(self.poisson, 4 * np.pi * (weights * density) @ even)
        electrostatic = even @ coefficients + self.external
        xc_energy, xc_potential = _lda(density)
        share = weights * density / slabs.electrons
        residual = electrostatic + xc_potential - potential
        residual -= share @ residual  # the iteration would stall on a constant
        # Thomas-Fermi screening: -y'' + 4 pi G y = 4 pi G r, with G the density of states at the Fermi level.
        states = 4 * squares.sum(axis=1) * weights
        system = self.free.stiffness + self.free.matrix(states)
        screening = self.free.values @ np.linalg.solve(system, (states * residual) @ self.free.values)
        state = GroundState(
            slabs,
            self.quadrature,
            self.splines.function(
                np.hstack([self.splines.spline(c, p) for c, p in zip(filled, PARITIES, strict=True)])
            ),
            np.repeat(PARITIES, [own.shape[1] for own in filled]),
            energies,
            occupations,
            self.splines.function(self.splines.spline(coefficients, 1)),
            kinetic=occupations @ (energies + np.pi * occupations / 2) / slabs.electrons - share @ potential,
            # The variational form, in which the error of the spline potential is of second order.
            electrostatic=(
                share @ (even @ coefficients / 2 + self.external)
                - weights * slabs.background(z) @ self.external / (2 * slabs.electrons)
            ),
            exchange_correlation=share @ xc_energy,
        )
        return state, share, residual, residual - screening


def solve(slabs: Slabs, tolerance: float, max_cycle: int, log: Logger) -> tuple[GroundState, bool]:
    """Anderson's mixing of the screened residual, until its density-weighted RMS is below ``tolerance``.

    ``scipy.optimize.anderson`` cannot weigh the residual by the density, so the vacuum rules its steps. It takes four
    times as many for the paper's slabs, and fails for thick, dense ones.
    """
    problem = _Problem(slabs)
    for mixing in MIXING:
        potential = problem.start()
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for cycle in range(1, max_cycle + 1):
            state, share, residual, screened = problem.step(potential)
            error = np.sqrt(share @ residual**2)
            log.info("cycle %d: %d subbands, residual %.2e", cycle, len(state.energies), error)
            if error < tolerance:
                return state, True
            history = [*history[1 - HISTORY :], (potential + mixing * screened, residual)]
            proposals, residuals = (np.array(column) for column in zip(*history, strict=True))
            root = np.sqrt(share)
            mix = np.linalg.lstsq(((residual - residuals[:-1]) * root).T, residual * root, rcond=1e-10)[0]
            potential = proposals[-1] - mix @ (proposals[-1] - proposals[:-1])
    return state, False
