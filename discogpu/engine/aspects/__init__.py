"""The statistics of `omnibus`, each of which looks at one aspect of a difference."""
