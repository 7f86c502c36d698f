"""The table of public functions. A new one joins all contract and property tests by one line."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests.contracts import answers

SHARED = ("index", "metric", "distance", "strata", "clusters", "missing", "stop_after", "ids")


def directly(function, x, groups, **keywords):
    return function(x, groups, **keywords)


def as_a_model(function, x, groups, **keywords):
    return function("~ C(g)", {"g": groups}, response=x, **keywords)


def as_a_batch(function, x, groups, **keywords):
    return function([x] if isinstance(x, pd.DataFrame) else np.asarray(x)[None], groups, **keywords)


def about_means(function, x, groups, **keywords):
    return function(x, groups, **{"centre": "mean"} | keywords)


def by_permutation(function, x, groups, **keywords):
    return function(x, groups, **{"permutations": 999} | keywords)


def as_two_samples(function, x, groups, **keywords):
    first = np.asarray(groups) == groups[0]
    return function(x[first], x[~first], **keywords)


def as_matrices(function, x, groups, **keywords):
    d, design = squareform(pdist(x)), pd.get_dummies(groups)
    if isinstance(x, pd.DataFrame):
        return function(pd.DataFrame(d, x.index, x.index), design, **keywords)
    return function(d, design.to_numpy(), **keywords)


def on_new_axes(function, x, groups, **keywords):
    return function(x, groups, ax=Figure().subplots(), **keywords)


def as_a_study(function, x, groups, simulations=24, **keywords):
    def generate(rng, size):
        return answers.family(x, groups, size)

    keywords = {"permutations": 999, "simulations": simulations} | keywords
    if function is dg.sweep:
        return function(lambda _: generate, {"_": [0]}, groups=groups, **keywords)
    return function(generate, groups, **keywords)


def fields(*names):
    return lambda result: {name: getattr(result, name) for name in names}


TEST = fields("statistic", "pvalue")


def of_terms(result):
    return {name: [getattr(t, name) for t in result.terms.values()] for name in TEST_FIELDS}


def of_pairs(result):
    return {name: [getattr(c, name) for c in result.comparisons.values()] for name in TEST_FIELDS}


def of_aspects(result):
    return TEST(result) | {"overall": result.aspects["overall"].pvalue}


def of_study(result):
    return {"pvalue": result["disco"].pvalues, "power": result["disco"].power}


def of_rows(result):
    return of_study(result.studies[0]) | {"power": result.rows[0]["power"]}


def of_points(ax):
    """The sums of squares along the two axes, which are the first two eigenvalues."""
    return {"value": sum(np.sum(np.array(c.get_offsets()) ** 2, axis=0) for c in ax.collections)}


def value(result):
    return {"value": np.asarray(result)}


def complete_rows(result):
    return {"value": np.asarray(result)[~pd.DataFrame(result).isna().all(axis=1)]}


TEST_FIELDS, COLUMNS = ("statistic", "pvalue"), fields("statistic", "pvalue", "omega2")


@dataclass(frozen=True)
class Function:
    function: Callable
    call: Callable
    """``call(function, x, groups, **keywords)`` puts a one-way case to it."""
    report: Callable
    """The numbers in its result, by name."""
    answer: Callable
    """What those should be, for an `answers.Case`."""
    refuses: str = ""
    """The shared arguments that it does not take."""

    def __call__(self, x, groups, **keywords):
        if self.takes("seed"):
            keywords = {"seed": answers.SEED} | keywords
        return self.call(self.function, x, groups, **keywords)

    def __str__(self):
        return self.function.__name__

    def takes(self, name):
        if name in SHARED:
            return name not in self.refuses.split()
        return name in signature(dg.power if self.is_study else self.function).parameters

    @property
    def is_study(self):
        return self.call is as_a_study


NO_TEST, NO_DESIGN = "strata clusters stop_after", "distance strata clusters stop_after ids"

# fmt: off
FUNCTIONS = [
    Function(dg.disco, directly, TEST, answers.f_test),
    Function(dg.disco_model, as_a_model, of_terms, answers.f_test),
    Function(dg.pairwise, directly, of_pairs, answers.f_test),
    Function(dg.energy_test, directly, TEST, answers.energy_test),
    Function(dg.disco_batch, as_a_batch, TEST, answers.f_test, "stop_after"),
    Function(dg.by_column, directly, COLUMNS, answers.each_column, "metric distance stop_after"),
    Function(dg.omnibus, directly, of_aspects, answers.overall_aspect, "index stop_after"),
    Function(dg.dispersion_test, about_means, TEST, answers.spread_about_means, "index stop_after"),
    Function(dg.manova, by_permutation, TEST, answers.pillai, "index metric distance stop_after"),
    Function(dg.effect_size, directly, fields("omega2"), answers.effect_size, "stop_after"),
    Function(dg.energy_distance, as_two_samples, value, answers.energy_distance, NO_DESIGN),
    Function(dg.residuals, directly, complete_rows, answers.residuals,
             f"index metric distance {NO_TEST}"),
    Function(dg.gini_sums, as_matrices, value, answers.gini_sums,
             f"index metric distance missing {NO_TEST}"),
    Function(dg.plot.ordination, on_new_axes, of_points, answers.ordination, NO_TEST),
    Function(dg.power, as_a_study, of_study, answers.power, "missing distance stop_after ids"),
    Function(dg.sweep, as_a_study, of_rows, answers.power, "missing distance stop_after ids"),
]
# fmt: on


def taking(*names):
    return [function for function in FUNCTIONS if all(map(function.takes, names))]
