"""From a user's file to columns. pyarrow parses; what is here detects, and explains."""
