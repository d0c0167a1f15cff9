"""Builds the record of a job for molecules: its recipe, basis and geometry, and a paragraph for a paper."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Sequence

from pyscf import gto
from pyscf.data import nist

from pyscf_cm.host import atoms, private, solvents
from pyscf_cm.jobs.molecules import trajectory
from pyscf_cm.methods.gaussians.calculation import Calculation
from pyscf_cm.methods.gaussians.fragments import Fragment
from pyscf_cm.results.record import WIDTH, Record, versions

SOURCES = {
    "fluid": "T. Gould and J. F. Dobson, Phys. Rev. B 84, 241108 (2011)",
    "pyscf": "Q. Sun and others, J. Chem. Phys. 153, 024109 (2020)",
    "libxc": "S. Lehtola, C. Steigemann, M. J. T. Oliveira and M. A. L. Marques, SoftwareX 7, 1 (2018)",
    "solvent": "A. W. Lange and J. M. Herbert, J. Chem. Phys. 133, 244111 (2010)",
    "counterpoise": "S. F. Boys and F. Bernardi, Mol. Phys. 19, 553 (1970)",
    "optimised": "L.-P. Wang and C. Song, J. Chem. Phys. 144, 214108 (2016)",
    "quasi-harmonic": "S. Grimme, Chem. Eur. J. 18, 9955 (2012)",
}
SENTENCES = {  # for what a job has done
    "optimised": "Geometries were optimised with geomeTRIC {geomeTRIC}{cite}.",
    "constrained": "The optimisation had constraints.",
    "counterpoise": "Binding energies have the counterpoise correction{cite}.",
    "corrected surface": "Forces have it too.",
    "vibrations": "Harmonic frequencies are from central differences of analytic forces, and are not scaled.",
    "quasi-harmonic": "The entropy of modes below about 100/cm is that of a free rotor{cite}.",
}


def basis_of(mol: gto.Mole) -> str:
    """Such as 'aug-cc-pvdz', or 'def2-tzvpd on I, aug-cc-pvdz on C, H'."""
    users: dict[str, dict[str, None]] = {}
    for name, symbol in zip(atoms.basis_names(mol), mol.elements, strict=True):
        users.setdefault(name or "the user's own", {})[symbol] = None
    return next(iter(users)) if len(users) == 1 else "; ".join(f"{n} on {', '.join(on)}" for n, on in users.items())


def geometry(mol: gto.Mole) -> list[list[object]]:
    """In bohr."""
    return [[symbol, *place] for symbol, place in zip(trajectory.symbols(mol), mol.atom_coords().tolist(), strict=True)]


def _methods(calc: Calculation, name: str, done: Collection[str], known: dict[str, str]) -> tuple[str, list[str]]:
    """Return a paragraph for a paper's methods, and what it cites."""
    cited: list[str] = []

    def cite(*keys: str) -> str:
        cited.extend(new := [SOURCES[key] for key in keys if key in SOURCES])
        return f" [{', '.join(str(cited.index(source) + 1) for source in new)}]" if new else ""

    softened = {private.element(calc.mol.atom_symbol(a)) for a in range(calc.mol.natm) if calc.mol.atom_nelec_core(a)}
    sentences = [
        f"Energies are from {name} (omega = {calc.recipe.omega:g}/bohr), whose long-range correlation is that "
        f"of continuum mechanics{cite('fluid')}, in pyscf_cm {known['pyscf_cm']} on PySCF {known['PySCF']}"
        f"{cite('pyscf', 'libxc')}. The basis is {basis_of(calc.mol)}"
        + (f", with core potentials on {', '.join(sorted(softened))}." if softened else ".")
    ]
    if hasattr(calc.mf, "with_x2c"):
        sentences.append("Scalar relativity is by X2C.")
    if solvent := solvents.name(calc.mf):
        sentences.append(
            f"The solvent is a continuum ({solvent}){cite('solvent') if solvents.is_pcm(calc.mf) else ''}."
        )
    sentences += [text.format(cite=cite(key), **known) for key, text in SENTENCES.items() if key in done]
    return " ".join(sentences), cited


def of(
    calc: Calculation, done: Collection[str] = (), fragments: Sequence[Fragment] = (), with_structure: bool = True
) -> Record:
    """Return the record of a job on this calculation. ``done`` has the keys of ``SENTENCES`` that hold for the job."""
    mol, recipe, name = calc.mol, calc.recipe, calc.recipe.title
    known = versions(*["geomeTRIC"] * ("optimised" in done))
    methods, citations = _methods(calc, name, done, known)
    shares = dict(zip(recipe.labels, recipe.shares, strict=True))
    settings: dict[str, object] = {
        "recipe": {"name": name, "omega": recipe.omega, "shares": shares, "cuts": calc.cuts}, "orbitals": calc.orbitals,
        "solvent": solvents.name(calc.mf), "methods": methods, "citations": citations, "basis": basis_of(mol),
    }  # fmt: skip
    lines = [textwrap.fill(methods, WIDTH), *(f"[{number}] {source}" for number, source in enumerate(citations, 1))]
    lines += ["", f"Recipe: {name}, shares {recipe.shares}, cuts {calc.cuts}, basis {basis_of(mol)}"]
    if with_structure:
        settings |= {"charge": int(mol.charge), "spin": int(mol.spin), "geometry": geometry(mol)}
        rows = zip(trajectory.symbols(mol), mol.atom_coords() * nist.BOHR, strict=True)
        places = [f"  {symbol:<3}{x:14.6f}{y:14.6f}{z:14.6f}" for symbol, (x, y, z) in rows]
        title = f"Geometry in angstrom, with charge {mol.charge} and spin {mol.spin}"
        lines = [title, *places, *(f"  {part}" for part in fragments), "", *lines]
    return Record(known, settings, "\n".join(lines))
