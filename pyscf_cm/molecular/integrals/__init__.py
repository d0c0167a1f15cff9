"""Bases, grids and Coulomb fits."""
