"""Which groups differ: tests of pairs of groups, and screens against a control."""
