"""Which rows the effect size compares, and which units its jackknife leaves out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from discogpu.backend.base import Integers
from discogpu.backend.wording import option
from discogpu.engine.inference.outcome import in_user_units
from discogpu.engine.linear.effects import leading_share, sums_to_groups
from discogpu.engine.resampling.arrangements import first_rows, rows_of_each
from discogpu.engine.runtime.session import Session
from discogpu.inputs.intake import Sample
from discogpu.inputs.labels import crossed
from discogpu.inputs.restrictions import in_proportion, varies_within
from discogpu.inputs.warn import warn
from discogpu.methods.omega import Jackknife, jackknife, stratum_of

FEWEST_UNITS = 8
"""A jackknife over fewer gives too narrow an interval."""


@dataclass(frozen=True)
class Layout:
    strata: list[Integers]
    """The rows of each."""
    clusters: Integers | None
    kind_of_unit: str
    is_stratified: bool = False
    whole_strata: bool = False
    """Whether the jackknife leaves out strata, which it does where they are many and small."""


def lay_out(sample: Sample) -> tuple[Layout, list[str]]:
    """The layout, and notes on it."""
    codes, strata = sample.groups.codes, sample.restrictions.strata
    clusters, rows = sample.restrictions.clusters, np.arange(len(codes))
    kind = "row" if clusters is None else "cluster"
    if strata is None:
        return Layout([rows], clusters, kind), []
    if not varies_within(codes, strata):
        return Layout([rows], clusters, kind), [
            warn(
                "The groups are constant within each stratum, so omega2 cannot allow for the "
                "strata, and holds their differences too. If they are the units, name them in "
                f"{option('clusters')} and not in {option('strata')}."
            )
        ]

    cells, units = crossed(strata, codes), rows if clusters is None else clusters
    in_cell = np.bincount(cells[first_rows(crossed(cells, units))])[cells]
    compares = np.bincount(strata[first_rows(cells)]) > 1
    usable = compares & (np.bincount(strata, in_cell > 1) > 0)
    nested, lost = not varies_within(strata, units), np.count_nonzero(~usable[strata])
    if 2 * usable[strata].sum() < compares[strata].sum():
        layout = Layout([rows], strata if nested else clusters, "block" if nested else kind)
        return layout, _unreplicated(codes, strata)
    kept = [own for own, use in zip(rows_of_each(strata), usable, strict=True) if use]
    # A cell of two has no spread left when one is out, so the jackknife cannot see that vary.
    usual = np.median(in_cell[usable[strata]])
    many_small = usual < FEWEST_UNITS <= len(kept) or usual < 3 <= len(kept)
    notes = [f"{lost} row(s) were left out, in strata with one group, or one {kind} of each."]
    return Layout(kept, clusters, kind, True, bool(nested and many_small)), notes if lost else []


def _unreplicated(codes: Integers, strata: Integers) -> list[str]:
    said = "Most strata hold each group only once, so omega2 is the share of all dispersion"
    if in_proportion(codes, strata, within=0.05):
        return [f"{said}, that between the strata included."]
    return [
        warn(
            f"{said}. The groups have the strata in other proportions, so it holds part of their "
            "effect. Keep the strata that hold each group equally often."
        )
    ]


def estimate(
    session: Session, sample: Sample, layout: Layout, index: float
) -> tuple[Jackknife, float]:
    """ω² with its jackknife, and the first principal coordinate's share in the largest stratum."""
    codes, found = sample.groups.codes, []
    parts = [sample.response]
    if layout.is_stratified:
        parts = [sample.response.select(rows) for rows in layout.strata]
    for rows, part in zip(layout.strata, parts, strict=True):
        labels = np.unique(codes[rows], return_inverse=True)[1]
        clusters = None if layout.clusters is None else layout.clusters[rows]
        job = partial(sums_to_groups, response=part, codes=labels, clusters=clusters, index=index)
        found.append(session.part(job, len(rows) / len(codes)))

    # Each stratum has a scale of its own. That of the widest serves for all.
    common = min((scale for sums, scale in found if sums.any()), default=1.0)
    units, strata = np.arange(len(codes)) if layout.clusters is None else layout.clusters, []
    for rows, (sums, scale) in zip(layout.strata, found, strict=True):
        alike = in_user_units(sums, scale / common, index) if sums.any() else sums
        strata.append(stratum_of(alike, codes[rows], units[rows]))
    leading = leading_share(session, max(parts, key=lambda part: part.n), index)
    return jackknife(strata, layout.whole_strata), leading
