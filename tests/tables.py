"""Kinds of clean response, on which no check of the columns has anything to say."""

import numpy as np
import pandas as pd


def likert(rng, effect, p):
    return np.clip(np.rint(3 + effect + rng.normal(size=(len(effect), p))), 1, 5)


def sparse_counts(rng, effect, p):
    means = np.exp(rng.normal(-1, 2, p) + effect * rng.normal(size=p))
    return rng.poisson(means * rng.gamma(1, 1, means.shape))


def shares(rng, effect, p):
    counts = sparse_counts(rng, effect, p) + np.eye(p)[rng.integers(p, size=len(effect))]
    return counts / counts.sum(axis=1, keepdims=True)


def components(rng, effect, p):
    x = rng.normal(size=(len(effect), p)) + 10 * rng.normal(size=(len(effect), 1)) + effect
    u, s, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return u * s


KINDS = {
    "normal": lambda rng, effect, p: effect + rng.normal(size=(len(effect), p)),
    "rounded": lambda rng, effect, p: np.round(
        5 + effect + rng.normal(0, 0.3, (len(effect), p)), 1
    ),
    "lognormal": lambda rng, effect, p: np.exp(effect + rng.normal(size=(len(effect), p))),
    "Cauchy": lambda rng, effect, p: effect + rng.standard_cauchy((len(effect), p)),
    "one strong column": lambda rng, effect, p: (
        20 * effect * (np.arange(p) == 0) + rng.normal(size=(len(effect), p))
    ),
    "Likert scores": likert,
    "uniform scores": lambda rng, effect, p: rng.integers(1, 6, (len(effect), p)),
    "presence": lambda rng, effect, p: 1 * (rng.normal(size=(len(effect), p)) + effect / 2 > 0),
    "sparse counts": sparse_counts,
    "shares": shares,
    "principal components": components,
    "biomass": lambda rng, effect, p: rng.lognormal(
        np.linspace(5, 0, p + 8) + effect / 4, 0.6
    ).round(2),
    "counts of genes": lambda rng, effect, p: rng.negative_binomial(
        5, 5 / (5 + rng.lognormal(5, 2, 5 * p) * np.exp(effect / 4))
    ),
}


def clean_table(rng, kind):
    """Two to four groups of 6 to 40 rows, with 4 to 40 columns and an effect of up to 3 SD."""
    k, size, p = rng.integers(2, 5), rng.choice([6, 10, 20, 40]), rng.choice([4, 10, 40])
    groups = np.repeat(np.arange(k), size)
    effect = rng.choice([0, 1, 3]) * (groups / (k - 1) - 0.5)[:, None]
    table = pd.DataFrame(KINDS[kind](rng, effect, p)).add_prefix("y")
    return table.assign(g=[f"g{code}" for code in groups])


def in_cages(rng, correlation, cages=12, size=4, p=3):
    """Two groups of cages, with that correlation between the rows of one cage."""
    cage = np.repeat(np.arange(cages), size)
    shared, own = rng.normal(size=(cages, p))[cage], rng.normal(size=(len(cage), p))
    table = pd.DataFrame(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own).add_prefix("y")
    return table.assign(g=np.array(["a", "b"])[cage % 2], cage=[f"c{code}" for code in cage])
