"""One test of whether groups differ in any way."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from discogpu.backend.settings import current
from discogpu.engine.inference.one_way import OneWayTest
from discogpu.engine.runtime.progress import progress_bar
from discogpu.engine.runtime.session import run
from discogpu.inputs.arguments import Seed, check_permutations, check_seed
from discogpu.inputs.intake import read_sample
from discogpu.inputs.warn import warn
from discogpu.methods.joining import joined_test
from discogpu.methods.one_way_doubts import design_doubts
from discogpu.results.omnibus import Aspect, OmnibusResult

NO_COLUMNS = "Location, shape, correlation and few columns need the columns, and were left out."


def omnibus(
    x: Any,
    groups: Any,
    *,
    permutations: int = 999,
    seed: Seed = None,
    distance: bool = False,
    metric: str = "euclidean",
    strata: Any = None,
    clusters: Any = None,
    missing: str = "raise",
    backend: str | None = None,
) -> OmnibusResult:
    """Test whether K samples differ in any way, and see in which.

    At usual sizes `disco` sees little besides a shift. This joins it with statistics for location,
    spread, shape, correlation, a few columns and local detail, on one set of permutations. The
    joint test is exact. Its aspects overlap, so they are leads and not separate findings.

    Parameters
    ----------
    x, groups, permutations, seed, distance, metric, strata, clusters, missing, backend
        As in `disco`. With distances, the aspects that need columns are left out.

    Returns
    -------
    OmnibusResult

    Examples
    --------
    >>> import numpy as np
    >>> import discogpu as dg
    >>> x, groups = np.random.default_rng(1).normal(size=(200, 100)), np.arange(200) % 2
    >>> x[groups == 1] *= 1.06
    >>> result = dg.omnibus(x, groups, seed=1)
    >>> result.pvalue, result.lead, dg.disco(x, groups, seed=1).pvalue > 0.05
    (0.001, 'spread', True)
    """
    settings, seed = current(backend), check_seed(seed)
    permutations = check_permutations(permutations)
    sample = read_sample(
        x, groups, settings,
        distance=distance, metric=metric, missing=missing, strata=strata, clusters=clusters,
    )  # fmt: skip
    response, codes = sample.response, sample.groups.codes
    arrangements, notes = sample.restrictions.for_groups(codes, permutations, seed)
    job = partial(joined_test, response=response, test=OneWayTest(codes, 1.0, arrangements))
    with progress_bar(settings.progress) as meter:
        joined = run(job, response.array, settings, meter)
    pvalue, own, adjusted = joined.pvalues()
    if joined.constant:
        notes.append(warn("All rows of the response are equal, so p = 1."))
    if response.distance:
        notes.append(NO_COLUMNS)
    notes += design_doubts(codes, sample.restrictions, pvalue)
    lines = zip(joined.names, *(v.tolist() for v in (joined.strengths, own, adjusted)), strict=True)
    statistic, null = joined.joint[0], joined.joint[1:]
    return OmnibusResult(
        statistic=float(statistic),
        pvalue=pvalue,
        aspects={line[0]: Aspect(*line) for line in lines},
        null_distribution=np.where(np.abs(null - statistic) <= joined.rounding, statistic, null),
        seed=seed,
        exact=arrangements.exact,
        permutations=arrangements.count,
        metric=response.origin,
        dropped=sample.dropped,
        notes=(*notes, *sample.notes),
    )
