"""``optimise()``. Each step is kept, so a rerun hands geomeTRIC the same answers, and it comes to where it was."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
from pyscf.lib import logger

from pyscf_cm.host import mean_field
from pyscf_cm.jobs.molecules import optimiser, point_group
from pyscf_cm.jobs.molecules import trajectory as frames
from pyscf_cm.jobs.molecules.surface import Method, Place, Surface, check_state, starts_of
from pyscf_cm.jobs.molecules.trajectory import Frame
from pyscf_cm.molecular import starts
from pyscf_cm.molecular.exchange import on_mesh
from pyscf_cm.molecular.grad import gradients
from pyscf_cm.recipes import fragments
from pyscf_cm.recipes.wcm.method import WCM
from pyscf_cm.runtime import options
from pyscf_cm.runtime.digest import digest
from pyscf_cm.runtime.store import Store, Values

SCF_TOLERANCES = 1e-9, 3e-6  # the last steps lower the energy by 1e-7 Ha
LARGE_NOISE = 3e-6  # Ha, for the root of the count of atoms: a bound on the jumps in a large molecule's energy
SYMMETRIC = 4e-3  # bohr: a file with three decimals keeps its symmetry
SAME_PLACE = 1e-6  # bohr
PARTS = "e_mean_field", "e_corr_lr"

Own = TypeVar("Own", bound=Method)


class NotConverged(RuntimeError):
    """``last`` is the calculation at the last geometry, with its ``trajectory``."""

    def __init__(self, text: str, last: Method | None = None) -> None:
        super().__init__(text)
        self.last = last


@dataclass(frozen=True)
class Settings:
    constraints: str = ""
    convergence: str = "normal"
    max_steps: int = 200

    @classmethod
    def checked(cls, method: Method, constraints: object, convergence: object, max_steps: object) -> Settings:
        return cls(
            optimiser.constraints_of(constraints, method.mol),
            options.choice("convergence", convergence, tuple(optimiser.CONVERGENCE)),
            options.whole_number("max_steps", max_steps, 1),
        )


class _Descent:
    """The function that geomeTRIC calls."""

    def __init__(
        self, method: Method, settings: Settings, store: Store, log: logger.Logger, file: Place,
        executor: Executor | None,
    ) -> None:  # fmt: skip
        self.surface, self._store, self._log, self._expected = Surface.of(method), store, log, method.e_tot
        self._starts, self._key = starts_of(method), self.surface.key(settings.constraints, settings.convergence)
        plain = point_group.trivial(method.mol.atom_coords())
        self.group = plain if settings.constraints else self.surface.symmetry(SYMMETRIC)
        name = f"trajectory-{fragments.formula(method.mol)}-{self._key[:8]}.xyz"
        self.file = file or (store.folder and store.folder / name)
        self._executor = executor or self.surface.whole.executor
        self.frames: list[Frame] = []
        self.values: Values = {}
        self.solution: dict[str, object] = {}  # that of the last step, unless it came from the folder

    def _compute(self, positions: np.ndarray) -> Values:
        method = self.surface.at(positions).method(self._log, executor=self._executor)
        method.mf.set(max_cycle=max(method.mf.max_cycle, 100), **gradients.tightened(method.mf, SCF_TOLERANCES))
        method.prepare_for_forces()
        with starts.using(self._starts):
            found = {"positions": positions, "energy": method.kernel(), "gradient": method.nuc_grad_method().kernel()}
        if isinstance(method, WCM):
            self.solution = mean_field.solution(method.mf)
            found |= {name: getattr(method, name) for name in PARTS}
        return {name: np.asarray(value) for name, value in found.items()}

    def __call__(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        number, self.solution, centre = len(self.frames), {}, self.group.positions.mean(axis=0)
        # geomeTRIC's coordinates may have less symmetry.
        positions = centre + self.group.symmetrised(positions - centre)
        values = self._store.get(key := digest(self._key, "optimisation", number), self._log)
        if values is None or abs(values["positions"] - positions).max() > SAME_PLACE:
            self._store.prepare()
            self._store.put(key, f"optimisation, step {number}", values := self._compute(positions), self._log)
        energy, gradient, self.values = float(values["energy"]), self.group.symmetrised(values["gradient"]), values
        if not number and abs(positions - self.surface.mol.atom_coords()).max() < SYMMETRIC:
            check_state(self._expected, energy)
        self.frames.append(Frame(values["positions"], energy, float(np.linalg.norm(gradient, axis=1).max())))
        self._log.note("Optimisation, step %d: E = %.8f, largest force %.1e", number, *self.frames[-1][1:])
        try:
            self.write()
        except OSError as error:
            self._log.warn("%s The optimisation goes on without it.", error)
            self.file = None
        return energy, gradient

    def minimise(self, settings: Settings) -> bool:
        """A minimum that has gained symmetry, as a fragment's may, gets it exactly. That saves its Hessian much."""
        surface, start = self.surface, self.group.positions
        if len(start) == 1 and surface.is_free:
            return bool(self(start))
        limits = settings.constraints, settings.convergence, settings.max_steps
        noise = LARGE_NOISE * np.sqrt(len(start)) if on_mesh.is_large(surface.whole.mf) else 0.0
        converged = optimiser.minimise(optimiser.smoothed(self, noise), surface.mol, start, *limits, surface.is_free)
        if not converged or settings.constraints:
            return converged
        group = surface.at(self.frames[-1].positions).symmetry(SYMMETRIC)
        if len(group.images) <= len(self.group.images):
            return True
        self.group = group
        self(group.positions)
        return self.frames[-1].largest_force < optimiser.CONVERGENCE[settings.convergence][0] or self.minimise(settings)

    def write(self) -> None:
        if self.file:
            texts = (frames.xyz(self.surface.mol, *frame[:2], f"step={n}") for n, frame in enumerate(self.frames))
            frames.write(self.file, "".join(texts))


def run(
    method: Own, settings: Settings, store: Store, log: logger.Logger, trajectory: Place = None,
    executor: Executor | None = None,
) -> Own:  # fmt: skip
    descent = _Descent(method, settings, store, log, trajectory, executor)
    if trajectory is not None:
        frames.check_target(trajectory, method.mol)
        descent.write()  # a file that cannot be written fails before the work
    surface, converged = descent.surface, descent.minimise(settings)
    last = descent.frames[-1]
    result = surface.at(last.positions).method(log, verbose=method.verbose, stdout=method.stdout)
    for layer in mean_field.layers(result.mf):
        layer.set(**descent.solution)
    result.e_tot, result.trajectory = last.energy, tuple(descent.frames)
    for name in PARTS if isinstance(result, WCM) else ():
        setattr(result, name, float(descent.values[name]))
    if (fragments.bonds(result.mol) != fragments.bonds(surface.mol)).any():
        log.warn("A bond has formed or broken in the optimisation. Look at the new geometry.")
    if not converged:
        where = f", and ends {Path(descent.file)}" if descent.file else ""
        raise NotConverged(
            f"The optimisation has not converged in {settings.max_steps} steps: the largest force is "
            f"{last.largest_force:.1e} Ha/bohr. Its last geometry is kept{where}. Go on from there, or "
            "raise max_steps.",
            result,
        )
    return cast(Own, result)


def optimise(
    method: Own, *, constraints: Place = None, convergence: str = "normal", max_steps: int = 200,
    trajectory: Place = None, folder: Place = None, executor: Executor | None = None,
) -> Own:  # fmt: skip
    """A new calculation at the nearest minimum. It keeps the symmetry that it starts with.

    ``constraints`` are geomeTRIC's, as text or as a file. ``convergence`` is 'loose', 'normal' or 'tight'. The steps go
    to the xyz file ``trajectory``, or to one in ``folder``. ``executor`` runs the fragments, with counterpoise.
    """
    settings, store = Settings.checked(method, constraints, convergence, max_steps), Store(folder)
    return run(method, settings, store, logger.new_logger(method), trajectory, options.executor(executor))
