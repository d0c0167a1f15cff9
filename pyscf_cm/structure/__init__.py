"""What follows from the atoms' places alone: checks, bonds, vacuum and symmetry. Lengths are in angstrom."""
