"""The result of `disco_model`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, Stored, since
from discogpu.results.monte_carlo import RANGE, RANGE_NOTE, MonteCarlo, dropped_note, floor_note
from discogpu.results.one_way import dispersion_cells, dispersion_record
from discogpu.results.table import Table, distance_text, number, probability

HEADER = ("Source", "Df", "Sum Dist", "Mean Dist", "F-ratio", "R2", "p-value", RANGE, "test")
SUMS = {
    "sequential": "sequential (type I) sums",
    "marginal": "marginal (type II) sums",
    "paper": "the paper's sums",
}
AGAINST_WITHIN = ("exact", "raw", "freedman-lane", "whole clusters")
"""The schemes that test the table's own F, with no rows held in place."""


@dataclass(frozen=True, eq=False)
class TermResult(Stored, MonteCarlo):
    """One line of a model's table. Fields that are not listed are as in `DiscoResult`.

    Attributes
    ----------
    statistic : float
        The table's F, whatever the scheme.
    null_distribution : ndarray
        The replicates on the scale of that F, so the p-value is the share that reach it. Where the
        test uses another ratio, they are shifted and scaled so that its observed value lands on F.
    scheme : str
        What was done, such as ``"exact, within B"``, ``"wild, by cluster"`` or ``"raw"``.
    exact_level : bool
        Whether the test holds its level at any N. `exact` says if all labelings were enumerated.
    aligned : bool
        Whether blocks or other strong effects were taken out of the response for the test.
    """

    name: str
    df: int
    dispersion: float
    statistic: float
    r2: float
    pvalue: float
    null_distribution: Floats = field(repr=False)
    permutations: int
    exact: bool
    scheme: str = since(2, "")
    exact_level: bool = since(2, False)
    stop_after: int | None = since(2, None)
    aligned: bool = since(6, False)

    @property
    def mean_dispersion(self) -> float:
        return self.dispersion / self.df if self.df else float("nan")

    @property
    def aliased(self) -> bool:
        """Whether the term adds nothing to the others."""
        return self.df == 0


@dataclass(frozen=True, eq=False)
class ModelResult(Result):
    """The decomposition of a model, with a test of each term.

    Attributes
    ----------
    terms : dict of str to TermResult
        Each has `df`, `dispersion`, `mean_dispersion`, `statistic`, `r2`, `pvalue`,
        `pvalue_interval`, `null_distribution`, `scheme`, `exact_level`, `exact` and `aliased`.
    within, total : float
    df_within, df_total : int
    orthogonal : bool
        Whether the order of the terms is of no account.
    formula, decomposition, scheme, index, seed, dropped, notes
        What was asked for, and as in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> x, species = dg.datasets.iris()
    >>> dg.disco_model("~ species", {"species": species}, response=x).df_within
    147
    """

    terms: dict[str, TermResult]
    within: float
    df_within: int
    total: float
    df_total: int
    formula: str
    decomposition: str
    scheme: str
    orthogonal: bool
    index: float
    seed: int
    dropped: int
    notes: tuple[str, ...]
    metric: str | None = since(2, None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for term in self.terms.values():  # version 1 had one scheme for all terms
            vars(term).setdefault("scheme", self.scheme if term.permutations else "none")
            vars(term).setdefault("exact_level", len(self.terms) == 1)

    def _table(self) -> Table:
        rows = [["Between:"]]
        for term in self.terms.values():
            test = [number(term.statistic, 3), f"{term.r2:.3f}", probability(term.pvalue)]
            cells = dispersion_cells(f"  {term.name}", term.df, term.dispersion)
            test += [
                term._interval_text(),
                f"{term.scheme}; aligned" if term.aligned else term.scheme,
            ]
            rows.append([*cells[:2], "aliased"] if term.aliased else [*cells, *test])
        rows.append(dispersion_cells("Within", self.df_within, self.within))
        rows.append(dispersion_cells("Total", self.df_total, self.total)[:3])

        title = f"Distance Components: {self.formula}, {distance_text(self.index, self.metric)}"
        if len(self.terms) > 1:
            title += f", {SUMS[self.decomposition]}"
        notes = [*self._what_was_tested(), *self.notes, *dropped_note(self.dropped)]
        return Table(title, HEADER, rows, notes, last_is_text=True)

    def _what_was_tested(self) -> list[str]:
        tested, lines = [term for term in self.terms.values() if term.permutations], []
        if not self.orthogonal and self.decomposition == "sequential":
            lines.append("The design is not orthogonal, so the order of the terms matters.")
        if not self.orthogonal and self.decomposition == "marginal":
            lines.append("The design is not orthogonal, so the rows need not add up to the total.")
        if not tested:
            return lines
        early = "Stopped after " if any(term.stopped for term in tested) else ""
        scheme = "" if self.scheme == "auto" else f", scheme {self.scheme}"
        count = max(term.permutations for term in tested)
        lines.append(f"{early}{count} permutations{scheme}, seed {self.seed}.")
        if not all(term.exact for term in tested):
            lines[-1] += f" {RANGE_NOTE}"
        said = []
        if approximate := [term.name for term in tested if not term.exact_level]:
            every = len(approximate) == len(tested) > 1
            said.append(
                f"Approximate test for {'every term' if every else ', '.join(approximate)}."
            )
        if any(term.scheme not in AGAINST_WITHIN for term in tested):
            said.append("Each p weighs a term against its own error, not Within.")
        if lowest := [term.name for term in tested if term._at_floor]:
            said += floor_note(f" for {', '.join(lowest)}")
        return [*lines, " ".join(said)] if said else lines

    def _records(self) -> list[dict[str, Any]]:
        terms = [
            dispersion_record(term.name, term.df, term.dispersion)
            | {"statistic": term.statistic, "r2": term.r2, "pvalue": term.pvalue}
            | term._interval_columns()
            | {"scheme": term.scheme}
            for term in self.terms.values()
        ]
        within = dispersion_record("Within", self.df_within, self.within)
        return [*terms, within, dispersion_record("Total", self.df_total, self.total)]
