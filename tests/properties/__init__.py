"""Random small inputs give a valid result, or an error of the product's own.

The examples are the same in each run. ``--hypothesis-profile long`` tries many more, and new ones.
"""
