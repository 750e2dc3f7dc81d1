"""Searches over the sets that are not convex: sparse, group-sparse and low-rank."""
