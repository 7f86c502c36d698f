"""Checks that the labels in a column of a file are the groups that their writer meant."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from decimal import Decimal

import numpy as np

from discogpu.cli.reading.grid import SUMMARY
from discogpu.messages import InputWarning, in_a_formula

NO_NUMBER = frozenset(
    ["", "na", "n/a", "nan", "null", "none", "-", "–", "—", ".", "?", "#n/a", "<na>", "inf", "-inf"]
)
"""In a column of numbers these mean missing. In a column of labels only the first does."""


WITH_A_SIGN = re.compile(r"[-+]?\d[\d.,]* ?[%‰€$£°]\w?|[€$£] ?-?\d[\d.,]*")
"""A number with a unit or a currency, which makes it text."""


def labels_spelled_alike(
    name: str, spellings: Mapping[str, set[str]], as_text: bool
) -> Iterator[InputWarning]:
    """Warn of cells that were taken as one label, and of labels that may have been meant as one.

    `spellings` has the cells behind each label. Where they are stored `as_text`, 1.1 and 1.10 were
    meant to differ.
    """
    alike = defaultdict(set)
    for label, cells in spellings.items():
        alike[_essence(label)].add(label)
        if len(cells) > 1:
            yield InputWarning(
                f"In column {name!r}, the labels {_listed(cells)} differ only in spaces or in how "
                "an accent is stored. They were taken as one group."
            )
    for essence, labels in alike.items():
        if len(labels) > 1 and not (as_text and isinstance(essence, Decimal)):
            yield InputWarning(
                f"In column {name!r}, the labels {_listed(labels)} differ only in case, spaces or "
                "how they are written. They were kept as separate groups."
            )


def unlikely_groups(name: str, counts: Counter[str], declared: bool) -> Iterator[InputWarning]:
    """Warn of labels that look like gaps, summaries or numbers. `counts` has the rows of each."""
    for label, count in counts.items():
        kept = f"In column {name!r}, {label!r} was kept as a group."
        if label.casefold() in NO_NUMBER - ({"none"} if declared else set()):
            yield InputWarning(f"{kept} If it means missing, give --na {label}.")
        elif SUMMARY.fullmatch(label) and count < np.median(list(counts.values())):
            yield InputWarning(f"{kept} Are its rows summaries?")
    if not declared and len(counts) > 2 and all(map(WITH_A_SIGN.fullmatch, counts)):
        yield InputWarning(
            f"Column {name!r} holds text such as {next(iter(counts))!r}, so it is a factor with "
            f"{len(counts)} levels. For a covariate, take the signs out of the file. For a factor, "
            f"write C({in_a_formula(name)})."
        )


def lone_label(
    name: str, counts: Counter[str], place: Callable[[str], str]
) -> Iterator[InputWarning]:
    """Warn of a group of one row. Where the usual group has under five, it would be no surprise."""
    lone = next((label for label, count in counts.items() if count == 1), None)
    if lone is not None and np.median(list(counts.values())) >= 5:
        yield InputWarning(
            f"In column {name!r}, {lone!r} in {place(lone)} is a group of one row. Is it mistyped?"
        )


def _essence(label: str) -> str | Decimal:
    if re.fullmatch(r"\d+(\.\d*)?", label, re.ASCII):
        return Decimal(label)
    return unicodedata.normalize("NFKC", label).casefold().replace(" ", "").rstrip(".,;")


def _listed(labels: Collection[str]) -> str:
    return " and ".join(map(repr, sorted(labels)))
