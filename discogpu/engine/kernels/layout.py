"""How the kernels want a tile laid out. This needs no Numba."""

LANES = 32
"""The columns of a panel, which are added as one vector."""
HEIGHT = 192
"""The most rows of a panel, which then fits the fastest cache. One more row holds zeros."""
PANEL = (HEIGHT + 1) * LANES
"""The values in one panel."""
TABLE_ROWS = 6
"""The rows whose sums are tabled together."""
DRAWN_TOGETHER = 16
"""The random numbers that are made as one vector."""

TABLES, TABLE = HEIGHT // TABLE_ROWS, LANES << TABLE_ROWS
WIDTH = 6 * HEIGHT
"""The most columns of a tile."""

if max(TABLES * TABLE - LANES, HEIGHT * LANES, 4 * WIDTH) >= 2**16:
    raise ImportError("The kernels' layout needs offsets beyond the 16 bits that hold them.")
if HEIGHT % TABLE_ROWS or HEIGHT % LANES or TABLES % 2 or TABLE_ROWS > 8:
    raise ImportError("The kernels' HEIGHT must be whole panels, and an even number of tables.")


DRAWS_A_THREAD = 2**19
"""More variates than this are worth drawing on all cores."""
