"""How much groups differ."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.settings import current
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import check_index, check_level
from discogpu.inputs.intake import Sample, read_sample
from discogpu.inputs.warn import warn
from discogpu.methods.omega import Jackknife, interval
from discogpu.methods.omega_layout import FEWEST_UNITS, Layout, estimate, lay_out
from discogpu.results.effect_size import EffectSizeResult


def effect_size(
    x: Any,
    groups: Any,
    *,
    level: float = 0.95,
    index: float = 1.0,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
) -> EffectSizeResult:
    r"""Estimate ω², the share of the population's dispersion that lies between the groups.

    R² = S/T is about (K − 1)/N even when nothing differs, and ω² is then about 0. With
    :math:`\hat g` the mean distances over pairs of different units, and :math:`\pi` the groups'
    shares of the rows,

    .. math:: \hat\omega^2 = 1 - \frac{\sum_k \pi_k \hat g_{kk}}{\pi^\top \hat g \pi}.

    Parameters
    ----------
    x, groups, index, distance, metric, missing, backend
        As in `disco`.
    level : float
        The confidence level of the interval, which comes from a jackknife.
    strata : sequence of N labels, optional
        Blocks, such as sites. Both sums are then taken within each, so that ω² is the groups' share
        of what the blocks leave. Blocks that hold each group only once, as pairs do, show no spread
        within a group. They are taken as clusters, and ω² is the share of all dispersion.
    clusters : sequence of N labels, optional
        The independent units, such as subjects, if the rows are not.

    Returns
    -------
    EffectSizeResult

    Examples
    --------
    >>> import discogpu as dg
    >>> result = dg.effect_size(*dg.datasets.iris())
    >>> round(result.omega2, 2), [round(end, 2) for end in result.interval]
    (0.62, [0.6, 0.69])
    """
    settings, index, level = current(backend), check_index(index), check_level(level)
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    response, given = sample.response, sample.restrictions
    layout, notes = lay_out(sample)
    with progress_bar(settings.progress) as meter:
        job = partial(estimate, sample=sample, layout=layout, index=index)
        found, leading = run(job, response.array, settings, meter)
    return EffectSizeResult(
        omega2=found.omega2,
        interval=interval(found, leading, level),
        level=level,
        standard_error=found.variance**0.5 or float("nan"),
        groups=int(np.count_nonzero(found.units)),
        rows=response.n,
        clusters=None if given.clusters is None else int(given.clusters.max()) + 1,
        index=index,
        metric=response.origin,
        factor=sample.groups.name or "groups",
        dropped=sample.dropped,
        notes=(*notes, *_doubts(found, sample, layout), *sample.notes),
        strata=len(layout.strata) if layout.is_stratified else None,
    )


def _doubts(found: Jackknife, sample: Sample, layout: Layout) -> list[str]:
    kind = layout.kind_of_unit
    if np.isnan(found.omega2):
        return [warn(f"All rows are equal, or no group has two {kind}s, so omega2 is undefined.")]
    units = np.pad(found.units, (0, len(sample.groups.levels) - len(found.units)))
    if not units.all():
        return [
            warn(
                f"The group {sample.groups.levels[units.argmin()]!r} is compared in no stratum, so "
                "omega2 is that of the other groups. Leave it out, or merge strata."
            )
        ]
    if (fewest := units.min()) < FEWEST_UNITS:
        return [
            warn(
                f"The group {sample.groups.levels[units.argmin()]!r} has only {fewest} "
                f"{kind}(s). With fewer than {FEWEST_UNITS}, the interval can be too narrow."
            )
        ]
    if not found.variance:
        return [
            warn(
                f"No {kind} moves omega2 when it is left out, as where each group is constant, so "
                "its uncertainty cannot be judged and the interval is given as 0 to 1. With rare "
                "events, more rows are needed."
            )
        ]
    few = layout.whole_strata and len(layout.strata) < FEWEST_UNITS  # where one often would
    if found.largest_share > 0.6 and not few:
        one = "stratum" if layout.whole_strata else kind
        return [
            warn(
                f"One {one} decides most of the interval, which may then be far off. Look for a "
                "wild value, or with heavy tails use a lower index."
            )
        ]
    return []
