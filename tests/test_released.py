"""What programs and files of a released version rely on."""

import importlib
import inspect
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest
from molecules import molecule
from pytest import approx

from pyscf_cm import WCM, jellium
from pyscf_cm.host import pickling

HERE = Path(__file__).parent
# Each line has a module of version 0.1, then its classes, constants and functions, those with their arguments.
RELEASED = {line.split()[0]: line.split()[1:] for line in (HERE / "released_names.txt").read_text().splitlines()}


@pytest.mark.parametrize("path", RELEASED)
def test_every_released_name_and_argument_is_there(path):
    module = importlib.import_module(path)
    assert module is reduce(getattr, path.split(".")[1:], sys.modules["pyscf_cm"]) or path.endswith(("ase", "main__"))
    for entry in RELEASED[path]:
        name, call, arguments = entry.removesuffix(")").partition("(")
        found = reduce(inspect.getattr_static, name.split("."), module)
        if call:
            found = reduce(getattr, name.split("."), module)
            old = [argument for argument in arguments.split(",") if argument]
            now = [
                p
                for p in inspect.signature(found).parameters.values()
                if p.name not in ("self", "cls") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
            ]
            assert [p.name for p in now[: len(old)]] == old, entry
            assert all(p.default is not p.empty for p in now[len(old) :]), entry


def test_a_released_path_can_be_the_first_import():
    subprocess.run([sys.executable, "-c", "from pyscf_cm.molecular.recipes.wcm.binding import Binding"], check=True)


def test_a_released_pickle_of_wcm_opens_with_its_energy():
    calc = WCM(molecule("H2")).run()
    state = {name: getattr(calc, name) for name in ("e_tot", "e_mean_field", "e_corr_lr", "grid_level", "executor")}
    state |= {"_parts": None, "_forces_follow": False, "_fluid": None, "_solved": None, "_derivatives": {}}
    restored = object.__new__(WCM)
    restored.__setstate__(state | {"mf": pickling.dumps(calc.mf)})
    assert restored.e_tot == calc.e_tot
    assert restored.c6() == approx(calc.c6(), rel=1e-4)


def test_a_binding_curve_has_its_total_energies():
    curve = jellium.binding_curve(rs=2.07, width=5, method="lda", gaps=[4, 6])
    assert curve.total_energies[0] == approx(jellium.LDA(jellium.Slabs(2.07, 5, 4)).kernel(), abs=1e-10)
