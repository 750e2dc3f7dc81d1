"""Choosing among fits: paths, cross-validation, splitting and the bootstrap."""
