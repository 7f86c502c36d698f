"""Measuring the memory that a call takes."""

import tracemalloc
import warnings
from functools import cache

import numpy as np

import discogpu as dg


@cache
def load_what_is_lazy():
    """Or else the first test to run would have those imports in its peak."""
    y = np.random.default_rng(0).normal(size=(40, 2))
    data = {"A": list("ab" * 20), "B": list("aabb" * 10)}
    with warnings.catch_warnings(action="ignore"):
        dg.disco_model("~ A * B", data, response=y, align=True, permutations=9, seed=0)


def peak_bytes(work, budget=None):
    load_what_is_lazy()
    with dg.options(memory=budget):
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
