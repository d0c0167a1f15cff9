"""The part of CMRPA that molecules and crystals share: its options, its results, and its scanner."""

from __future__ import annotations

import dataclasses
import os
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TextIO, TypedDict, TypeVar

from numpy.typing import ArrayLike
from pyscf import dft, gto, lib, scf
from pyscf.lib import logger
from typing_extensions import Unpack

from pyscf_cm import kinds
from pyscf_cm.host import atoms, inputs, mean_field, pickling
from pyscf_cm.runtime import notices, options
from pyscf_cm.runtime.kept import Keeper, Kept
from pyscf_cm.runtime.resources import Resources
from pyscf_cm.xc import short_range

Self = TypeVar("Self", bound="CMRPA")
Ground = TypeVar("Ground", bound=kinds.GroundState)
Kind = TypeVar("Kind", bound=kinds.Kind)


class CMRPAOptions(TypedDict, total=False):
    """The keywords of ``CMRPA``. The kinds of fluid declare their defaults and their checks."""

    fluids: str
    omega: float | str | None
    sr_xc: str
    order: int
    frozen: int | Sequence[int] | Sequence[Sequence[int]] | None
    mode_basis: object
    auxbasis: object
    grids: dft.Grids | int | None
    cuts: str
    ke_cutoff: float | None
    taper: float | None
    qmesh: Sequence[int] | None
    qpoints: ArrayLike | None
    kmesh: Sequence[int] | None
    window: float
    soft_window: float
    coulomb: str | float | None
    precision: str
    exxdiv: str | None
    executor: Executor | None
    chkfile: str | os.PathLike[str] | None
    guide: kinds.Guide
    verbose: int
    stdout: TextIO
    max_memory: float


@dataclass(frozen=True)
class Choices(Generic[Kind]):
    """The options of a ``CMRPA``, once they are checked."""

    kind: Kind
    omega: float | str | None
    sr_xc: str


_OF_EVERY_KIND: dict[str, object] = {"fluids": "single", "omega": None, "sr_xc": "pbe"}
DEFAULTS = dict(_OF_EVERY_KIND)  # each geometry adds the fields of its kinds
_NO_EFFECT_ON_RESULTS: set[str] = set()


class CMRPA(lib.StreamObject, Keeper, Generic[Ground, Kind]):
    """RPA correlation from the continuum mechanics of a mean field's occupied orbitals.

    ``CMRPA(mf, ...)`` is the same as ``mf.CMRPA(...)``. Each keyword is also an attribute.

    Parameters
    ----------
    mf : pyscf.scf.hf.SCF, espresso.Run or jellium.LDA
        A converged mean field, molecular or periodic.
    fluids : {'single', 'orbital', 'feynman'}
        One fluid per spin, one per localised orbital, or one scalar field per spin.
    omega : float, 'auto' or None
        The range of the correlation in 1/bohr. 'auto' is 0.25/r_s, and None is the full Coulomb interaction. The
        default is the omega of a long-range hybrid such as ``RSH``, and otherwise None.
    sr_xc : {'pbe', 'lda', 'gould-dobson'}
        The short-range functional that goes with ``omega``.
    frozen : int or list of int, optional
        The orbitals or bands that do not respond. ``set_frozen()`` takes the core.
    order, guide
        For orbital fluids: the polynomials' degree, and localised orbitals to descend from.
    mode_basis, auxbasis, grids, cuts
        For molecules only.
    ke_cutoff, taper, qmesh, qpoints, kmesh, window, soft_window, coulomb, precision, exxdiv, executor, chkfile
        For crystals only. Cutoffs and the windows are in hartree.

    Attributes
    ----------
    e_corr, e_corr_lr, e_corr_sr : float or None
        The correlation energy and its two parts, in hartree. They are None until ``kernel()`` has run, and again once
        an option or the mean field has changed. All other results are computed when they are asked for.

    Examples
    --------
    >>> mf.CMRPA(fluids="feynman", omega=0.5).run().e_tot
    """

    _keys: ClassVar[set[str]] = {*DEFAULTS, "guide", "verbose", "stdout", "max_memory"}
    _geometries: ClassVar[list[tuple[Callable[[object], bool], type[lib.StreamObject]]]] = []
    _geometry: ClassVar[str]
    _kinds: Mapping[str, type[Kind]]

    guide: kinds.Guide = None
    e_corr_lr, e_corr_sr = Kept[float](), Kept[float]()

    def __init_subclass__(cls) -> None:
        """The fields of a geometry's kinds become options."""
        super().__init_subclass__()
        for kind in vars(cls).get("_kinds", {}).values():
            for option in dataclasses.fields(kind):
                DEFAULTS.setdefault(option.name, option.default)
                CMRPA._keys.add(option.name)
                if option.metadata == kinds.NO_EFFECT:
                    _NO_EFFECT_ON_RESULTS.add(option.name)

    @classmethod
    def register(cls, accepts: Callable[[object], bool], geometry: type[lib.StreamObject]) -> None:
        """``CMRPA(mf)`` makes the first class that accepts ``mf``."""
        cls._geometries.append((accepts, geometry))

    def __new__(cls, mf: object = None, **settings: Unpack[CMRPAOptions]) -> Any:
        if cls is not CMRPA:
            return object.__new__(cls)
        for accepts, geometry in cls._geometries:
            if accepts(mf):
                return object.__new__(geometry) if issubclass(geometry, CMRPA) else geometry(mf, **settings)
        raise TypeError(f"CMRPA takes a PySCF mean field, such as dft.RKS(mol).run(), not {type(mf).__name__}.")

    def __init__(self, mf: scf.hf.SCF, **settings: Unpack[CMRPAOptions]) -> None:
        self._adopt(mf)
        self._scf = mf
        self.__dict__.update(DEFAULTS)
        self._forget()
        self._warnings: set[str] = set()
        self.set(omega=self._own_omega()).set(**settings)

    def _own_omega(self) -> float | None:
        """That of a mean field whose exact exchange is all at long range, to whose energy e_tot then adds."""
        return mean_field.range_of_long_exchange(self._scf) if isinstance(self._scf, scf.hf.SCF) else None

    def _adopt(self, mf: scf.hf.SCF) -> None:
        mean_field.check_kind(mf)
        self.verbose, self.stdout, self.max_memory = mf.verbose, mf.stdout, mf.max_memory

    def set(self: Self, **settings: Unpack[CMRPAOptions]) -> Self:
        """Change options, and return this object."""
        options.refuse_unknown([name for name in settings if name not in vars(self)], self._keys)
        for name, value in settings.items():
            setattr(self, name, value)
        return self

    __call__ = set

    @property
    def mf(self) -> scf.hf.SCF:
        """The mean field; a scanner has its own."""
        return self._scf

    @property
    def mol(self) -> gto.MoleBase:
        return self._scf.mol

    @mol.setter
    def mol(self, mol: gto.MoleBase) -> None:
        self.reset(mol)

    # What a geometry supplies.

    def _read_ground_state(self) -> Ground:
        """Check the mean field, and read it."""
        raise NotImplementedError

    def long_range_correlation(self) -> float:
        """Return the fluid's energy in hartree, without the short-range functional that ``kernel()`` also computes."""
        raise NotImplementedError

    def _mean_field_inputs(self) -> list[object]:
        mf = self._scf
        return [inputs.of(mf, inputs.CONTROLS), mf.mo_coeff, mf.mo_occ, mf.mo_energy]

    def _inputs(self) -> list[object]:
        chosen = {name: getattr(self, name) for name in DEFAULTS if name not in (*_NO_EFFECT_ON_RESULTS, "grids")}
        return [chosen, self._mean_field_inputs()]

    # Options and results.

    def _given(self) -> dict[str, object]:
        """The options that belong to a kind of fluid and are not at their defaults."""
        values = {name: getattr(self, name) for name in DEFAULTS if name not in _OF_EVERY_KIND}
        return {name: value for name, value in values.items() if not options.is_default(value, DEFAULTS[name])}

    def _method(self) -> Choices[Kind]:
        for name in vars(self):
            if not name.startswith("_") and name not in self._keys and options.nearest(name, DEFAULTS):
                options.refuse_unknown([name], self._keys)
        options.positive_number("max_memory", self.max_memory)
        method = Choices(
            kinds.choose(self._kinds, self.fluids, self._given(), self._geometry),
            options.omega(self.omega),
            options.choice("sr_xc", self.sr_xc, short_range.CHOICES),
        )
        if method.omega is None and method.sr_xc != DEFAULTS["sr_xc"]:
            self._warn_once(f"sr_xc={method.sr_xc!r} has no effect without omega.")
        return method

    @property
    def kind(self) -> Kind:
        """The chosen kind of fluid, with its options checked."""
        return self._method().kind

    def job(self) -> kinds.FluidInput[Ground]:
        """Return what the methods of ``kind`` work on."""
        ground, omega = self.ground_state(), self.omega_used
        return kinds.FluidInput(ground, omega, self._resources(), self._warn_once, self.guide, self._current())

    @property
    def warnings(self) -> list[str]:
        """Those that the present results have given."""
        return self._once("warnings", list)

    def _warn_once(self, text: str) -> None:
        notices.record([text])
        if text not in self.warnings:
            self.warnings.append(text)
        if text not in self._warnings and self.verbose >= logger.WARN:
            self._warnings.add(text)
            logger.warn(self, "%s", text)

    def _resources(self) -> Resources:
        return Resources(float(self.max_memory), logger.new_logger(self))

    def ground_state(self) -> Ground:
        """Return the occupied orbitals, once they are checked."""
        self._method()
        return self._once("ground state", self._read_ground_state)

    def _density(self) -> short_range.Density:
        return self._once("density", self.ground_state().density)

    @property
    def omega_used(self) -> float | None:
        """``omega`` in 1/bohr, with 'auto' worked out. It is None at full range."""
        omega = self._method().omega
        return short_range.AUTO_OMEGA_RS / self._density().mean_rs() if isinstance(omega, str) else omega

    @property
    def e_corr(self) -> float | None:
        """The correlation energy in hartree, or None until ``kernel()`` has run."""
        long, short = self.e_corr_lr, self.e_corr_sr
        return None if long is None or short is None else long + short

    @property
    def converged(self) -> bool:
        return self.e_corr is not None

    def exchange(self, omega: float | None) -> float:
        """Return the exact exchange energy in hartree: with 1/r if ``omega`` is None, or with erf(omega r)/r."""
        return self.ground_state().exchange(omega)

    def _check_exchange(self) -> None:
        """Refuse, before any long work, a mean field whose exact exchange is not defined."""

    def _energy_without_xc(self) -> float:
        return self.ground_state().energy_without_xc()

    @property
    def e_hf(self) -> float:
        """All but the correlation energy, on these orbitals, in hartree. At full range it is Hartree and Fock's."""

        def compute() -> float:
            omega, energy, weight = self.omega_used, 0.0, 1.0
            if omega is not None:
                density = self._density()
                energy, weight, omega = short_range.exchange(density, self._method().sr_xc, omega, density.mean_rs())
            return float(energy + weight * self.exchange(omega) + self._energy_without_xc())

        return self._once("e_hf", compute)

    def _correlation(self) -> float:
        energy = self.e_corr
        return self.kernel() if energy is None else energy

    @property
    def e_tot(self) -> float:
        """``e_hf`` plus ``e_corr``, in hartree. Both are computed if they have not been."""
        self._check_exchange()
        return self._correlation() + self.e_hf

    def _short_range_correlation(self) -> float:
        omega = self.omega_used
        return 0.0 if omega is None else short_range.correlation(self._density(), self._method().sr_xc, omega)

    def kernel(self) -> float:
        """Compute and return the correlation energy, in hartree; for a crystal, per cell."""
        start = logger.process_clock(), logger.perf_counter()
        self._forget()
        self.ground_state()
        self.check_sanity()
        self.dump_flags()
        long, short = self.long_range_correlation(), self._short_range_correlation()
        self._current().update(e_corr_lr=long, e_corr_sr=short)
        logger.timer(self, "CMRPA", *start)
        logger.note(self, "CMRPA  E_corr = %.12g  (long range %.12g, short range %.12g)", long + short, long, short)
        return long + short

    def dump_flags(self: Self, verbose: int | logger.Logger | None = None) -> Self:
        """Write the options to the log."""
        log = logger.new_logger(self, verbose)
        log.info("\n******** %s ********", type(self).__name__)
        for name in (*_OF_EVERY_KIND, *self.kind.option_names()):
            if name != "grids":
                log.info("%s = %s", name, getattr(self, name))
        log.info("max_memory = %s MB", self.max_memory)
        return self

    # Copies and scanners.

    def reset(self: Self, mol: gto.MoleBase | None = None) -> Self:
        """Forget all results. A new ``mol`` goes to a copy of the mean field, ``mf``, which must then be run."""
        self._forget()
        if mol is not None and mol is not self.mol:
            self._scf = mean_field.private_copy(self._scf)
            self._move_to(mol)
            self._scf.mo_coeff, self._scf.converged = None, False
        return self

    def _move_to(self, mol: gto.MoleBase) -> None:
        if not atoms.are_same(mol, self.mol):
            self._leave_system(mol)
        mean_field.move_to(self._scf, mol)

    def _leave_system(self, mol: gto.MoleBase) -> None:
        """Drop all that was chosen for the present atoms, before going on to those of ``mol``."""
        self._scf.mo_coeff = self.guide = None

    def copy(self: Self) -> Self:
        """Return a copy that shares the mean field, and keeps the results."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _results=dict(self._results), _warnings=set(self._warnings))
        if isinstance(self.grids, lib.StreamObject):
            twin.grids = mean_field.private_copy(self.grids)
        return twin

    __copy__ = copy

    def __getstate__(self) -> dict[str, object]:
        return {
            **self.__dict__,
            "stdout": None,
            "executor": None,
            "_results": self._numbers(),
            "_scf": pickling.dumps(self._scf),
            "grids": pickling.dumps(self.grids),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        mf = mean_field.private_copy(pickle.loads(state["_scf"]))
        self.__dict__.update(state, stdout=sys.stdout, _scf=mf, grids=pickle.loads(state["grids"]))

    def _hold_settings(self) -> None:
        """Fix whatever automatic choice must not change along a scan."""

    def _follow(self) -> None:
        """Take from the present results what keeps the next point of a scan on the same surface."""

    def as_scanner(self: Self) -> Self:
        """Return a function from a geometry to ``e_tot``, which runs its own copy of the mean field."""
        if isinstance(self, Scanner):
            return self
        scanner = self.copy()
        scanner._scf = mean_field.scanner(self._scf)
        if self._method().omega == "auto":
            self._warn_once("omega='auto' changes with the geometry. For energy differences give omega a number.")
        lib.set_class(scanner, (Scanner, type(self)))
        if self._scf.mo_coeff is not None:
            scanner._follow()
            scanner._hold_settings()
        return scanner

    def nuc_grad_method(self) -> lib.StreamObject:
        raise NotImplementedError(f"CMRPA has no forces for {self._geometry}. Scan the energy with as_scanner().")

    def Gradients(self) -> lib.StreamObject:
        return self.nuc_grad_method()


class Scanner(lib.SinglePointScanner):
    def __call__(self, mol_or_geom: gto.MoleBase | str | Sequence, **scf_options: object) -> float:
        mol = mol_or_geom
        if not isinstance(mol, gto.MoleBase):
            mol = atoms.moved(self.mol, mol_or_geom)
        self._move_to(mol)
        self._scf(mol, **scf_options)
        self._hold_settings()
        self.kernel()
        self._follow()
        return self.e_tot

    def __reduce__(self) -> tuple[object, ...]:
        return CMRPA.as_scanner, (self.undo_scanner(),)
