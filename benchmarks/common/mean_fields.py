"""Mean fields of the benchmarks, converged once and kept under ``benchmarks/cache``."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import s22
from pyscf import dft, gto
from pyscf.pbc import dft as pbc_dft
from pyscf.pbc import gto as pbc_gto

from pyscf_cm.methods.gaussians import hybrid as wcm_hybrid
from pyscf_cm.methods.gaussians import scf_runs
from pyscf_cm.runtime.resources import serial_blas

CACHE = Path(__file__).parents[1] / "cache"
MAX_MEMORY = 12000  # MB, for every method alike
TOLERANCE = {"conv_tol": 1e-7, "conv_check": False}  # that of omega-CM's SCF


def stored(name: str, compute: Callable[[], Any]) -> Any:
    """``compute()``, done once; a killed run leaves no partial file."""
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(compute()))
        partial.replace(path)
    return pickle.loads(path.read_bytes())


def solution(mf: Any) -> dict[str, Any]:
    """What a converged mean field adds to a new one."""
    if not mf.converged:
        raise RuntimeError(f"{mf} did not converge")
    return {key: getattr(mf, key) for key in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged")}


def converged(name: str, mf: Any, **kernel_options: Any) -> Any:
    """``mf`` with its solution, and the seconds that took as ``mf._seconds``."""

    def compute() -> dict[str, Any]:
        start = time.perf_counter()
        mf.kernel(**kernel_options)
        return {**solution(mf), "_seconds": time.perf_counter() - start}

    mf.__dict__.update(stored(name, compute))
    return mf


def molecule(atom: Any, basis: str, **options: Any) -> gto.Mole:
    return gto.M(atom=atom, basis=basis, verbose=0, max_memory=MAX_MEMORY, **options)


def s22_fragments(name: str, basis: str) -> tuple[gto.Mole, gto.Mole]:
    entry = s22.data[name]
    atoms = list(zip(entry["symbols"], entry["positions"], strict=True))
    split = entry["dimer atoms"][0]
    return molecule(atoms[:split], basis), molecule(atoms[split:], basis)


def with_ghosts(parts: list[gto.Mole]) -> list[gto.Mole]:
    """The complex, and each of its parts among the ghosts of the others."""
    atoms = [(part, part.atom_symbol(i), part.atom_coord(i)) for part in parts for i in range(part.natm)]
    return [
        molecule([("ghost-" * (owner not in real) + name, r) for owner, name, r in atoms], parts[0].basis, unit="bohr")
        for real in (parts, *([part] for part in parts))
    ]


def counterpoise(xc: str, parts: list[gto.Mole]) -> list[dft.rks.RKS]:
    """PySCF's mean fields of ``with_ghosts``. They share integrals and grids, and the complex starts from its parts."""
    whole, *fragments = (
        dft.RKS(mol, xc=xc).density_fit("def2-universal-jkfit").set(**TOLERANCE) for mol in with_ghosts(parts)
    )
    whole.grids.build(with_non0tab=True)
    if whole.do_nlc():
        whole.nlcgrids.set(atom_grid=(50, 194), prune=dft.gen_grid.sg1_prune).build(with_non0tab=True)
    whole.with_df.build()
    for mf in fragments:
        mf.run(with_df=whole.with_df, grids=whole.grids, nlcgrids=whole.nlcgrids)
    whole.kernel(sum(np.asarray(mf.make_rdm1()) for mf in fragments))
    return [mf.set(**solution(mf)) for mf in (whole, *fragments)]


def hybrid(name: str, mol: gto.Mole, **settings: Any) -> Any:
    """omega-CM's mean field, with its seconds. It then gets PySCF's default grid, for the short-range functional."""
    mf = wcm_hybrid.new(mol).set(**settings)

    def compute() -> dict[str, Any]:
        start = time.perf_counter()
        with serial_blas():
            scf_runs.run_scf(mf, name, None, wcm_hybrid.prepare(mf))
        return {**solution(mf), "_seconds": time.perf_counter() - start}

    mf.__dict__.update(stored(f"hybrid_{name}", compute))
    return mf.reset().set(grids=dft.Grids(mol))


def benzene(dimer: bool) -> Any:
    """In aug-cc-pVTZ: S22's parallel-displaced benzene dimer, or its first molecule."""
    first, second = s22_fragments("Benzene_dimer_parallel_displaced", "aug-cc-pvtz")
    return hybrid("benzene_dimer" if dimer else "benzene", first + second if dimer else first)


def water_cluster(count: int, basis: str) -> gto.Mole:
    """The ``count`` molecules nearest the centre of a piece of cubic ice.

    The protons of neighbouring zigzag chains point opposite ways. In polar ice, PBE's gap closes at 16 molecules.
    """
    edge, bond = 6.358, 0.96  # angstrom
    fcc = np.array([[0, 0, 0], [0, 2, 2], [2, 0, 2], [2, 2, 0]])
    cells = 4 * (np.indices((5, 5, 5)).reshape(3, -1).T - 2)
    sites = (cells[:, None] + fcc).reshape(-1, 3)
    molecules = []
    for kind, up in enumerate((1, -1)):
        for x, y, z in sites + kind:
            first, second = 1 - 2 * ((x - y) // 4 % 2), 1 - 2 * ((x + y) // 4 % 2)
            molecules.append((np.array([x, y, z]), np.array([[first, first, up], [second, -second, -up]])))
    molecules.sort(key=lambda entry: np.linalg.norm(entry[0] - [0.9, 1.1, 1.55]))
    atoms = []
    for site, directions in molecules[:count]:
        oxygen = site * edge / 4
        atoms += [("O", oxygen)] + [("H", oxygen + bond * d / np.sqrt(3)) for d in directions]
    return molecule(atoms, basis)


def waters(count: int) -> Any:
    """In 6-31+G*: about the cheapest basis with diffuse functions. Loose convergence saves minutes."""
    return hybrid(f"water_{count}", water_cluster(count, "6-31+g*"), conv_tol=1e-5)


def fcc(symbols: str, a: float, mesh: int, basis: Any = "gth-dzvp", pseudo: str = "gth-pade") -> pbc_gto.Cell:
    """A primitive fcc cell with edge ``a`` in angstrom; with two symbols, the diamond structure."""
    atoms = [(symbol, np.full(3, index * a / 4)) for index, symbol in enumerate(symbols.split())]
    return pbc_gto.M(
        a=a * (1 - np.eye(3)) / 2, atom=atoms, basis=basis, pseudo=pseudo, mesh=[mesh] * 3, verbose=0,
        max_memory=MAX_MEMORY,
    )  # fmt: skip


def crystal(name: str, cell: pbc_gto.Cell, kmesh: tuple[int, ...], smearing: float = 0, symmetry: bool = True) -> Any:
    """An LDA mean field. Multigrid and the k points' symmetry make dense meshes affordable."""
    cell = cell.copy().build(space_group_symmetry=symmetry, symmorphic=True)
    kpts = cell.make_kpts(kmesh, space_group_symmetry=symmetry, time_reversal_symmetry=symmetry)
    mf = pbc_dft.KRKS(cell, kpts, xc="lda,vwn").multigrid_numint().set(conv_tol=1e-10)
    return converged(f"{name}_{kmesh[0]}", mf.smearing(smearing, "fermi") if smearing else mf)


def silicon(k: int) -> Any:
    return crystal("Si", fcc("Si Si", 5.431, 32), (k, k, k))
