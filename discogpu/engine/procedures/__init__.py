"""Whole tests: the observed table, its replicates, and how they compare."""
