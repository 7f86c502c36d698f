"""Designs and data that several test modules use."""

import numpy as np

import discogpu as dg
from discogpu.backend.settings import current
from discogpu.inputs.intake import ResponseIntake
from discogpu.plot.coordinates import ordinate


def two_way(sizes, columns=3):
    a, b = np.divmod(np.repeat(np.arange(len(sizes)), sizes), columns)
    return {"A": a.astype(str), "B": b.astype(str)}, a, b


def dummies(*factors):
    return np.hstack([f[:, None] == np.unique(f) for f in factors]).astype(float)


def last_term(formula, design, **keywords):
    def make(rng, **common):
        data, y = design(rng)
        result = dg.disco_model(
            formula, data, response=y, decomposition="marginal", **keywords, **common
        )
        return [*result.terms.values()][-1].pvalue

    return make


def latin(side, effect=0):
    row, column = np.divmod(np.arange(side**2), side)
    data = {"r": row.astype(str), "c": column.astype(str), "t": ((row + column) % side).astype(str)}
    return lambda rng: (data, row + column + effect * (data["t"] == "0") + rng.normal(size=side**2))


KINDS = {
    "normal": lambda rng, n: rng.normal(size=(n, 6)),
    "wide": lambda rng, n: rng.normal(size=(n, 500)),
    "binary": lambda rng, n: np.sort(rng.integers(2, size=(n, 1)), axis=0) * 0.1,
    "likert": lambda rng, n: rng.integers(5, size=(n, 6)),
    "cauchy": lambda rng, n: rng.standard_cauchy((n, 6)),
    "outlier": lambda rng, n: rng.normal(size=(n, 6)) + 1e7 * (np.arange(n) == 3)[:, None],
    "clusters": lambda rng, n: rng.normal(size=(n, 6)) + 1e5 * (np.arange(n) < n / 2)[:, None],
}


def principal_coordinates(x, index=1.0, metric="euclidean"):
    """What `plot.ordination` draws."""
    intake = ResponseIntake(x, False, "raise", current(), metric=metric)
    return ordinate(intake, intake.complete_rows(), index)
