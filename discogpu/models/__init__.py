"""From a formula to its table: the design, its decomposition, and each term's test."""
