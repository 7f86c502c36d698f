"""Permutations and signs, and the tensors of design matrices that they give."""
