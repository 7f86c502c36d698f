"""Four routes to the same dispersions. `engine.plan` picks the cheapest."""
