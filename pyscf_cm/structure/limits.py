"""The largest input that is read. Each limit is checked before the work that grows with it."""

from __future__ import annotations

MOST_BYTES = 128 * 2**20  # of a file, once it is unpacked
MOST_ATOMS = 20_000  # of one structure
MOST_FRAMES = 50_000  # of one file


def atoms(count: int) -> None:
    """Refuse a structure of too many atoms."""
    if count > MOST_ATOMS:
        raise ValueError(f"It has {count} atoms, and the limit is {MOST_ATOMS}. Take a smaller cell, or a part of it.")


def frames(count: int) -> None:
    """Refuse a file of too many structures."""
    if count > MOST_FRAMES:
        raise ValueError(
            f"It has over {MOST_FRAMES} frames, which is the limit. Split it, or keep those that you need."
        )
