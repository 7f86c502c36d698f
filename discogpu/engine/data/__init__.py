"""The response, read a block at a time from wherever it lives."""
