"""Lists the ways in which a complex's charge and spin can plausibly be split over its fragments."""

from __future__ import annotations

from collections.abc import Sequence

State = tuple[int, int]  # charge and spin

ALKALI, ALKALINE_EARTH = {"Li", "Na", "K", "Rb", "Cs"}, {"Be", "Mg", "Ca", "Sr", "Ba"}
HALOGENS = {"F", "Cl", "Br", "I"}
NON_METALS = {"H", "He", "B", "C", "N", "O", "Ne", "Si", "P", "S", "Ar", "As", "Se", "Kr", "Te", "Xe", "Rn", *HALOGENS}
# Ground states that have more unpaired electrons than their count demands.
HIGH_SPIN = {"O2": 2, "S2": 2, "OS": 2, "HN": 2, "CH2": 2, "C": 2, "O": 2, "Si": 2, "S": 2, "Se": 2, "N": 3, "P": 3}
RADICAL_ANIONS = {"O2", "O", "S"}


def states(formula: str, atoms: int, electrons: int) -> list[State]:
    """Those that a chemist would not be surprised by. ``electrons`` is the neutral count."""
    if formula in ALKALI:
        return [(0, 1), (1, 0)]
    if formula in ALKALINE_EARTH:
        return [(0, 0), (1, 1), (2, 0)]
    if formula in HALOGENS:
        return [(0, 1), (-1, 0)]
    if atoms == 1 and formula not in NON_METALS:
        return [(charge, spin) for charge in range(4) for spin in range((electrons - charge) % 2, 8, 2)]
    found = [(0, 1), (1, 0), (-1, 0)] if electrons % 2 else [(0, 0)]
    found += [(0, HIGH_SPIN[formula])] if formula in HIGH_SPIN else []
    return found + [(-1, 1)] * (formula in RADICAL_ANIONS)


def only_split(choices: Sequence[Sequence[State]], charge: int, spin: int) -> list[State] | None:
    """One state for each fragment, with parallel spins; None unless exactly one such choice has these totals."""
    ways: dict[State, list[list[State]]] = {(0, 0): [[]]}
    for options in choices:
        longer: dict[State, list[list[State]]] = {}
        for (q, s), paths in ways.items():
            for state in options:
                known = longer.setdefault((q + state[0], s + state[1]), [])
                known += [[*path, state] for path in paths][: 2 - len(known)]  # two tell that there is a choice
        ways = longer
    found = ways.get((charge, abs(spin)), [])
    return [(q, s if spin > 0 else -s) for q, s in found[0]] if len(found) == 1 else None
