"""Searches over sets that are not convex, each by many fits on convex parts of them."""
