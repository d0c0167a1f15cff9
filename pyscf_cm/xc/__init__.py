"""Density functionals as sums of terms, evaluated on any set of points."""
