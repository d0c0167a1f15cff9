"""PySCF's periodic mean fields, in Gaussians with GTH pseudopotentials."""
