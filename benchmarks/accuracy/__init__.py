"""Errors against references, and convergence."""
