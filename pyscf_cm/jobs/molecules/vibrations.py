"""``vibrations()``: the Hessian, and on request the way down from a saddle."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np
from pyscf.lib import logger

from pyscf_cm.jobs.molecules import displacements, geometry, modes
from pyscf_cm.jobs.molecules.modes import Masses, Vibrations
from pyscf_cm.jobs.molecules.surface import Method, Place, Surface
from pyscf_cm.molecular.grad import hessian
from pyscf_cm.runtime import options
from pyscf_cm.runtime.store import Store

MOST_DESCENTS = 5
PUSH = 0.3  # bohr that an atom moves along an imaginary mode, at most


def require(method: Method) -> None:
    """Before any long work."""
    hessian.require_formula(method)
    if hasattr(method.mf, "mm_mol"):
        raise NotImplementedError(
            "Among point charges a molecule is no free rotor. Hessian() gives its force constants."
        )


def _pushed(found: Vibrations, log: logger.Logger) -> Method:
    """Along the softest mode, to the side on which its largest element is positive, so that a rerun does the same."""
    mode = found.modes[0] / np.linalg.norm(found.modes[0], axis=1).max()
    mode = mode * np.sign(mode.flat[abs(mode).round(3).argmax()])
    start = Surface.of(found.calc).at(found.mol.atom_coords() + PUSH * mode)
    return start.method(log, verbose=found.calc.verbose)


def run(
    method: Method, masses: np.ndarray, downhill: geometry.Settings | None, store: Store, executor: Executor | None,
    log: logger.Logger,
) -> Vibrations:  # fmt: skip
    """With settings for ``downhill``, imaginary modes are followed."""
    for descent in range(MOST_DESCENTS + 1):
        done = ["optimised"] * (method.trajectory is not None)
        found = Vibrations(method, displacements.run(method, store, executor, log), masses, done)
        if downhill is None or descent == MOST_DESCENTS or not (found.imaginary > modes.NOISE).any():
            break
        log.note("Following the mode at %.0fi/cm downhill", found.imaginary[0])
        method = geometry.run(_pushed(found, log), downhill, store, log, executor=executor)
    for text in found.warnings:
        log.warn("%s", text)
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
    return run(method, masses, downhill, Store(folder), options.executor(executor), logger.new_logger(method))
