"""Linear algebra that needs no distances: means, MANOVA's roots and the wild bootstrap's fit."""
