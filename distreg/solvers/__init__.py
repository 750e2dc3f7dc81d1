"""Algorithms, one a file. They know no names, frames or formulas."""
