"""The role of each column of a table: response, term, id, unit, metadata or unreadable."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeAlias

import numpy as np

from discogpu.diagnostics.patterns import (
    ID_LIKE,
    UNNAMED,
    are_dates,
    is_named_like_metadata,
    names_units,
    sign_of_design,
)
from discogpu.messages import InputWarning, either, in_a_formula, listed
from discogpu.models.formula import Formula

Role: TypeAlias = Literal["response", "term", "id", "unit", "metadata", "unreadable"]

HEAD = 200
"""The cells of a column that are looked at, from the top."""
MOST_UNUSED = 40
"""The unused columns that are looked at, besides those that are named like units."""
NUMBER = r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?"
WITH_SIGNS = re.compile(
    rf"([<>≤≥~]=?|[€$£])? ?{NUMBER} ?([%‰€$£*†]+|°\w?|(±|\+/-) ?{NUMBER})?|\({NUMBER}%?\)"
)
WITH_A_UNIT = re.compile(
    rf"{NUMBER}( [^\W\d]{{1,4}}|[gml]|(?!st|nd|rd|th)[a-zµμ][a-zA-Z]{{1,3}})(/\w+)?"
)
BELOW_A_LIMIT = re.compile(r"n\.?d\.?|b\.?d\.?l?|<? ?l?lo[dq]|blq|tntc|trace|[+r]", re.IGNORECASE)
"""With Braun-Blanquet's signs for a cover of under 1%."""


class Table(Protocol):
    """The columns of a file or of a data frame."""

    def numeric(self, names: Sequence[str]) -> list[str]:
        """Those of these columns that hold numbers."""

    def head(self, name: str) -> list[str]:
        """The first `HEAD` cells as text, without the gaps."""

    def stored_as_text(self, name: str) -> bool:
        """Whether the table has types, and has this column as text and not as categories."""


@dataclass
class Roles:
    """What each column of one table is for."""

    of: dict[str, Role]
    fills_response: bool = False
    """Whether the response is all numeric columns that have no other role."""
    possible_units: list[str] = field(default_factory=list)
    """The unused columns that may label rows which belong together."""
    warnings: list[InputWarning] = field(default_factory=list)

    @property
    def responses(self) -> list[str]:
        return [name for name, role in self.of.items() if role == "response"]

    def left_out(self) -> Iterator[str]:
        """A note on the columns that could have been part of the response, and are not."""
        unused = [
            f"{name} ({role})"
            for name, role in self.of.items()
            if role in ("id", "metadata", "unreadable") and not UNNAMED.fullmatch(str(name))
        ]
        if self.fills_response and unused:
            yield f"Not analysed: {listed(unused)}."


def roles_by_name(formula: Formula, units: Iterable[str]) -> dict[str, Role]:
    """The roles that the formula and the names of strata and clusters give."""
    roles: dict[str, Role] = dict.fromkeys(formula.excluded, "metadata")
    roles.update(dict.fromkeys(units, "unit"))
    roles.update(dict.fromkeys(formula.predictors, "term"))
    roles.update(dict.fromkeys(formula.responses, "response"))
    return roles


def assign_roles(
    table: Table, names: Iterable[str], given: Mapping[str, Role], fills_response: bool
) -> Roles:
    """Give a role to each of the table's columns that has not been `given` one."""
    roles = Roles({name: given.get(name, "metadata") for name in names}, fills_response)
    row_names = [n for n in roles.of if n not in given and UNNAMED.fullmatch(str(n))]
    roles.of.update(dict.fromkeys(row_names, "id"))
    free = [name for name, role in roles.of.items() if name not in given and role != "id"]
    if fills_response:
        _fill_the_response(table, free, roles)
    unused = [name for name, role in roles.of.items() if role == "metadata"]
    for at, name in enumerate(unused):
        is_named = names_units(str(name))
        cells = table.head(name) if at < MOST_UNUSED or is_named else []
        if cells and (is_named or not _has_fractions(cells)):
            roles.possible_units.append(name)
            is_named_or_text = ID_LIKE.fullmatch(str(name)) or not re.fullmatch(NUMBER, cells[0])
            if is_named_or_text and len(set(cells)) == len(cells) > 5:
                roles.of[name] = "id"
    return roles


def _fill_the_response(table: Table, free: list[str], roles: Roles) -> None:
    numeric = table.numeric(free)
    roles.of.update(dict.fromkeys(numeric, "response"))
    if not all(map(table.stored_as_text, numeric)):
        for name in filter(table.stored_as_text, numeric):
            if _are_labels(name, table.head(name)):
                roles.of[name] = "metadata"
    heads = {name: table.head(name) for name in free if roles.of[name] == "metadata"}
    examples = {
        name: _unreadable(cells) or (table.stored_as_text(name) and _counts_as_text(name, cells))
        for name, cells in heads.items()
    }
    if unreadable := {name: example for name, example in examples.items() if example}:
        roles.of.update(dict.fromkeys(unreadable, "unreadable"))
        shown = [f"{name!r} (such as {example!r})" for name, example in unreadable.items()]
        roles.warnings.append(
            InputWarning(
                "These columns hold numbers that could not be read, and are no part of the "
                f"response: {listed(shown)}. Make them plain numbers"
                f"{either(', such as with pandas.to_numeric', ' in the file')}, with a value of "
                "your choice for those beyond a limit. If they are labels, all is well."
            )
        )


def _are_labels(name: str, cells: list[str]) -> bool:
    """Whether digits that are text, where others are numbers, were meant as labels."""
    are_whole = bool(cells) and all(map(str.isdecimal, cells))
    return is_named_like_metadata(name) or (are_whole and bool(are_dates(np.array(cells, float))))


def _counts_as_text(name: str, cells: list[str]) -> str | None:
    """An example, if the cells are many whole numbers that repeat, and vary as counts do."""
    are_whole = all(re.fullmatch(r"0|[1-9][0-9]{0,8}", cell) for cell in cells)
    if not are_whole or not 6 < len(set(cells)) < len(cells):
        return None
    values = np.array(cells, float)
    are_codes = values.max() < 2 * values.min() or sign_of_design(str(name), values, {})
    return None if are_codes else cells[0]


def _unreadable(cells: list[str]) -> str | None:
    """An example, if the cells are nearly all numbers that signs, units or limits have made text.

    Whole numbers alone are codes, and so are amounts such as 10 mg and 20 mg that are few, or that
    all have equally many rows.
    """
    numbers = [cell for cell in cells if WITH_SIGNS.fullmatch(cell)]
    counts = set(Counter(cells).values())
    if len(set(cells)) > 6 and (len(counts) > 1 or counts == {1}):
        numbers += filter(WITH_A_UNIT.fullmatch, cells)
    limits = list(filter(BELOW_A_LIMIT.fullmatch, cells))
    words = set(cells).difference(numbers)
    stand_for_gaps = len(words) <= 2 and len(set(numbers)) >= 5  # such as "not measured"
    if not numbers or (len(numbers) + len(limits) < 0.8 * len(cells) and not stand_for_gaps):
        return None
    if odd := next((cell for cell in cells if not re.fullmatch(NUMBER, cell)), None):
        return odd
    fractions = (cell for cell in cells if not cell.isdecimal() and cell.count(".") < 2)
    return next(fractions, None) if len(set(cells)) > 6 else None


def _has_fractions(cells: list[str]) -> bool:
    return any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in cells)


def warn_of_responses(faults: Mapping[str, str], formula: Formula) -> Iterator[InputWarning]:
    """Warn of the first three of those columns, and say how to leave them all out."""
    taken, remedy = "it is", "take it out of the file"
    if formula.all_others:
        names = map(in_a_formula, [*formula.excluded, *list(faults)[:12]])
        without = f"{' - '.join(['.', *names])} {formula.right_text}"
        taken, remedy = "'.' makes it", f"write the formula '{without}'"
    for at, (name, fault) in enumerate(list(faults.items())[:3], 1):
        more = f" So may {len(faults) - 3} more." if at == 3 < len(faults) else ""
        yield InputWarning(
            f"Column {name!r} {fault}, but {taken} part of the response.{more} "
            f"To leave it out, {remedy}."
        )
