"""Which test each term of a model gets: the first rule whose condition it meets.

The table in the manual's page on designs follows this list.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from discogpu.models.situation import UNTESTED, Choice, Situation


@dataclass(frozen=True)
class Rule:
    """The test for a term that meets a condition, and what that test assumes."""

    name: str
    when: Callable[[Situation], object]
    assumes: str
    test: Callable[[Situation], Choice | None]


RULES = (
    Rule(
        "a large factor",
        when=lambda term: term.t == term.layout.parts.absorbed,
        assumes="rows in one cell of the other terms may be exchanged",
        test=Situation.levels_permuted,
    ),
    Rule(
        "no test",
        when=lambda term: term.is_confounded,
        assumes="nothing",
        test=lambda term: UNTESTED,
    ),
    Rule(
        "whole clusters",
        when=lambda term: term.auto and term.clusters_permuted and term.clusters_exchange,
        assumes="clusters in one cell of the other terms may be exchanged",
        test=lambda term: term.clusters_permuted,
    ),
    Rule(
        "rows within cells",
        when=lambda term: term.auto and term.rows_exchange and term.rows_permuted,
        assumes="rows in one cell of the other terms may be exchanged",
        test=lambda term: term.rows_permuted,
    ),
    Rule(
        "rotation",
        when=lambda term: term.auto and term.units_rotated,
        assumes="the units are independent, and alike in spread within each factor level",
        test=lambda term: term.units_rotated,
    ),
    Rule(
        "signs by block",
        when=lambda term: (
            term.has_many_blocks
            or term.compares_courses
            or (term.auto and term.has_related_rows and term.has_enough_clusters)
        ),
        assumes="the blocks are independent",
        test=Situation.signs_by_block,
    ),
    Rule(
        "signs by cluster",
        when=lambda term: term.between_clusters,
        assumes="the clusters are independent",
        test=Situation.signs_by_cluster,
    ),
    Rule(
        "signs by row",
        when=lambda term: True,
        assumes="the rows are independent, but for their blocks' means",
        test=Situation.signs_by_row,
    ),
)


def choose(term: Situation) -> Choice:
    return next(rule for rule in RULES if rule.when(term)).test(term) or UNTESTED
