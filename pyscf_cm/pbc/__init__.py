"""Crystals, on plane waves."""
