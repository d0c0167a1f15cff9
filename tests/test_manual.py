"""Every example, and every Python block of the README and the docs, runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from programs import build

ROOT = Path(__file__).parents[1]
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
EXAMPLES = {  # with what each must print or draw
    "01-water.py": "C6 =",
    "02-binding_curve.py": "binding_curve.png",
    "03-dispersion_map.py": "dispersion_map.png",
    "04-jellium_table.py": "jellium_binding.png",
    "05-silicon.py": "silicon.png",
    "07-solid_argon.py": "solid_argon.png",
    "08-boron_nitride.py": "Binding in meV",
    "09-geometry_optimisation.py": "H  ",
    "10-wcm.py": "two-body sum",
    "11-optimise_with_geometric.py": "harmonic frequencies",
    "12-optimise_with_ase.py": "bond length 0.7",
    "13-aluminium_plasmon.py": "aluminium_plasmon.png",
    "14-quantum_espresso.py": "Feynman fluid: -7.",
    "15-solids.py": "silicon_eos.png",
    "16-graphene_on_metals.py": "graphene_on_metals.png",
    "17-nanotube_bundle.py": "nanotube_bundle.png",
    "18-free_energy.py": "Delta G",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def find_pw_x(text, monkeypatch):
    if "espresso" in text or "import solids" in text:
        monkeypatch.setenv("PATH", f"{Path(build()).parent}{os.pathsep}{os.environ['PATH']}")


def test_no_example_is_left_out():
    assert {path.name for path in ROOT.glob("examples/*.py")} == {*EXAMPLES, "06-mpi.py"}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, monkeypatch, capsys):
    find_pw_x((ROOT / "examples" / name).read_text(), monkeypatch)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert Path(EXAMPLES[name]).exists() or EXAMPLES[name] in capsys.readouterr().out


@pytest.mark.slow
def test_two_mpi_ranks_give_the_reference_value():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py.futures", ROOT / "examples" / "06-mpi.py"]
    run = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert float(re.search(r"E_c = (\S+) Ha per cell, from 1 worker", run.stdout)[1]) == pytest.approx(
        -0.244298, abs=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_blocks_of_a_page_give_the_values_in_their_comments(page, monkeypatch):
    """The blocks run in order. A line such as ``print(x)  # 1.25`` must hold to its last digit."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    checked = []
    find_pw_x(code, monkeypatch)

    def check(value, text):
        checked.append(text)
        assert value == pytest.approx(float(text), abs=10.0 ** -len(text.partition(".")[2]))

    exec(re.sub(r"print\((.*)\)  # (-?[\d.]+\d).*", r"check(\1, '\2')", code), {"check": check})
    assert checked


def test_every_link_leads_to_a_file_and_a_heading():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}, page.name
