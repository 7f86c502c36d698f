"""Each figure, at the sizes where its layout changes."""

import numpy as np

import discogpu as dg
from discogpu import plot

SEEDED = {"permutations": 99, "seed": 1}
NAMES = {
    "short": "g{}".format,
    "long": "treatment group as randomised, number {} of the trial".format,
    "clashing": lambda k: f"{'ab'[k % 2]} site in the northern hills at transect{k}",
    "unbroken": lambda k: f"Proteobacteriagammaproteobacteria{k}enterobacteriales",
}


def data(k, size=6, p=3, effect=1.5, names="short"):
    rng, codes = np.random.default_rng(k), np.arange(k * size) % k
    x = rng.normal(size=(k * size, p)) * (1 + codes[:, None] / k)
    x[:, :2] += effect * np.c_[codes % 3 == 1, codes % 5 == 0]
    return x, [NAMES[names](code) for code in codes.tolist()]


def model():
    x, a = data(3, 12)
    return dg.disco_model("~ A * B", {"A": a, "B": np.arange(36) % 2 > 0}, response=x, **SEEDED)


def pairs(k, size=6, **keywords):
    return dg.pairwise(*data(k, size, effect=4), **SEEDED | {"adjust": None} | keywords)


def sweep(grid, **keywords):
    grid = {"group_size": [6]} | grid
    return dg.sweep(dg.alternatives.NoncentralT, grid, simulations=10, **SEEDED, **keywords)


def effects():
    return {name: dg.effect_size(*data(k, 12)) for name, k in (("one", 2), ("other", 3))}


def result(function, *shape, **keywords):
    return lambda: [function(*data(*shape), **SEEDED, **keywords)]


def spreads(k, size=6, names="short"):
    return plot.spreads, lambda: [dg.dispersion_test(*data(k, size, names=names), **SEEDED)]


def matrix(k, size=6, **keywords):
    return plot.pairwise_matrix, lambda: [pairs(k, size, **keywords)]


def ordination(k, size):
    return plot.ordination, lambda: data(k, size, effect=3, names="long")


GRID = {"delta": [0, 1], "dimension": [2, 3, 5], "index": [0.5, 1]}
FIGURES = {
    "null, near": (plot.null_distribution, result(dg.disco, 3, 6, 3, 0)),
    "null, far": (plot.null_distribution, result(dg.disco, 3, 30, 3, 9)),
    "null, enumerated": (plot.null_distribution, result(dg.disco, 2, 4)),
    "null of a term": (plot.null_distribution, lambda: [model().terms["A:B"]]),
    "null of Wilks": (plot.null_distribution, result(dg.manova, 3, 30, 3, 9, statistic="wilks")),
    "null of energy": (plot.null_distribution, result(dg.energy_test, 3)),
    "components": (plot.components, result(dg.disco, 3)),
    "components of a model": (plot.components, lambda: [model()]),
    **{f"{k} pairs": matrix(k) for k in (3, 5, 6, 7, 12, 13, 33)},
    "adjusted pairs": matrix(14, adjust="holm"),
    "pairs by": matrix(3, 12, by=np.arange(36) % 2),
    "many pairs by": matrix(9, 12, by=np.arange(108) // 36),
    **{f"{k} against a control": matrix(k, control="g2") for k in (4, 13, 14, 40)},
    "aspects": (plot.aspects, result(dg.omnibus, 3, 12)),
    **{f"{p} columns": (plot.columns, result(dg.by_column, 3, 12, p, 3)) for p in (3, 40)},
    "an effect": (plot.effect_size, lambda: [effects()["one"]]),
    "two effects": (plot.effect_size, lambda: [effects()]),
    **{f"spreads of {k} × {n}": spreads(k, n) for k, n in ((3, 8), (2, 600), (25, 6), (34, 5))},
    **{f"{names} labels": spreads(4, names=names) for names in NAMES},
    **{
        f"ordination of {k} × {n}": ordination(k, n)
        for k, n in ((3, 8), (9, 30), (3, 400), (60, 4))
    },
    "a curve": (plot.power_curves, lambda: [sweep({"delta": [0, 0.5, 1]})]),
    "curves": (plot.power_curves, lambda: [sweep(GRID, tests=["disco", "wilks"])]),
}
