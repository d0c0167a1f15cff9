"""Second derivatives, from central differences of the forces."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from typing import ClassVar

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from pyscf_cm.host import atoms
from pyscf_cm.molecular import starts
from pyscf_cm.molecular.grad import gradients
from pyscf_cm.molecular.grad.orbital_response import Convergence, Derivatives
from pyscf_cm.molecular.starts import Starts
from pyscf_cm.runtime import options, workers
from pyscf_cm.runtime.resources import Resources

DISPLACEMENT = 5e-3  # bohr
# The differences magnify the forces' errors a hundredfold.
SCF_TOLERANCES, Z_VECTOR = (1e-10, 1e-6), 1e-6
CONVERGENCE = Convergence(Z_VECTOR)


def precise(method: lib.StreamObject) -> lib.StreamObject:
    """A quiet scanner whose SCF is as tight as differences of forces need."""
    scanner = method.local_scanner()
    mf = scanner.mf
    mf.set(max_cycle=max(mf.max_cycle, 100), **gradients.tightened(mf, SCF_TOLERANCES))
    mf.verbose = scanner.verbose = min(scanner.verbose, logger.WARN)
    scanner.prepare_for_forces()
    return scanner


def slopes(method: lib.StreamObject, positions: np.ndarray, known: Starts) -> Derivatives:
    """``known`` gives the starts, and gets the solutions."""
    scanner, mol = precise(method), atoms.placed(method.mol, positions)
    with starts.using(known):
        if hasattr(scanner, "bare_derivatives"):
            return scanner.reset(mol).bare_derivatives(CONVERGENCE)
        scanner(mol)
        return scanner.derivatives(CONVERGENCE)


def displaced(method: lib.StreamObject, reference: Starts, shift: np.ndarray, both: bool = True) -> list[Derivatives]:
    """Along ``shift``, and with ``both`` against it too."""
    positions, ahead = method.mol.atom_coords(), reference.nearby()
    found = [slopes(method, positions + shift, ahead)]
    return [*found, slopes(method, positions - shift, reference.nearby(ahead))] if both else found


def require_formula(method: lib.StreamObject) -> None:
    if obstacle := method.obstacle():
        raise NotImplementedError(
            f"Frequencies need analytic forces, and there are none with {obstacle}. Leave that out for the Hessian."
        )


class Hessian(lib.StreamObject):
    """``kernel()`` returns (atoms, atoms, 3, 3), as ``pyscf.hessian.thermo`` takes it, from six gradients per atom."""

    _keys: ClassVar[set[str]] = {"base", "mol", "executor", "displacement", "de"}

    def __init__(self, method: lib.StreamObject, executor: Executor | None = None) -> None:
        self.base, self.mol, self.executor, self.displacement = method, method.mol, executor, DISPLACEMENT
        self.verbose, self.stdout = method.verbose, method.stdout
        self.de: np.ndarray | None = None

    def kernel(self) -> np.ndarray:
        step = options.positive_number("displacement", self.displacement)
        options.executor(self.executor)
        method, count = self.base, self.base.mol.natm
        require_formula(method)
        if not method.converged:
            method.kernel()  # its density starts every other point
        slopes(method, method.mol.atom_coords(), reference := Starts())
        shifts = step * np.eye(3 * count).reshape(-1, count, 3)
        results = workers.spread(self.executor, functools.partial(displaced, method, reference), shifts)
        progress = Resources(method.max_memory, logger.new_logger(self)).progress(results, 3 * count, "Hessian, rows")
        rows = [[side.gradient.ravel() for side in sides] for sides in workers.in_order(progress)]
        forward, backward = np.swapaxes(rows, 0, 1)
        matrix = (forward - backward) / (2 * step)
        self.mol, self.de = method.mol, ((matrix + matrix.T) / 2).reshape(count, 3, count, 3).transpose(0, 2, 1, 3)
        return self.de
