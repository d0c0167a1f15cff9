"""The pseudopotential of each element, built in or from the user's files, and the cutoff that they need."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from pyscf_cm.pbc.hosts.espresso import cutoffs, gth, schema, spms, upf

Pseudos = str | os.PathLike[str] | Mapping[str, str | os.PathLike[str]] | None

LEAST_CUTOFF, FILE_CUTOFF = 20.0, 30.0  # hartree: with GTH, and with a file, as SG15 and PseudoDojo are made for
FILE_MARGIN = 1.35  # on a free atom's cutoff: at 30 Ha a box puts noise of 0.8 kJ/mol on water, and at 40 under 0.1
NOT_MADE_FOR = "The potentials of {} were not made for the functional {}. Give pseudos that were."


def _source(given: Pseudos, element: str, xc: str) -> str:
    """Return 'spms', 'gth' or 'file'. A folder of UPF files is taken as one even if it has a built-in set's name."""
    if given is None:
        given = "spms" if xc == "pbe" else "gth"
    elif not isinstance(given, str) or given.lower() not in ("spms", "gth") or any(Path(given).glob("*.[uU][pP][fF]")):
        return "file"
    return "spms" if given.lower() == "spms" and element in spms.files() else "gth"


def _file(folder: Path, element: str) -> Path:
    """As SG15 and PseudoDojo name them. Of several versions of one, the last."""
    if not folder.is_dir():
        raise FileNotFoundError(
            f"There is no folder {folder}. For pseudos, give 'spms', 'gth' or a folder of UPF files."
        )
    named = [path for path in folder.iterdir() if re.fullmatch(rf"{element}([._-].*)?\.upf", path.name, re.IGNORECASE)]
    found = sorted(path for path in named if not re.search(r"[._-](fr|rel)[._-]", path.name, re.IGNORECASE)) or named
    if not found:
        raise FileNotFoundError(
            f"{folder} has no UPF file for {element}, such as {element}.upf or {element}_ONCV_PBE-1.2.upf."
        )
    if len({re.sub(r"-[\d.]+upf$", "", path.name.lower()) for path in found}) > 1:
        names = ", ".join(path.name for path in found)
        raise ValueError(
            f"{folder} has several potentials for {element}: {names}. Give pseudos as a dictionary of files."
        )
    return found[-1]


def pseudo(given: Pseudos, element: str, xc: str) -> upf.Pseudo:
    if (source := _source(given, element, xc)) != "file" or given is None:
        return spms.pseudo(element) if source == "spms" else gth.pseudo(element, xc)
    if isinstance(given, Mapping) and element not in given:
        raise ValueError(f"pseudos has no file for {element}. Give one for each element.")
    path = Path(given[element]).expanduser() if isinstance(given, Mapping) else _file(Path(given).expanduser(), element)
    found = upf.parse(path.read_bytes(), str(path))
    if found.element != element:
        raise ValueError(f"{path} is a potential for {found.element}, and not for {element}. Check pseudos.")
    return found


def is_made_for(potential: upf.Pseudo, xc: str) -> bool:
    """The parametrisations of the LDA count as one."""
    try:
        return (own := schema.functional(potential.functional)[0]) == xc or {own, xc} <= {"pz", "pw", "vwn"}
    except NotImplementedError:
        return False


def of_elements(given: Pseudos, elements: Iterable[str], xc: str) -> dict[str, upf.Pseudo]:
    """Return the potential of each element, and refuse any that was made for another functional."""
    found = {element: pseudo(given, element, xc) for element in sorted({*elements})}
    if others := [element for element, potential in found.items() if not is_made_for(potential, xc)]:
        raise ValueError(NOT_MADE_FOR.format(", ".join(others), xc))
    return found


def cutoff(given: Pseudos, elements: Iterable[str], xc: str) -> float:
    """Return the cutoff of the bands that the hardest of the elements needs, in hartree."""

    def needed(element: str) -> float:
        source, potential = _source(given, element, xc), pseudo(given, element, xc)
        if source == "spms":
            return potential.suggested_cutoff
        least, margin = (FILE_CUTOFF, FILE_MARGIN) if source == "file" else (LEAST_CUTOFF, 1)
        return float(5 * np.ceil(max(least, potential.suggested_cutoff, margin * cutoffs.of_atom(potential)) / 5))

    return max(map(needed, {*elements}))


def lowered(full: float, share: float, given: Pseudos, elements: Iterable[str], xc: str) -> float:
    """Return a share of a cutoff, for a quick run. SPMS's have no margin, and are lowered only a little."""
    soft = [spms.pseudo(element).suggested_cutoff for element in {*elements} if _source(given, element, xc) == "spms"]
    return max(share * full, min(full, spms.LEAST_SHARE * max(soft, default=0)))


def name(given: Pseudos, elements: Iterable[str]) -> str:
    """Return what a result's settings call the potentials of a job on PBE's orbitals."""
    sources = {element: _source(given, element, "pbe") for element in sorted({*elements})}
    if isinstance(given, Mapping):
        return ", ".join(os.path.basename(given[element]) for element in sources)
    if given is not None and "file" in sources.values():
        return os.fspath(given)
    lacking = [element for element, source in sources.items() if source == "gth"]
    return "GTH" if len(lacking) == len(sources) else "SPMS" + f", and GTH for {' '.join(lacking)}" * bool(lacking)
