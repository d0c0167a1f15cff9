"""Conformers from usual bond lengths and angles, in angstrom and degrees. They are not relaxed."""

from __future__ import annotations

from pyscf import gto

Atoms = list[tuple[str, object]]


def _methyl(carbon: int, neighbour: int, beyond: int) -> list[str]:
    return [f"H {carbon} 1.092 {neighbour} 110.5 {beyond} {turn}" for turn in (180, 60, -60)]


def _methylene(carbon: int, neighbour: int, beyond: int, chain: float) -> list[str]:
    """``chain`` is the dihedral angle of the carbon's next heavy atom."""
    return [f"H {carbon} 1.096 {neighbour} 109 {beyond} {chain + turn}" for turn in (122, -122)]


def _built(*lines: str) -> Atoms:
    return gto.from_zmatrix("\n".join(lines))


def butane(twist: float) -> Atoms:
    chain = "C", "C 1 1.528", "C 2 1.532 1 113.5", f"C 3 1.528 2 113.5 1 {twist}"
    return _built(
        *chain, *_methyl(1, 2, 3), *_methyl(4, 3, 2), *_methylene(2, 3, 4, twist), *_methylene(3, 2, 1, twist)
    )


def ethanediol(first: float, twist: float, last: float) -> Atoms:
    chain = "O", "C 1 1.425", "C 2 1.515 1 109", f"O 3 1.425 2 109 1 {twist}"
    ends = f"H 1 0.963 2 107.5 3 {first}", f"H 4 0.963 3 107.5 2 {last}"
    return _built(*chain, *ends, *_methylene(2, 3, 4, twist), *_methylene(3, 2, 1, twist))


def glycine_dipeptide(phi: float, psi: float) -> Atoms:
    """N-acetylglycine N'-methylamide, with flat trans amides."""
    chain = (
        "C", "C 1 1.510", "N 2 1.355 1 116", "C 3 1.448 2 122 1 180", f"C 4 1.525 3 111.5 2 {phi}",
        f"N 5 1.350 4 115 3 {psi}", "C 6 1.450 5 121.5 4 180",
    )  # fmt: skip
    amides = "O 2 1.228 3 122 4 0", "O 5 1.226 6 123.5 7 0", "H 3 1.008 2 120 1 0", "H 6 1.010 5 118 4 0"
    return _built(*chain, *amides, *_methyl(1, 2, 3), *_methyl(7, 6, 5), *_methylene(4, 3, 2, phi))


SETS = {  # the first of each is the zero of energy
    "butane": {"anti": butane(180), "gauche": butane(64)},
    "ethanediol": {
        "tGg'": ethanediol(-166, 62, -52),
        "gGg'": ethanediol(75, 58, -45),
        "g'Gg'": ethanediol(-80, 58, -80),
        "tTt": ethanediol(180, 180, 180),
    },
    "glycine dipeptide": {
        "C7": glycine_dipeptide(-82, 69),
        "C5": glycine_dipeptide(180, 180),
        "helix": glycine_dipeptide(-70, -25),
    },
}
