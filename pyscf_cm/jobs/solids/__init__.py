"""Whole jobs for solids, by omega-CM@PBE on runs of pw.x. ASE's atoms are in angstrom, and results in atomic units."""
