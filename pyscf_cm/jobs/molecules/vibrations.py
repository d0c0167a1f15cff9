"""``vibrations()``: the Hessian, and on request the way down from a saddle."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np
from pyscf.lib import logger

from pyscf_cm.jobs.molecules import displacements, geometry, modes
from pyscf_cm.jobs.molecules.modes import Masses, Vibrations
from pyscf_cm.jobs.molecules.surface import Method, Place, Surface
from pyscf_cm.molecular.grad import hessian
from pyscf_cm.runtime import notices, options
from pyscf_cm.runtime.store import Store


def require(method: Method) -> None:
    """Before any long work."""
    hessian.require_formula(method)
    if hasattr(method.mf, "mm_mol"):
        raise NotImplementedError(
            "Among point charges a molecule is no free rotor. Hessian() gives its force constants."
        )


def run(
    method: Method, masses: np.ndarray, downhill: geometry.Settings | None, store: Store, executor: Executor | None,
    log: logger.Logger,
) -> Vibrations:  # fmt: skip
    """With settings for ``downhill``, imaginary modes are followed."""
    for descent in range(geometry.MOST_DESCENTS + 1):
        done = ["optimised"] * (method.trajectory is not None)
        found = Vibrations(method, displacements.run(method, store, executor, log), masses, done)
        if downhill is None or descent == geometry.MOST_DESCENTS or not (found.imaginary > modes.NOISE).any():
            break
        log.note("Following the mode at %.0fi/cm downhill", found.imaginary[0])
        start = Surface.of(method).at(geometry.pushed(found.mol.atom_coords(), found.modes[0]))
        method = geometry.run(start.method(log, verbose=method.verbose), downhill, store, log, executor=executor)
    for text in found.warnings:
        notices.warn(log, text)
    return found


def vibrations(
    method: Method, *, isotopes: Masses = None, follow: bool = False, folder: Place = None,
    executor: Executor | None = None,
) -> Vibrations:  # fmt: skip
    """The harmonic modes at this geometry.

    ``isotopes`` has masses by the atoms' numbers, such as ``{1: 'D'}``. With ``follow``, an imaginary mode is followed
    down to a minimum, and the result's ``calc`` is there.
    """
    require(method)
    masses, downhill = modes.masses_of(method.mol, isotopes), geometry.Settings() if follow else None
    with notices.collecting() as warnings:
        found = run(method, masses, downhill, Store(folder), options.executor(executor), logger.new_logger(method))
    found.notices = warnings
    return found
