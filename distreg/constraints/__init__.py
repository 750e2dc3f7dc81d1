"""Constraint sets: definition, validation, projection and its derivative, one set a file."""
