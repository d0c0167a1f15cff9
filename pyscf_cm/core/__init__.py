"""Numerical routines that take arrays and return numbers. None of them knows a geometry."""
