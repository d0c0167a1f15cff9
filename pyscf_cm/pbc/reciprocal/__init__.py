"""Plane waves, k and q meshes, and symmetry."""
