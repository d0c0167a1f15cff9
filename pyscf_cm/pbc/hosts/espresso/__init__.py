"""Quantum ESPRESSO's pw.x, with norm-conserving pseudopotentials."""
