"""All that the engine may ask of the kernels."""

from discogpu.engine.kernels.draws import sample
from discogpu.engine.kernels.members import extras_of, members_of, with_group, within_control
from discogpu.engine.kernels.stacks import (
    condense,
    pair_differences,
    pair_lists,
    pair_sums,
    pair_weights,
    rank_sums,
    within_groups,
    within_pairs,
)
from discogpu.engine.kernels.stream import relabel, shuffle
from discogpu.engine.kernels.sums import (
    cell_sums,
    picks_of,
    quads_of,
    rosters_of,
    within_by_lookups,
    within_by_rows,
    within_by_tables,
)
from discogpu.engine.kernels.tiles import city_blocks, differences, finish, own_sum, pack, survey

__all__ = [
    "cell_sums",
    "city_blocks",
    "condense",
    "differences",
    "extras_of",
    "finish",
    "members_of",
    "own_sum",
    "pack",
    "pair_differences",
    "pair_lists",
    "pair_sums",
    "pair_weights",
    "picks_of",
    "quads_of",
    "rank_sums",
    "relabel",
    "rosters_of",
    "sample",
    "shuffle",
    "survey",
    "with_group",
    "within_by_lookups",
    "within_by_rows",
    "within_by_tables",
    "within_control",
    "within_groups",
    "within_pairs",
]
