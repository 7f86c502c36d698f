"""The result of `disco_model`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, Stored, since
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.one_way import dispersion_cells, dispersion_record
from discogpu.results.table import Table, distance_text, number, probability

HEADER = (
    "Source",
    "Df",
    "Sum Dist",
    "Mean Dist",
    "F-ratio",
    "R2",
    "p-value",
    "95% interval",
    "test",
)
EXPLAINED = {
    "sequential": "sequential (type I)",
    "marginal": "marginal (type II)",
    "paper": "paper (the sums of Section 4)",
}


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
            test += ["enumerated" if term.exact else term._interval_text(), term.scheme]
            rows.append([*cells[:2], "aliased"] if term.aliased else [*cells, *test])
        rows.append(dispersion_cells("Within", self.df_within, self.within))
        rows.append(dispersion_cells("Total", self.df_total, self.total)[:3])

        notes = [f"Decomposition: {EXPLAINED[self.decomposition]}."]
        if not self.orthogonal and self.decomposition == "sequential":
            notes.append("The design is not orthogonal, so the order of the terms matters.")
        if not self.orthogonal and self.decomposition == "marginal":
            notes.append("The design is not orthogonal, so the rows need not add up to the total.")
        if count := max(term.permutations for term in self.terms.values()):
            early = "Stopped after " * any(term.stopped for term in self.terms.values())
            notes.append(f"{early}{count} permutations, scheme {self.scheme}, seed {self.seed}.")
        if rough := [t.name for t in self.terms.values() if t.permutations and not t.exact_level]:
            notes.append(f"The test is approximate, not exact, for {', '.join(rough)}.")
        title = f"Distance Components: {self.formula}, {distance_text(self.index, self.metric)}"
        notes += [*self.notes, *dropped_note(self.dropped)]
        return Table(title, HEADER, rows, notes, last_is_text=True)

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
