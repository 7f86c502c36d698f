"""The checks that several analyses share. Each yields its notes, and has no other effect.

A check that only one analysis makes stands beside that analysis.
"""
