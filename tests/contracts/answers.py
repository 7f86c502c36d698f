"""What each public function must report for a small case of two groups, by brute force."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from tests import oracle

SEED, RANDOM = 1, 199
"""A test that stops early draws so many permutations. The others try all labelings."""


@dataclass(frozen=True, eq=False)
class Case:
    x: np.ndarray
    groups: np.ndarray
    index: float = 1.0
    metric: str = "euclidean"
    strata: np.ndarray | None = None
    clusters: np.ndarray | None = None
    stop_after: int | None = None

    def distances(self, x=None, index=None):
        x = self.x if x is None else x
        x = x != 0 if self.metric == "jaccard" else x
        return squareform(pdist(x, self.metric)) ** (index or self.index)

    @cached_property
    def labelings(self):
        """(R, N): all that keep each stratum's counts and, if they lie in groups, each cluster."""
        n, blocks = len(self.groups), [] if self.strata is None else [self.strata]
        every = np.array([np.isin(range(n), ones) for ones in combinations(range(n), n // 2)])
        if self.clusters is not None:
            members = oracle.samples(self.clusters)
            if all(np.ptp(self.groups[rows]) == 0 for rows in members):
                whole = [every[:, rows].all(1) | ~every[:, rows].any(1) for rows in members]
                every = every[np.all(whole, axis=0)]
            else:
                blocks.append(self.clusters)
        for rows in (rows for block in blocks for rows in oracle.samples(block)):
            every = every[every[:, rows].sum(axis=1) == self.groups[rows].sum()]
        return every.astype(int)

    def test(self, statistic):
        """The statistic and its p-value. ``statistic(labels)`` takes (R, N) labels."""
        (observed,) = statistic(self.groups[None, :])
        if self.stop_after is None:
            pvalue = np.mean(statistic(self.labelings) >= observed - 1e-9)
        else:
            drawn = self.groups[oracle.permutations(SEED, RANDOM, len(self.groups))]
            hits = np.flatnonzero(statistic(drawn) >= observed - 1e-9)
            pvalue = self.stop_after / (hits[self.stop_after - 1] + 1)
        return {"statistic": observed, "pvalue": pvalue}


def _between(d, labels):
    """S = T − W, with each group's W as half its size times its mean distance."""
    own = (np.sum(m @ d * m, axis=1) / (2 * m.sum(axis=1)) for m in (labels, 1 - labels))
    return oracle.total(d) - sum(own)


def _f_ratio(d):
    return lambda labels: (s := _between(d, labels)) / (oracle.total(d) - s) * (len(d) - 2)


def f_test(case):
    return case.test(_f_ratio(case.distances()))


def overall_aspect(case):
    return {"overall": f_test(case)["pvalue"]}


def energy_test(case):
    d = case.distances()
    return case.test(lambda labels: 2 * _between(d, labels))


def each_column(case):
    tests = [case.test(_f_ratio(case.distances(column[:, None]))) for column in case.x.T]
    found = {name: [test[name] for test in tests] for name in ("statistic", "pvalue")}
    everyone = np.arange(len(case.x))
    omega2 = [_omega2(case.distances(c[:, None]), case.groups, everyone) for c in case.x.T]
    return found | {"omega2": omega2}


def pillai(case):
    """With two groups it is the share of the whitened points' sum of squares."""
    whitened = np.linalg.qr(case.x - case.x.mean(axis=0))[0]
    return case.test(lambda labels: _between(oracle.distances(whitened, 2), labels))


def spread_about_means(case):
    squares, z = case.distances(index=2), np.empty(len(case.x))
    for rows in oracle.samples(case.groups):
        own = squares[np.ix_(rows, rows)]
        z[rows] = np.sqrt(np.maximum(0, own.mean(axis=1) - own.mean() / 2))  # as vegan does
    found = case.test(_f_ratio(oracle.distances(z, 2)))
    return found | {"statistic": stats.f_oneway(z[case.groups == 0], z[case.groups == 1])[0]}


def _omega2(d, groups, units, strata=None):
    within = total = 0
    for rows in oracle.samples(0 * groups if strata is None else strata):
        members = [rows[groups[rows] == k] for k in np.unique(groups[rows])]
        apart = np.where(units[:, None] != units, d, np.nan)
        g = np.array([[np.nanmean(apart[np.ix_(a, b)]) for a in members] for b in members])
        sizes = np.array(list(map(len, members)))
        within, total = within + sizes @ np.diag(g), total + sizes @ g @ sizes / len(rows)
    return 1 - within / total


def effect_size(case):
    units = np.arange(len(case.x)) if case.clusters is None else case.clusters
    return {"omega2": _omega2(case.distances(), case.groups, units, case.strata)}


def energy_distance(case):
    d, (a, b) = case.distances(), oracle.samples(case.groups)
    return {"value": 2 * oracle.g(d, a, b) - oracle.g(d, a, a) - oracle.g(d, b, b)}


def residuals(case):
    means = np.array([case.x[rows].mean(axis=0) for rows in oracle.samples(case.groups)])
    return {"value": case.x - means[case.groups]}


def gini_sums(case):
    d, members = case.distances(), oracle.samples(case.groups)
    return {"value": [[d[np.ix_(a, b)].sum() for a in members] for b in members]}


def ordination(case):
    return {"value": np.linalg.eigvalsh(oracle.gower(case.distances()))[:-3:-1]}


def family(x, groups, size):
    """(size, N, p): the points, with a first column that differs more and more between groups."""
    shifts = np.zeros((size, *np.shape(x)))
    shifts[:, :, 0] = np.outer(np.linspace(0, 3.4, size), np.asarray(groups) == groups[0])
    return x + shifts


def power(case):
    sets = family(case.x, case.groups, 24)
    pvalues = np.array([case.test(_f_ratio(case.distances(x)))["pvalue"] for x in sets])
    return {"pvalue": pvalues, "power": np.mean(pvalues <= 0.05)}
