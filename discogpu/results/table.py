"""A table of text cells, for a terminal or a notebook."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    last_is_text: bool = False
    """Whether the last column is set flush left, like the first."""

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip_longest(*lines, fillvalue="")]
        if self.last_is_text:
            lines = [
                [*r[:-1], r[-1].ljust(widths[-1])] if len(r) == len(widths) else r for r in lines
            ]
        body = [
            first.ljust(widths[0]) + "".join(map(str.rjust, rest, (w + 3 for w in widths[1:])))
            for first, *rest in lines
        ]
        notes = [textwrap.fill(note, 100) for note in self.notes]
        return "\n".join(line.rstrip() for line in [self.title, *body, *notes])

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            first, *rest = map(escape, [*cells, *[""] * (len(self.header) - len(cells))])
            left = f'<{tag} style="text-align: left; white-space: pre">{first}</{tag}>'
            return f"<tr>{left}{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        return (
            f"<table><caption>{escape(self.title)}</caption>"
            f"<thead>{row(self.header, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in self.rows)}</tbody></table>"
            + "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        )


def number(value: float, decimals: int) -> str:
    """Fixed decimals as in the paper, unless those would hide or bury the digits."""
    if math.isnan(value):
        return "NaN"
    if value and not 1e-3 <= abs(value) < 1e10:
        return f"{value:.{decimals}e}"
    return f"{value:.{decimals}f}"


def probability(value: float) -> str:
    if math.isnan(value):
        return "NaN"
    return f"{value:.3f}" if value >= 0.001 else f"{value:.1e}"


def distance_text(index: float, metric: str | None) -> str:
    text = f"index {index:.2f}" if round(index, 2) == index else f"index {index:g}"
    return text if metric in (None, "euclidean", "precomputed") else f"{metric}, {text}"
