"""The spin of a molecule or a complex that states none: the lowest state's, by the recipe in a small basis."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
from pyscf import gto
from pyscf.lib import logger

from pyscf_cm.host import cores, spin
from pyscf_cm.methods.gaussians import fragments, scf_runs
from pyscf_cm.methods.gaussians.calculation import Calculation
from pyscf_cm.methods.gaussians.fragments import Fragment
from pyscf_cm.methods.recipe import Recipe
from pyscf_cm.results.tables import KILOCALORIES
from pyscf_cm.runtime import notices

BASIS = "def2-svp"
CLOSE = 5 / KILOCALORIES  # within this, a larger basis or another method may put two states in the other order
MOST_UNPAIRED = 7  # on one atom


def _nuclei(mol: gto.Mole, part: Fragment) -> tuple[list[int], np.ndarray]:
    real = [atom for atom in part.atoms if mol.atom_charge(atom)]
    return [gto.charge(mol.elements[atom]) for atom in real], mol.atom_coords()[real]


def is_in_doubt(mol: gto.Mole, part: Fragment) -> bool:
    """Whether a fragment may have more unpaired electrons than the fewest."""
    return spin.is_in_doubt(*_nuclei(mol, part), part.charge)


def _lowest(mol: gto.Mole, part: Fragment, recipe: Recipe, log: logger.Logger, cure: str) -> int:
    numbers, positions = _nuclei(mol, part)
    symbols, electrons = [gto.elements.ELEMENTS[number] for number in numbers], sum(numbers) - part.charge
    patience = 1 + bool(spin.OPEN_SHELLS & {*numbers})  # a metal's middle spin may lie above both others
    energies: dict[int, float] = {}
    for unpaired in range(electrons % 2, min(electrons, MOST_UNPAIRED * len(numbers)) + 1, 2):
        try:
            small = gto.M(
                atom=list(zip(symbols, positions.tolist(), strict=True)), unit="bohr", basis=BASIS, charge=part.charge,
                spin=unpaired, verbose=0, max_memory=mol.max_memory, parse_arg=False,
                **cores.potentials(BASIS, symbols),
            )  # fmt: skip
            calc = Calculation(small, recipe=recipe)
            calc.mf.set(max_cycle=150, conv_tol=1e-7)
            with notices.ignoring():
                energies[unpaired] = calc.kernel()
        except scf_runs.SCFError:
            energies[unpaired] = np.inf  # as a closed shell in a degenerate level may be
        except RuntimeError as error:
            raise ValueError(f"The spin of {part.formula} is in doubt, and cannot be found ({error}). {cure}") from None
        best = min(energies, key=energies.__getitem__)
        if np.isfinite(energies[best]) and unpaired >= best + 2 * patience:
            break
    if not np.isfinite(energies[best]):
        raise ValueError(f"The spin of {part.formula} is in doubt, and none of its states converges. {cure}")
    above = {other: energy - energies[best] for other, energy in energies.items() if other != best}
    listed = ", ".join(f"spin {other} by {KILOCALORIES * gap:.1f}" for other, gap in above.items() if np.isfinite(gap))
    text = f"{part.formula} has spin {best}" + f", which in {BASIS} is below {listed} kcal/mol" * bool(listed) + "."
    if all(CLOSE < gap < np.inf for gap in above.values()):
        log.note("%s", text)
    else:
        notices.warn(log, f"{text} Another state is close, or does not converge, so compare them. {cure}")
    return best


def _parts(mol: gto.Mole, lists: Sequence[Sequence[int]] | None, charges: Sequence[int] | None) -> list[Fragment]:
    """The molecules with their charges and their fewest unpaired electrons; or the whole, if those are not clear."""
    if lists is not None or charges is not None or len(fragments.molecules_in(mol, ionic=True)) > 1:
        with contextlib.suppress(ValueError), notices.ignoring():
            return fragments.resolve(mol.copy(deep=False).set(verbose=0), lists, charges, None)
    return [Fragment(tuple(range(mol.natm)), mol.charge, mol.spin, fragments.formula(mol))]


def find(
    mol: gto.Mole, recipe: Recipe, log: logger.Logger, cure: str, lists: Sequence[Sequence[int]] | None = None,
    charges: Sequence[int] | None = None,
) -> list[int]:  # fmt: skip
    """The unpaired electrons of each molecule of ``mol``, which has the fewest; or one number for the whole.

    Spins on several molecules may be parallel or not, so they are refused. ``cure`` says how to give them.
    """
    parts = _parts(mol, lists, charges)
    found = [_lowest(mol, part, recipe, log, cure) if is_in_doubt(mol, part) else part.spin for part in parts]
    carriers = np.count_nonzero(found) if len(parts) > 1 else len(fragments.molecules_in(mol, ionic=True))
    if found != [part.spin for part in parts] and carriers > 1:
        raise ValueError(
            f"{fragments.formula(mol)} has unpaired electrons in more than one molecule, or may have, and their order "
            f"is ambiguous. {cure}"
        )
    return found
