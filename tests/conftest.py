import io
import os

# The tests run two at a time, so each gets one thread. Those about threads ask for more themselves.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import pyscf_cm  # noqa: F401

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def log():
    """Options that send a calculation's log, at PySCF's default verbosity, to ``log["stdout"]``."""
    return {"verbose": 3, "stdout": io.StringIO()}
