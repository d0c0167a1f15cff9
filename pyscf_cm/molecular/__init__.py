"""Atoms and molecules, on Gaussians."""
