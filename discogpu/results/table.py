"""A table of text cells, for a terminal or a notebook."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest

WIDTH = 100
"""The characters in a line of notes."""


@dataclass(frozen=True)
class Table:
    """A result as it is shown, in plain text or in HTML."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    last_is_text: bool = False
    """Whether the last column is set flush left, like the first."""

    def _packed(self) -> list[str]:
        """The notes, with short ones that follow each other on one line."""
        lines: list[str] = []
        for note in self.notes:
            fits = lines and len(lines[-1]) + len(note) < WIDTH
            lines.append(f"{lines.pop()} {note}" if fits else note)
        return lines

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
        notes = [textwrap.fill(note, WIDTH) for note in self._packed()]
        return "\n".join(line.rstrip() for line in [self.title, *body, *notes])

    def html(self) -> str:
        text = {0, len(self.header) - 1} if self.last_is_text else {0}
        left = ' style="text-align: left; white-space: pre-wrap; overflow-wrap: break-word"'

        def row(cells: Sequence[str], tag: str) -> str:
            filled = enumerate([*cells, *[""] * (len(self.header) - len(cells))])
            inner = (
                f"<{tag}{left if k in text else ''}>{escape(cell)}</{tag}>" for k, cell in filled
            )
            return f"<tr>{''.join(inner)}</tr>"

        return (
            f'<div class="mathjax_ignore tex2jax_ignore">'  # or a notebook reads $5 or $10 as TeX
            f"<table><caption>{escape(self.title)}</caption>"
            f"<thead>{row(self.header, 'th')}</thead>"
            f"<tbody>{''.join(row(cells, 'td') for cells in self.rows)}</tbody></table>"
            + "".join(f"<p>{escape(note)}</p>" for note in self._packed())
            + "</div>"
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
