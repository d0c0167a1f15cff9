"""A norm-conserving pseudopotential as radial tables: its free atom, and its text as a UPF file. All is in hartree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg

from pyscf_cm.pbc.hosts.espresso.upf import Radial

EXPONENTS = 0.04 * 1.7 ** np.arange(16)  # of the free atom's Gaussians
CYCLES, MIXING = 40, 0.35  # its orbitals only start pw.x, so they need no more than a few digits
FALSE_FLAGS = ("is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw")


class Tables(NamedTuple):
    """The potential is ``local`` plus the sum of |beta> coupling <beta| over the ``projectors``."""

    r: np.ndarray
    steps: np.ndarray  # dr at each point
    local: np.ndarray
    projectors: Sequence[Radial]
    coupling: np.ndarray
    reach: int  # the number of points on which the projectors are not zero
    core: np.ndarray | None = None  # the density of a core correction


def screening(r: np.ndarray, charge: np.ndarray, core: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the Hartree and LDA exchange potential of a charge per unit of r. ``core`` enters the exchange alone."""
    inner, outer = (scipy.integrate.cumulative_trapezoid(charge / r**n, r, initial=0) for n in (0, 1))
    return np.asarray(inner / r + outer[-1] - outer - np.cbrt(3 * (charge + core) / (2 * np.pi * r) ** 2))


def free_atom(tables: Tables, electrons: Sequence[float]) -> list[Radial]:
    """The orbitals of the spherical atom with so many ``electrons`` of each angular momentum, by LDA's exchange."""
    r, shells = np.maximum(tables.r, 1e-10), []
    weights = np.concatenate([tables.steps[:1] / 2, tables.steps[1:]])
    for angular, count in enumerate(electrons):
        functions = r ** (angular + 1) * np.exp(-np.outer(EXPONENTS, r**2))
        functions /= np.sqrt(functions**2 @ weights)[:, None]
        slopes = functions * ((angular + 1) / r - 2 * np.outer(EXPONENTS, r))
        potential = angular * (angular + 1) / (2 * r**2) + tables.local
        core = slopes * weights @ slopes.T / 2 + functions * weights * potential @ functions.T
        if own := [index for index, beta in enumerate(tables.projectors) if beta.angular == angular]:
            overlaps = functions * weights @ np.transpose([tables.projectors[index].values for index in own])
            core += overlaps @ tables.coupling[np.ix_(own, own)] @ overlaps.T
        full = 4 * angular + 2
        shells.append((functions, core, np.minimum(np.arange(count, 0, -full), full)))
    potential, core_charge = np.zeros(len(r)), 0 if tables.core is None else 4 * np.pi * r**2 * tables.core
    for cycle in range(CYCLES):
        orbitals = []
        for angular, (functions, core, occupations) in enumerate(shells):
            matrices = core + functions * (weights * potential) @ functions.T, functions * weights @ functions.T
            vectors = scipy.linalg.eigh(*matrices)[1]
            orbitals += [Radial(angular, c @ functions, float(f)) for c, f in zip(vectors.T, occupations, strict=False)]
        charge = np.sum([orbital.occupation * orbital.values**2 for orbital in orbitals], axis=0)
        potential += (MIXING if cycle else 0.7) * (screening(r, charge, core_charge) - potential)
    return orbitals


def _element(tag: str, values: np.ndarray, **attributes: object) -> str:
    numbers = np.where(abs(values) > 1e-90, values, 0).ravel()
    rows = "\n".join(" ".join(f"{x:.15e}" for x in numbers[i : i + 4]) for i in range(0, len(numbers), 4))
    head = "".join(f' {name}="{value}"' for name, value in attributes.items())
    return f'<{tag} type="real" size="{len(numbers)}" columns="4"{head}>\n{rows}\n</{tag}>'


def upf_text(tables: Tables, electrons: Sequence[float], header: Mapping[str, object]) -> bytes:
    """A UPF file of version 2, with the free atom's orbitals and density. ``header`` names element and functional."""
    orbitals, betas = free_atom(tables, electrons), tables.projectors
    attributes = {
        **header,
        "pseudo_type": "NC",
        "relativistic": "scalar",
        "z_valence": sum(electrons),
        **dict.fromkeys(FALSE_FLAGS, "F"),
        "core_correction": "F" if tables.core is None else "T",
        "l_max": max((beta.angular for beta in betas), default=-1),
        "l_local": -1,
        "mesh_size": len(tables.r),
        "number_of_wfc": len(orbitals),
        "number_of_proj": len(betas),
    }
    parts = [
        '<UPF version="2.0.1">\n<PP_INFO>\n</PP_INFO>\n<PP_HEADER',
        "\n".join(f'{name}="{value}"' for name, value in attributes.items()) + "/>",
        "<PP_MESH>",
        _element("PP_R", tables.r),
        _element("PP_RAB", tables.steps),
        "</PP_MESH>",
        _element("PP_LOCAL", 2 * tables.local),
        "<PP_NONLOCAL>",
        *(
            _element(f"PP_BETA.{i}", b.values, index=i, angular_momentum=b.angular, cutoff_radius_index=tables.reach)
            for i, b in enumerate(betas, 1)
        ),
        *([_element("PP_DIJ", 2 * tables.coupling)] if betas else []),
        "</PP_NONLOCAL>\n<PP_PSWFC>",
        *(
            _element(f"PP_CHI.{i}", values, index=i, label=f"{i}{'SPDF'[angular]}", l=angular, occupation=occupation)
            for i, (angular, values, occupation) in enumerate(orbitals, 1)
        ),
        "</PP_PSWFC>",
        *([] if tables.core is None else [_element("PP_NLCC", tables.core)]),
        _element("PP_RHOATOM", np.sum([orbital.occupation * orbital.values**2 for orbital in orbitals], axis=0)),
        "</UPF>\n",
    ]
    return "\n".join(parts).encode()
