"""How the cost grows over water clusters, beside RPA. Run it on an idle machine.

RPA gets 16 frequencies. Finished rows are kept, so a run resumes.
"""

from __future__ import annotations

from benchmarks.common import mean_fields
from benchmarks.common.tables import header, row
from benchmarks.common.timing import exponent
from benchmarks.speed.molecules import kept

SIZES = (4, 8, 16, 40)
LARGEST = {"Feynman fluid, ω = 0.5": 40, "orbital fluids, ω = 0.5": 40, "RPA": 16}


def main() -> None:
    times: dict[str, list[float]] = {name: [] for name in LARGEST}
    header("speed/clusters", "waters", *(f"{name.split(',')[0]}, s (MB)" for name in LARGEST))
    for count in SIZES:
        mean_fields.waters(count)
        costs = {name: kept(mean_fields.waters, count, name) for name, most in LARGEST.items() if count <= most}
        for name, own in costs.items():
            times[name].append(own.seconds)
        cells = [
            f"{costs[name].seconds:.1f} ({costs[name].megabytes:.0f})" if name in costs else "" for name in LARGEST
        ]
        row(count, *cells)
    row("exponent", *(f"{exponent(SIZES[: len(own)], own):.2f}" for own in times.values()))


if __name__ == "__main__":
    main()
