"""Quantum ESPRESSO as the mean field: ``load`` a finished run of pw.x, or start one with ``PW``."""

from __future__ import annotations

import os

from pyscf_cm.base import CMRPA
from pyscf_cm.pbc.hosts.espresso import save
from pyscf_cm.pbc.hosts.espresso.mean_field import EspressoCMRPA, Loaded, Run
from pyscf_cm.pbc.hosts.espresso.pw import PW

__all__ = ["PW", "Run", "load"]

CMRPA.register(lambda mf: isinstance(mf, Run), EspressoCMRPA)


def load(folder: str | os.PathLike[str], **settings: object) -> Run:
    """The run in ``outdir/prefix.save``.

    The settings are ``pbc``, ``command``, ``verbose``, ``stdout``, ``max_memory``.
    """
    checked = Run(**settings)
    _ = checked.periodic
    return Loaded(save.read(folder, checked.resources()), **settings)
