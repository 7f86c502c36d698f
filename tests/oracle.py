"""The paper's formulas on direct differences, as plainly as they can be written."""

from itertools import combinations

import numpy as np

from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.resampling.permutations import Shuffles


def distances(x, index=1.0):
    x = np.asarray(x, dtype=float).reshape(len(x), -1)
    return np.array([np.sqrt(((x - row) ** 2).sum(axis=1)) for row in x]) ** index


def samples(groups):
    groups = np.asarray(groups)
    return [np.flatnonzero(groups == label) for label in np.unique(groups)]


def g(d, a, b):
    return d[np.ix_(a, b)].mean()


def d_alpha(d, a, b):
    return len(a) * len(b) / (len(a) + len(b)) * (2 * g(d, a, b) - g(d, a, a) - g(d, b, b))


def between(d, groups):
    pairs = combinations(samples(groups), 2)
    return sum((len(a) + len(b)) / (2 * len(d)) * d_alpha(d, a, b) for a, b in pairs)


def within(d, groups):
    return sum(len(a) / 2 * g(d, a, a) for a in samples(groups))


def total(d):
    return len(d) / 2 * d.mean()


def f_ratio(d, groups):
    k, w = len(samples(groups)), within(d, groups)
    return ((total(d) - w) / (k - 1)) / (w / (len(d) - k))


def permutations(seed, count, n, strata=None):
    return Shuffles(seed, count, n, strata).prepare(NumPyBackend(), np.arange(count))(
        slice(0, count)
    )


def null(d, groups, seed, count, strata=None):
    groups = np.asarray(groups)
    return np.array([f_ratio(d, groups[p]) for p in permutations(seed, count, len(d), strata)])


def assert_table(result, x, groups, index=1.0):
    d = distances(x, index)
    expected = between(d, groups), within(d, groups), total(d), f_ratio(d, groups)
    found = result.between, result.within, result.total, result.statistic
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def assert_level(pvalues, level=0.05, conservative=False):
    """Within 3.5 standard errors of the level, or with `conservative` not above that."""
    rate, error = np.mean(np.asarray(pvalues) <= level), (level * (1 - level) / len(pvalues)) ** 0.5
    assert rate <= level + 3.5 * error
    assert conservative or rate >= level - 3.5 * error


def section_four(d, factors):
    """The paper's S for each term of a full factorial, and its W."""
    sums = {}
    for order in range(1, len(factors) + 1):
        for term in combinations(factors, order):
            cells = ["/".join(cell) for cell in zip(*(factors[f] for f in term), strict=True)]
            lower = sum(s for other, s in sums.items() if set(other) < set(term))
            sums[term] = between(d, cells) - lower
    return {":".join(term): s for term, s in sums.items()}, within(d, cells)


def gower(d):
    centring = np.eye(len(d)) - 1 / len(d)
    return -centring @ d @ centring / 2


def hat(*columns):
    """The projection on the centred columns."""
    z = np.hstack(columns)
    z = z - z.mean(axis=0)
    return z @ np.linalg.pinv(z, rtol=1e-10)
