"""What pw.x can add to its Hamiltonian or its energy, and the fluid cannot take in.

Each entry is refused twice: as a keyword before a run, and in the XML file of a finished one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree import ElementTree

OFF = ("", "false", "none", "no", "0")


class Feature(NamedTuple):
    name: str
    keywords: tuple[str, ...]  # of pw.x's input, of which the first switches it on
    paths: tuple[str, ...]  # in the XML file
    values: tuple[str, ...] = ()  # the beginnings of those that switch it on; with none, all that are not zero or false

    def is_on(self, value: object) -> bool:
        text = str(value).strip(" \n.").lower()
        try:
            return float(text) != 0 and not self.values
        except ValueError:
            return text.startswith(self.values) if self.values else text not in OFF


FEATURES = (
    Feature("spin-orbit coupling or non-collinear spin", ("noncolin", "lspinorb"), ("output/magnetization/noncolin",)),
    Feature("DFT+U", ("lda_plus_u", "hubbard_"), ()),
    Feature("a charged cell", ("tot_charge",), ("input/bands/tot_charge",)),
    Feature("a vdW-DF functional", ("input_dft",), ("output/dft/vdW/non_local_term",), ("vdw", "vv10", "rvv10")),
    Feature("many-body dispersion, whose energy it does not store", ("vdw_corr",), ("input/dft/vdW/vdw_corr",),
            ("mbd", "many")),
    Feature("many-body dispersion, whose energy it does not store", ("mbd_vdw",), ()),
    Feature("two chemical potentials", ("twochem",), ("input/twoch_/twochem", "output/two_chem/twochem")),
    Feature("a finite electric field", ("lelfield",), ()),
    Feature("a finite electric field", ("lelfield",), ("input/electric_field/electric_potential",), ("homogen",)),
    Feature("a finite electric field", ("eamp",), ()),
    Feature("a gate", ("gate",), ("input/electric_field/gate_settings/use_gate",)),
    Feature("a modified kinetic energy", ("qcutz",), ("input/ekin_functional/qcutz",)),
    Feature("constrained moments or a magnetic field", ("constrained_magnetization", "b_field"),
            ("input/spin_constraints/spin_constraints",)),
    Feature("the metal electrodes of ESM", ("esm_bc",), ("input/boundary_conditions/esm/bc",), ("bc2", "bc3", "bc4")),
    Feature("the solvent of RISM", ("trism",),
            ("output/rism3d/nmol", "input/rism/nsolv", "input/control_variables/rism")),
    Feature("a fixed Fermi level", ("lfcp", "lgcscf", "lfcpopt"),
            ("input/control_variables/fcp", "input/boundary_conditions/fcp_opt", "output/FCP_tot_charge")),
    Feature("a fixed Fermi level", ("lgcscf",), ("input/boundary_conditions/gcscf/mu",)),
    Feature("a self-interaction correction or a scissor", ("sic_gamma", "sci_vb", "sci_cb", "sic_energy"), ()),
)  # fmt: skip


def check_keywords(given: Mapping[str, object]) -> None:
    """Refuse flat ``input_data`` that switches on one of the features."""
    for name, value in given.items():
        for feature in FEATURES:
            stem = name.partition("(")[0]
            named = stem in feature.keywords or any(k.endswith("_") and stem.startswith(k) for k in feature.keywords)
            if named and value and feature.is_on(value):
                raise NotImplementedError(f"CMRPA cannot use {feature.name}. Take {name} out of input_data.")


def check_run(root: ElementTree.Element) -> None:
    """Refuse a finished run that had one of the features."""
    found = [f for f in FEATURES for path in f.paths for entry in root.findall(path) if f.is_on(entry.text or "")]
    field = root.findtext("input/electric_field/electric_potential") or ""
    if "sawtooth" in field and float(root.findtext("input/electric_field/electric_field_amplitude") or 0):
        found += [feature for feature in FEATURES if "eamp" in feature.keywords]
    if root.find("output/dft/dftU") is not None:
        found += [feature for feature in FEATURES if "lda_plus_u" in feature.keywords]
    for feature in found:
        raise NotImplementedError(
            f"This run has {feature.name}, which CMRPA cannot use. Run it again without that ({feature.keywords[0]})."
        )
