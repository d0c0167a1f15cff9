"""PySCF's GTH pseudopotentials as UPF files, with a free atom's orbitals and density for pw.x to start from."""

from __future__ import annotations

import functools

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.special
from pyscf import gto

from pyscf_cm.pbc.hosts.espresso import upf
from pyscf_cm.pbc.hosts.espresso.upf import Radial

FAMILIES = {"pbe": "gth-pbe", "pz": "gth-pade", "pw": "gth-pade", "blyp": "gth-blyp", "bp": "gth-bp"}
STEP = 0.0125
R = 2e-3 * np.exp(STEP * np.arange(761))  # up to 27 bohr
EXPONENTS = 0.04 * 1.7 ** np.arange(16)  # of the free atom's Gaussians
CYCLES, MIXING = 40, 0.35  # its density needs no more than a few digits


def _local(table: list) -> np.ndarray:
    x = R / table[1]
    polynomial = np.polynomial.polynomial.polyval(x**2, table[3] or [0])
    return np.asarray(-sum(table[0]) / R * scipy.special.erf(x / 2**0.5) + np.exp(-(x**2) / 2) * polynomial)


def _channel(angular: int, radius: float, count: int) -> np.ndarray:
    """(projector, r): r times the normalised projectors."""
    powers = angular + 2 * np.arange(count)[:, None]
    return np.asarray(
        (R / radius) ** (powers + 1)
        * np.exp(-((R / radius) ** 2) / 2)
        * np.sqrt(2 / radius / scipy.special.gamma(powers + 1.5))
    )


def _free_atom(table: list) -> list[Radial]:
    """Spherical, with LDA's exchange."""
    weights, shells = R * STEP, []
    for angular, electrons in enumerate(table[0]):
        functions = R ** (angular + 1) * np.exp(-np.outer(EXPONENTS, R**2))
        functions /= np.sqrt(functions**2 @ weights)[:, None]
        slopes = functions * ((angular + 1) / R - 2 * np.outer(EXPONENTS, R))
        core = (
            slopes * weights @ slopes.T / 2
            + functions * weights * (angular * (angular + 1) / (2 * R**2) + _local(table)) @ functions.T
        )
        for radius, count, coupling in (entry for entry in table[5 + angular : 6 + angular] if entry[1]):
            overlaps = functions * weights @ _channel(angular, radius, count).T
            core += overlaps @ np.array(coupling) @ overlaps.T
        full = 4 * angular + 2
        shells.append((functions, core, np.minimum(np.arange(electrons, 0, -full), full)))
    potential = np.zeros(len(R))
    for cycle in range(CYCLES):
        orbitals = []
        for angular, (functions, core, occupations) in enumerate(shells):
            vectors = scipy.linalg.eigh(
                core + functions * (weights * potential) @ functions.T, functions * weights @ functions.T
            )[1]
            orbitals += [Radial(angular, c @ functions, float(f)) for c, f in zip(vectors.T, occupations, strict=False)]
        charge = sum(orbital.occupation * orbital.values**2 for orbital in orbitals)
        inner, outer = (scipy.integrate.cumulative_trapezoid(charge / R**n, R, initial=0) for n in (0, 1))
        new = inner / R + outer[-1] - outer - np.cbrt(3 * charge / (2 * np.pi * R) ** 2)
        potential += (MIXING if cycle else 0.7) * (new - potential)
    return orbitals


def _table(tag: str, values: np.ndarray, **attributes: object) -> str:
    numbers = np.where(abs(values) > 1e-90, values, 0).ravel()
    rows = "\n".join(" ".join(f"{x:.15e}" for x in numbers[i : i + 4]) for i in range(0, len(numbers), 4))
    head = "".join(f' {name}="{value}"' for name, value in attributes.items())
    return f'<{tag} type="real" size="{len(numbers)}" columns="4"{head}>\n{rows}\n</{tag}>'


@functools.cache
def pseudo(element: str, xc: str) -> upf.Pseudo:
    """For a functional with no family of its own, that of PBE."""
    family = FAMILIES.get(xc, "gth-pbe")
    try:
        table = gto.basis.load_pseudo(family, element)
    except RuntimeError:
        raise ValueError(
            f"PySCF has no {family} potential for {element}. Give pseudos, a folder of UPF files."
        ) from None
    channels = [(angular, *entry) for angular, entry in enumerate(table[5:]) if entry[1]]
    betas = [Radial(angular, row) for angular, radius, count, _ in channels for row in _channel(angular, radius, count)]
    orbitals = _free_atom(table)
    header = {
        "generated": f"from the {family} parameters of Goedecker, Teter, Hutter and Krack",
        "element": element,
        "pseudo_type": "NC",
        "relativistic": "scalar",
        "functional": xc.upper(),
        "z_valence": sum(table[0]),
        **dict.fromkeys(
            ("is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw", "core_correction"), "F"
        ),
        "l_max": max((beta.angular for beta in betas), default=-1),
        "l_local": -1,
        "mesh_size": len(R),
        "number_of_wfc": len(orbitals),
        "number_of_proj": len(betas),
    }
    reach = int(np.searchsorted(R, 8 * max((channel[1] for channel in channels), default=1)))
    parts = [
        '<UPF version="2.0.1">\n<PP_INFO>\n</PP_INFO>\n<PP_HEADER',
        "\n".join(f'{name}="{value}"' for name, value in header.items()) + "/>",
        f'<PP_MESH dx="{STEP}" mesh="{len(R)}" xmin="{np.log(R[0])}" rmax="{R[-1]}" zmesh="1">',
        _table("PP_R", R),
        _table("PP_RAB", R * STEP),
        "</PP_MESH>",
        _table("PP_LOCAL", 2 * _local(table)),
        "<PP_NONLOCAL>",
        *(
            _table(f"PP_BETA.{i}", b.values, index=i, angular_momentum=b.angular, cutoff_radius_index=reach)
            for i, b in enumerate(betas, 1)
        ),
        *([_table("PP_DIJ", 2 * scipy.linalg.block_diag(*(channel[3] for channel in channels)))] if betas else []),
        "</PP_NONLOCAL>\n<PP_PSWFC>",
        *(
            _table(
                f"PP_CHI.{i}", o.values, index=i, label=f"{i}{'SPDF'[o.angular]}", l=o.angular, occupation=o.occupation
            )
            for i, o in enumerate(orbitals, 1)
        ),
        "</PP_PSWFC>",
        _table("PP_RHOATOM", np.sum([o.occupation * o.values**2 for o in orbitals], axis=0)),
        "</UPF>\n",
    ]
    return upf.parse("\n".join(parts).encode(), f"{family} of {element}")
