"""The Gaussians whose potentials are the fields: even-tempered, and scaled to each atom by Slater's rules."""

from __future__ import annotations

import numpy as np
from pyscf import gto
from pyscf.data import elements

from pyscf_cm.host.atoms import Shells
from pyscf_cm.molecular.integrals import bases, grid

SLATER_N = (1, 2, 3, 3.7, 4, 4.2, 4.3)  # effective principal quantum numbers
CLOSED_SHELLS = (2, 10, 28, 46, 78)
# In bohr. A tighter atom still needs fields as wide as carbon's, for its bonds and its anions.
LEAST_RADIUS = 1.5
# For each l: the first exponent times the radius squared, the ratio, and the last exponent at omega = 0.5.
# The tight p shell lets a field bend round the core. Else a neighbour's fields do, and add a false attraction.
HEAVY = ((0.23, 3.0, 1.0), (0.09, 3.1, 1.2), (0.34, 3.3, 0.55), (0.68, 3.3, 0.35))
LIGHT = ((0.27, 3.7, 0.5), (0.34, 3.3, 0.55), (0.68, 3.3, 0.35))  # H and He
WIDE = 2.0  # bohr: beyond this radius an atom gets one more l
SMOOTH_OMEGA = 0.6  # up to here the sets above, widened as omega^2, are converged
# Beyond it, and at full range: the ratio, and for each l the first and the last exponent over the orbitals' zeta^2.
SHARP_RATIO = 2.5
SHARP = ((0.04, 8.0), (0.03, 5.0), (0.08, 4.0), (0.15, 2.5), (0.4, 1.1))
NARROWER = 2.5, 0.6  # factors on those two for H and He


def outer_shell(symbol: str) -> tuple[float, float]:
    """The exponent zeta and the mean radius of the free atom's outermost s and p electrons."""
    number = gto.charge(symbol)
    counts = np.zeros(8)
    for angular, electrons in enumerate(elements.CONFIGURATION[number]):
        room = 4 * angular + 2
        counts[angular:] += np.clip(electrons - room * np.arange(8 - angular), 0, room)
    last = int(np.flatnonzero(counts)[-1])
    screening = (
        (0.35 if last else 0.3) * (counts[last] - 1) + counts[:last].sum() - 0.15 * counts[last - 1] * (last > 0)
    )
    zeta = (number - screening) / SLATER_N[last]
    return zeta, (SLATER_N[last] + 0.5) / zeta


def _innermost(number: int, absent: int) -> float:
    """Roughly, zeta of the deepest shell outside ``absent`` electrons of the core."""
    n = 1 + sum(absent >= closed for closed in CLOSED_SHELLS)
    return (number - absent - 0.35 * (min(number - absent, 2 * n * n) - 1)) / SLATER_N[n - 1]


def _smooth(symbol: str, omega: float, extra: int) -> Shells:
    radius = max(outer_shell(symbol)[1], LEAST_RADIUS)
    number = gto.charge(symbol)
    rows = list(LIGHT if number <= 2 else HEAVY)
    # A soft shell on a stiff one, and a halogen, which may be a lone anion, need a larger set.
    extra += number > 10 or symbol in ("Li", "Be", "F")
    rows += rows[-1:] * (extra + (radius > WIDE))
    if extra:
        rows = [(first / 2**extra, ratio ** (1 / (1 + extra / 4)), 2 * last) for first, ratio, last in rows]
    reach = max(1.0, (omega / 0.5) ** 2)
    return [
        shell
        for angular, (first, ratio, last) in enumerate(rows)
        for shell in bases.series(angular, first / radius**2, ratio, last * reach)
    ]


def _highest(symbol: str, extra: int) -> int:
    return (3 if gto.charge(symbol) <= 2 else 4) + extra


def _sharp(symbol: str, omega: float | None, innermost: float, extra: int) -> Shells:
    zeta, radius = outer_shell(symbol)
    smooth, (start, end) = (LIGHT, NARROWER) if gto.charge(symbol) <= 2 else (HEAVY, (1.0, 1.0))
    shells = []
    for angular in range(_highest(symbol, extra) + 1):
        first, last = SHARP[max(angular - extra, min(angular, 2))]
        first = min(
            start * first * zeta**2, smooth[angular][0] / max(radius, LEAST_RADIUS) ** 2 if angular < 3 else np.inf
        )
        top = min(
            end * last * max(zeta, innermost) ** 2 * 2**extra, np.inf if omega is None else bases.POINT_LIKE * omega**2
        )
        shells += bases.series(angular, first, SHARP_RATIO, top)
    return shells


def default(mol: gto.Mole, omega: float | None, core_frozen: bool, extra: int = 0) -> gto.Mole:
    """Each step of ``extra`` adds one l."""
    shells = {}
    for atom in real_atoms(mol):
        symbol = grid.element(mol, atom)
        if omega is not None and omega <= SMOOTH_OMEGA:
            shells[atom] = _smooth(symbol, omega, extra)
        else:
            absent = mol.atom_nelec_core(atom)
            if core_frozen:
                absent = max(absent, 2 * elements.chemcore_atm[gto.charge(symbol)])
            shells[atom] = _sharp(symbol, omega, _innermost(gto.charge(symbol), absent), extra)
    return bases.on_atoms(mol, shells)


def real_atoms(mol: gto.Mole) -> list[int]:
    """A field on a ghost is freer than the same field on the atom, and that would leave a false repulsion."""
    return [atom for atom in range(mol.natm) if not grid.is_ghost(mol, atom)]
