"""What the runs of one curve hand on to each other, so that pw.x need not start each from free atoms."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from pyscf.data import nist

from pyscf_cm.pbc.hosts.espresso.files import Waves
from pyscf_cm.pbc.hosts.espresso.save import Save
from pyscf_cm.pbc.hosts.espresso.start import Part, Start


class Series:
    """Runs of the same atoms on the same k points. Each starts from the last, or from its rigid ``parts``.

    A part is a flag for each atom, and its own run has the same cell. Runs with spin take no start, since that could
    choose their state. A copy in another process begins empty.
    """

    def __init__(self, *parts: np.ndarray) -> None:
        self.parts = parts
        self._last: Save | None = None
        self._densities: dict[int, tuple[Waves, np.ndarray]] = {}  # of each part, with the place of its first atom

    def __reduce__(self) -> tuple[object, ...]:
        return Series, self.parts

    def keep(self, run: Save, part: int | None) -> None:
        """Take in a finished run of the whole, or of the part with this index."""
        if len(run.points) > 1:
            return
        if part is None:
            self._last = run
        else:
            self._densities[part] = run.density, run.positions[0]

    def start(self, atoms: Atoms) -> Start | None:
        """Return the start for a run of the whole, if there is any yet."""
        parts = [
            Part(density, atoms.positions[self.parts[index]][0] / nist.BOHR - place)
            for index, (density, place) in list(self._densities.items())
        ]
        found = Start(self._last, parts if len(parts) == len(self.parts) else ())
        return found if any(found) and not atoms.get_initial_magnetic_moments().any() else None
