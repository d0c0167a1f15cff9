"""What CMRPA does alike for molecules and crystals: options, results that cannot go stale, scanning."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from pyscf import gto, lib, scf
from pyscf.lib import logger

from pyscf_cm import mean_field, options, pickling, short_range
from pyscf_cm.resources import Resources

Value = TypeVar("Value")

DEFAULTS: dict[str, Any] = {
    "fluids": "single", "omega": None, "sr_xc": "pbe", "mode_basis": "medium", "order": 5, "frozen": None,
    "auxbasis": None, "grids": None, "ke_cutoff": None, "qmesh": None, "kmesh": None, "exxdiv": None,
    "executor": None, "chkfile": None,
}  # fmt: skip
_NO_EFFECT_ON_RESULTS = ("executor", "chkfile")
_SETTABLE = (*DEFAULTS, "verbose", "stdout", "max_memory")


@dataclass(frozen=True)
class Method:
    """The options that molecules and crystals share, checked."""

    orbital: bool
    omega: float | str | None
    sr_xc: str
    order: int


class CMRPA(lib.StreamObject):
    """RPA correlation from the continuum mechanics of a mean field's occupied orbitals.

    ``CMRPA(mf, ...)`` is the same as ``mf.CMRPA(...)``. Every option is a keyword and an attribute.

    Options:
        fluids: 'single' (one per spin) or 'orbital' (one per localised orbital).
        omega: None for the full Coulomb interaction; a number, or 'auto' (0.25/r_s), separates the range.
        sr_xc: the short-range functional: 'pbe', 'lda' or 'gould-dobson'.
        order: orbital fluids: the polynomial degree.
        mode_basis, frozen, auxbasis, grids: molecules only.
        ke_cutoff, qmesh, kmesh, exxdiv, executor, chkfile: crystals only.

    ``e_corr``, ``e_corr_lr`` and ``e_corr_sr`` are None until ``kernel()`` has run, and again once an option
    or the mean field has changed. All other results are computed when they are asked for.
    """

    _keys: ClassVar[set[str]] = set(_SETTABLE)
    _foreign_options: ClassVar[tuple[str, ...]] = ()
    _geometry: ClassVar[str] = ""

    fluids: Any
    omega: Any
    sr_xc: Any
    mode_basis: Any
    order: Any
    frozen: Any
    auxbasis: Any
    grids: Any
    ke_cutoff: Any
    qmesh: Any
    kmesh: Any
    exxdiv: Any
    executor: Any
    chkfile: Any

    def __new__(cls, mf: Any = None, **_: Any) -> Any:
        if cls is not CMRPA:
            return object.__new__(cls)
        # Imported here, so that a user pays only for the geometry in use.
        if not isinstance(mf, scf.hf.SCF):
            from pyscf_cm import jellium

            if isinstance(mf, jellium.LDA):
                return mf.CMRPA(**_)
            raise TypeError(f"CMRPA takes a PySCF mean field, such as dft.RKS(mol).run(), not {type(mf).__name__}.")
        if hasattr(mf.mol, "lattice_vectors"):
            from pyscf_cm.pbc.cmrpa import CrystalCMRPA

            return object.__new__(CrystalCMRPA)
        from pyscf_cm.molecular.cmrpa import MolecularCMRPA

        return object.__new__(MolecularCMRPA)

    def __init__(self, mf: Any, **settings: Any) -> None:
        mean_field.check_kind(mf)
        self._scf = mf
        self.verbose, self.stdout, self.max_memory = mf.verbose, mf.stdout, mf.max_memory
        self.__dict__.update(DEFAULTS)
        self._key: str | None = None
        self._results: dict[str, Any] = {}
        self._warnings: set[str] = set()
        self._guide: Any = None  # localised orbitals whose minimum of the spread is to be kept
        self.set(**settings)

    def set(self, **settings: Any) -> Any:
        options.refuse_unknown([name for name in settings if name not in vars(self)], _SETTABLE)
        for name, value in settings.items():
            setattr(self, name, value)
        return self

    __call__ = set

    @property
    def mol(self) -> Any:
        return self._scf.mol

    # What a geometry supplies.

    def _read_ground_state(self) -> Any:
        """Check the mean field, and read it. The result has density(), energy_without_xc() and exchange(omega)."""
        raise NotImplementedError

    def _check_options(self, method: Method) -> None:
        raise NotImplementedError

    def _long_range_correlation(self) -> float:
        raise NotImplementedError

    def _inputs(self) -> list[Any]:
        """All that the results depend on."""
        mf = self._scf
        chosen = [getattr(self, name) for name in DEFAULTS if name not in (*_NO_EFFECT_ON_RESULTS, "grids")]
        return [chosen, mean_field.system(mf.mol), mf.mo_coeff, mf.mo_occ, mf.mo_energy, getattr(mf, "xc", None)]

    # Options and results.

    def _method(self) -> Method:
        for name in vars(self):
            if not name.startswith("_") and name not in _SETTABLE and options.nearest(name, DEFAULTS):
                options.refuse_unknown([name], _SETTABLE)
        for name in self._foreign_options:
            value = getattr(self, name)
            if not (value is DEFAULTS[name] or (isinstance(value, str) and value.lower() == DEFAULTS[name])):
                raise ValueError(
                    f"The option {name} does not apply to {self._geometry}. Leave it at {DEFAULTS[name]!r}."
                )
        options.positive_number("max_memory", self.max_memory)
        method = Method(
            orbital=options.choice("fluids", self.fluids, ("single", "orbital")) == "orbital",
            omega=options.omega(self.omega),
            sr_xc=options.choice("sr_xc", self.sr_xc, short_range.FUNCTIONALS),
            order=options.whole_number("order", self.order, 1),
        )
        if method.omega is None and method.sr_xc != DEFAULTS["sr_xc"]:
            self._warn_once(f"sr_xc={method.sr_xc!r} has no effect without omega.")
        if not method.orbital and method.order != DEFAULTS["order"]:
            self._warn_once("order has no effect with one fluid. It belongs to fluids='orbital'.")
        self._check_options(method)
        return method

    def _current(self) -> dict[str, Any]:
        """The results of the present options and mean field."""
        key = mean_field.digest(self._inputs())
        if key != self._key:
            self._key, self._results = key, {}
        return self._results

    def _once(self, name: str, compute: Callable[[], Value]) -> Value:
        results = self._current()
        if name not in results:
            results[name] = compute()
        return results[name]

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings and self.verbose >= logger.WARN:
            self._warnings.add(text)
            logger.warn(self, "%s", text)

    def _resources(self) -> Resources:
        return Resources(float(self.max_memory), logger.new_logger(self))

    def _ground_state(self) -> Any:
        self._method()
        return self._once("ground state", self._read_ground_state)

    def _density(self) -> short_range.Density:
        return self._once("density", self._ground_state().density)

    @property
    def omega_used(self) -> float | None:
        """``omega`` as a number, with 'auto' worked out; None at full range."""
        omega = self._method().omega
        return short_range.AUTO_OMEGA_RS / self._density().mean_rs() if isinstance(omega, str) else omega

    @property
    def e_corr_lr(self) -> float | None:
        return self._current().get("e_corr_lr")

    @property
    def e_corr_sr(self) -> float | None:
        return self._current().get("e_corr_sr")

    @property
    def e_corr(self) -> float | None:
        results = self._current()
        return results["e_corr_lr"] + results["e_corr_sr"] if "e_corr_lr" in results else None

    @property
    def converged(self) -> bool:
        return self.e_corr is not None

    def _exchange(self, omega: float | None) -> float:
        return self._ground_state().exchange(omega)

    @property
    def e_hf(self) -> float:
        """All but correlation, on these orbitals. At full range it is the Hartree-Fock energy."""

        def compute() -> float:
            omega, energy, weight = self.omega_used, 0.0, 1.0
            if omega is not None:
                density = self._density()
                energy, weight, omega = short_range.exchange(density, self._method().sr_xc, omega, density.mean_rs())
            if getattr(self._scf, "with_solvent", None) is not None:
                self._warn_once("e_hf and e_tot use the solvated orbitals, but hold no solvation energy.")
            return float(energy + weight * self._exchange(omega) + self._ground_state().energy_without_xc())

        return self._once("e_hf", compute)

    def _correlation(self) -> float:
        energy = self.e_corr
        return self.kernel() if energy is None else energy

    @property
    def e_tot(self) -> float:
        return self._correlation() + self.e_hf

    def _short_range_correlation(self) -> float:
        omega = self.omega_used
        return 0.0 if omega is None else short_range.correlation(self._density(), self._method().sr_xc, omega)

    def kernel(self) -> float:
        """Compute and return the correlation energy (per cell for a crystal)."""
        start = logger.process_clock(), logger.perf_counter()
        self._key = None
        self._ground_state()
        self.check_sanity()
        self.dump_flags()
        long, short = self._long_range_correlation(), self._short_range_correlation()
        self._current().update(e_corr_lr=long, e_corr_sr=short)
        logger.timer(self, "CMRPA", *start)
        logger.note(self, "CMRPA  E_corr = %.12g  (long range %.12g, short range %.12g)", long + short, long, short)
        return long + short

    def dump_flags(self, verbose: Any = None) -> Any:
        log = logger.new_logger(self, verbose)
        log.info("\n******** %s ********", type(self).__name__)
        for name in DEFAULTS:
            if name not in (*self._foreign_options, "grids"):
                log.info("%s = %s", name, getattr(self, name))
        log.info("max_memory = %s MB", self.max_memory)
        return self

    # Copies and scanners.

    def reset(self, mol: Any = None) -> Any:
        """Forget all results. A new ``mol`` goes to a copy of the mean field, ``_scf``, which must then be run."""
        self._key, self._results = None, {}
        if mol is not None and mol is not self.mol:
            self._scf = mean_field.private_copy(self._scf)
            self._scf.reset(mol)
            self._scf.mo_coeff, self._scf.converged = None, False
        return self

    def copy(self) -> Any:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _results=dict(self._results), _warnings=set(self._warnings))
        if isinstance(self.grids, lib.StreamObject):
            twin.grids = mean_field.private_copy(self.grids)
        return twin

    __copy__ = copy

    def __getstate__(self) -> dict[str, Any]:
        energies = {name: value for name, value in self._results.items() if isinstance(value, float)}
        return {
            **self.__dict__,
            "stdout": None,
            "executor": None,
            "_results": energies,
            "_scf": pickling.dumps(self._scf),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, stdout=sys.stdout, _scf=mean_field.private_copy(pickle.loads(state["_scf"])))

    def _hold_settings(self) -> None:
        """Fix whatever automatic choice must not change along a scan."""

    def as_scanner(self) -> Any:
        """A function from a geometry to ``e_tot``. It runs its own copy of the mean field."""
        if isinstance(self, Scanner):
            return self
        scanner = self.copy()
        scanner._scf = mean_field.private_copy(self._scf).as_scanner()
        if self._method().omega == "auto":
            self._warn_once("omega='auto' changes with the geometry. For energy differences give omega a number.")
        lib.set_class(scanner, (Scanner, type(self)))
        if self._scf.mo_coeff is not None:
            scanner._hold_settings()
        return scanner

    def nuc_grad_method(self) -> Any:
        raise NotImplementedError(f"CMRPA has no forces for {self._geometry}. Scan the energy with as_scanner().")

    def Gradients(self) -> Any:
        return self.nuc_grad_method()


class Scanner(lib.SinglePointScanner):
    def __call__(self: Any, mol_or_geom: Any, **scf_options: Any) -> float:
        mol = mol_or_geom
        if not isinstance(mol, gto.MoleBase):
            mol = self.mol.set_geom_(mol_or_geom, inplace=False)
        if self._scf.mo_coeff is not None and not _same_atoms(mol, self.mol):
            self._scf.mo_coeff = self._guide = None  # the last orbitals are no guess for another system
        self._scf(mol, **scf_options)
        self._hold_settings()
        self.kernel()
        return self.e_tot

    def __reduce__(self: Any) -> tuple[Any, ...]:
        return CMRPA.as_scanner, (self.undo_scanner(),)


def _same_atoms(first: Any, second: Any) -> bool:
    return (first.elements, first.nelec, first.nao) == (second.elements, second.nelec, second.nao)
