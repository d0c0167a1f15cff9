"""The forces of a polarisable continuum: those of its energy, and of the trace of its matrix with a second density."""

from __future__ import annotations

import numpy as np
from pyscf.solvent.grad import pcm

from pyscf_cm.host import private
from pyscf_cm.molecular.grad.three_centres import ThreeCentres
from pyscf_cm.molecular.integrals.continuum import Continuum
from pyscf_cm.runtime.resources import Resources


def gradient(solvent: Continuum, density: np.ndarray, second: np.ndarray, resources: Resources) -> np.ndarray:
    """That of (v + w) Q (v + w) / 2 - w Q w / 2, where v is the solute's potential and w that of ``second``."""
    own, other = solvent.potential(density, True), solvent.potential(second, False)
    charges = np.array([solvent.charges(own + other), solvent.charges(own)])
    integrals = ThreeCentres(solvent.mol, solvent.points, solvent.owners, own_centres=True)
    left, right = np.stack([density, second], axis=2), np.ascontiguousarray((integrals.expand @ charges.T).T)
    total = -integrals.gradient(lambda rows: (left[rows], right), 2, None, resources)
    for sign, potential in ((-1, other), (1, own + other)):
        stand_in = private.polarise(solvent.model, potential, solvent.one_sided(potential))
        total[solvent.atoms] += sign * pcm.grad_solver(solvent.model, stand_in)
    total[solvent.atoms] += pcm.grad_nuc(solvent.model, stand_in, charges[0])
    return total
