"""Reads the charge, the spin and the lattice from the comment line of an xyz file."""

from __future__ import annotations

import re
from dataclasses import dataclass

NUMBER = r"[+-]?\d+(?:\.\d*)?"
REAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?"
CHARGE = r"(?:total_|net_)?(?:charge|chrg|chg)"
MULTIPLICITY = r"(?:spin_)?mult(?:iplicity|i)?"


def _value(line: str, key: str, form: str) -> str | None:
    found = re.search(
        rf"""(?<![\w:]){key}(?:\s*[=:]|\s+(?=[+-]?\d+(?:/2|[+-])?(?:[\s,;)]|$)))\s*["']?\s*({form})""",
        line,
        re.IGNORECASE,
    )
    return found[1] if found else None


def _number(line: str, key: str) -> float | None:
    text = _value(line, key, rf"{NUMBER}(?:/2|[+-](?!\w))?")
    if text is None:
        if unread := re.search(rf"(?<![\w:]){key}\s*=\s*\S*", line, re.IGNORECASE):
            raise ValueError(f"Its comment line has {unread[0]!r}, which is no number. Mend that, or take it out.")
        return None
    return float(text.removesuffix("/2").rstrip("+-")) * (0.5 if text.endswith("/2") else -1 if text[-1] == "-" else 1)


@dataclass(frozen=True)
class Comment:
    charge: int | None = None
    multiplicity: float | None = None
    spin: float | None = None  # to some programs the multiplicity, and to others the unpaired electrons
    unpaired: float | None = None
    periodic: bool = False
    in_bohr: bool = False
    columns: str | None = None  # extended xyz's Properties
    line: str = ""

    def unpaired_electrons(self, electrons: int) -> int | None:
        """The count of the electrons decides what ``spin`` means."""
        said = {self.unpaired, None if self.multiplicity is None else self.multiplicity - 1} - {None}
        if self.spin is not None:
            readings = [self.spin, self.spin - 1] if self.spin.is_integer() else [2 * self.spin]
            if not said & {*readings, 2 * self.spin}:
                said.add(next((value for value in readings if (electrons - value) % 2 == 0), self.spin))
        if not said:
            return None
        value = said.pop()
        if said or value is None or not 0 <= value <= electrons or (electrons - value) % 2:
            raise ValueError(
                f"The spin on the file's comment line does not suit {electrons} electrons. Mend that line, or give "
                "--charge and --spin."
            )
        return int(value)


def flags(line: str) -> list[bool]:
    """Return the flags of ``pbc``, if there are any."""
    pbc = _value(line, "pbc", r"(?:[\s,\[]*\b(?:[TF01]|true|false)\b)+") or ""
    return [word[0] in "t1" for word in re.findall(r"\w+", pbc.lower())]


def numbers(line: str, key: str) -> list[float]:
    """Return the numbers of a key such as ``Lattice``, if there are any."""
    found = _value(line, key, rf"(?:[\s,\[\]]*{REAL}(?![\w=]))+") or ""
    return [float(word.replace("d", "e")) for word in re.findall(REAL, found.lower())]


def is_periodic(line: str) -> bool:
    """Return whether ``pbc`` has a periodic axis, or else whether there is a ``Lattice``."""
    return any(flags(line) or [numbers(line, "lattice")])


def parse(line: str) -> Comment:
    if pair := re.fullmatch(r"\s*([+-]?\d+)[\s,]+(\d+)\s*", line):
        return Comment(charge=int(pair[1]), multiplicity=int(pair[2]) or None)
    charge = _number(line, CHARGE)
    if charge is not None and abs(charge - round(charge)) > 1e-3:
        raise ValueError(f"Its comment line has the charge {charge:g}, which is no whole number. Mend that line.")
    return Comment(
        charge=None if charge is None else round(charge),
        multiplicity=_number(line, MULTIPLICITY),
        spin=_number(line, "spin"),
        unpaired=_number(line, "(?:uhf|unpaired)"),
        periodic=is_periodic(line),
        in_bohr=bool(re.search(r"\b(in|units?\W+)\s*bohrs?\b", line, re.IGNORECASE)),
        columns=_value(line, "properties", r"[\w:-]+"),
        line=line,
    )
