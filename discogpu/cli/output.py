"""The results of ``discogpu run`` as text, JSON, CSV, TSV or HTML."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import discogpu as dg
from discogpu.cli.page import as_html
from discogpu.cli.report import Report, versions
from discogpu.results.order import natural_order

LEFT_OUT = ("null_distribution", "codes")
"""Long lists. A term that has one of these names is no list, and stays."""


def as_text(report: Report) -> str:
    return "\n\n".join(map(str, report.results)) + "\n"


def as_json(report: Report) -> str:
    record = report.model.to_dict() | {k: v.to_dict() for k, v in report.follow_ups.items()}
    record["run"] = vars(report.record) | {"versions": versions()}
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
    notes[0] += [
        text for text in report.record.warnings if not any(text in texts for texts in notes)
    ]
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
