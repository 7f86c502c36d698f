"""The response, and the tiles of D that are made from it."""
