"""Distances, permutations, designs, Gini sums and the memory plan, in the array API alone."""
