"""Matching the metadata to the samples of a second table, by whichever columns hold their ids."""

from __future__ import annotations

from dataclasses import dataclass

from discogpu.cli.reading.cells import Cells
from discogpu.diagnostics.columns import ID_LIKE, UNNAMED

HEADER = -1
"""Stands for the column of ids, where the samples are named in the header."""


@dataclass(frozen=True)
class Match:
    """A column of ids in the metadata and one in a second file, and how well they agree."""

    ours: int
    """The metadata's column of ids."""
    theirs: int
    merit: tuple[object, ...]


def best_match(metadata: Cells, table: Cells, name: str | None, may_turn: bool) -> Match | None:
    """The pair that shares the most ids. Numbers of rows serve only if nothing else does.

    A table that `may_turn` can have its samples in columns.
    """
    ours = {
        at: metadata.ids(at)
        for at in ([metadata.grid.position(name)] if name else _likely(metadata))
    }
    names = table.grid.names
    theirs = {
        at: table.ids(at) for at in ([names.index(name)] if name in names else _likely(table))
    }
    matches = []
    for at, ids in (theirs | {HEADER: names} if may_turn else theirs).items():
        title, distinct = "" if at == HEADER else names[at], set(ids) - {""}
        counts = at != HEADER and UNNAMED.fullmatch(title) and _counts(ids)
        if at > 0 and 2 * len(distinct) <= len(ids):
            continue
        for our_column, labels in ours.items():
            if shared := len(distinct.intersection(labels)):
                alike = (
                    bool(title) and title.casefold() == metadata.grid.names[our_column].casefold()
                )
                merit = 2 * shared > len(distinct), not counts, shared, alike, at != HEADER
                matches.append(Match(our_column, at, merit))
    if not matches:
        return None
    best, *others = (match for match in matches if match.merit == max(m.merit for m in matches))
    for other in others:
        for cells, all_ids, a, b in (
            (metadata, ours, best.ours, other.ours),
            (table, theirs, best.theirs, other.theirs),
        ):
            if a != b and all_ids[a] != all_ids[b]:
                raise ValueError(
                    f"Both {cells.grid.names[a]!r} and {cells.grid.names[b]!r} of "
                    f"{cells.grid.sheet.name} hold the samples' ids. Choose one with --id."
                )
    return best


def _likely(cells: Cells) -> list[int]:
    """All columns of a narrow table, and of a wide one those that could be ids."""
    names, first = cells.grid.names, cells.grid.blocks[0].row(0)
    wordy = (
        at for at, cell in enumerate(first) if cell[:1].isalpha() or ID_LIKE.fullmatch(names[at])
    )
    return sorted({*range(min(30, len(names))), *list(wordy)[:100], len(names) - 1})


def _counts(ids: list[str]) -> bool:
    return any(ids == [str(first + k) for k in range(len(ids))] for first in (0, 1))
