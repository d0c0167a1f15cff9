"""Whole tasks, from a user's structures to the number that they want."""
