"""The results of ``discogpu run`` as text, JSON, CSV or a figure."""

from __future__ import annotations

import json
import math
from typing import Any

import discogpu as dg


def as_text(model: dg.ModelResult, pairs: dg.PairwiseResult | None) -> str:
    return "\n\n".join(str(result) for result in (model, pairs) if result is not None) + "\n"


def as_json(model: dg.ModelResult, pairs: dg.PairwiseResult | None) -> str:
    record = model.to_dict() | ({} if pairs is None else {"pairwise": pairs.to_dict()})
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


def as_csv(model: dg.ModelResult, pairs: dg.PairwiseResult | None) -> str:
    import pandas as pd

    table = model.to_frame().astype({"df": "Int64"})
    if pairs is not None:
        table = pd.concat([table, pairs.to_frame().assign(source="pairwise")], ignore_index=True)
    for name in {"source", "first", "second"} & set(table.columns):
        table[name] = table[name].map(_inert)
    return table.assign(seed=model.seed).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


FORMATS = {"text": as_text, "json": as_json, "csv": as_csv}


def new_figure(path: str) -> Any:
    """An empty figure that can be saved there. Asking early spares a long run a late failure."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib. Install it, or the extra `plot`.") from None
    figure = Figure(layout="constrained")
    if path.rpartition(".")[2].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {path} must end in a picture's suffix: .png, .pdf or .svg.")
    return figure


def draw(figure: Any, model: dg.ModelResult, pairs: dg.PairwiseResult | None) -> None:
    first = next(iter(model.terms.values()))
    panels: list[tuple[Any, Any]] = [(dg.plot.components, model)]
    if len(model.terms) == 1 and first.permutations and model.total:
        panels.append((dg.plot.null_distribution, first))
    if pairs is not None:
        panels.append((dg.plot.pairwise_matrix, pairs))
    figure.set_size_inches(5.5 * len(panels), 4.5)
    for (plot, result), ax in zip(
        panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True
    ):
        plot(result, ax=ax)
