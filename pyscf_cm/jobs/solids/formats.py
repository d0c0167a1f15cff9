"""A structure file's format by its text, whatever the file is called. It needs no ASE, which is slow to import."""

from __future__ import annotations

import re

NUMBER = r"[ \t]*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?(?![\d.])"
SIGNS = {  # by ASE's names
    "espresso-out": r"^[ \t]*Program PWSCF",
    "espresso-in": r"^[ \t]*&system\b",
    "cif": r"^[ \t]*(_cell_length_a|_atom_site_)",
    "vasp": rf"\A.*\n{NUMBER}.*\n(?:(?:{NUMBER}){{3}}[ \t]*(?:[!#].*)?\n){{3}}",
}


def of(text: str) -> str | None:
    return next((name for name, sign in SIGNS.items() if re.search(sign, text, re.MULTILINE | re.IGNORECASE)), None)
