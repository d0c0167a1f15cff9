"""The fit and the test of omega-CM2."""
