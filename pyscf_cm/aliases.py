"""Released import paths and names, each of which leads to where that code is."""

from __future__ import annotations

import importlib
import sys

# Each of these modules is also found in the package above its released folder.
LIFTED = {
    "core": ("linalg", "modes", "short_range", "trial_functions"),
    "runtime": ("compiled", "options", "resources"),
    "host": ("mean_field", "pickling"),
    "molecular.single": ("single_fluid", "stiffness"),
    "molecular.orbital": ("active_space", "localisation", "orbital_fluids", "spin_orientation"),
    "molecular.recipes": ("counterpoise", "interaction", "rsh", "shared_xc"),
    "molecular.grad": ("gradients",),
    "pbc.single": ("fields", "on_site", "single_fluid"),
    "pbc.orbital": ("orbital_fluids", "wannier"),
    "jellium.single": ("fluid",),
}
# (released package, present package, modules). A package comes before what it holds.
MODULES = (
    ("", "cli", "command"),
    ("host", "cli", "xyz"),
    ("molecular", "", "recipes"),
    ("molecular", "core", "harmonics"),
    ("molecular", "molecular.integrals", "bases coulomb gaussians grid skeleton split_fit"),
    ("molecular.recipes", "jobs", "interaction"),
    ("molecular.recipes", "molecular.integrals", "shared_xc"),
    ("molecular.recipes", "recipes", "counterpoise rsh states wcm"),
    ("molecular.recipes.wcm", "recipes", "fragments"),
    ("molecular.recipes.wcm", "recipes.wcm", "binding cluster corrected energy functional hybrid method"),
    ("pbc", "pbc.hosts.gaussian", "atomic_orbitals classical fixed_potential ground_state kohn_sham potential"),
    ("pbc", "pbc.hosts.gaussian", "pseudopotential"),
    ("pbc", "pbc.reciprocal", "plane_waves qmesh stars=symmetry supercell"),
    ("pbc", "pbc.response", "layers spectra"),
    ("pbc.feynman", "pbc.reciprocal", "zone"),
)
# (released module, present module, names)
NAMES = (
    ("jellium.feynman.fluid", "jellium.feynman.fluid", "FeynmanFluid=SlabFeynman"),
    ("molecular.counterpoise", "recipes.fragments", "CLOSEST_APPROACH check_molecules"),
    ("molecular.counterpoise", "recipes.rsh", "converge new_mean_fields"),
    ("molecular.counterpoise", "recipes.scf_runs", "SCF_OPTIONS"),
    ("molecular.coulomb", "core.boys", "TABLE_END TABLE_STEP TAYLOR_TERMS add_boys"),
    ("molecular.feynman.kind", "molecular.feynman.kind", "FeynmanFluid=MolecularFeynman"),
    ("molecular.feynman.orbitals", "molecular.integrals.local_orbitals", "PROBES"),
    ("molecular.grad.quadrature", "molecular.integrals.cells", "STRATMANN_WIDTH"),
    ("molecular.grad.xc", "core.functionals", "COMPONENTS"),
    ("molecular.recipes.wcm.energy", "recipes.scf_runs", "leave_empty"),
    ("molecular.recipes.wcm.energy", "recipes.wcm.plan", "SCF_MATRICES"),
    ("molecular.recipes.wcm.hybrid", "recipes.scf_runs", "release"),
    ("pbc.cmrpa", "pbc.calculation", "ASYMPTOTIC CUTOFF_STEP LEAST_Q"),
    ("pbc.feynman.pairs", "pbc.feynman.elements", "BLOCK"),
    ("pbc.feynman.sites", "pbc.reciprocal.symmetry", "cosets"),
    ("pbc.ground_state", "pbc.reciprocal.plane_waves", "K_DIGITS key keys"),
    ("pbc.ground_state", "pbc.state", "BANDS_AT_ONCE FRACTIONAL TIME_REVERSAL"),
    ("pbc.natural_orbitals", "pbc.hosts.gaussian.pseudopotential", "REACH"),
    ("pbc.qmesh", "pbc.reciprocal.symmetry", "POSITION_ERROR"),
    ("pbc.stars", "pbc.hosts.gaussian.ground_state", "of=stars_of"),
)


def _path(*parts: str) -> str:
    return ".".join(filter(None, ("pyscf_cm", *parts)))


def _pairs(names: str) -> list[tuple[str, str]]:
    """The released name and the present one."""
    return [(name.split("=")[0], name.split("=")[-1]) for name in names.split()]


def install() -> None:
    lifted = [(folder.rpartition(".")[0], folder, " ".join(names)) for folder, names in LIFTED.items()]
    for released, present, modules in (*MODULES, *lifted):
        for old, new in _pairs(modules):
            module = sys.modules[_path(released, old)] = importlib.import_module(_path(present, new))
            setattr(importlib.import_module(_path(released)), old, module)
    for released, present, names in NAMES:
        source, target = (importlib.import_module(_path(module)) for module in (present, released))
        for old, new in _pairs(names):
            setattr(target, old, getattr(source, new))
