"""How much groups differ: which rows ω² compares, and which units its jackknife leaves out."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, islice

import numpy as np

from discogpu.backend.base import Integers
from discogpu.engine.codes import (
    crossed,
    first_rows,
    in_proportion,
    renumbered,
    rows_of_each,
    varies_within,
)
from discogpu.engine.data.response import Response
from discogpu.engine.procedures.outcome import in_user_units
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import Session
from discogpu.engine.sharing import WORTH_SHARING, run_sharing_tiles
from discogpu.hints import Align, BackendName, LabelsLike, Metric, Missing, ResponseLike
from discogpu.inputs.arguments import check_arguments, check_level
from discogpu.messages import DiscoWarning, InputWarning, Note, ValidityWarning, option
from discogpu.oneway.omega import (
    Jackknife,
    interval,
    jackknife,
    leading_share,
    stratum_of,
    sums_to_groups,
)
from discogpu.oneway.preparation import align_response, prepare
from discogpu.results.effect_size import EffectSizeResult

FEWEST_UNITS = 8
"""A jackknife over fewer gives too narrow an interval."""
MOST_OF_THE_VARIANCE = 0.6
"""If one unit has more of the jackknife's variance, it rests on under three units in effect."""


def effect_size(
    x: ResponseLike,
    groups: LabelsLike,
    *,
    level: float = 0.95,
    index: float = 1.0,
    distance: bool = False,
    metric: Metric = "euclidean",
    strata: LabelsLike | None = None,
    clusters: LabelsLike | None = None,
    align: Align = "auto",
    missing: Missing = "raise",
    backend: BackendName | None = None,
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
        within a group. They are taken as clusters.
    clusters : sequence of N labels, optional
        The independent units, such as subjects, if the rows are not.
    align : {"auto", True, False}
        As in `disco`. If pairs or clusters are aligned, ω² is the share of what their means leave,
        and otherwise of all dispersion.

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
    arguments, level = check_arguments(index, 0, 0, None, backend, align), check_level(level)
    sample = prepare(
        x, groups, arguments,
        distance=distance, metric=metric, strata=strata, clusters=clusters, missing=missing,
    )  # fmt: skip
    response, codes_of_clusters = sample.response, sample.restrictions.clusters
    blocks, remarks = choose_blocks(sample.codes, sample.restrictions, is_aligned=False)
    strata_suffice = blocks.is_stratified and sample.restrictions.moves_for(sample.codes) == "units"
    strata_suffice |= blocks.is_stratified and clusters is None
    if not strata_suffice and (aligned := align_response(sample)) is not None:
        blocks, remarks = choose_blocks(sample.codes, sample.restrictions, is_aligned=True)
        response = aligned
    sample.notes.extend(remarks)

    def job(session: Session) -> tuple[Jackknife, float]:
        fit = estimate(session, response, sample.codes, blocks, arguments.index)
        largest = response.select(max(blocks.strata, key=len)) if blocks.is_stratified else response
        return fit, leading_share(session, largest, arguments.index)

    fit, leading = run_sharing_tiles(job, response, sample.settings)
    sample.notes.extend(islice(_diagnostics(fit, sample.groups.levels, blocks), 1))
    return EffectSizeResult(
        omega2=fit.omega2,
        interval=interval(fit, leading, level),
        level=level,
        standard_error=fit.variance**0.5 or float("nan"),
        groups=int(np.count_nonzero(fit.units)),
        rows=response.n,
        clusters=None if codes_of_clusters is None else int(codes_of_clusters.max()) + 1,
        index=arguments.index,
        metric=response.metric_name,
        factor=sample.groups.name or "groups",
        dropped=sample.dropped,
        notes=tuple(sample.notes),
        strata=len(blocks.strata) if blocks.is_stratified else None,
    )


def _diagnostics(
    fit: Jackknife, levels: tuple[Hashable, ...], blocks: OmegaBlocks
) -> Iterator[DiscoWarning]:
    """What tells against the estimate or its interval, with the gravest first."""
    kind = blocks.kind_of_unit
    if np.isnan(fit.omega2):
        yield InputWarning(
            f"All rows are equal, or no group has two {kind}s, so omega2 is undefined."
        )
    units = np.pad(fit.units, (0, len(levels) - len(fit.units)))
    if not units.all():
        yield ValidityWarning(
            f"The group {levels[units.argmin()]!r} is compared in no stratum, so "
            "omega2 is that of the other groups. Leave it out, or merge strata."
        )
    if units.min() < FEWEST_UNITS:
        yield ValidityWarning(
            f"The group {levels[units.argmin()]!r} has only {units.min()} "
            f"{kind}(s). With fewer than {FEWEST_UNITS}, the interval can be too narrow."
        )
    if not fit.variance:
        yield ValidityWarning(
            f"No {kind} moves omega2 when it is left out, as where each group is constant, so "
            "its uncertainty cannot be judged and the interval is given as 0 to 1. With rare "
            "events, more rows are needed."
        )
    few_strata = blocks.whole_strata and len(blocks.strata) < FEWEST_UNITS  # one often would
    if fit.largest_share > MOST_OF_THE_VARIANCE and not few_strata:
        one = "stratum" if blocks.whole_strata else kind
        yield ValidityWarning(
            f"One {one} decides most of the interval, which may then be far off. Look for a "
            "wild value, or with heavy tails use a lower index."
        )


@dataclass(frozen=True)
class OmegaBlocks:
    """The strata within which ω² compares rows, and the independent units among those rows."""

    strata: list[Integers]
    """The rows of each stratum. Without stratification, all rows are one."""
    clusters: Integers | None
    kind_of_unit: str
    """What a message calls a unit."""
    is_stratified: bool = False
    whole_strata: bool = False
    """Whether the jackknife leaves out strata, which it does where they are many and small."""


def choose_blocks(
    codes: Integers, restrictions: Restrictions, is_aligned: bool
) -> tuple[OmegaBlocks, list[Note]]:
    """Use the strata as far as they show a spread within groups, and say where they do not."""
    strata, clusters, notes = restrictions.strata, restrictions.clusters, list[Note]()
    rows, kind = np.arange(len(codes)), "row" if clusters is None else "cluster"
    if strata is None:
        return OmegaBlocks([rows], clusters, kind), notes
    if not varies_within(codes, strata):
        notes.append(
            ValidityWarning(
                "The groups are constant within each stratum, so omega2 cannot allow for the "
                "strata, and holds their differences too. If they are the units, name them in "
                f"{option('clusters')} and not in {option('strata')}."
            )
        )
        return OmegaBlocks([rows], clusters, kind), notes

    cells, units = crossed(strata, codes), rows if clusters is None else clusters
    units_in_cell = np.bincount(cells[first_rows(crossed(cells, units))])[cells]
    has_two_groups = np.bincount(strata[first_rows(cells)]) > 1
    usable = has_two_groups & (np.bincount(strata, units_in_cell > 1) > 0)
    units_are_nested = not varies_within(strata, units)
    if 2 * usable[strata].sum() < has_two_groups[strata].sum():
        if not is_aligned:
            notes.append(_unreplicated(codes, strata))
        if units_are_nested:
            return OmegaBlocks([rows], strata, "block"), notes
        return OmegaBlocks([rows], clusters, kind), notes

    if lost := np.count_nonzero(~usable[strata]):
        notes.append(
            f"{lost} row(s) were left out, in strata with one group, or one {kind} of each."
        )
    kept = list(compress(rows_of_each(strata), usable))
    # A cell of two has no spread left when one is out, so the jackknife cannot see that vary.
    usual = np.median(units_in_cell[usable[strata]])
    many_and_small = usual < FEWEST_UNITS <= len(kept) or usual < 3 <= len(kept)
    return OmegaBlocks(kept, clusters, kind, True, bool(units_are_nested and many_and_small)), notes


def _unreplicated(codes: Integers, strata: Integers) -> Note:
    cause = "Most strata hold each group only once, so omega2 is the share of all dispersion"
    if in_proportion(codes, strata, within=0.05):
        return f"{cause}, that between the strata included."
    return ValidityWarning(
        f"{cause}. The groups have the strata in other proportions, so it holds part of their "
        "effect. Keep the strata that hold each group equally often."
    )


def estimate(
    session: Session, response: Response, codes: Integers, blocks: OmegaBlocks, index: float
) -> Jackknife:
    """ω² with its jackknife."""
    parts = [response]
    if blocks.is_stratified:
        parts = [response.select(rows) for rows in blocks.strata]
    scaled_sums, settings = [], session.settings
    for rows, part in zip(blocks.strata, parts, strict=True):
        labels = renumbered(codes[rows])
        clusters = None if blocks.clusters is None else blocks.clusters[rows]
        job = partial(sums_to_groups, response=part, codes=labels, clusters=clusters, index=index)
        is_small = len(blocks.strata) > 1 and len(rows) < WORTH_SHARING
        session.settings = replace(settings, tile_workers=None) if is_small else settings
        scaled_sums.append(session.part(job, len(rows) / len(codes)))

    # Each stratum has a scale of its own. That of the widest serves for all.
    common = min((scale for sums, scale in scaled_sums if sums.any()), default=1.0)
    units, strata = np.arange(len(codes)) if blocks.clusters is None else blocks.clusters, []
    for rows, (sums, scale) in zip(blocks.strata, scaled_sums, strict=True):
        rescaled = in_user_units(sums, scale / common, index) if sums.any() else sums
        strata.append(stratum_of(rescaled, codes[rows], units[rows]))
    session.settings = settings
    return jackknife(strata, blocks.whole_strata)
