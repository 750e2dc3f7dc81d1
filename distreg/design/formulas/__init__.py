"""Parse a formula, evaluate its code on a table, and multiply its terms out."""
