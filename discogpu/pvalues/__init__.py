"""P-values that need no permutations, and p-values adjusted for many tests."""
