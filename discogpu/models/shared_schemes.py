"""The schemes "raw" and "freedman-lane", whose terms share their permutations."""

from __future__ import annotations

from functools import partial

from discogpu.backend.base import Integers
from discogpu.engine.inference.passes import TablePass
from discogpu.inputs.labels import crossed
from discogpu.inputs.restrictions import Moves, Restrictions, varies_within
from discogpu.models.decomposition import RANK_TOLERANCE, Decomposition
from discogpu.models.situation import Choice


def moves_of(parts: Decomposition, restrictions: Restrictions, t: int) -> Moves:
    """What must move to test term t."""

    def varies(t: int, blocks: Integers) -> bool:
        # An interaction can be confounded with the blocks although its cells vary within them.
        own, cells = parts.basis @ parts.own[t], parts.terms[t].cells
        return varies_within(cells, blocks) and varies_within(own, blocks, RANK_TOLERANCE)

    return restrictions.moves(partial(varies, t))


def shared_choices(
    parts: Decomposition,
    restrictions: Restrictions,
    moves: dict[int, Moves],
    scheme: str,
    count: int,
    seed: int,
) -> dict[int, Choice]:
    terms = parts.terms
    cells, slots = crossed(*(term.cells for term in terms)), None
    if (clusters := restrictions.clusters) is not None:
        # Between units, rows are matched by the variables that vary within them, such as time.
        fixed = [term.factors for term in terms if not varies_within(term.cells, clusters)]
        inner = [term.cells for term in terms if not any(f & term.factors for f in fixed)]
        slots = crossed(*inner) if inner else cells

    choices: dict[int, Choice] = {}
    for way in dict.fromkeys(moves.values()):
        sharing = [t for t in moves if moves[t] == way]
        arrangements = restrictions.arrangements(way, cells, count, seed, slots)
        if scheme == "raw":
            together = TablePass(sharing, parts.forms(sharing), arrangements)
            choices |= dict.fromkeys(sharing, Choice(scheme, len(terms) == 1, together))
        else:
            for t in sharing:
                alone = TablePass([t], parts.freedman_lane_forms(t), arrangements)
                choices[t] = Choice(scheme, len(terms) == 1, alone)
    return choices
