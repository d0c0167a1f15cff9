"""The thresholds for what a large system leaves out, at each setting of the option ``cuts``."""

from __future__ import annotations

from typing import NamedTuple

from pyscf_cm.runtime import options


class Quadrature(NamedTuple):
    """Of long-range exchange on a grid."""

    level: int  # PySCF's
    kernel: float  # what the interpolation may miss of the interaction, under a model density
    pair: float  # int |psi_i psi_j| in a region, times that in all space
    settled: float = 1e-5  # the squared change of an orbital up to which the pairs stay, so that an SCF can converge
    weak: float = 1.0  # a pair within this factor of ``pair`` takes only the nodes for this many times ``kernel``


class Thinning(NamedTuple):
    """Of the fluid's fields and pairs in a region."""

    redundant: float  # the squared norm, under the density, that the few fields may miss: far below the damping
    pair: float  # like ``Quadrature.pair``, on a bound


class Cuts(NamedTuple):
    product: float  # the size of a product of two primitives, in J
    penetration: float  # the error in an integral from taking a distant Gaussian for a point
    scf: Quadrature
    energy: Quadrature
    fluid: Thinning
    # How far from its last true J and K an SCF may end, in its tolerance of the gradient, and for the root of its count
    # of electrons. The rough potential misses about a fortieth of that distance.
    anchor: float = 12.0


# The energy is not stationary in the density: 30 times looser in the SCF costs a stack of guanines 0.012 kcal/mol.
# The weak pairs' fewer nodes save a third of the time, and move the energy by 2e-7 hartree for each water.
_FINE = Quadrature(1, 3e-7, 3e-8, weak=100.0)
NORMAL = Cuts(1e-10, 1e-8, _FINE, _FINE, Thinning(1e-13, 1e-7))
TIGHT = Cuts(1e-12, 1e-10, Quadrature(2, 1e-6, 1e-8), Quadrature(3, 1e-8, 1e-10), Thinning(2e-14, 1e-9), 1.0)
_COARSE = Quadrature(0, 1e-4, 1e-5, 3e-3)
ROUGH = Cuts(1e-9, 1e-6, _COARSE, _COARSE, NORMAL.fluid)  # for guesses and steps alone
LEVELS: dict[str, Cuts | None] = {"normal": NORMAL, "tight": TIGHT, "none": None}


def checked(name: object) -> str:
    return options.choice("cuts", name, tuple(LEVELS))
