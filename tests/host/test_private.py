"""PySCF still has each private name that this package uses."""

import ast
from pathlib import Path

from molecules import molecule
from pyscf import dft, lib
from pyscf.data import elements

from pyscf_cm import host


def test_pyscf_has_dropped_none_of_its_private_names():
    mf = dft.RKS(molecule("He")).density_fit()
    owners = mf, mf.mol, mf.with_df, mf.PCM().with_solvent, lib.misc, elements
    nodes = [node for path in Path(host.__file__).parent.glob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]}
    assert {"_numint", "_basis", "_registered_classes"} < used
    dropped = sorted(name for name in used if not any(hasattr(owner, name) for owner in owners))
    assert not dropped, f"This PySCF has no {', '.join(dropped)}. Mend pyscf_cm/host/private.py."
