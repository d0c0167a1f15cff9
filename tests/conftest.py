import io
import os
from pathlib import Path

# The tests run two at a time, so each gets one thread. Those about threads ask for more themselves.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import programs
import pytest
from hypothesis import settings
from pyscf.pbc.gto import Cell
from pyscf.scf import hf

from pyscf_cm.host import private
from pyscf_cm.runtime.digest import digest

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

hf.MUTE_CHKFILE = True  # no temporary file for each mean field
KEPT_BYTES = 4e8


def remembering(evaluate):
    """PySCF's periodic SCF spends nine tenths of its time on the same values of the basis functions in each cycle."""
    kept = {}

    def remembered(cell, name, coords, *arguments, out=None, **options):
        key = digest([private.system(cell), cell.lattice_vectors(), cell.precision, name, coords, arguments, options])
        if key not in kept:
            if sum(size for size, _ in kept.values()) > KEPT_BYTES:
                kept.clear()
            values = evaluate(cell, name, coords, *arguments, **options)
            kept[key] = sum(part.nbytes for part in values) if isinstance(values, list) else values.nbytes, values
        values = kept[key][1]
        return [np.copy(part) for part in values] if isinstance(values, list) else np.copy(values)

    return remembered


Cell.pbc_eval_gto = remembering(Cell.pbc_eval_gto)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture
def log():
    """Options that send a calculation's log, at PySCF's default verbosity, to ``log["stdout"]``."""
    return {"verbose": 3, "stdout": io.StringIO()}


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder to work in, no screen, and pw.x on the PATH."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PATH", f"{Path(programs.build()).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def file(tmp_path):
    def write(content, name="input.cif"):
        (path := tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
