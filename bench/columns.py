"""How often the checks of a table's columns warn, on clean tables and on faulty ones."""

import warnings
from argparse import Namespace

import numpy as np
import pandas as pd

import discogpu as dg
from bench.timing import header, row
from tests.tables import KINDS, clean_table, in_cages

CAGES = ((6, 8, 1), (12, 4, 3), (30, 2, 3), (100, 6, 50))
"""Their number, the rows in each, and the columns."""


def said(table: pd.DataFrame) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        dg.disco_model(". ~ g", table, permutations=0)
    return " ".join(str(warning.message) for warning in caught)


def main(arguments: Namespace) -> None:
    rng, runs = np.random.default_rng(arguments.seed), range(arguments.runs)
    header("clean response", "a column is doubted", "units are doubted")
    for kind in KINDS:
        heard = [said(clean_table(rng, kind)) for _ in runs]
        rates = (np.mean([w in text for text in heard]) for w in ("part of the", "seuclidean"))
        row(kind, *(f"{rate:.3f}" for rate in rates))
    print()
    correlations = (0, 0.1, 0.3, 0.6)
    header("cages × rows, columns", *(f"correlation {r}" for r in correlations))
    for cages, size, p in CAGES:
        rates = (
            np.mean(["clusters=" in said(in_cages(rng, r, cages, size, p)) for _ in runs[::4]])
            for r in correlations
        )
        row(f"{cages} × {size}, {p}", *(f"{rate:.2f}" for rate in rates))
