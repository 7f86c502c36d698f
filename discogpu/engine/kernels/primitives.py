"""All that the engine may ask of the kernels."""

from discogpu.engine.kernels import draws, members, stacks, stream, sums, tiles


class Kernels:
    """The compiled code, as one namespace that exists only once Numba has been loaded."""

    # The compiled versions of the `accelerated` steps of the same names.
    city_blocks = staticmethod(tiles.city_blocks)
    condense = staticmethod(stacks.condense)
    float32_weights = staticmethod(stacks.float32_weights)
    float32_within = staticmethod(stacks.float32_within)
    members_of = staticmethod(members.members_of)
    pair_sums = staticmethod(stacks.pair_sums)
    pair_weights = staticmethod(stacks.pair_weights)
    places_of_extras = staticmethod(members.places_of_extras)
    rank_sums = staticmethod(stacks.rank_sums)
    rounded_points = staticmethod(tiles.rounded_points)
    sample = staticmethod(draws.sample)
    shuffler = staticmethod(stream.shuffler)
    strip_sums = staticmethod(tiles.strip_sums)

    # The loops of `CompiledPointDistances`, `CompiledMembers`, `Pairs` and `Small`.
    differences = staticmethod(tiles.differences)
    finish = staticmethod(tiles.finish)
    pair_differences = staticmethod(stacks.pair_differences)
    with_group = staticmethod(members.with_group)
    within_control = staticmethod(members.within_control)
    within_groups = staticmethod(stacks.within_groups)

    # The loops of `algorithms.compiled_sums`.
    between_in_float64 = staticmethod(tiles.between_in_float64)
    cell_sums = staticmethod(sums.cell_sums)
    pack = staticmethod(tiles.pack)
    picks_of = staticmethod(sums.picks_of)
    quads_of = staticmethod(sums.quads_of)
    relabel = staticmethod(stream.relabel)
    rosters_of = staticmethod(sums.rosters_of)
    within_by_lookups = staticmethod(sums.within_by_lookups)
    within_by_rows = staticmethod(sums.within_by_rows)
    within_by_tables = staticmethod(sums.within_by_tables)
