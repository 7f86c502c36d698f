"""Several routes to the same dispersions. `plan` picks the cheapest."""
