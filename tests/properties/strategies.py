"""Random responses, designs, containers and options."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import strategies as st
from scipy import sparse

from discogpu.engine.distances.metrics import METRICS

generators = st.integers(0, 2**16).map(np.random.default_rng)
VALUES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "positive": lambda rng, shape: rng.lognormal(size=shape),
    "counts": lambda rng, shape: rng.poisson(3, shape),
    "rare": lambda rng, shape: rng.random(shape) < 0.15,
    "constant": lambda rng, shape: np.full(shape, 2),
    "a constant column": lambda rng, shape: rng.random(shape) * np.arange(shape[1]) + 1,
    "duplicates": lambda rng, shape: rng.random(shape)[rng.integers(3, size=shape[0]) % shape[0]],
    "heavy tails": lambda rng, shape: rng.standard_cauchy(shape) ** 3,
    "tiny": lambda rng, shape: rng.random(shape) * 1e-200,
    "huge": lambda rng, shape: rng.random(shape) * 1e200,
    "far off": lambda rng, shape: rng.poisson(3, shape) + 1e12,
}


def sometimes(strategy, one_in=4):
    """Its values, or else None."""
    return st.integers(1, one_in).flatmap(lambda k: strategy if k == one_in else st.none())


@st.composite
def points(draw, n):
    kind = draw(st.sampled_from(["normal", "positive", "counts", *VALUES]))
    shape = n, draw(st.sampled_from([1, 2, 3, 6, 25]))
    return VALUES[kind](draw(generators), shape).astype(float)


@st.composite
def codes(draw, n, levels=(2, 2, 2, 3, 3, 5, 9, 1)):
    rows, k = np.arange(n), draw(st.sampled_from(levels))
    layouts = {
        "in turn": rows % k,
        "in runs": rows * k // n,
        "at random": draw(generators).integers(k, size=n),
        "groups of one": np.maximum(0, rows - n + k),
        "growing": (k * (rows / n) ** 0.5).astype(int),
    }
    return layouts[draw(st.sampled_from(list(layouts)))]


@st.composite
def units(draw, n):
    """Clusters or strata: runs of a few rows, or anything."""
    size = draw(st.integers(1, 6))
    return draw(st.just(np.arange(n) // size) | codes(n, (2, 3, 5, 9, 12, 1)))


def gaps(n):
    rows = st.lists(st.integers(0, n - 1), min_size=1, max_size=3)
    return sometimes(rows, 5).map(lambda chosen: np.isin(np.arange(n), chosen or []))


def ids(n):
    return [f"s{k}" for k in range(n)]


def _with(values, absent, gap):
    return [gap if gone else value for value, gone in zip(values, absent, strict=True)]


def _named(values):
    return [f"<{value}>" for value in values]


POINTS = {
    "array": lambda x: x,
    "list": lambda x: x.tolist(),
    "list of rows": list,
    "Fortran": np.asfortranarray,
    "masked": lambda x: np.ma.array(np.nan_to_num(x), mask=np.isnan(x)),
    "objects": lambda x: np.where(np.isnan(x), None, x),
    "sparse": sparse.csr_array,
    "pandas": pd.DataFrame,
    "nullable": lambda x: pd.DataFrame(x).astype("Float64"),
    "polars": lambda x: pl.DataFrame(x, orient="row").fill_nan(None),
}
"""Ways to hold (N, p) floats, with NaN for a gap."""
LABELS = {
    "floats": lambda v, absent: np.where(absent, np.nan, v),
    "text": lambda v, absent: _with(_named(v), absent, None),
    "tuples": lambda v, absent: [(1, k) for k in np.where(absent, np.nan, v).tolist()],
    "scalar arrays": lambda v, absent: list(map(np.array, np.where(absent, np.nan, v))),
    "masked": lambda v, absent: np.ma.array(v, mask=absent),
    "dates": lambda v, absent: np.array(_with(v.tolist(), absent, "NaT"), "M8[D]"),
    "pandas": lambda v, absent: pd.Series(_with(_named(v), absent, None)),
    "nullable": lambda v, absent: pd.Series(_with(v, absent, pd.NA), dtype="Int64"),
    "categorical": lambda v, absent: pd.Categorical(_with(v, absent, None), range(99, -1, -1)),
    "polars": lambda v, absent: pl.Series(_with(_named(v), absent, None), dtype=pl.String),
    "arrow": lambda v, absent: pa.array(v, mask=absent),
}
"""Ways to hold labels, given their codes and which are absent."""
BLOCKS = LABELS | {
    "two columns": lambda v, absent: pd.DataFrame(
        {
            "high": np.where(absent & (np.arange(len(v)) % 2 == 0), np.nan, v // 2),
            "low": np.where(absent & (np.arange(len(v)) % 2 == 1), np.nan, v % 2),
        }
    ),
}
OPTIONS = {
    "index": st.sampled_from([2, 0.5, 1.3, 0.05]),
    "metric": st.sampled_from(METRICS),
    "stop_after": st.sampled_from([1, 4]),
    "adjust": st.sampled_from(["holm", "bh", "max-t", "none"]),
    "centre": st.sampled_from(["median", "mean"]),
    "method": st.sampled_from(["moments", "asymptotic", "bound"]),
    "bins": st.sampled_from([2, 6]),
    "unbiased": st.booleans(),
    "normalised": st.booleans(),
    "keep_null": st.booleans(),
    "statistic": st.just("wilks"),
    "tests": st.sampled_from([("disco", "omnibus"), ("disco", "pillai", "wilks")]),
}
permutations = st.sampled_from([19, 19, 99, 1, 0])
settings = st.sampled_from(
    [{}, {}, {"precision": "mixed"}, {"kernels": True}, {"kernels": True, "precision": "mixed"}]
)


@st.composite
def options(draw, names):
    drawn = {name: draw(sometimes(OPTIONS[name], 3)) for name in OPTIONS if name in names}
    return {name: value for name, value in drawn.items() if value is not None}


FORMULAS = (
    "A", "A + B", "A * B", "A / B", "A:B", "x + A", "A * x", "x", "A * B + x", "A + B + C",
    "A * B * C", "unit + A", "unit + A * B", "A + poly(x, 2)", "C(dose) + A", "dose * A",
    "log(x) + A",
)  # fmt: skip


@st.composite
def models(draw):
    """A table, the right side of a formula, and keywords that are flags too."""
    n, rng = draw(st.integers(3, 64)), draw(generators)
    table = pd.DataFrame(draw(points(n))[:, :3]).add_prefix("y")
    for name in "ABC":
        table[name] = _named(draw(codes(n, (2, 2, 3, 3, 4, 1))))
    unit, block = draw(units(n)), draw(units(n))
    table["unit"], table["block"] = _named(unit), _named(block)
    if draw(st.booleans()):  # repeated measures
        table["A"], table["B"] = _named(unit % 2), _named(table.groupby("unit").cumcount())
    table["x"] = rng.lognormal(size=n)[draw(st.sampled_from([np.arange(n), unit % n]))]
    table["dose"] = draw(codes(n)) * 0.5
    for name in draw(sometimes(st.lists(st.sampled_from(list(table)), max_size=3))) or ():
        table.loc[draw(st.integers(0, n - 1)), name] = None
    drawn = {
        "clusters": draw(sometimes(st.sampled_from(["unit", "unit", "block:unit"]), 2)),
        "strata": draw(sometimes(st.sampled_from(["block", "unit", "block:C"]))),
        "scheme": draw(sometimes(st.sampled_from(["wild", "raw", "freedman-lane"]), 2)),
        "decomposition": draw(sometimes(st.sampled_from(["marginal", "paper"]), 3)),
        "permutations": draw(permutations),
        "missing": "drop" if table.isna().any(axis=None) else None,
        "seed": 1,
    }
    keywords = {name: value for name, value in drawn.items() if value is not None}
    keywords |= draw(options(["index", "metric", "stop_after"]))
    return table, draw(st.sampled_from(FORMULAS)), keywords
