"""Matching the metadata to the samples of a second table, by whichever columns hold their ids."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from discogpu.cli.reading.cells import Cells
from discogpu.cli.reading.grid import are_numbers
from discogpu.cli.reading.spelling import NO_NUMBER
from discogpu.diagnostics.patterns import ID_LIKE, UNNAMED
from discogpu.inputs.ids import loosely

HEADER = -1
"""Stands for the column of ids, where the samples are named in the header."""


class Merit(NamedTuple):
    """What speaks for a pair of columns, in the order of its weight."""

    shares_most: bool
    is_no_row_number: bool
    shared: int
    has_no_fractions: bool
    has_one_name: bool
    is_a_column: bool
    holds_names: bool


@dataclass(frozen=True)
class Match:
    """A column of ids in the metadata and one in a second file, and how well they agree."""

    ours: int
    """The metadata's column of ids."""
    theirs: int
    merit: Merit
    is_clear: bool
    """Whether the second file's ids are distinct, and the metadata has most of them."""


def match_samples(metadata: Cells, table: Cells, name: str | None, may_turn: bool) -> Match | None:
    """The columns of ids, or None if the table has no ids. `name` is that of the metadata's.

    A table that `may_turn` can have its samples in columns. Ids that are only nearly the same are
    matched too, so that the error can say how they differ.
    """
    match = _best_match(metadata, table, name, may_turn, str)
    if match is None or not match.is_clear:
        near = _best_match(metadata, table, name, may_turn, loosely)
        match = near if near is not None and near.is_clear else match
    if match is not None and match.is_clear:
        return match
    at = _column_of_ids(table, metadata)
    if at is None and name is None:
        return None
    if match is None:
        raise _no_ids(metadata, table.ids(at or 0)[0], table.grid.sheet.name)
    return match


def _column_of_ids(table: Cells, metadata: Cells) -> int | None:
    """The first column that is named like ids, or holds distinct text. Numbers of rows are no ids.

    Other numbers are ids if none repeats, and the metadata has their column's name, or many of them
    in a column where none repeats either. Small counts often are among the numbers 1 to N, so of
    those it takes nearly all.
    """
    titles = {name.casefold() for name in metadata.grid.names}
    known = [
        (set(ids), 0.9 if _counts(ids) else 1 / 3)
        for ids in map(metadata.ids, _likely(metadata))
        if len(set(ids)) == len(ids)
    ]
    for at in _likely(table):
        title, ids = table.grid.names[at], table.ids(at)
        filled = [cell for cell in ids if cell.lower() not in NO_NUMBER]
        distinct = set(filled)
        if ID_LIKE.fullmatch(title):
            return at
        if UNNAMED.fullmatch(title) or not are_numbers(filled):
            if 2 * len(distinct) > len(ids) and not _counts(ids):
                return at
        elif len(distinct) == len(ids) and (
            title.casefold() in titles
            or any(len(distinct & ours) > share * len(ids) for ours, share in known)
        ):
            return at
    return None


def _best_match(
    metadata: Cells, table: Cells, name: str | None, may_turn: bool, key: Callable[[str], str]
) -> Match | None:
    """The pair that shares the most ids. Numbers of rows serve only if nothing else does."""
    ours = {
        at: metadata.ids(at)
        for at in ([metadata.grid.position(name)] if name else _likely(metadata))
    }
    names = table.grid.names
    theirs = {
        at: table.ids(at) for at in ([names.index(name)] if name in names else _likely(table))
    }
    matches, known = [], {at: set(map(key, ids)) for at, ids in ours.items()}
    for at, ids in (theirs | {HEADER: names} if may_turn else theirs).items():
        title, distinct = "" if at == HEADER else names[at], set(map(key, ids)) - {""}
        counts = at != HEADER and UNNAMED.fullmatch(title) and _counts(ids)
        are_names = bool(ID_LIKE.fullmatch(title)) or not are_numbers(ids[:10])
        are_whole = all(map(str.isdecimal, ids[:10]))
        if at > 0 and 2 * len(distinct) <= len(ids):
            continue
        for our_column, labels in known.items():
            if shared := len(distinct & labels):
                alike = (
                    bool(title) and title.casefold() == metadata.grid.names[our_column].casefold()
                )
                merit = Merit(
                    2 * shared > len(distinct), not counts, shared, are_names or are_whole, alike,
                    at != HEADER, are_names,
                )  # fmt: skip
                is_clear = merit.shares_most and len(distinct) >= 0.9 * (len(ids) - (at == HEADER))
                if at > 0 and not (are_names or alike):  # small counts come near that by chance
                    is_clear = shared == len(ids)
                matches.append(Match(our_column, at, merit, is_clear))
    if not matches:
        return None
    best, *others = (match for match in matches if match.merit == max(m.merit for m in matches))
    for other in others if best.is_clear else ():
        for cells, all_ids, a, b in (
            (metadata, ours, best.ours, other.ours),
            (table, theirs, best.theirs, other.theirs),
        ):
            if a != b and all_ids[a] != all_ids[b]:
                raise _two_columns(cells, a, b)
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


def column_with(metadata: Cells, ids: list[str], name: str | None, owner: str) -> int:
    """The column of the metadata that has the most of the `owner`'s ids, or else is nearest."""
    if name:
        return metadata.grid.position(name)
    columns = {at: metadata.ids(at) for at in _likely(metadata)}
    shared = {
        at: tuple(len(set(map(key, ids)) & set(map(key, ours))) for key in (loosely, str))
        for at, ours in columns.items()
    }
    best, *others = (at for at in shared if shared[at] == max(shared.values()))
    if not any(shared[best]):
        raise _no_ids(metadata, ids[0], owner)
    for other in others:
        if columns[other] != columns[best]:
            raise _two_columns(metadata, best, other)
    return best


def _no_ids(metadata: Cells, example: str, owner: str) -> ValueError:
    return ValueError(
        f"No column of {metadata.grid.sheet.name} holds the samples' ids, such as {example!r} in "
        f"{owner}. Both need a column of ids."
    )


def _two_columns(cells: Cells, a: int, b: int) -> ValueError:
    return ValueError(
        f"Both {cells.grid.names[a]!r} and {cells.grid.names[b]!r} of {cells.grid.sheet.name} hold "
        "the samples' ids. Choose one with --id."
    )
