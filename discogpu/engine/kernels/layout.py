"""How the kernels want a tile laid out. This needs no Numba."""

LANES = 32
"""The columns of a panel, which are added as one vector."""
HEIGHT = 192
"""The most rows of a panel, which then fits the fastest cache. One more row holds zeros."""
PANEL = (HEIGHT + 1) * LANES
TABLE_ROWS = 6
"""The rows whose sums are tabled together."""
DRAWN_TOGETHER = 16
"""The random numbers that are made as one vector."""
