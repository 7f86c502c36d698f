"""Whether groups differ in spread (Anderson 2006)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import choose
from discogpu.backend.settings import current
from discogpu.backend.wording import option
from discogpu.engine.distances.response import Response
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import run_test
from discogpu.engine.inference.passes import on_the_scale_of
from discogpu.engine.inference.ties import Observed
from discogpu.engine.linear.centres import distances_to_centres
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.engine.runtime.progress import Meter, progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import Seed, check_choice, check_permutations, check_seed
from discogpu.inputs.intake import Sample, read_sample
from discogpu.inputs.labels import crossed
from discogpu.inputs.restrictions import in_proportion
from discogpu.inputs.warn import warn
from discogpu.methods.one_way_doubts import design_doubts
from discogpu.methods.ratios import tested
from discogpu.results.dispersion import DispersionResult

CENTRES = ("median", "mean")
FEWEST = {"median": 4, "mean": 10, "clusters": 10}
"""In smaller groups the distances depend so much on each other that the test is too liberal."""


def dispersion_test(
    x: Any,
    groups: Any,
    *,
    centre: str = "median",
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
) -> DispersionResult:
    r"""Test whether groups differ in spread, wherever they lie. This is vegan's ``betadisper``.

    The statistic is the F of ANOVA on :math:`z_i`, the distance of each row to its group's centre.
    A small group lies closer to its own centre by chance, so the test permutes
    :math:`z_i \sqrt{n / (n - 1)}`, for a group of n, or the like for related rows. Where
    groups have the `strata` in other proportions, it measures from their centres in each.

    Parameters
    ----------
    x, groups, permutations, seed, distance, metric, strata, clusters, missing, backend
        As in `disco`.
    centre : {"median", "mean"}
        The spatial median keeps the level better with skewed data. Unless the distances come from
        Euclidean points, it takes O(N³) time.

    Returns
    -------
    DispersionResult

    References
    ----------
    M. J. Anderson (2006). Distance-based tests for homogeneity of multivariate dispersions.
    Biometrics 62(1), 245–253.

    Examples
    --------
    >>> import discogpu as dg
    >>> result = dg.dispersion_test(*dg.datasets.iris(), seed=1)
    >>> round(result.statistic, 2), result.pvalue
    (10.75, 0.001)
    """
    settings, seed = current(backend), check_seed(seed)
    permutations = check_permutations(permutations)
    median = check_choice(centre, "centre", CENTRES) == "median"
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    response, codes, levels = sample.response, sample.groups.codes, sample.groups.levels
    sizes, (df_between, df_within) = np.bincount(codes), sample.df
    if sizes.min() < 2:
        raise ValueError(
            f"The group {levels[sizes.argmin()]!r} has one row, and so no spread. Leave it out."
        )
    arrangements, notes = sample.restrictions.for_groups(codes, permutations, seed)

    cells = _cells(sample)
    with progress_bar(settings.progress) as meter:

        def to_centres(of: Integers, median: bool, meter: Meter = meter) -> Floats:
            return run(
                lambda s: distances_to_centres(s, response, of, median),
                response.array,
                settings,
                meter,
            )

        z = to_centres(codes, median)
        tried = z if cells is codes else to_centres(cells, median, Meter())
        tried = tried * _corrections(
            cells, sample, partial(to_centres, median=False, meter=Meter())
        )
    if cells is not codes:
        notes.append("The test measures each row from its group's centre in its own stratum.")
    with (worker := choose(response.array, settings)).active():
        corrected = worker.upload(tried[:, None])
    test, here = OneWayTest(codes, 2.0, arrangements), replace(settings, executor=None)
    outcome = run_test(test, Response(corrected, len(z)), here, False)

    means, factor = np.bincount(codes, z) / sizes, df_within / df_between
    found = tested(outcome, 0, arrangements, factor)
    corrected_f = found["statistic"]
    if (
        np.ptp(sizes) or cells is not codes or sample.restrictions.clusters is not None
    ) and outcome.total:
        unit = z.max()
        between = sizes @ ((means - z.mean()) / unit) ** 2 * factor
        plain = Observed(np.array(between), np.sum(((z - means[codes]) / unit) ** 2), 0.0)
        found["statistic"] = float(plain.ratio)
        found["null_distribution"] = on_the_scale_of(
            plain, found["null_distribution"], np.array(corrected_f), plain.within
        )
    shown = sample.groups.sorted_order()
    return DispersionResult(
        **found,
        corrected_statistic=corrected_f,
        distances=z,
        labels=tuple(levels[k] for k in shown),
        declared=sample.groups.declared,
        codes=np.argsort(shown)[codes],
        sizes=sizes[shown],
        mean_distances=means[shown],
        df_between=df_between,
        df_within=df_within,
        centre=centre,
        metric=response.origin,
        seed=seed,
        dropped=sample.dropped,
        notes=(*notes, *_doubts(sample, cells, z, centre, found["pvalue"]), *sample.notes),
    )


def _is_lopsided(sample: Sample) -> bool:
    """Whether the groups have the strata in other proportions."""
    codes, strata = sample.groups.codes, sample.restrictions.strata
    return strata is not None and not in_proportion(codes, strata)


def _cells(sample: Sample) -> Integers:
    """The rows that share a centre. Strata that lie apart would pass for a group's spread."""
    codes, strata = sample.groups.codes, sample.restrictions.strata
    if strata is None or not _is_lopsided(sample):
        return codes
    cells = crossed(codes, strata)
    return cells if np.bincount(cells).min() > 1 else codes


def _corrections(cells: Integers, sample: Sample, to_means: Callable[[Integers], Floats]) -> Floats:
    """For each row, the factor that undoes its centre's being drawn towards it.

    Rows of one cluster draw it together, by the share of the variance that they have in common.
    """
    n, clusters = np.bincount(cells), sample.restrictions.clusters
    apart = n - 1.0
    if clusters is not None and (units := crossed(cells, clusters)).max() + 1 < len(cells):
        inner, outer = to_means(units), to_means(cells)
        unit, free = outer.max() or 1.0, n - np.bincount(cells, np.bincount(units)[units]) / n
        own = np.sum((inner / unit) ** 2) / (len(cells) - units.max() - 1)
        common = max(
            0.0, (np.sum((outer / unit) ** 2) - apart.sum() * own) / (free.sum() or np.inf)
        )
        apart += (free - apart) * min(0.99, common / (common + own or 1.0))
    return np.sqrt(n / apart)[cells]


def _doubts(sample: Sample, cells: Integers, z: Floats, centre: str, pvalue: float) -> list[str]:
    if not z.any():
        return [warn("All rows lie at their group's centre, so F is undefined and p = 1.")]
    if not pvalue <= 0.1:  # the faults below only make it too small
        return []
    codes, clusters = sample.groups.codes, sample.restrictions.clusters
    if cells is codes and _is_lopsided(sample):
        return [
            warn(
                "The groups have the strata in other proportions, and too few rows in some to be "
                "centred there. If the strata lie apart, that alone makes spreads differ."
            )
        ]
    if found := design_doubts(codes, sample.restrictions, pvalue):
        return found
    units = np.bincount(cells if clusters is None else cells[first_rows(crossed(cells, clusters))])
    if units.min() < (fewest := FEWEST[centre if clusters is None else "clusters"]):
        where = "" if cells is codes else " in one stratum"
        return [
            warn(
                f"The group {sample.groups.levels[codes[cells == units.argmin()][0]]!r} has only "
                f"{units.min()} {'rows' if clusters is None else 'clusters'}"
                f"{where}. With fewer than {fewest}, this "
                "test of spread can reject too often: trust only a p-value far below the level."
            )
        ]
    if centre == "mean" and _is_skewed(z, codes):
        return [
            warn(
                "The data look skewed or heavy-tailed. A few rows then drag the mean, and the "
                f"test of spread about it rejects too often. Use {option('centre', 'median')}."
            )
        ]
    return []


def _is_skewed(z: Floats, codes: Integers) -> bool:
    """Normal data give distances whose skewness is about 1.2 times their relative spread."""
    means = (np.bincount(codes, z) / np.bincount(codes))[codes]
    relative = z[means > 0] / means[means > 0] - 1
    spread = relative.std()
    return bool(np.mean(relative**3) > (0.5 + 1.2 * spread) * spread**3)
