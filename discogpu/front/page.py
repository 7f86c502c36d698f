"""A report as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import platform
from collections.abc import Sequence
from html import escape
from importlib.metadata import PackageNotFoundError, version

import discogpu as dg
from discogpu.results.base import Result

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
    found = [f"discogpu {dg.__version__}", f"Python {platform.python_version()}"]
    for name in ("numpy", "scipy", "pandas", "formulaic", "numba", "cupy-cuda12x", "cupy-cuda13x"):
        try:
            found.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return escape(", ".join(found))
