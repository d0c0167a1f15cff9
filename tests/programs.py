"""The two builds of pw.x that the tests run. ``./run test`` installs them where it can."""

import functools
import os
import shutil
import sys
from pathlib import Path

import pytest
from ase.build import bulk

from pyscf_cm import espresso

CANDIDATES = [shutil.which("pw.x"), Path(sys.prefix) / "qe" / "bin" / "pw.x", "/usr/bin/pw.x"]
SILICON = bulk("Si", a=5.431)
CHEAP = {"kmesh": (2, 2, 2), "ke_cutoff": 6, "pseudos": "gth"}


@functools.cache
def build(suffix=None):
    """One that writes its bands with this suffix. Without one, any; the serial Debian build starts fastest."""
    for path in filter(None, CANDIDATES[::-1]):
        if os.path.isfile(path) and (suffix is None or any(silicon(str(path)).save.folder.glob(f"wfc1.{suffix}"))):
            return str(path)
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"There is no pw.x for bands as {suffix or 'anything'}.")


def run(atoms, **options):
    return espresso.PW(atoms, **{"verbose": 0, **options, "command": options.get("command") or build()}).run()


@functools.cache
def silicon(command=None):
    return run(SILICON, **CHEAP, command=command)


def energy(mf, **options):
    return mf.CMRPA(**{"omega": 0.5, "ke_cutoff": 3, **options}).e_tot
