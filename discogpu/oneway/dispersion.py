"""Whether groups differ in spread (Anderson 2006)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import get_args

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.choose import choose
from discogpu.diagnostics.design import SIGNIFICANT, unexchangeable_clusters
from discogpu.engine.codes import are_pairs, crossed, first_rows, in_proportion
from discogpu.engine.data.response import Response
from discogpu.engine.linalg.centres import distances_to_centres
from discogpu.engine.procedures.one_way import OneWayTest
from discogpu.engine.procedures.outcome import run_test
from discogpu.engine.procedures.passes import on_the_scale_of
from discogpu.engine.procedures.ties import Observed
from discogpu.engine.progress import SILENT, Meter, progress_bar
from discogpu.engine.session import run
from discogpu.hints import (
    Align,
    BackendName,
    Centre,
    LabelsLike,
    Metric,
    Missing,
    ResponseLike,
    Seed,
)
from discogpu.inputs.arguments import check_arguments, check_choice
from discogpu.messages import DiscoWarning, InputWarning, ValidityWarning, option
from discogpu.oneway.preparation import OneWay, align_response, prepare
from discogpu.pvalues.permutation import permutation_test
from discogpu.results.dispersion import DispersionResult

CENTRES: tuple[str, ...] = get_args(Centre)
FEWEST = {"median": 4, "mean": 10, "clusters": 10}
"""In smaller groups the distances depend so much on each other that the test is too liberal.
`python -m bench spread` simulates its level."""


def dispersion_test(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    centre: Centre = "median",
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    backend: BackendName | None = None,
) -> DispersionResult:
    r"""Test whether groups differ in spread, wherever they lie. This is vegan's ``betadisper``.

    The statistic is the F of ANOVA on :math:`z_i`, the distance of each row to its group's centre.
    A small group lies closer to its own centre by chance, so the test permutes
    :math:`z_i \sqrt{n / (n - 1)}`, for a group of n, with a larger factor for `clusters`.
    Where groups have the `strata` in different proportions, it measures from their centres in each.

    Parameters
    ----------
    x, groups, permutations, seed, distance, metric, strata, clusters, align, missing, backend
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
    arguments = check_arguments(2.0, permutations, seed, None, backend, align)
    check_choice(centre, "centre", CENTRES)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    response, codes, levels = sample.response, sample.codes, sample.groups.levels
    sizes, (df_between, df_within) = np.bincount(codes), sample.df
    if sizes.min() < 2:
        raise ValueError(
            f"The group {levels[sizes.argmin()]!r} has one row, and so no spread. Leave it out."
        )
    anova, cells = OneWayTest(codes, 2.0, sample.choose_permutations()), _cells(sample)
    by_stratum = cells is not codes
    with progress_bar(sample.settings.progress) as meter:
        z = _to_centres(sample, codes, centre, meter)
        tested = _aligned(sample)
        is_plain = tested is sample and not by_stratum
        corrected = z if is_plain else _to_centres(tested, cells, centre)
        corrected = corrected * _corrections(tested, cells)
    if by_stratum:
        sample.notes.add("The test measures each row from its group's centre in its own stratum.")

    with (worker := choose(response.array, sample.settings)).active():
        on_device = Response(worker.upload(corrected[:, None]), len(z))
    outcome = run_test(
        anova, on_device, replace(sample.settings, executor=None, device=worker.device)
    )
    test = permutation_test(outcome, 0, anova.arrangements, df_within / df_between)
    corrected_f, means = test["statistic"], np.bincount(codes, z) / sizes
    if (np.ptp(sizes) or not is_plain or clusters is not None) and z.any():
        unit = z.max()  # the table shows the F of the plain distances, as vegan's does
        between = sizes @ ((means - z.mean()) / unit) ** 2 * (df_within / df_between)
        plain = Observed(np.array(between), np.sum(((z - means[codes]) / unit) ** 2), 0.0)
        test["statistic"] = float(plain.ratio)
        test["null_distribution"] = on_the_scale_of(
            plain, test["null_distribution"], np.array(corrected_f), plain.within
        )
    sample.notes.extend(islice(_diagnostics(tested, cells, z, centre, test["pvalue"]), 1))

    shown = sample.groups.sorted_order()
    return DispersionResult(
        **test,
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
        metric=response.metric_name,
        seed=arguments.seed,
        dropped=sample.dropped,
        notes=tuple(sample.notes),
    )


def _aligned(sample: OneWay[Response]) -> OneWay[Response]:
    """The sample less its blocks' means, where that leaves the groups' spreads as they differ."""
    if (blocks := sample.blocks) is None or not sample.arguments.permutations:
        return sample
    if are_pairs(blocks) or not in_proportion(sample.codes, blocks):
        if sample.arguments.align is True:
            sample.notes.add(
                "The blocks were not aligned. That would give a pair's rows one spread, and with "
                "uneven allocation would turn a shift into a spread."
            )
        return sample
    aligned = align_response(sample)
    return sample if aligned is None else replace(sample, response=aligned)


def _to_centres(
    sample: OneWay[Response], cells: Integers, centre: str, meter: Meter = SILENT
) -> Floats:
    """Each row's distance to the centre of its cell: (N,)."""
    job = partial(
        distances_to_centres, response=sample.response, codes=cells, median=centre == "median"
    )
    return run(job, sample.response.array, sample.settings, meter)


def _is_disproportionate(sample: OneWay[Response]) -> bool:
    """Whether the groups have the strata in other proportions."""
    strata = sample.restrictions.strata
    return strata is not None and not in_proportion(sample.codes, strata)


def _cells(sample: OneWay[Response]) -> Integers:
    """The rows that share a centre. Strata that lie apart would pass for a group's spread."""
    codes, strata = sample.codes, sample.restrictions.strata
    if strata is None or not _is_disproportionate(sample):
        return codes
    cells = crossed(codes, strata)
    return cells if np.bincount(cells).min() > 1 else codes


def _corrections(sample: OneWay[Response], cells: Integers) -> Floats:
    """For each row, the factor that undoes its centre's being drawn towards it: (N,).

    It is √(n / (n − 1)) for n independent rows, as in vegan's ``bias.adjust``. Rows of one
    cluster draw the centre together, by their intraclass correlation ρ, which is estimated as in
    ANOVA. With clusters of m rows, n − 1 becomes (1 − ρ)(n − 1) + ρ(n − Σm²/n). ρ stays below 1,
    so that a group of one cluster does not divide by 0.
    """
    n, clusters = np.bincount(cells), sample.restrictions.clusters
    df = n - 1.0
    if clusters is not None and (units := crossed(cells, clusters)).max() + 1 < len(cells):
        in_unit, in_cell = _to_centres(sample, units, "mean"), _to_centres(sample, cells, "mean")
        scale = in_cell.max() or 1.0
        df_if_identical = n - np.bincount(cells, np.bincount(units)[units]) / n
        within = np.sum((in_unit / scale) ** 2) / (len(cells) - units.max() - 1)
        excess = np.sum((in_cell / scale) ** 2) - df.sum() * within
        between = max(0.0, excess / (df_if_identical.sum() or np.inf))
        df += (df_if_identical - df) * min(0.99, between / (between + within or 1.0))
    return np.sqrt(n / df)[cells]


def _diagnostics(
    sample: OneWay[Response], cells: Integers, z: Floats, centre: str, pvalue: float
) -> Iterator[DiscoWarning]:
    """What tells against the test, with the gravest first."""
    codes, clusters = sample.codes, sample.restrictions.clusters
    if not z.any():
        yield InputWarning("All rows lie at their group's centre, so F is undefined and p = 1.")
    if not pvalue <= 2 * SIGNIFICANT:  # those below make p too small, so only a low p matters
        return
    if cells is codes and _is_disproportionate(sample):
        yield ValidityWarning(
            "The groups have the strata in other proportions, and too few rows in some to be "
            "centred there. If the strata lie apart, that alone makes spreads differ."
        )
    yield from unexchangeable_clusters(codes, sample.restrictions, pvalue)
    if clusters is None:
        units, fewest, kind = np.bincount(cells), FEWEST[centre], "rows"
    else:
        units = np.bincount(cells[first_rows(crossed(cells, clusters))])
        fewest, kind = FEWEST["clusters"], "clusters"
    if units.min() < fewest:
        group = sample.groups.levels[codes[cells == units.argmin()][0]]
        where = "" if cells is codes else " in one stratum"
        yield ValidityWarning(
            f"The group {group!r} has only {units.min()} {kind}{where}. With fewer than {fewest}, "
            "this test of spread can reject too often: trust only a p-value far below the level."
        )
    if centre == "mean" and _is_skewed(z, codes):
        yield ValidityWarning(
            "The data look skewed or heavy-tailed. A few rows then drag the mean, and the "
            f"test of spread about it rejects too often. Use {option('centre', 'median')}."
        )


def _is_skewed(z: Floats, codes: Integers) -> bool:
    """Normal data give distances whose skewness is about 1.2 times their relative spread.

    Another 0.5 is about two standard errors of a skewness at 100 rows.
    """
    means = (np.bincount(codes, z) / np.bincount(codes))[codes]
    relative = z[means > 0] / means[means > 0] - 1
    spread = relative.std()
    return bool(np.mean(relative**3) > (0.5 + 1.2 * spread) * spread**3)
