"""Covariance, intervals and tests, from arrays."""
