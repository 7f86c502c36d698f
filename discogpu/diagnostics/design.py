"""Checks that a one-way permutation test suits the strata, clusters and spreads of its design.

Most of these faults make a p-value too small, and so are reported only where it is small.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.backend.with_numpy import NumPyBackend
from discogpu.engine.codes import first_rows
from discogpu.engine.data.response import Response
from discogpu.engine.linalg.centres import distances_to_centres
from discogpu.engine.procedures.f_test import f_pvalue
from discogpu.engine.resampling.permutations import Shuffles
from discogpu.engine.resampling.restrictions import Moves, Restrictions
from discogpu.engine.session import run
from discogpu.engine.sizes import pieces
from discogpu.messages import Note, ValidityWarning, either, option

SIGNIFICANT = 0.05
"""A p-value up to this is a finding."""
SHUFFLES = 400
"""The relabelings of the clusters among which the observed one is ranked by its sizes."""


def disagrees(pvalue: float, other: float) -> bool:
    """Whether a finding is plainly not borne out by the p-value of another test.

    The factor of 1.5 keeps two p-values that chance has put on either side of the level quiet.
    """
    return pvalue <= SIGNIFICANT and other > 1.5 * SIGNIFICANT


def what_was_permuted(restrictions: Restrictions, moves: Moves, name: str) -> Iterator[Note]:
    """Say how strata and clusters restricted the test of the factor `name`."""
    if moves is None:
        yield ValidityWarning(
            f"{name} is constant within each stratum, so permuting within strata cannot test it "
            f"and it has no p-value. To permute whole units, name them in {option('clusters')} and "
            f"not in {option('strata')}."
        )
        return
    if moves == "units":
        yield f"Whole clusters were permuted for {name}."
        return
    if given := names_given(restrictions):
        yield f"Rows were permuted within {' and '.join(given)}."
    if restrictions.clusters is not None:
        yield (
            "Rows with one cluster label were read as one unit, crossed with what varies "
            "within it. If the labels only repeat, as with units 1 to 4 in each site, nest "
            "them: give each unit a label of its own, or in a model write "
            f"{option('clusters', 'site:unit')}."
        )


def model_test(
    scheme: str, restrictions: Restrictions, in_a_model: bool, *more: str, response: str = "x"
) -> str:
    """The remedy that asks for the test which a model of the groups gets under that scheme."""
    if in_a_model:
        return option("scheme", scheme)
    arguments = [
        f"response={response}",
        *(f"{name}={name}" for name in names_given(restrictions)),
        *more,
    ]
    if scheme != "auto":
        arguments.append(f"scheme={scheme!r}")
    return either(
        f"disco_model('~ C(g)', {{'g': groups}}, {', '.join(arguments)})",
        f"the model's own table alone, with --scheme {scheme}",
    )


def names_given(restrictions: Restrictions) -> list[str]:
    return [name for name in ("strata", "clusters") if getattr(restrictions, name) is not None]


def unexchangeable_clusters(
    codes: Integers, restrictions: Restrictions, pvalue: float, in_a_model: bool = False
) -> Iterator[ValidityWarning]:
    """Warn where the test moved clusters, or their rows, that may not be exchangeable."""
    yield from uneven_clusters(codes, restrictions, pvalue, in_a_model)
    moved_rows = restrictions.moves_for(codes) == "rows"
    if pvalue <= SIGNIFICANT and moved_rows and not restrictions.rows_exchange:
        yield ValidityWarning(
            "Rows were moved within clusters. If near rows are more alike than far ones, as "
            "visits often are, or a cluster's rows of one group are one sample, the p-values are "
            "far too small. If neither is so, name the "
            f"clusters in {option('strata')} instead. With enough clusters, "
            f"{model_test('auto', restrictions, in_a_model)} allows for any such relation."
        )


def uneven_clusters(
    codes: Integers, restrictions: Restrictions, pvalue: float, in_a_model: bool
) -> Iterator[ValidityWarning]:
    """Warn where whole clusters were moved, and their sizes go with their groups."""
    clusters = restrictions.clusters
    if clusters is None or restrictions.moves_for(codes) != "units":
        return
    if sizes_matter(codes, clusters, pvalue):
        scheme = "wild" if restrictions.need_only_the_one_way_test(codes) else "auto"
        yield ValidityWarning(
            "The clusters' sizes go with their groups, so moving whole clusters can give a p-value "
            "far too small or too large. Test the clusters' means, or use "
            f"{model_test(scheme, restrictions, in_a_model)}."
        )


def sizes_matter(codes: Integers, clusters: Integers, pvalue: float) -> bool:
    """Whether the clusters' sizes, and not the data, may have decided the p-value.

    Related rows add Σₖ Σ m² / nₖ to S, for clusters of m rows in groups of nₖ. The sizes matter if
    that sum is extreme among relabelings of the clusters, or is high and there is a finding.

    Extreme means within 3% of either end, as 6% of designs with unrelated sizes are. High means
    in the top quarter.
    """
    sizes, labels = np.bincount(clusters).astype(float), codes[first_rows(clusters)]
    if not np.ptp(sizes):
        return False
    draw = Shuffles(0, SHUFFLES, len(sizes)).prepare(NumPyBackend(), np.arange(SHUFFLES))

    def added_to_s(labelings: Integers) -> Floats:
        count = len(labelings)
        places = (labelings + np.arange(count)[:, None] * (labels.max() + 1)).ravel()
        squares, rows = (np.bincount(places, np.tile(sizes**k, count)) for k in (2, 1))
        return (squares / rows).reshape(count, -1).sum(axis=1)

    batches = pieces(SHUFFLES, 2**18 // len(sizes))
    null = np.concatenate([added_to_s(labels[draw(batch)]) for batch in batches])
    excess = null - added_to_s(labels[None, :])
    above, below = np.mean(excess > 1e-9), np.mean(excess < -1e-9)
    tied = 1 - above - below
    return bool(
        min(above, below) + tied <= 0.03 or (pvalue <= SIGNIFICANT and above + tied / 2 <= 0.25)
    )


def unequal_spreads(
    response: Response,
    codes: Integers,
    pvalue: float,
    settings: Settings,
    remedy: str,
    among: int = 1,
    clusters: Integers | None = None,
) -> Iterator[ValidityWarning]:
    """Warn at index 2, where a small, wide group raises F, and a small, narrow one lowers it.

    The bias is the ratio of F's expected numerator and denominator when the means are equal (Box,
    1954). It is reported only where Levene's test is sure that the spreads differ. A finding that
    was picked from `among` many needs that much more evidence. In a single column the spread is
    then taken about the medians, since chance findings have their means far out.

    A bias of 0.35 of F's standard deviation about doubles the level. With no finding, only a bias
    beyond 1.5 or its inverse is reported, and on far stronger evidence. Whole `clusters` count
    by their means. They are few, so a finding is doubted on slight evidence, and nothing else is.
    """
    sizes = np.bincount(codes)
    if not np.ptp(sizes) or len(codes) < 2 * len(sizes):
        return
    if clusters is not None and not pvalue <= SIGNIFICANT:
        return
    median = among > 1 and response.p == 1 and response.origin == "euclidean"
    z = run(lambda s: distances_to_centres(s, response, codes, median), response.array, settings)
    if not 0 < (unit := z.max()) < np.inf:
        return
    z = z / unit
    if clusters is not None:  # a cluster's mean is as far out as its rows, less their own spread
        own = run(
            lambda s: distances_to_centres(s, response, clusters, False), response.array, settings
        )
        squares = np.bincount(clusters, z * z - (own / unit) ** 2) / np.bincount(clusters)
        z, codes = np.sqrt(np.maximum(squares, 0)), codes[first_rows(clusters)]
        sizes = np.bincount(codes)
    z = z * np.sqrt(sizes / np.maximum(1, sizes - 1))[codes]
    shows_spread = sizes[codes] > 2
    z, codes = z[shows_spread], np.unique(codes[shows_spread], return_inverse=True)[1]
    n, sizes = len(z), np.bincount(codes)
    if (k := len(sizes)) < 2:
        return
    variances, levene = np.bincount(codes, z * z) / sizes, among * _anova_pvalue(z, codes)
    with np.errstate(all="ignore"):
        bias = (1 - sizes / n) @ variances / (k - 1) / ((sizes - 1) @ variances / (n - k))
        deviation_of_f = np.std(z * z / variances[codes]) / (k - 1) ** 0.5
    may_have_made_it = pvalue <= SIGNIFICANT and bias > 1 + 0.35 * deviation_of_f
    if clusters is None:
        warns = (levene < 0.01 and may_have_made_it) or (levene < 1e-4 and not 2 / 3 < bias < 1.5)
    else:
        warns = levene < 0.5 and bias > 1.2
    if warns:
        yield ValidityWarning(
            "The groups differ in size and "
            f"{'clearly' if clusters is None else 'seemingly'} in spread. At index 2 that alone "
            f"makes F about {bias:.3g} times what it would be, so the p-value is no test of the "
            f"means. For one, use {remedy}."
        )


def _anova_pvalue(values: Floats, codes: Integers) -> float:
    sizes = np.bincount(codes)
    means = np.bincount(codes, values) / sizes
    between, within = sizes @ (means - values.mean()) ** 2, np.sum((values - means[codes]) ** 2)
    return float(f_pvalue(between, within, (len(sizes) - 1, len(values) - len(sizes))))
