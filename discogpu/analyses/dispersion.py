"""Whether groups differ in spread (Anderson 2006)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import choose
from discogpu.backend.settings import current
from discogpu.engine.distances.response import Response
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.inference.outcome import run_test
from discogpu.engine.inference.passes import on_the_scale_of
from discogpu.engine.inference.ties import Observed
from discogpu.engine.linear.centres import distances_to_centres
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import Seed, check_choice, check_permutations, check_seed
from discogpu.inputs.intake import Sample, read_sample
from discogpu.inputs.labels import crossed
from discogpu.inputs.warn import warn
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
    :math:`z_i \sqrt{n / (n - 1)}`, for a group of n.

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
    .. [1] M. J. Anderson (2006). Distance-based tests for homogeneity of multivariate dispersions.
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

    with progress_bar(settings.progress) as meter:
        z = run(
            lambda session: distances_to_centres(session, response, codes, median),
            response.array,
            settings,
            meter,
        )
    with (worker := choose(response.array, settings)).active():
        corrected = worker.upload((z * np.sqrt(sizes / (sizes - 1))[codes])[:, None])
    test, here = OneWayTest(codes, 2.0, arrangements), replace(settings, executor=None)
    outcome = run_test(test, Response(corrected, len(z)), here, False)

    means, factor = np.bincount(codes, z) / sizes, df_within / df_between
    found = tested(outcome, 0, arrangements, factor)
    corrected_f = found["statistic"]
    if np.ptp(sizes) and outcome.total:
        unit = z.max()
        between = sizes @ ((means - z.mean()) / unit) ** 2 * factor
        plain = Observed(np.array(between), np.sum(((z - means[codes]) / unit) ** 2), 0.0)
        found["statistic"] = float(plain.ratio)
        found["null_distribution"] = on_the_scale_of(
            plain, found["null_distribution"], np.array(corrected_f), plain.within
        )
    shown = sample.groups.display_order()
    return DispersionResult(
        **found,
        corrected_statistic=corrected_f,
        distances=z,
        labels=tuple(levels[k] for k in shown),
        sizes=sizes[shown],
        mean_distances=means[shown],
        df_between=df_between,
        df_within=df_within,
        centre=centre,
        metric=response.origin,
        seed=seed,
        dropped=sample.dropped,
        notes=(*notes, *_doubts(sample, z, centre, found["pvalue"]), *sample.notes),
    )


def _doubts(sample: Sample, z: Floats, centre: str, pvalue: float) -> list[str]:
    if not z.any():
        return [warn("All rows lie at their group's centre, so F is undefined and p = 1.")]
    if not pvalue <= 0.1:  # the faults below only make it too small
        return []
    codes, clusters = sample.groups.codes, sample.restrictions.clusters
    units = np.bincount(codes if clusters is None else codes[first_rows(crossed(codes, clusters))])
    if units.min() < (fewest := FEWEST[centre if clusters is None else "clusters"]):
        return [
            warn(
                f"The group {sample.groups.levels[units.argmin()]!r} has only {units.min()} "
                f"{'rows' if clusters is None else 'clusters'}. With fewer than {fewest}, this "
                "test of spread can reject too often: trust only a p-value far below the level."
            )
        ]
    if centre == "mean" and _is_skewed(z, codes):
        return [
            warn(
                "The data look skewed or heavy-tailed. A few rows then drag the mean, and the "
                "test of spread about it rejects too often. Use centre='median'."
            )
        ]
    return []


def _is_skewed(z: Floats, codes: Integers) -> bool:
    """Normal data give distances whose skewness is about 1.2 times their relative spread."""
    means = (np.bincount(codes, z) / np.bincount(codes))[codes]
    relative = z[means > 0] / means[means > 0] - 1
    spread = relative.std()
    return bool(np.mean(relative**3) > (0.5 + 1.2 * spread) * spread**3)
