"""The schemes "raw" and "freedman-lane", whose terms share their permutations."""

from __future__ import annotations

from discogpu.engine.inference.passes import TablePass
from discogpu.inputs.labels import crossed
from discogpu.inputs.restrictions import Moves, Restrictions, varies_within
from discogpu.models.decomposition import Decomposition
from discogpu.models.situation import Choice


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
        exact = len(terms) == 1 and restrictions.is_exact(way)
        if scheme == "raw":
            together = TablePass(sharing, parts.forms(sharing), arrangements)
            choices |= dict.fromkeys(sharing, Choice(scheme, exact, together))
        else:
            for t in sharing:
                alone = TablePass([t], parts.freedman_lane_forms(t), arrangements)
                choices[t] = Choice(scheme, exact, alone)
    return choices
