"""omega-CM for molecules, on PySCF's Gaussian bases, with fragments and the counterpoise correction."""
