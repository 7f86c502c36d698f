"""The results of ``discogpu run`` as text, JSON or CSV."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from typing import Any

import discogpu as dg
from discogpu.results.base import Result


@dataclass(frozen=True)
class Report:
    model: dg.ModelResult
    follow_ups: dict[str, Result] = field(default_factory=dict)


def as_text(report: Report) -> str:
    return "\n\n".join(map(str, [report.model, *report.follow_ups.values()])) + "\n"


def as_json(report: Report) -> str:
    record = report.model.to_dict() | {k: v.to_dict() for k, v in report.follow_ups.items()}
    return json.dumps(_strict(record), indent=2, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    """Without the replicates, and without the NaN and infinity that JSON lacks."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items() if key != "null_distribution"}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def as_csv(report: Report) -> str:
    import pandas as pd

    more = (result.to_frame().assign(source=name) for name, result in report.follow_ups.items())
    table = pd.concat([report.model.to_frame(), *more], ignore_index=True)
    table = table.astype({name: "Int64" for name in ("df", "permutations") if name in table})
    for name in {"source", "first", "second", "by"} & set(table.columns):
        table[name] = table[name].map(_inert)
    return table.assign(seed=report.model.seed).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


FORMATS = {"text": as_text, "json": as_json, "csv": as_csv}
