"""The element that a label or a file's name stands for."""

from __future__ import annotations

import re
from pathlib import PurePath

from ase.data import atomic_masses, atomic_numbers

SAME_MASS = 0.03  # relative


def element(word: str) -> str | None:
    """Return the element whose symbol this is, in any letter case. D and T are hydrogen."""
    symbol = {"D": "H", "T": "H"}.get(word.upper(), word.capitalize())
    return symbol if atomic_numbers.get(symbol) else None


def readings(label: str) -> list[str]:
    """Return the elements that a label's first two letters, and its first alone, may stand for."""
    letters = "".join(re.findall(r"^[A-Za-z]{1,2}", label))
    return [*dict.fromkeys(filter(None, map(element, (letters, letters[:1]))))]


def of_species(label: str, mass: float, file: str) -> str:
    """Return the element of a species of pw.x whose potential is not at hand, from its names and its mass."""
    named = element("".join(re.findall(r"[A-Za-z]+", PurePath(file).name)[:1]))
    found = readings(label)
    weighed = [own for own in (named, *found) if own and abs(mass / atomic_masses[atomic_numbers[own]] - 1) < SAME_MASS]
    if named and (named in found or named in weighed):
        return named
    if len({*weighed}) == 1 or (len(found) == 1 and not named):
        return (weighed or found)[0]
    raise ValueError(
        f"The element of the species {label}, with the potential {file}, is ambiguous. Give the species its element's "
        "mass, or let the potential's name start with its symbol."
    )
