"""Everything that this package needs of PySCF beyond its public calls."""
