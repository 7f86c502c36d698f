"""Compiled loops for NumPy on a CPU, each the twin of a few lines of the array API path.

Only `gate` may be imported freely. All else here needs Numba, and is reached through it.
"""
