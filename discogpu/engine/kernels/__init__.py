"""Compiled loops for NumPy on a CPU. Each equals a few lines of the array API path.

Only `gate` and `layout` may be imported freely. All else here needs Numba, and is reached through
the gate.
"""
