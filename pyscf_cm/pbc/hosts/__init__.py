"""The programs that a crystal's ground state comes from. Each makes a ``CrystalState``."""
