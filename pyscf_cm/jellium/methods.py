"""The three methods for slabs, as PySCF-style objects. A result is never kept past a change of its input."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, ClassVar, TextIO, TypedDict, TypeVar

from pyscf import lib
from pyscf.lib import logger
from typing_extensions import Unpack

from pyscf_cm import kinds
from pyscf_cm.jellium import drpa, exchange, ground_state
from pyscf_cm.jellium.feynman.fluid import SlabFeynman
from pyscf_cm.jellium.kind import SlabKind
from pyscf_cm.jellium.single.fluid import OneFluid
from pyscf_cm.jellium.slabs import Slabs
from pyscf_cm.runtime import options
from pyscf_cm.runtime.kept import Keeper
from pyscf_cm.runtime.resources import Resources, serial_blas
from pyscf_cm.xc import short_range

KINDS: dict[str, type[SlabKind]] = {"single": OneFluid, "feynman": SlabFeynman}
Value = TypeVar("Value")
Self = TypeVar("Self", bound="_Method")


class SlabOptions(TypedDict, total=False):
    """The keywords of the methods for slabs. ``LDA`` takes the first two, and ``CMRPA`` the next three."""

    conv_tol: float
    max_cycle: int
    fluids: str
    omega: float | str | None
    sr_xc: str
    verbose: int
    stdout: TextIO
    max_memory: float


class _Method(lib.StreamObject, Keeper):
    _keys: ClassVar[set[str]] = {"verbose", "stdout", "max_memory"}
    verbose = logger.NOTE
    max_memory = lib.param.MAX_MEMORY

    def __init__(self, **settings: Unpack[SlabOptions]) -> None:
        self.stdout = sys.stdout
        self._forget()
        self.set(**settings)

    def set(self: Self, **settings: Unpack[SlabOptions]) -> Self:
        options.refuse_unknown(settings, self._keys | _Method._keys)
        return super().set(**settings)

    def inputs(self) -> tuple[object, ...]:
        """All that the results depend on, checked."""
        raise NotImplementedError

    def _inputs(self) -> list[object]:
        return list(self.inputs())

    def _known(self, name: str) -> Any:
        return self._current().get(name)

    def _once(self, name: str, compute: Callable[[], Value]) -> Value:
        with serial_blas():  # the matrices are small
            return super()._once(name, compute)


class LDA(_Method):
    """The Kohn-Sham ground state of jellium slabs, with Perdew and Wang's LDA. Energies are in hartree per electron."""

    _keys: ClassVar[set[str]] = {"slabs", "conv_tol", "max_cycle"}
    conv_tol = 1e-9  # on the potential's residual, in hartree
    max_cycle = 100

    def __init__(self, slabs: Slabs, **settings: Unpack[SlabOptions]) -> None:
        self.slabs = slabs
        super().__init__(**settings)
        self.inputs()

    def inputs(self) -> tuple[Slabs, float, int]:
        if not isinstance(self.slabs, Slabs):
            raise TypeError(f"LDA takes jellium.Slabs(rs, width, gap), not {type(self.slabs).__name__}.")
        tolerance = options.positive_number("conv_tol", self.conv_tol)
        return self.slabs, tolerance, options.whole_number("max_cycle", self.max_cycle, 1)

    def kernel(self) -> float:
        """Converge the ground state, and return ``e_tot``."""
        slabs, tolerance, cycles = self.inputs()
        self._forget()
        self._once("solution", lambda: ground_state.solve(slabs, tolerance, cycles, logger.new_logger(self)))
        logger.info(self, "%s: LDA energy = %.12g", slabs, self.e_tot)
        return self.e_tot

    @property
    def converged(self) -> bool:
        return self._known("solution") is not None and self._known("solution")[1]

    @property
    def ground_state(self) -> ground_state.GroundState:
        if self._known("solution") is None:
            raise RuntimeError("This ground state was never run, or its input has changed since. Call run() first.")
        if not self.converged:
            raise RuntimeError(
                f"The ground state of {self.slabs} did not converge in {self.max_cycle} cycles. Raise max_cycle."
            )
        return self._known("solution")[0]

    @property
    def e_tot(self) -> float:
        ground = self.ground_state
        return float(ground.kinetic + ground.electrostatic + ground.exchange_correlation)

    def exact_exchange(self, omega: float | None = None) -> float:
        """Return the exact exchange energy: with 1/r, or with erf(omega r)/r."""
        ground, reach = self.ground_state, None if omega is None else options.positive_number("omega", omega)
        return self._once(f"exchange {reach}", lambda: exchange.exact_exchange(ground, reach))

    def CMRPA(self, **settings: Unpack[SlabOptions]) -> CMRPA:
        """Return the correlation of the fluid, by default with the paper's settings."""
        return CMRPA(self, **settings)

    def RPA(self, **settings: Unpack[SlabOptions]) -> RPA:
        """Return the correlation of full dRPA."""
        return RPA(self, **settings)


class _Correlation(_Method):
    def __init__(self, mf: LDA, **settings: Unpack[SlabOptions]) -> None:
        if not isinstance(mf, LDA):
            raise TypeError(f"jellium.{type(self).__name__} takes a jellium.LDA, not {type(mf).__name__}.")
        self._scf = mf
        super().__init__(**SlabOptions(verbose=mf.verbose, stdout=mf.stdout, max_memory=mf.max_memory) | settings)

    def inputs(self) -> tuple[object, ...]:
        return self._scf.inputs()

    def resources(self) -> Resources:
        return Resources(options.positive_number("max_memory", self.max_memory), logger.new_logger(self))

    def _parts(self) -> tuple[float, float]:
        """The correlation energy's long- and short-range parts."""
        raise NotImplementedError

    def _exchange(self) -> float:
        return self._scf.exact_exchange()

    def kernel(self) -> float:
        """Compute and return the correlation energy, in hartree per electron."""
        self._forget()
        energy = sum(self._once("parts", self._parts))
        logger.info(self, "%s: %s correlation energy = %.12g", self._scf.slabs, type(self).__name__, energy)
        return energy

    @property
    def e_corr_lr(self) -> float | None:
        return self._known("parts") and self._known("parts")[0]

    @property
    def e_corr_sr(self) -> float | None:
        return self._known("parts") and self._known("parts")[1]

    @property
    def e_corr(self) -> float | None:
        return self._known("parts") and sum(self._known("parts"))

    @property
    def e_hf(self) -> float:
        """All but correlation."""
        ground = self._scf.ground_state
        return float(ground.kinetic + ground.electrostatic + self._once("exchange", self._exchange))

    @property
    def e_tot(self) -> float:
        return self.e_hf + sum(self._once("parts", self._parts))


class RPA(_Correlation):
    """Exact exchange and full dRPA correlation, from all states."""

    def _parts(self) -> tuple[float, float]:
        return drpa.correlation_energy(self._scf.ground_state, self.resources()), 0.0


class CMRPA(_Correlation):
    """The paper's functional. ``omega='auto'`` is 0.25/r_s of the background, and None is the full range."""

    _keys: ClassVar[set[str]] = {"fluids", "omega", "sr_xc"}
    fluids: str = "single"
    omega: float | str | None = "auto"
    sr_xc: str = "gould-dobson"

    @property
    def kind(self) -> SlabKind:
        return kinds.choose(KINDS, self.fluids, {}, "slabs")

    @property
    def omega_used(self) -> float | None:
        omega = options.omega(self.omega)
        return short_range.AUTO_OMEGA_RS / self._scf.slabs.rs if isinstance(omega, str) else omega

    def _functional(self) -> str:
        return options.choice("sr_xc", self.sr_xc, short_range.CHOICES)

    def inputs(self) -> tuple[object, ...]:
        return *super().inputs(), self.kind, self.omega_used, self._functional()

    def _parts(self) -> tuple[float, float]:
        ground, omega = self._scf.ground_state, self.omega_used
        short = 0.0 if omega is None else short_range.correlation(ground.density(), self._functional(), omega)
        return self.kind.energy(ground, omega, self.resources()), short

    def _exchange(self) -> float:
        ground, omega = self._scf.ground_state, self.omega_used
        if omega is None:
            return self._scf.exact_exchange()
        local, weight, reach = short_range.exchange(ground.density(), self._functional(), omega, ground.slabs.rs)
        return local + weight * self._scf.exact_exchange(reach)
