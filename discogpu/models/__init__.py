"""A model's decomposition, and the choice of a test for each of its terms."""
