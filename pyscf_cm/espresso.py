"""Quantum ESPRESSO as the mean field: ``load`` a finished run of pw.x, or start one with ``PW``."""

from __future__ import annotations

import os

from typing_extensions import Unpack

from pyscf_cm.base import CMRPA
from pyscf_cm.pbc.hosts.espresso import save
from pyscf_cm.pbc.hosts.espresso.mean_field import EspressoCMRPA, Loaded, LoadOptions, Run
from pyscf_cm.pbc.hosts.espresso.pw import PW

__all__ = ["PW", "Run", "load"]

CMRPA.register(lambda mf: isinstance(mf, Run), EspressoCMRPA)


def load(folder: str | os.PathLike[str], **settings: Unpack[LoadOptions]) -> Run:
    """Read a finished run of pw.x into memory. Nothing is written to its folder.

    Parameters
    ----------
    folder : path
        ``outdir/prefix.save``, or a folder that holds just one such.
    pbc : bool or three of them, optional
        Which axes are periodic, the others being vacuum. By default the density tells.
    command : str or list of str, optional
        How to start pw.x, where new bands are needed.
    verbose, stdout, max_memory
        As in PySCF.

    Returns
    -------
    Run
    """
    checked = Run(**settings)
    _ = checked.periodic
    return Loaded(save.read(folder, checked.resources()), **settings)
