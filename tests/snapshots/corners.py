"""Inputs at the edges: degenerate data, formulas of all kinds, and each of the device's draws."""

import numpy as np
import pandas as pd

import discogpu as dg

R = np.arange(24)
DEGENERATE = {
    "constant": (np.ones(24), R % 2),
    "constant groups": (R % 3, R % 3),
    "equal groups": (R // 2, R % 2),
    "one value stands out": (R == 5, R % 2),
    "a simplex": (np.eye(8), R[:8] % 2),
    "a group of one": (np.sin(R), np.minimum(R, 12) // 6 + (R == 23)),
    "three rows": ([1, 2, 9], list("aab")),
    "four rows": ([1, 2, 9, 7], list("aabb")),
    "five rows": ([[1, 0], [2, 5], [9, 1], [7, 7], [4, 4]], list("aabbb")),
    "a constant column": (np.c_[np.sin(R), np.ones(24), R % 2], R % 2),
    "far apart": (np.sin(R) + 1000 * (R % 2), R % 2),
}
SEEDED = {"permutations": 19, "seed": 1}
EVERY_TEST = [
    *((dg.disco, {"method": name, "seed": 1}) for name in ("moments", "asymptotic", "bound")),
    *((dg.disco, SEEDED | more) for more in ({}, {"index": 2}, {"bins": 4}, {"stop_after": 2})),
    *((test, SEEDED) for test in (dg.energy_test, dg.omnibus, dg.by_column, dg.pairwise)),
    (dg.pairwise, {"method": "moments", "seed": 1}),
    (dg.dispersion_test, SEEDED | {"centre": "mean"}),
    (dg.manova, {"seed": 1}),
    (dg.effect_size, {}),
]


def odd_names():
    rng = np.random.default_rng(1)
    names = ["y", "z", "x", "exp", "class", "site.id", "y-2", "body mass", "np.x"]
    table = pd.DataFrame(rng.uniform(1, 2, (24, len(names))), columns=names)
    table["flag"] = [True, False, None, True] * 6
    table["mixed"] = [1, "1", 2] * 8
    return table.assign(
        g=list("ab") * 12, h=list("pqr") * 8, dose=R // 6 * 5, two=R // 12, big=2**60 + R % 5
    )


FORMULAS = (
    "y ~ g", "y + z ~ g * h", "cbind(y, z) ~ g", "cbind(y - z, x) ~ g", "(y + z) ~ g", "y - z ~ g",
    "y + z - x ~ g", "I(y + z) ~ g", "{y * z} + x ~ g", "log(y) + sqrt(z) ~ g", "(y) / (z) ~ g",
    "scale(y) + scale(z) ~ g", "y^2 ~ g", "y ~ (g + h)^2", "y ~ h %in% g", "y ~ g / h", "y ~ g:x",
    "y ~ as.factor(dose)", "y ~ factor(dose) + g", "y ~ C(dose, contr.sum)", "y ~ dose", "y ~ two",
    "y ~ C(dose, levels=[0, 5, 10, 15])", "y ~ I(dose > 5)", "y ~ poly(x, 2)", "y ~ big",
    "y ~ poly(x, degree=2, raw=TRUE)", "y ~ bs(x, df=4)", "y ~ np.log(x)", "y ~ log(exp)",
    "y ~ exp(exp)", "y ~ class", "y ~ log(class)", "y ~ I(class * 2)", "y ~ site.id",
    "y ~ log(site.id)", "y ~ I(site.id.round(1))", "y ~ I(x.values)", "y ~ dose.astype(str)",
    "y ~ log(np.x)", "y ~ `body mass`", "y ~ Q('body mass') * g", 'y ~ log(Q("body mass"))',
    "`y-2` ~ g", "y-2 ~ g", "I(y-2) ~ g", "body mass ~ g", "y ~ body mass", "y ~ I(x * 1e-3)",
    "y ~ I(x + .5)", "y ~ I(g == 'a')", "y ~ I((x > 1.5) & (z > 1.5))", "y ~ flag", "y ~ mixed",
    "y ~ log(x - 1.2)", "log(y - 1.2) ~ g", "y - x ~ x + g", "y ~ y", "y + z ~ z", "y ~ 0 + g",
    "y ~ 1", "y ~ g - 1", "y ~ g * h - g:h", "y ~ G", "y ~ cube(x)", "y ~ tanh(x)", "y ~ g +",
    "y ~ (g", "y:z ~ g", "~ g", "g ~ x", "y ~ x + (1 | g)", "y ~ x + (x || g / h)",
    "y ~ x + Error(g / h)", "y ~ x + Error(factor(dose))", "y ~ I(x | z)", ". ~ g",
    ". - dose - two - big ~ g", ". - nothing ~ g", ". - big ~ C(dose)",
)  # fmt: skip

MEANS = np.linspace(0.1, 60, 50)
DRAWS = {
    "random": lambda rng, size: rng.random(size),
    "in float64": lambda rng, size: rng.standard_normal(size, dtype=np.float64),
    "uniform": lambda rng, size: rng.uniform(-2, MEANS, size),
    "normal": lambda rng, size: rng.normal(MEANS, 2, size),
    "normal, far off": lambda rng, size: rng.normal(1500, 1, size) - 1500,
    "normal, not so far": lambda rng, size: rng.normal(-900, 1, size),
    "normal, wide": lambda rng, size: rng.normal(0, 1.5e12, size),
    "normal, narrow": lambda rng, size: rng.normal(0, 0.8e-12, size),
    "lognormal": lambda rng, size: rng.lognormal(1, 5, size),
    "lognormal, huge": lambda rng, size: rng.lognormal(-6, 5, size),
    "lognormal, narrow": lambda rng, size: rng.lognormal(0, 0.0009, size),
    "exponential": lambda rng, size: rng.exponential(3, size),
    "gamma of two": lambda rng, size: rng.gamma(2, MEANS, size),
    "gamma": lambda rng, size: rng.gamma(MEANS + 1, 2, size),
    "gamma near one": lambda rng, size: rng.gamma(1.1, size=size),
    "small gamma": lambda rng, size: rng.gamma(MEANS / 30, size=size),
    "chisquare": lambda rng, size: rng.chisquare(5, size),
    "t": lambda rng, size: rng.standard_t(MEANS + 1, size),
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
    "poisson": lambda rng, size: rng.poisson(MEANS, size),
    "poisson near ten": lambda rng, size: rng.poisson(8 + MEANS / 10, size),
    "large poisson": lambda rng, size: rng.poisson(1e6 + 0.5, size) - 10**6,
    "integers": lambda rng, size: rng.integers(-3, np.arange(50), size, np.int8, endpoint=True),
    "wide integers": lambda rng, size: rng.integers(3 * 2**61, size=size) % 1000,
    "bits": lambda rng, size: rng.integers(2, size=size, dtype=bool),
    "correlated": lambda rng, size: rng.multivariate_normal([1, 2], [[4, 3], [3, 9]], size),
}
