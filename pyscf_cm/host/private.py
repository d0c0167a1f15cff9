"""Every use of a private name of PySCF, but for ``_keys`` and ``_scf``, which are its conventions for extensions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from pyscf import gto, lib
from pyscf.data import elements
from pyscf.dft.numint import LibXCMixin
from pyscf.scf.hf import SCF

Table = dict[str, list]  # PySCF's nested lists of numbers, by the atoms' labels


def basis_table(mol: gto.MoleBase) -> Table:
    return mol._basis


def core_potential(mol: gto.MoleBase, atom: int) -> list:
    """The atom's scalar ECP in PySCF's input format; empty if it has none."""
    channels: dict[int, list[list]] = {}
    for row in mol._ecpbas:
        if row[gto.ATOM_OF] == atom and not row[gto.SO_TYPE_OF]:
            terms = np.column_stack([mol._env[row[i] :][: row[gto.NPRIM_OF]] for i in (gto.PTR_EXP, gto.PTR_COEFF)])
            channels.setdefault(int(row[gto.ANG_OF]), [[] for _ in range(7)])[row[gto.RADI_POWER]] += terms.tolist()
    return [int(mol.atom_nelec_core(atom)), [list(channel) for channel in channels.items()]] if channels else []


def pseudo_table(mol: gto.MoleBase) -> Table:
    return mol._pseudo


def system(mol: gto.MoleBase) -> list[object]:
    """All that defines the atoms and their basis, for a digest."""
    return [mol._atm, mol._bas, mol._env[gto.PTR_ENV_START :], mol._ecpbas.tolist(), mol._pseudo, bool(mol.cart)]


def hidden_settings(obj: object) -> list[object]:
    """What the properties of a mean field or of its parts keep under private names."""
    return [vars(obj).get(name) for name in ("_auxbasis", "_nelec", "_numint", "_eps", "_solvent", "_mesh")]


def with_shells(mol: gto.Mole, shells: np.ndarray) -> gto.Mole:
    """A view of ``mol`` that has only these shells."""
    part = mol.copy(deep=False)
    part._bas = mol._bas[shells]
    return part


def order_shells(mol: gto.Mole, atom: int, angular: list[int]) -> None:
    """Put an atom's shells, which PySCF has sorted by l, in the order of ``angular``."""
    rows = mol.atom_shell_ids(atom)
    mol._bas[rows[np.argsort(angular, kind="stable")]] = mol._bas[rows]


def nuclear_exponent(mol: gto.MoleBase, atom: int) -> float:
    """That of a Gaussian nucleus; 0 for a point."""
    row = mol._atm[atom]
    return float(mol._env[row[gto.PTR_ZETA]]) if row[gto.NUC_MOD_OF] == gto.NUC_GAUSS else 0.0


def mend(mol: gto.MoleBase) -> None:
    """One that was loaded from a checkpoint has lost the shape and type of its empty table of core potentials."""
    if np.ndim(mol._ecpbas) != 2:
        mol._ecpbas = np.asarray(mol._ecpbas, dtype=np.int32).reshape(-1, gto.BAS_SLOTS)


def element(label: str) -> str:
    """The element of a label, or the one that a ghost stands for; 'X' for a bare dummy."""
    return elements._std_symbol_without_ghost(label)


def numint(mf: SCF) -> LibXCMixin:
    """The object that integrates the functional."""
    return mf._numint


def using_numint(mf: SCF, other: LibXCMixin) -> AbstractContextManager[object]:
    return lib.temporary_env(mf, _numint=other)


@contextmanager
def overriding(mf: lib.StreamObject, **methods: object) -> Iterator[None]:
    """Other methods for a while, with no complaint from PySCF and no trace on the object."""
    new = {**methods, "_keys": {*mf._keys, *methods}}
    old = {name: vars(mf)[name] for name in new if name in vars(mf)}
    vars(mf).update(new)
    try:
        yield
    finally:
        for name in new:
            vars(mf).pop(name)
        vars(mf).update(old)


def eigensolver(mf: SCF, solve: object) -> dict[str, object]:
    """For ``overriding``, unless the user has put one on the mean field."""
    return {"_eigh": vars(mf).get("_eigh", solve)}


def equations(solvent: lib.StreamObject) -> tuple[np.ndarray, np.ndarray]:
    """K and R of a PCM that is built, whose charges solve K q = R v."""
    return solvent._intermediates["K"], solvent._intermediates["R"]


def polarise(solvent: lib.StreamObject, potential: np.ndarray, charges: np.ndarray) -> np.ndarray:
    """Make a PCM's gradients take these. They do so for the stand-in of a density matrix that this returns."""
    stand_in = np.zeros(1)
    solvent._intermediates.update(v_grids=potential, q=charges, dm=stand_in)
    return stand_in


def is_made_at_run_time(cls: type) -> bool:
    return lib.misc._registered_classes.get((cls.__name__, cls.__bases__)) is cls


class _HeldName(str):
    """The name of a temporary file, which lives as long as this name does."""

    file: object


def make_independent(twin: lib.StreamObject) -> None:
    """Keep a shallow copy from writing to its original's file of integrals, and mend what a copy or a pickle breaks."""
    if hasattr(twin, "_cderi_to_save"):
        file, name = twin._cderi_to_save, getattr(twin, "_cderi", None)
        if type(name) is str and name == getattr(file, "name", None):
            twin._cderi = _HeldName(name)
            twin._cderi.file = file
        if file or hasattr(twin, "cell"):  # a periodic fit without a file builds nothing
            twin._cderi_to_save = lib.NamedTemporaryFile(dir=lib.param.TMPDIR)
    if vars(twin).get("_rsh_df", {}) is None:
        twin._rsh_df = {}
    if isinstance(twin, SCF) and vars(twin).get("_opt", {}) is None:  # PySCF leaves it so, and then fails on it
        twin._opt = {None: None}
