"""Random analyses. Each family makes one call from a generator, and spans the warnings' limits."""

from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

import discogpu as dg


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def sometimes(rng, chance, **keywords):
    return keywords if rng.random() < chance else {}


def response(rng, means, spreads=1.0, p=None):
    """(N, p) errors of some kind about those means."""
    n, p = len(means), p or pick(rng, 1, 1, 2, 3, 8, 30)
    means, spreads = means[:, None], np.reshape(spreads, (-1, 1))
    kind = pick(rng, "normal", "normal", "normal", "skewed", "heavy", "counts", "rare")
    if kind == "counts":
        return rng.poisson(np.exp(np.clip(1 + means / 2, -3, 4)), (n, p)) * 1.0
    if kind == "rare":
        return 1.0 * (rng.normal(size=(n, p)) + means / 2 > pick(rng, 0.3, 1, 1.5))
    errors = rng.standard_t(2, (n, p)) if kind == "heavy" else rng.normal(size=(n, p))
    return means + spreads * (np.exp(errors) if kind == "skewed" else errors)


def one_way(rng, most_groups=4, p=None):
    """The response, the groups, and strata or clusters."""
    k, layout = (
        rng.integers(2, most_groups + 1),
        pick(rng, "free", "free", "strata", "units", "visits"),
    )
    sizes = rng.integers(3, pick(rng, 8, 16, 40), k) if rng.random() < 0.7 else [12] * k
    groups, keywords = np.repeat(range(k), sizes), {}
    offsets = np.zeros(len(groups))
    if layout == "strata":
        strata = (rng.random(len(groups)) + pick(rng, 0, 0.4) * (groups == 0)) * 3 // 1 % 3
        offsets, keywords = pick(rng, 0, 2) * strata, {"strata": strata}
    elif layout == "units":
        repeats = 2 + rng.integers(pick(rng, 1, 3), size=len(groups)) + pick(rng, 0, 2) * groups
        units = np.repeat(range(len(groups)), repeats)
        offsets, groups, keywords = (
            rng.normal(size=len(groups))[units],
            groups[units],
            {"clusters": units},
        )
    elif layout == "visits":
        units, visit = np.divmod(np.arange(pick(rng, 5, 12, 24) * 2 * k), 2 * k)
        groups, keywords = visit // 2, {"clusters": units}
        offsets = pick(rng, 0.3, 2) * rng.normal(size=len(units))[np.arange(len(units)) // 2]
    means = offsets + pick(rng, 0, 0.4, 1, 2.5) * (groups == 0)
    spreads = np.where(groups == 1, pick(rng, 1, 1, 1.6, 3), 1)
    return (
        response(rng, means, spreads, p),
        np.array(list("dbca" + "efghijklmnop"))[groups],
        keywords,
    )


def tested(rng):
    return {"permutations": pick(rng, 99, 99, 199, 39), "seed": int(rng.integers(100))}


def measured(rng, x):
    metrics = ["cityblock", "cosine"] + (["braycurtis", "jaccard"] if x.min() >= 0 else [])
    usable = x.shape[1] > 3 and x.any(axis=1).all()
    return sometimes(rng, 0.4 * usable, metric=pick(rng, *metrics))


def index(rng):
    return sometimes(rng, 0.5, index=pick(rng, 0.5, 2, 2, 1.25))


def disco(rng):
    x, groups, blocks = one_way(rng)
    function, keywords = (
        pick(rng, dg.disco, dg.disco, dg.energy_test),
        index(rng) | measured(rng, x),
    )
    if function is dg.disco and "clusters" not in blocks:
        keywords |= sometimes(rng, 0.25, bins=pick(rng, 6, 15))
    keywords |= sometimes(rng, 0.2, stop_after=5) | tested(rng)
    if "metric" not in keywords and rng.random() < 0.2:
        x, keywords["distance"] = pdist(x), True
    return partial(function, x, groups, **blocks, **keywords)


def unequal_spreads(rng):
    groups = np.repeat(range(3), [rng.integers(3, 15), rng.integers(10, 40), pick(rng, 0, 20)])
    x = response(rng, pick(rng, 0, 1) * (groups == 0), rng.uniform(0.2, 3) ** (groups == 0))
    return partial(dg.disco, x, groups.astype(str), index=2, **tested(rng))


def tails(rng):
    groups = np.repeat(
        range(3), rng.integers(3, pick(rng, 10, 40, 150), 3) * [1, 1, rng.integers(2)]
    )
    x = response(rng, pick(rng, 0, 0.5, 1, 2) * (groups == 0))
    method = pick(rng, "moments", "asymptotic", "asymptotic", "bound")
    return partial(dg.disco, x, groups.astype(str), method=method, seed=1, **index(rng))


def pairwise(rng):
    x, groups, blocks = one_way(rng, pick(rng, 3, 4, 4, 12))
    keywords = index(rng) | measured(rng, x) | sometimes(rng, 0.4, control=pick(rng, "d", ["d"]))
    keywords |= sometimes(rng, 0.4, adjust=pick(rng, "bh", None))
    keywords |= sometimes(rng, 0.2, by=rng.integers(2, size=len(x)))
    keywords |= sometimes(
        rng, 0.4, **pick(rng, {"stop_after": 5}, {} if blocks else {"method": "moments"})
    )
    return partial(dg.pairwise, x, groups, **blocks, **keywords, **tested(rng))


def omnibus(rng):
    x, groups, blocks = one_way(rng)
    keywords = measured(rng, x) or sometimes(rng, 0.2, distance=True)
    x = pdist(x) if "distance" in keywords else x
    return partial(dg.omnibus, x, groups, **blocks, **keywords, **tested(rng))


def columns(rng):
    x, groups, blocks = one_way(rng, p=pick(rng, 2, 3, 4, 22))
    keywords = index(rng) | {"adjust": pick(rng, "max-t", "holm", "bh", None)} | tested(rng)
    if rng.random() < 0.5:
        return partial(dg.disco_batch, x.T, groups, keep_null=True, **blocks, **keywords)
    return partial(dg.by_column, x, groups, **blocks, **keywords)


def spread(rng):
    x, groups, blocks = one_way(rng)
    keywords = measured(rng, x) | {"centre": pick(rng, "mean", "median")} | tested(rng)
    return partial(dg.dispersion_test, x, groups, **blocks, **keywords)


def effect_size(rng):
    x, groups, blocks = one_way(rng)
    if rng.random() < 0.25:
        blocks = {"strata": rng.permutation(len(x)) // pick(rng, 2, 5, 8, 12)}
    keywords = index(rng) | measured(rng, x) | sometimes(rng, 0.3, level=0.8)
    return partial(dg.effect_size, x, groups, **blocks, **keywords)


def manova(rng):
    x, groups, blocks = one_way(rng, p=pick(rng, 1, 2, 4))
    keywords = tested(rng) if blocks or rng.random() < 0.3 else {"seed": 1}
    return partial(
        dg.manova, x, groups, statistic=pick(rng, "pillai", "wilks"), **blocks, **keywords
    )


def _model(rng, data, formula, means, spreads=1.0, **blocks):
    x, keywords = response(rng, means, spreads), tested(rng) | index(rng) | blocks
    keywords |= sometimes(rng, 0.25, scheme=pick(rng, "wild", "wild", "raw", "freedman-lane"))
    keywords |= sometimes(rng, 0.3, decomposition=pick(rng, "marginal", "marginal", "paper"))
    keywords |= measured(rng, x) | sometimes(rng, 0.1, stop_after=5)
    named = {name: v if v.dtype.kind == "f" else v.astype(str) for name, v in data.items()}
    return partial(dg.disco_model, formula, named, response=x, **keywords)


def strength(rng):
    return pick(rng, 0, 0, 0.5, 1.5, 3)


def factorial(rng):
    sizes = [pick(rng, 2, 3, 4, 8, 15)] * 6 if rng.random() < 0.5 else rng.integers(2, 14, 6)
    a, b = np.divmod(np.repeat(range(6), sizes), 3)
    data = {"A": a, "B": b, "C": rng.integers(2, size=len(a)), "block": np.arange(len(a)) % 2}
    means = strength(rng) * a + strength(rng) * b + strength(rng) * a * (b == 0)
    formula = pick(rng, "~ A + B", "~ A * B", "~ A * B", "~ B + A + C", "~ A / B", "~ A * B + C")
    blocks = sometimes(rng, 0.2, strata="block")
    return _model(rng, data, formula, means, pick(rng, 1, 1, 2) ** b, **blocks)


def counts_that_add_up(rng):
    """Spreads that follow the means, in whole numbers or not, which can pass for an interaction."""
    a, b = np.divmod(np.repeat(range(6), pick(rng, 8, 14)), 3)
    means = (0.5 + rng.uniform(0, 4) * a + rng.uniform(0, 2) * b)[:, None]
    shape = len(a), pick(rng, 10, 40)
    x = pick(rng, rng.poisson, rng.exponential, rng.gamma)(means, size=shape)
    data, metric = {"A": a > 0, "B": b.astype(str)}, sometimes(rng, 0.25, metric="cityblock")
    return partial(dg.disco_model, "~ A * B", data, response=x, permutations=39, seed=1, **metric)


def covariates(rng):
    n = pick(rng, 14, 24, 50, 110)
    a = 1 * (np.arange(n) < n * pick(rng, 0.5, 0.5, 0.25, 0.12))
    x = rng.normal(size=n) + pick(rng, 0, 0.5, 1.2) * a
    data = {"A": a, "x": x, "B": rng.integers(3, size=n), "dose": rng.integers(4, size=n) * 1.0}
    means = strength(rng) * x + strength(rng) * a + pick(rng, 0, 0, 1) * a * x
    formula = pick(rng, "~ x + A", "~ A + x", "~ A * x", "~ x", "~ B + x + A", "~ dose + A")
    return _model(rng, data, formula, means, pick(rng, 1, 1, 0.3) ** a)


def repeated_measures(rng):
    subjects, visits = pick(rng, 5, 6, 8, 12, 18, 30), pick(rng, 2, 3, 4, 6)
    subject, time = np.divmod(np.arange(subjects * visits), visits)
    arm = 1 * (subject < subjects * pick(rng, 0.5, 0.5, 0.3))
    kept = rng.random(len(arm)) > pick(rng, 0, 0, 0.1, 0.5 * arm * (time > 0))
    data = {"subject": subject, "time": time, "arm": arm, "day": time * 1.5, "site": subject % 3}
    data |= {"age": rng.normal(size=subjects)[subject], "turn": (subject + time) % 2}
    means = strength(rng) * rng.normal(size=subjects)[subject] + strength(rng) * time / visits
    means += strength(rng) * arm * pick(rng, 1, time / visits)
    formula = pick(
        rng, "~ arm", "~ time", "~ arm * time", "~ arm * time", "~ arm * day", "~ age + arm",
        "~ subject + time", "~ arm / subject", "~ site + arm", "~ time + turn", "~ subject + turn",
    )  # fmt: skip
    by_subject = {"clusters": "subject"}
    blocks = pick(
        rng, *[by_subject] * 4, by_subject | {"strata": "site"}, {"strata": "subject"}, {}
    )
    return _model(rng, {k: v[kept] for k, v in data.items()}, formula, means[kept], **blocks)


def large_factor(rng):
    block, place = np.divmod(np.arange(pick(rng, 70, 130, 220) * (size := pick(rng, 2, 3))), size)
    data = {"block": block, "A": place, "B": rng.integers(2, size=len(block))}
    means = strength(rng) * rng.normal(size=len(block))[block] + strength(rng) * place / 4
    formula = pick(rng, "~ block + A", "~ A + block", "~ block + A + B", "~ B + block")
    data = {name: values.astype(str) for name, values in data.items()}
    keywords = {"decomposition": pick(rng, "sequential", "marginal"), "permutations": 19, "seed": 1}
    keywords |= pick(rng, {}, {}, {"strata": "B"}, {"clusters": "block"})
    return partial(dg.disco_model, formula, data, response=response(rng, means, p=2), **keywords)


def studies(rng):
    family, name = pick(
        rng, (dg.alternatives.NoncentralT, "delta"), (dg.alternatives.GammaLognormal, "sigma")
    )
    tests = pick(rng, ["disco"], ["disco", "pillai", "wilks"], ["omnibus", "disco"])
    keywords = {
        "simulations": 7,
        "chunk_size": 4,
        "tests": tests,
        "draws": pick(rng, "host", "device"),
    }
    keywords |= tested(rng) | sometimes(rng, 0.5, level=0.3)
    if rng.random() < 0.5:
        grid = {name: [0.0, 0.6], "group_size": [6], "dimension": [3], "index": [0.5, 2]}
        return partial(dg.sweep, family, grid, **keywords)
    generate = family(**pick(rng, {}, {name: 0.5, "group_size": 5, "dimension": 4}))
    return partial(dg.power, generate, generate.groups, **keywords, **index(rng))


FAMILIES = {
    disco: 50, unequal_spreads: 30, tails: 60, pairwise: 30, omnibus: 20, columns: 20, spread: 50,
    effect_size: 50, manova: 10, factorial: 70, covariates: 70, repeated_measures: 110,
    large_factor: 10, studies: 10,
}  # fmt: skip
"""And how many of each."""
IN_BRIEF = {tails: 300, unequal_spreads: 100, spread: 100, factorial: 120, covariates: 120}
IN_BRIEF |= {repeated_measures: 120, effect_size: 80, disco: 60, counts_that_add_up: 60}
