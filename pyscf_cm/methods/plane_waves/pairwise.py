"""Grimme's D3 with Becke and Johnson's damping, from pw.x, for comparison."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from ase import Atoms
from pyscf.data import nist

from pyscf_cm.pbc.hosts.espresso import program, schema, upf
from pyscf_cm.pbc.reciprocal.plane_waves import Lattice
from pyscf_cm.runtime import scratch
from pyscf_cm.runtime.resources import Resources

D3 = {"input_dft": "pbe", "vdw_corr": "dft-d3", "dftd3_version": 4, "dftd3_threebody": False}
VACUUM = 20.0  # angstrom, added. In a cell of 9 angstrom, graphene's images would bind it by 1 meV per atom.
WAVES_PER_ELECTRON = 20
LEAST_CUTOFF = 3.0  # rydberg; below this, Ewald's sum finds no split


def energy(atoms: Atoms, potentials: Mapping[str, upf.Pseudo], command: program.Command, resources: Resources) -> float:
    """It depends on the nuclei alone, so it comes from one step of an SCF with hardly any plane waves."""
    lattice = Lattice(atoms.cell.array * (1 + VACUUM * ~atoms.pbc / atoms.cell.lengths())[:, None] / nist.BOHR)
    pseudos = {element: potentials[element] for element in atoms.symbols}
    structure = program.Structure(lattice, list(atoms.symbols), atoms.positions / nist.BOHR, pseudos)
    waves = WAVES_PER_ELECTRON * (5 + sum(potentials[element].valence for element in atoms.symbols))
    cutoff = max(LEAST_CUTOFF, float(6 * np.pi**2 * waves / lattice.volume) ** (2 / 3))
    keywords = {"ecutwfc": cutoff, "conv_thr": 1e6, "occupations": "smearing", "degauss": 0.1, "nosym": True, **D3}
    text = program.input_text(structure, keywords | {"startingwfc": "random"}, "K_POINTS gamma")
    with scratch.folder() as folder:
        return schema.Schema(program.run(folder, program.files(structure), text, command, 1, resources)).dispersion
