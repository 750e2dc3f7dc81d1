"""Monotone trends in time: the fit, its uncertainty, and a report."""
