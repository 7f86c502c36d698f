"""The results of ``discogpu run`` as text, JSON, CSV, TSV or HTML."""

from __future__ import annotations

import base64
import json
import math
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from html import escape
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import discogpu as dg
from discogpu.results.base import Result
from discogpu.results.order import natural_order

LEFT_OUT = ("null_distribution", "codes")
"""Long lists. A term that has one of these names is no list, and stays."""


@dataclass(frozen=True)
class Report:
    """All that one run has to show."""

    model: dg.ModelResult
    follow_ups: dict[str, Result] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    png: bytes | None = None

    @property
    def results(self) -> list[Result]:
        return [self.model, *self.follow_ups.values()]


def as_text(report: Report) -> str:
    return "\n\n".join(map(str, report.results)) + "\n"


def as_json(report: Report) -> str:
    record = report.model.to_dict() | {k: v.to_dict() for k, v in report.follow_ups.items()}
    return json.dumps(_strict(record), indent=2, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    """Without the replicates, and without the NaN and infinity that JSON lacks."""
    if isinstance(value, dict):
        return {
            key: _strict(item)
            for key, item in value.items()
            if not (key in LEFT_OUT and isinstance(item, list))
        }
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def as_csv(report: Report, delimiter: str = ",") -> str:
    """One table for all results. The first row of each has its notes."""
    import pandas as pd

    frames = [report.model.to_frame()]
    frames += [result.to_frame().assign(source=name) for name, result in report.follow_ups.items()]
    notes = [list(result._table().notes) for result in report.results]
    notes[0] += [text for text in report.warnings if not any(text in texts for texts in notes)]
    firsts = [sum(map(len, frames[:k])) for k in range(len(frames))]
    if isinstance(spread := report.follow_ups.get("dispersion"), dg.DispersionResult):
        groups = {"group": spread.labels, "rows": spread.sizes, "spread": spread.mean_distances}
        frames.append(
            pd.DataFrame(groups).iloc[natural_order(spread.labels)].assign(source="spread")
        )
    table = pd.concat(frames, ignore_index=True).assign(seed=report.model.seed)
    table["notes"] = pd.Series([" ".join(texts) for texts in notes], firsts)
    table = table.astype({n: "Int64" for n in ("df", "permutations", "rows") if n in table})
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map(_inert)
    return table.to_csv(index=False, sep=delimiter, lineterminator="\n")


def as_html(report: Report) -> str:
    model = report.model
    title = f"DISCO analysis: {model.formula}"
    return page(report.results, title, model.seed, report.warnings, report.files, report.png)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


FORMATS: dict[str, Callable[[Report], str]] = {
    "text": as_text,
    "json": as_json,
    "csv": as_csv,
    "tsv": partial(as_csv, delimiter="\t"),
    "html": as_html,
}


STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }
section { margin: 2em 0; overflow-x: auto; }
table { border-collapse: collapse; border-bottom: 1px solid; font-variant-numeric: tabular-nums; }
caption { font-weight: 600; text-align: left; white-space: nowrap; }
th { border-top: 1px solid; border-bottom: 1px solid; }
th, td { padding: 0.2em 0.7em; text-align: right; }
section p, footer { color: #555; font-size: 90%; margin: 0.2em 0; }
aside { background: #fff4e0; border-left: 4px solid #e69f00; padding: 0.1em 1em; }
img { max-width: 100%; }
"""


def page(
    results: Sequence[Result],
    title: str,
    seed: int,
    warnings: Sequence[str],
    files: Sequence[str],
    png: bytes | None,
) -> str:
    """The HTML of a report, with its figure embedded and all text escaped."""
    said = "".join(f"<li>{escape(warning)}</li>" for warning in warnings)
    body = [
        f"<h1>{escape(title)}</h1>",
        f"<aside><h2>Warnings</h2><ul>{said}</ul></aside>" if said else "",
        *(f"<section>{result._repr_html_()}</section>" for result in results),
        f'<img alt="Figures of these results" src="data:image/png;base64,{_text(png)}">'
        if png
        else "<p>Figures need matplotlib. Install it, or the extra <code>plot</code>.</p>",
        f"<footer><p>Data: {escape(', '.join(files))}. Seed {seed}.</p><p>{_versions()}.</p>"
        "<p>Method: Rizzo and Székely (2010), doi:10.1214/09-AOAS245.</p></footer>",
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _text(png: bytes) -> str:
    return base64.b64encode(png).decode()


def _versions() -> str:
    versions = [f"discogpu {dg.__version__}", f"Python {platform.python_version()}"]
    for name in ("numpy", "scipy", "pandas", "formulaic", "numba", "cupy-cuda12x", "cupy-cuda13x"):
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return escape(", ".join(versions))
