"""Best subsets of columns or of groups, by local search over supports."""
