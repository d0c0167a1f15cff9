"""Whole jobs for solids, by a recipe on runs of pw.x. ASE's atoms are in angstrom, and results in atomic units."""
