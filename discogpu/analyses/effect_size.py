"""How much groups differ."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Floats
from discogpu.backend.settings import current
from discogpu.engine.linear.effects import leading_share, sums_to_groups
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import Session, run
from discogpu.inputs.arguments import check_index, check_level
from discogpu.inputs.intake import Sample, read_sample
from discogpu.inputs.warn import warn
from discogpu.methods.omega import Jackknife, interval, jackknife
from discogpu.results.effect_size import EffectSizeResult

FEWEST_UNITS = 8


def effect_size(
    x: Any,
    groups: Any,
    *,
    level: float = 0.95,
    index: float = 1.0,
    distance: bool = False,
    metric: str = "euclidean",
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
        x, groups, settings, distance=distance, metric=metric, missing=missing, clusters=clusters
    )
    response, codes, units = sample.response, sample.groups.codes, sample.restrictions.clusters

    def job(session: Session) -> tuple[float, Floats]:
        leading = leading_share(session, response, index)
        return leading, sums_to_groups(session, response, codes, units, index)

    with progress_bar(settings.progress) as meter:
        leading, sums = run(job, response.array, settings, meter)
    found = jackknife(sums, codes, np.arange(len(codes)) if units is None else units)
    return EffectSizeResult(
        omega2=found.omega2,
        interval=interval(found, leading, level),
        level=level,
        standard_error=found.variance**0.5,
        groups=len(found.units),
        rows=len(codes),
        clusters=None if units is None else int(units.max()) + 1,
        index=index,
        metric=response.origin,
        factor=sample.groups.name or "groups",
        dropped=sample.dropped,
        notes=(*_doubts(found, sample), *sample.notes),
    )


def _doubts(found: Jackknife, sample: Sample) -> list[str]:
    kind = "row" if sample.restrictions.clusters is None else "cluster"
    if np.isnan(found.omega2):
        return [warn(f"All rows are equal, or no group has two {kind}s, so omega2 is undefined.")]
    if (fewest := found.units.min()) < FEWEST_UNITS:
        return [
            warn(
                f"The group {sample.groups.levels[found.units.argmin()]!r} has only {fewest} "
                f"{kind}(s). With fewer than {FEWEST_UNITS}, the interval can be too narrow."
            )
        ]
    if found.largest_share > 0.6:
        return [
            warn(
                f"One {kind} decides most of the interval, which may then be far off. Look for a "
                "wild value, or with heavy tails use a lower index."
            )
        ]
    return []
