"""The forces of a polarisable continuum: those of its energy, and of the trace of its matrix with a second density."""

from __future__ import annotations

import numpy as np
import scipy.spatial
import scipy.special
from pyscf.solvent.grad import pcm

from pyscf_cm.host import atoms, private
from pyscf_cm.molecular.integrals.continuum import Continuum
from pyscf_cm.runtime.resources import Resources

CONDUCTORS = "C-PCM", "CPCM", "COSMO"


def _of_conductor(solvent: Continuum, whole: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(q dS q) / 2f for the charges ``whole``, less that for ``other``. PySCF would write out dS for each."""
    model, surface = solvent.model, solvent.model.surface
    places, exponents = surface["grid_coords"], surface["charge_exp"]
    distances = scipy.spatial.distance.cdist(places, places) + np.eye(len(places))
    x = distances / np.hypot.outer(1 / exponents, 1 / exponents)
    weights = np.outer(whole, whole) - np.outer(other, other)
    pulls = weights * (2 / np.sqrt(np.pi) * x * np.exp(-(x**2)) - scipy.special.erf(x)) / distances**3
    total = atoms.add_up(solvent.mol, solvent.owners, 2 * (pulls.sum(axis=1)[:, None] * places - pulls @ places))
    by_switch = -weights.diagonal() * exponents * np.sqrt(2 / np.pi) / surface["switch_fun"] ** 2
    total[solvent.atoms] += np.tensordot(by_switch, pcm.get_dF_dA(surface, model.surface_discretization_method)[0], 1)
    return np.asarray(total / (-2 * private.equations(model)[1][0, 0]))


def gradient(solvent: Continuum, density: np.ndarray, second: np.ndarray, resources: Resources) -> np.ndarray:
    """That of (v + w) Q (v + w) / 2 - w Q w / 2, where v is the solute's potential and w that of ``second``."""
    own, other = solvent.potential(density, True), solvent.potential(second, False)
    charges = np.array([solvent.charges(own + other), solvent.charges(own)])
    integrals = solvent.three_centres
    left, right = np.stack([density, second], axis=2), np.ascontiguousarray((integrals.expand @ charges.T).T)
    total = -integrals.gradient(lambda rows: (left[rows], right), 2, None, resources)
    is_conductor = solvent.model.method.upper() in CONDUCTORS
    for sign, potential in ((-1, other), (1, own + other)):
        stand_in = private.polarise(solvent.model, potential, solvent.one_sided(potential))
        if not is_conductor:
            total[solvent.atoms] += sign * pcm.grad_solver(solvent.model, stand_in)
    if is_conductor:
        total += _of_conductor(solvent, charges[0], charges[0] - charges[1])
    total[solvent.atoms] += pcm.grad_nuc(solvent.model, stand_in, charges[0])
    return total
