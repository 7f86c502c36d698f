"""A call of each public function and of each path through it. `put` places an array."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests.designs import principal_coordinates

ROWS = np.arange(120)
X, GROUPS = np.random.default_rng(0).normal(size=(120, 8)), ROWS % 3
GAPS = np.where(ROWS[:, None] == 3, np.nan, X)
DATA = {"A": ROWS < 60, "B": (ROWS % 3).astype(str), "S": (ROWS // 6).astype(str)}
UNEVEN = np.minimum(ROWS // 3, ROWS // 5 + 8)
COUNTS = np.round(np.abs(X) * 2) + np.eye(8)[ROWS % 8]
SETS = X.reshape(6, 20, 8)
COMMON = {"permutations": 49, "seed": 1}


def numbers(result):
    table = result.to_frame()
    return table[[name for name in ("statistic", "pvalue", "power") if name in table]].to_numpy()


def one(function, x=X, groups=GROUPS, options=None, **keywords):
    def call(put, **more):
        with dg.options(**options or {}):
            return numbers(function(put(x), put(groups), **COMMON | keywords | more))

    return call


def model(formula="~ A * B", **keywords):
    return lambda put, **more: numbers(
        dg.disco_model(formula, DATA, response=put(X), **COMMON | keywords | more)
    )


def study(put, size=4, **more):
    def generate(rng, size):
        return put(rng.normal(size=(size, 12, 3)))

    keywords = {"simulations": 2 * size, "chunk_size": size, "tests": ("disco", "pillai")}
    found = dg.power(generate, GROUPS[:12], **COMMON | keywords | more)
    return np.array([found[test].pvalues for test in found])


TESTS = {
    "disco": one(dg.disco),
    "screened": one(dg.disco, options={"precision": "mixed"}),
    "close rows": one(dg.disco, X[ROWS % 7] + 1e-6 * X * (X > 2)),
    "dropped rows": one(dg.disco, GAPS, missing="drop", index=0.7),
    "many groups": one(dg.disco, groups=ROWS % 60),
    "one column, in strata": one(dg.disco, X[:, 0], strata=ROWS // 40),
    "index 2": one(dg.disco, index=2),
    "condensed": one(dg.disco, pdist(X), distance=True),
    "square": one(dg.disco, squareform(pdist(X)), distance=True),
    "bins": one(dg.disco, bins=30),
    "unequal clusters": one(dg.disco, groups=UNEVEN % 2, clusters=UNEVEN),
    "energy_test": one(dg.energy_test, groups=np.minimum(ROWS % 4, 2)),
    "manova": one(dg.manova),
    "pairwise": one(dg.pairwise),
    "control": one(dg.pairwise, groups=np.maximum(0, ROWS // 10 - 8), control=0),
    "batch": one(dg.disco_batch, SETS, GROUPS[:20]),
    "max-T": one(dg.disco_batch, SETS, GROUPS[:20], adjust="max-t"),
    "screened batch": one(dg.disco_batch, SETS, GROUPS[:20], options={"precision": "mixed"}),
    "genes": one(dg.disco_batch, COUNTS.T, adjust="max-t"),
    "batch of distances": one(
        dg.disco_batch, np.array([pdist(x) for x in SETS]), GROUPS[:20], distance=True
    ),
    **{scheme: model(scheme=scheme) for scheme in ("auto", "wild", "raw", "freedman-lane")},
    "wild at index 2": model(scheme="wild", index=2),
    "repeated measures": model("~ A * B + S", clusters="S"),
    "rotations": lambda put, **more: numbers(
        dg.disco_model(
            "~ A * B",
            {"A": ROWS[:18] < 9, "B": DATA["B"][:18]},
            response=put(X[:18]),
            **COMMON | more,
        )
    ),
    "pairwise by": one(dg.pairwise, by=ROWS < 60),
    "omnibus": one(dg.omnibus),
    "screened omnibus": one(dg.omnibus, COUNTS, options={"precision": "mixed"}, metric="cityblock"),
    "by_column": one(dg.by_column),
    **{f"by_column at index {index}": one(dg.by_column, index=index) for index in (0.5, 2)},
    "aligned columns": one(dg.by_column, X + 3 * (ROWS[:, None] // 40), strata=ROWS // 40),
    "aligned counts": one(dg.disco, COUNTS, metric="braycurtis", strata=ROWS // 40, align=True),
    "aligned batch of counts": one(
        dg.disco_batch,
        COUNTS.reshape(6, 20, 8),
        GROUPS[:20],
        metric="braycurtis",
        strata=ROWS[:20] // 10,
        align=True,
        adjust="min-p",
    ),
    "aligned model": model(clusters="S", align=True),
    "whitened, with a finding": one(
        dg.omnibus, (X + X[:, :1]) * (1 + GROUPS[:, None]) + GROUPS[:, None]
    ),
    "power": study,
    "power of omnibus": lambda put, **more: study(put, tests="omnibus", **more),
    **{
        m: one(dg.disco, COUNTS, metric=m) for m in ("cityblock", "braycurtis", "jaccard", "cosine")
    },
    "batch of counts": one(
        dg.disco_batch, COUNTS.reshape(6, 20, 8), GROUPS[:20], metric="braycurtis"
    ),
    "seuclidean": one(
        dg.disco, GAPS * np.arange(1, 1 + X.shape[1]), metric="seuclidean", missing="drop"
    ),
    "seuclidean batch": one(dg.disco_batch, SETS, GROUPS[:20], metric="seuclidean"),
    "spread": one(dg.dispersion_test),
    "spread of counts": one(dg.dispersion_test, COUNTS, metric="braycurtis"),
    "spread about means": one(dg.dispersion_test, pdist(X), distance=True, centre="mean"),
}
"""These take ``permutations=``."""

CALLS = TESTS | {
    "in small pieces": one(dg.disco, options={"precision": "mixed", "memory": "1 MiB"}),
    "enumerated": one(dg.disco, X[:7], ROWS[:7] % 2),
    "moments": one(dg.disco, method="moments"),
    "stopped": one(dg.disco, stop_after=3),
    "ordination": lambda put: principal_coordinates(put(X)).shares,
    "asymptotic": one(dg.disco, method="asymptotic"),
    "formula columns": lambda put: numbers(
        dg.disco_model("a + b ~ A", DATA | {"a": put(X[:, 0]), "b": put(X[:, 1])}, **COMMON)
    ),
    "effect_size": lambda put: (
        dg.effect_size(put(X), GROUPS, clusters=ROWS // 2).to_frame().iloc[0, 1:].to_numpy(float)
    ),
    "effect_size in strata": lambda put: dg.effect_size(put(X), GROUPS, strata=ROWS // 60).omega2,
    "energy_distance": lambda put: dg.energy_distance(put(X[:50]), put(X[50:]), unbiased=True),
    "one sample on the host": lambda put: dg.energy_distance(X[:50], put(X[50:]), normalised=True),
    "residuals": lambda put: dg.residuals(put(GAPS), GROUPS, missing="drop"),
    "residuals of a model": lambda put: dg.residuals("~ A + B", DATA, response=put(X)),
    "gini_sums": lambda put: dg.gini_sums(put(squareform(pdist(X))), put(np.eye(3)[GROUPS])),
    "sweep": lambda put: numbers(
        dg.sweep(
            lambda shift: (
                lambda rng, size: put(rng.normal(size=(size, 12, 2)) + shift * X[:12, :1])
            ),
            {"shift": [0, 2]},
            groups=GROUPS[:12],
            simulations=10,
            **COMMON,
        )
    ),
}
