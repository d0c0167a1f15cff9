"""The one linear equation that carries the orbitals' response, and with it a check of the mean field's stability."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyscf.lib import logger

from pyscf_cm.core.modes import InstabilityError

# In hartree. It is added to the orbital Hessian, so that a free rotation, such as that of OH's hole about the bond,
# is neither singular nor unstable. It moves a force by about 1e-7.
FLAT = 1e-4
# The start has this much noise, in the soft rotations of every symmetry. Conjugate gradients cannot remove its part
# along a negative mode without meeting a negative curvature, and so they find an instability at no cost.
NOISE = 0.05
LEAST_GAP = 0.05  # hartree, in the preconditioner
ROUGH_GAIN = 0.02  # of its residual: no rough solution is worth more
MOST_ANCHORS = 6
UNSTABLE = (
    "The mean field is unstable: a rotation of its orbitals lowers its energy, so it has no forces. Follow "
    "mf.stability() down to a stable state, and start from that."
)


# From z, and whether Z's fixed part among the occupied orbitals counts, to the coupling and the whole response.
Operator = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]]


def start(gaps: np.ndarray) -> np.ndarray:
    noise = np.random.RandomState(0).normal(size=len(gaps)) / np.maximum(gaps, LEAST_GAP) ** 4
    return NOISE * noise / max(np.linalg.norm(noise), np.finfo(float).tiny)


def solve(
    coupling: Callable[[np.ndarray], np.ndarray], gaps: np.ndarray, residual: np.ndarray, tolerance: float,
    max_cycle: int, log: logger.Logger, on_step: Callable[[float], None] | None = None,
) -> np.ndarray:  # fmt: skip
    """z with (gaps + FLAT) z + coupling(z) = residual. SciPy's cg would not report a negative curvature.

    ``on_step`` hears how far z goes along the last argument of ``coupling``.
    """
    z, direction, last = np.zeros_like(residual), np.zeros_like(residual), 1.0
    for cycle in range(max_cycle + 1):
        log.info("Z-vector: cycle %d, residual %.2g", cycle, np.linalg.norm(residual))
        if np.linalg.norm(residual) < tolerance:
            return z
        if cycle == max_cycle:
            break
        step = residual / np.maximum(gaps, LEAST_GAP)
        direction, last = step + residual @ step / last * direction, residual @ step
        image = (gaps + FLAT) * direction + coupling(direction)
        if not direction @ image > 0:
            raise InstabilityError(UNSTABLE)
        length = last / (direction @ image)
        z, residual = z + length * direction, residual - length * image
        if on_step is not None:
            on_step(length)
    raise RuntimeError(
        f"The Z-vector equation did not converge in {max_cycle} cycles (residual {np.linalg.norm(residual):.2g}), so "
        "there are no forces. The mean field may be nearly unstable: check mf.stability(), or raise the gradients' "
        "max_cycle."
    )


@dataclass(frozen=True)
class Equation:
    """(gaps + FLAT) z + coupling = wanted. A solution comes with its whole response."""

    gaps: np.ndarray
    wanted: np.ndarray
    tolerance: float
    max_cycle: int
    log: logger.Logger

    def _residual(self, operator: Operator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coupling, response = operator(z, True)
        return self.wanted - (self.gaps + FLAT) * z - coupling, response

    def _step(self, operator: Operator, residual: np.ndarray, gain: float) -> tuple[np.ndarray, np.ndarray]:
        """With its response, which adds up from those of the directions."""
        last = total = np.zeros(())

        def coupling(direction: np.ndarray) -> np.ndarray:
            nonlocal last
            image, last = operator(direction, False)
            return image

        def add(length: float) -> None:
            nonlocal total
            total = total + length * last

        tolerance = max(self.tolerance, gain * float(np.linalg.norm(residual)))
        return solve(coupling, self.gaps, residual, tolerance, self.max_cycle, self.log, add), total

    def solve(self, operator: Operator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, response = self._residual(operator, z)
        step, change = self._step(operator, residual, 0)
        return z + step, response + change

    def solve_roughly(
        self, true: Operator, rough: Operator, z: np.ndarray, near: float, warm: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """By rough steps from true residuals, until one of those is ``near``. If they fail, ``true`` decides."""
        with contextlib.suppress(InstabilityError):
            if not warm:
                z = z + self._step(rough, self._residual(rough, z)[0], ROUGH_GAIN / 4)[0]
            for _ in range(MOST_ANCHORS):
                self.log.info("Z-vector: this residual has the true J and K")
                residual, response = self._residual(true, z)
                is_last = bool(np.linalg.norm(residual) < near)
                step, change = self._step(rough, residual, 0 if is_last else ROUGH_GAIN)
                z = z + step
                if is_last:
                    return z, response + change
        return self.solve(true, z)
