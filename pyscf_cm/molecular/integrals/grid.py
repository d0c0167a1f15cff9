"""The quadrature, cut into compact blocks, and orbitals on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pyscf import dft, gto
from pyscf.data import elements

from pyscf_cm.host import private
from pyscf_cm.molecular.integrals import cells
from pyscf_cm.runtime import options

SMALL_BLOCK = 512  # points: the arrays of one orbital then stay in the second-level cache
# A grid that miscounts the electrons by more than this share is not a grid for this molecule.
ELECTRON_COUNT_ERROR = 0.01
# (radial, angular) points of the valence grid. It was checked against level 3 up to this omega, for these elements.
VALENCE_GRID = {
    **dict.fromkeys(("H", "He"), (18, 110)),
    **dict.fromkeys(("B", "C", "N", "O", "F", "Ne"), (26, 194)),
    **dict.fromkeys(("Si", "P", "S", "Cl", "Ar"), (38, 194)),
}
LOST_TAIL = 3e-4  # of an orbital's norm: twice this puts the C6 of H- off by 3%
FINER: tuple[dict[str, object], ...] = ({"level": 3}, {"level": 5})
NEGLIGIBLE_VALUE = 1e-10  # of a basis function
VALENCE_OMEGA = 0.6
VALENCE_SCALE = 4.0  # bohr; the outermost shell then lies at about 10
SETTINGS = ("level", "atom_grid", "prune", "radi_method", "becke_scheme", "radii_adjust", "atomic_radii")


@dataclass(frozen=True)
class Block:
    points: np.ndarray  # (points, 3)
    weights: np.ndarray  # some are negative


def element(mol: gto.Mole, atom: int) -> str:
    """The element of an atom, or the one that a ghost stands for; 'X' for a bare dummy."""
    return private.element(mol.atom_symbol(atom))


def is_ghost(mol: gto.Mole, atom: int) -> bool:
    return elements.is_ghost_atom(mol.atom_symbol(atom))


def automatic(mol: gto.Mole) -> dft.Grids:
    """The default of the option ``grids``: a PySCF grid whose level is left open."""
    return dft.Grids(mol).set(level=None, verbose=0)


def check_option(value: object) -> None:
    if isinstance(value, dft.gen_grid.Grids):
        value = value.level
    try:
        valid = value is None or options.whole_number("grids", value, 0) <= 9
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(f"grids must be a pyscf.dft.Grids or its level, 0 to 9; it is {value!r}.")


def as_grids(mol: gto.Mole, value: dft.Grids | int | None) -> dft.Grids:
    """The option ``grids`` as a PySCF grid."""
    check_option(value)
    if isinstance(value, dft.gen_grid.Grids):
        return value
    return automatic(mol).set(level=None if value is None else options.whole_number("grids", value, 0))


def fingerprint(grids: object) -> object:
    if not isinstance(grids, dft.gen_grid.Grids):
        return grids
    return [getattr(grids, name) for name in (*SETTINGS, "coords", "weights")]


def of_level(mol: gto.Mole, level: int, radii: Callable[..., tuple[np.ndarray, np.ndarray]] | None = None) -> dft.Grids:
    """Return a built grid of PySCF's ``level``, with another rule for its radii if one is given."""
    grids = dft.Grids(mol).set(level=level, verbose=0)
    return cells.build(grids.set(radi_method=radii) if radii else grids, sort_grids=False)


def build(mol: gto.Mole, grids: dft.Grids, default: Mapping[str, object]) -> dft.Grids:
    """``grids`` built for ``mol``, with the settings ``default`` if it has no level. The original is untouched."""
    same_atoms = grids.mol.natm == mol.natm and np.allclose(grids.mol.atom_coords(), mol.atom_coords(), 0, 1e-10)
    if grids.coords is not None and same_atoms:
        return grids
    settings = {name: getattr(grids, name) for name in SETTINGS}
    if grids.level is None:
        settings.update({"level": 1} if grids.atom_grid else default)
    settings["level"] = int(settings["level"])
    return cells.build(dft.Grids(mol).set(verbose=0, **settings), sort_grids=False)


def reaching(mol: gto.Mole, grids: dft.Grids, default: Mapping[str, object], loose: np.ndarray | None) -> dft.Grids:
    """``build``, but the automatic grid gives way to a finer one if it misses the tails of the ``loose`` orbitals."""
    automatic = grids.level is None and not grids.atom_grid and grids.coords is None
    for settings in (default, *FINER):
        built = build(mol, grids, settings)
        if not automatic or loose is None or not loose.size:
            break
        blocks = split(built.coords, built.weights, 8 * SMALL_BLOCK)
        norms = sum(orbital_values(mol, [loose], block.points, 0)[0][0] ** 2 @ block.weights for block in blocks)
        if np.max(abs(norms - 1)) < LOST_TAIL:
            break
    return built


def halves(points: np.ndarray, chosen: np.ndarray, size: int) -> list[np.ndarray]:
    """The indices ``chosen`` in runs of at most ``size``, from halving the longest extent again and again."""
    runs = []
    stack = [chosen]
    while stack:
        index = stack.pop()
        count = -(-len(index) // size)
        if count <= 1:
            runs.append(index)
            continue
        middle = len(index) * (count // 2) // count
        order = np.argsort(points[index, points[index].std(axis=0).argmax()], kind="stable")
        stack += [index[order[middle:]], index[order[:middle]]]
    return runs


def split(points: np.ndarray, weights: np.ndarray, size: int) -> list[Block]:
    """Compact blocks of at most ``size`` points."""
    runs = halves(points, np.flatnonzero(weights), size)
    return [Block(np.asfortranarray(points[index]), weights[index]) for index in runs]


def check_electron_count(counted: float, expected: float) -> None:
    if not abs(counted - expected) <= ELECTRON_COUNT_ERROR * expected:
        raise ValueError(
            f"The grid holds {counted:.4g} electrons where there are {expected:.4g}: it is too coarse, or was built "
            "for another geometry. Raise grids.level, or set grids=None."
        )


def basis_values(mol: gto.Mole, points: np.ndarray, derivatives: int) -> np.ndarray:
    """(1, 4 or 10 derivatives, functions, points), in PySCF's order: 1, x, y, z, xx, xy, xz, yy, yz, zz."""
    name = f"GTOval_{'cart' if mol.cart else 'sph'}_deriv{derivatives}"
    values = mol.eval_gto(name, points)
    return values.reshape(-1, *values.shape[-2:]).transpose(0, 2, 1)


def living_values(mol: gto.Mole, points: np.ndarray, derivatives: int) -> tuple[np.ndarray, np.ndarray]:
    """The functions that reach these points, and their ``basis_values``."""
    alive = dft.gen_grid.make_mask(mol, points, cutoff=NEGLIGIBLE_VALUE).any(axis=0)
    alive[0] = True  # PySCF cannot evaluate no function
    part = mol if alive.all() else private.with_shells(mol, np.flatnonzero(alive))
    return np.flatnonzero(np.repeat(alive, np.diff(mol.ao_loc))), basis_values(part, points, derivatives)


def orbital_values(
    mol: gto.Mole, coefficients: Sequence[np.ndarray], points: np.ndarray, derivatives: int
) -> list[np.ndarray]:
    """(derivatives, orbitals, points) for each set of orbitals."""
    alive, values = living_values(mol, points, derivatives)
    return [matrix[alive].T @ values for matrix in coefficients]


def _valence_radii(count: int, *_: object, **__: object) -> tuple[np.ndarray, np.ndarray]:
    """Mura and Knowles's map with x^2 for x^3, which moves points from the core to the valence shell."""
    x = np.arange(1, count + 1) / (count + 1)
    return -VALENCE_SCALE * np.log(1 - x**2), 2 * VALENCE_SCALE * x / (1 - x**2) / (count + 1)


def _valence_angles(charge: int, radii: np.ndarray, most: int) -> np.ndarray:
    return np.select([radii < 0.2, radii < 0.6, radii < 1.2, radii > 6], [14, 50, 86 if most < 194 else 110, 86], most)


def default_settings(
    mol: gto.Mole, omega: float | None, core_frozen: bool, order: int = 1, more_radii: int = 0
) -> dict[str, object]:
    """The default settings. Valence orbitals under a smooth interaction get a grid of half the size of level 1."""
    if order > 6:  # the products of two polynomials outgrow the angular grid
        return {"level": min(3, (order - 3) // 2)}
    table = {
        name: (radii + more_radii * (gto.charge(name) > 2), angles) for name, (radii, angles) in VALENCE_GRID.items()
    }
    sizes = {mol.atom_symbol(atom): table.get(element(mol, atom)) for atom in range(mol.natm)}
    if omega is None or omega > VALENCE_OMEGA or not core_frozen or order > 5 or None in sizes.values():
        return {"level": 1}
    return {"level": 1, "atom_grid": sizes, "radi_method": _valence_radii, "prune": _valence_angles}
