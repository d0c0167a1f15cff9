"""Whole tasks, each of which goes from a user's structures to a result."""
