"""Generalized linear models with constraints, by distance-to-set penalties."""
