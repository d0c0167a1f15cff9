"""Recipes: a mean field, a fluid and functionals that are used together, with fragments and counterpoise."""
