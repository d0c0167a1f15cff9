"""The binding of bilayer graphene in four stackings, beside diffusion Monte Carlo. It needs pw.x.

A killed run resumes. --quick has two stackings, and coarse settings.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase.build import graphene

from pyscf_cm import solids

SPACING = 3.35  # angstrom
# The upper sheet's slide along a bond, in bonds, and the binding in meV per atom of Krongchon, Rakib, Pathak, Ertekin,
# Johnson and Wagner, Phys. Rev. B 108, 235403 (2023).
STACKINGS = {"AA": (0, -13.03), "Mid": (0.5, -17.53), "AB": (1, -21.74), "SP": (1.5, -20.90)}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
options = {"recipe": "wcm2", "smearing": 0.01, "moments": 0, "d3": True, "folder": "bilayer_runs"}
if parser.parse_args().quick:
    options |= {"accuracy": "quick", "ke_cutoff": 16, "kmesh": (6, 6, 1)}
    STACKINGS = {name: STACKINGS[name] for name in ("AA", "AB")}

lower, binding = graphene(a=2.46), {}
for name, (slide, reference) in STACKINGS.items():
    upper = lower.copy()
    upper.translate(slide * (lower.positions[1] - lower.positions[0]) + np.array([0, 0, SPACING]))
    result = solids.layer_binding(lower + upper, **options)
    binding[name] = [*(27211.4 / 4 * np.array([result.total, result.pbe, result.pbe_d3])), reference]
    print(name, *(f"{value:.1f}" for value in binding[name]), flush=True)

slides, table = [slide for slide, _ in STACKINGS.values()], np.array(list(binding.values()))
_, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
for label, values, style in zip(
    ("ωCM2@PBE", "PBE", "PBE-D3(BJ)", "Monte Carlo"), (table - binding["AB"]).T, ("o-", "o-", "o-", "kx"), strict=True
):
    ax.plot(slides, values, style, label=label)
ax.set(
    xticks=slides, xticklabels=list(STACKINGS), ylabel="above AB (meV/atom)", title=f"bilayer graphene at {SPACING} Å"
)
ax.legend()
plt.savefig("bilayer_stackings.png", dpi=130)
