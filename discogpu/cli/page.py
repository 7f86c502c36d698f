"""A report as one HTML page, with its figure embedded and all text escaped."""

from __future__ import annotations

import base64
from collections import defaultdict
from collections.abc import Mapping
from html import escape

from discogpu.cli.report import Record, Report, versions
from discogpu.results.model import SUMS
from discogpu.results.table import Table

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 150%; } h2 { font-size: 120%; margin-top: 1.8em; }
h1, p, li, dd, figcaption { overflow-wrap: anywhere; }
section { margin: 1.5em 0; overflow-x: auto; }
table { border-collapse: collapse; border-bottom: 1px solid; font-variant-numeric: tabular-nums; }
caption { font-weight: 600; text-align: left; min-width: 20em; }
th { border-top: 1px solid; border-bottom: 1px solid; }
th, td { padding: 0.2em 0.6em; text-align: right; vertical-align: top; white-space: nowrap; }
section p, footer { color: #555; font-size: 90%; margin: 0.2em 0; }
aside { background: #fff4e0; border-left: 4px solid #e69f00; padding: 0.1em 1em; }
aside h2 { margin-top: 0.6em; }
figure { margin: 2em 0; } img { width: 100%; max-width: 62em; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.4em 1.5em; font-size: 90%; }
dt { font-weight: 600; } dd { margin: 0; } dd code { white-space: pre-wrap; }
@media print { body { font-size: 9pt; } figure, table { break-inside: avoid; } }
"""
DISTANCES = {
    "euclidean": "Euclidean distances",
    "seuclidean": "Euclidean distances between z-scores of the columns",
    "cityblock": "city-block distances",
    "braycurtis": "Bray–Curtis dissimilarities",
    "jaccard": "Jaccard distances",
    "cosine": "cosine distances",
    "precomputed": "the given distances",
}
MOST_NAMED = 60
"""The columns of one role that a page names. JSON has them all."""


def as_html(report: Report) -> str:
    title, record = escape(f"DISCO analysis: {report.model.formula}"), report.record
    said = "".join(f"<li>{escape(warning)}</li>" for warning in record.warnings)
    body = [
        f"<h1>{title}</h1>",
        f"<aside><h2>Warnings</h2><ul>{said}</ul></aside>" if said else "",
        f"<h2>Method and data</h2><p>{escape(_method(report))}</p>",
        *(_section(table) for table in (_roles(record.columns), report.sizes()) if table.rows),
        "<h2>Results</h2>",
        *(f"<section>{result._repr_html_()}</section>" for result in report.results),
        _figure(report),
        f"<h2>To repeat this analysis</h2>{_recipe(record, report.model.seed)}",
        "<footer><p>Rizzo, M. L. and Székely, G. J. (2010). DISCO analysis: a nonparametric "
        "extension of analysis of variance. <cite>Annals of Applied Statistics</cite> 4(2), "
        "1034–1055. doi:10.1214/09-AOAS245.</p></footer>",
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{STYLE}</style></head>\n<body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _section(table: Table) -> str:
    return f"<section>{table.html()}</section>"


def _method(report: Report) -> str:
    model, options = report.model, report.record.options
    sums = f", with {SUMS[model.decomposition]}" if len(model.terms) > 1 else ""
    sentences = [
        "DISCO (Rizzo and Székely, 2010) is an analysis of variance on the distances between rows. "
        f"It was run on {DISTANCES[str(model.metric)]} at index {model.index:g}{sums}, for "
        f"{model.df_total + 1:,} rows."
    ]
    if model.dropped:
        sentences.append(f"Rows with a missing value ({model.dropped:,} more) were left out.")
    if options["clusters"]:
        sentences.append(f"Rows with the same {options['clusters']} were treated as one unit.")
    elif options["strata"]:
        sentences.append("Rows were taken as independent within their blocks.")
    else:
        sentences.append("All rows were taken as independent.")
    if options["strata"]:
        sentences.append(f"Rows with the same {options['strata']} were a block.")
    if any(term.permutations for term in model.terms.values()):
        sentences.append(
            "Each p-value is the share of resampled data sets, which the tables call permutations, "
            "that reach the observed statistic. The column “test” says how they were made."
        )
    if any(term.scheme.startswith("wild") for term in model.terms.values()):
        sentences.append(
            "“Wild” is the wild bootstrap, which gives the residuals of each row or unit a random "
            "sign. It weighs a term against its own error, as a repeated-measures ANOVA does, and "
            "not against Within. So a small F can have a small p-value, and a large F a large one."
        )
    if any(term.aligned for term in model.terms.values()):
        sentences.append("“Aligned” says that other effects were taken out before the test.")
    sentences.append("R2 is a term's share of the total dispersion.")
    if {"pairwise", "by_column", "effect_size"} & set(report.follow_ups):
        sentences.append("The effect size omega2 is such a share, corrected for chance.")
    return " ".join(sentences)


def _roles(columns: Mapping[str, str]) -> Table:
    by_role = defaultdict(list)
    for name, role in columns.items():
        by_role[role].append(name or "(unnamed)")
    rows = []
    for role in ("response", "term", "unit", "id", "metadata", "unreadable"):
        if names := by_role[role]:
            more = f"; and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
            rows.append([role, "; ".join(names[:MOST_NAMED]) + more])
    notes = ["Metadata was not analysed."] if by_role["metadata"] else []
    return Table("The roles of the columns", ("Role", "Columns"), rows, notes, last_is_text=True)


def _figure(report: Report) -> str:
    if report.figure is None:
        return "<p>Figures need matplotlib. Install it, or the extra <code>plot</code>.</p>"
    png, caption = report.figure
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<figure><img alt="The panels that the caption describes" src="{source}">'
        f"<figcaption><strong>Figure 1.</strong> {escape(caption)}</figcaption></figure>"
    )


def _recipe(record: Record, seed: int) -> str:
    def code(text: object) -> str:
        return f"<code>{escape(str(text))}</code>"

    def shown(value: object) -> object:
        return "not given" if value is None or value is False or value == [] else value

    inputs = (f"{escape(file['name'])}, SHA-256 {code(file['sha256'])}" for file in record.inputs)
    options = (f"{escape(name)}: {code(shown(v))}" for name, v in record.options.items())
    lines = {
        "Command": code(record.command),
        "Data": "<br>".join(inputs),
        "Randomness": f"Seed {seed}.",
        "Options": "; ".join(options),
        "Software": escape(", ".join(map(" ".join, versions().items()))),
    }
    return f"<dl>{''.join(f'<dt>{name}</dt><dd>{text}</dd>' for name, text in lines.items())}</dl>"
