"""Several algorithms to the same dispersions. `plan` picks the cheapest."""
