"""Checking a test's level where it may warn. A warning excuses a p-value, but not all of them."""

import warnings

import numpy as np

from discogpu.backend.threads import on_one_core
from tests import oracle


def unwarned(make, runs=100, *, most_warned, permutations=39):
    """P-values, with 1 for those that came with a warning, as the share `most_warned` may."""
    rng, found, warned = np.random.default_rng(19), [], 0
    for seed in range(runs):
        with warnings.catch_warnings(record=True, action="always") as caught, on_one_core():
            pvalue = make(rng, permutations=permutations, seed=seed)
        found.append(1.0 if caught else pvalue)
        warned += bool(caught)
    assert warned <= most_warned * runs, f"{warned} of {runs} runs warn"
    return np.array(found)


def assert_level_or_a_warning(make, runs=100, *, most_warned, **keywords):
    found = unwarned(make, runs, most_warned=most_warned, **keywords)
    oracle.assert_level(found, conservative=True)
