"""A search among a table's unused columns for rows that are not independent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import Settings
from discogpu.diagnostics.patterns import ID_LIKE, sign_of_design
from discogpu.engine.codes import first_rows, number_by_appearance, rows_of_each, varies_within
from discogpu.engine.data.response import Response
from discogpu.engine.distances.inspection import among_a_few, rows_from_all_over
from discogpu.engine.procedures.f_test import f_pvalue
from discogpu.engine.resampling.restrictions import Restrictions
from discogpu.engine.session import Session, run_at_home
from discogpu.inputs.labels import Labels
from discogpu.messages import ValidityWarning, option
from discogpu.models.decomposition import basis_of, indicators, orthogonalised_against, standardised
from discogpu.models.formula import Term, factors_of

MOST_ROWS = 300
"""The rows whose distances are looked at. Rows that are clearly alike show in so many."""
CLEARLY = 0.01
"""The level of the test that they are, for all columns together."""
FEWEST_NUMBERS = 12
"""Fewer numbers, with no sign of a design, cannot be told from a measurement."""


@dataclass(frozen=True)
class UnitSearch:
    """A model's complete rows, against which unused columns are tried."""

    response: Response
    terms: list[Term]
    restrictions: Restrictions
    settings: Settings

    def find(self, unused: Mapping[str, Labels]) -> ValidityWarning | None:
        """A warning that names the column which most clearly marks related rows.

        `unused` has a label, or a gap, for each of the model's rows.
        """
        nested, trends = {}, {}
        for name, labels in unused.items():
            units = _each_gap_alone(labels.codes)
            if variable := self._nesting(units):
                trends[name] = self._trend(name, labels)
                if not trends[name].size or len(labels.levels) >= FEWEST_NUMBERS:
                    nested[name] = units, variable
        for name, (units, _) in nested.items():
            if copies := self._copies(name, units):
                return ValidityWarning(
                    f"{copies} row(s) repeat an earlier row, with the same {name!r} and the same "
                    "values. Each counts as a new observation, so the p-values are too small. If "
                    "they were pasted twice, delete them."
                )
        pvalues = {
            n: self._pvalue_of_likeness(units, trends[n]) for n, (units, _) in nested.items()
        }
        if not pvalues or not len(pvalues) * min(pvalues.values()) <= CLEARLY:
            return None
        name = min(pvalues, key=pvalues.__getitem__)
        units, variable = nested[name]
        parts = "Rows" if self.restrictions.clusters is None else "Clusters"
        return ValidityWarning(
            f"{parts} with the same {name!r} are clearly alike, and {variable} never changes "
            f"within one. If its {units.max() + 1} labels are units such as subjects or cages, the "
            f"p-values are far too small: give {option('clusters', str(name))}. If they are "
            "conditions, add that column to the formula."
        )

    def _nesting(self, units: Integers) -> str | None:
        """A variable that is constant within the units, where those are coarser than clusters."""
        clusters = self.restrictions.clusters
        if units.max() + 1 == len(units):
            return None
        if clusters is not None and (
            units.max() >= clusters.max() or varies_within(units, clusters)
        ):
            return None
        variables = (item for term in self.terms for item in term.variables.items())
        return next(
            (name for name, v in variables if v.any() and not varies_within(v, units)), None
        )

    def _trend(self, name: str, labels: Labels) -> Floats:
        """Columns for a smooth curve in labels that may be one more measurement, or no columns.

        Rows with the same measurement are alike, but no more so than those with the next value.
        """
        there, none = labels.codes >= 0, np.empty((len(labels.codes), 0))
        try:
            numbers = np.array([float(level) for level in labels.levels])  # type: ignore[arg-type]
        except (ValueError, TypeError, OverflowError):
            return none
        if ID_LIKE.fullmatch(str(name)) or not np.all(np.isfinite(numbers)):
            return none
        factors = {n: number_by_appearance(c[there])[0] for n, c in factors_of(self.terms).items()}
        if sign_of_design(str(name), numbers[labels.codes[there]], factors):
            return none
        ranks = np.argsort(np.argsort(numbers)) / len(numbers)
        curve = np.column_stack([numbers, ranks, ranks**2, ranks**3])
        return curve[labels.codes] * there[:, None]

    def _copies(self, name: str, units: Integers) -> int:
        """How many rows repeat a label, if they repeat its whole row too, and not by chance."""
        firsts = first_rows(units)[units]
        later = np.flatnonzero(firsts != np.arange(len(units)))
        is_id = ID_LIKE.fullmatch(str(name)) or len(later) >= 5
        variables = (codes for term in self.terms for codes in term.variables.values())
        if not is_id or any(varies_within(codes, units) for codes in variables):
            return 0
        few = later[rows_from_all_over(len(later), min(30, self._most_rows() // 3))]
        others = rows_from_all_over(len(units), min(30, self._most_rows() // 3))
        d, m = self._distances(np.concatenate([few, firsts[few], others])), len(few)
        are_copies = np.all(np.diagonal(d[:m, m : 2 * m]) == 0)
        unrelated = d[2 * m :, 2 * m :][units[others, None] != units[others]]
        by_chance = np.mean(unrelated == 0) ** m if unrelated.size else 1.0
        return len(later) if are_copies and by_chance < 0.001 else 0

    def _pvalue_of_likeness(self, units: Integers, trend: Floats) -> float:
        """That of a nested ANOVA on the distances: the units beyond the model, against the rest.

        The model gains the columns `trend`. With clusters, the rest is the clusters within the
        units. Box's (1954) effective number of columns multiplies both degrees of freedom.
        """
        if np.mean(np.bincount(units)[units] > 1) < 0.5:
            return 1.0
        rows = _from_whole_units(units, self._most_rows())
        strata, clusters = self.restrictions.strata, self.restrictions.clusters

        def means_of(codes: Integers) -> Floats:
            return indicators(number_by_appearance(codes[rows])[0])

        matrices = [term.matrix.tocsr()[rows] for term in self.terms]
        columns = [matrix[:, np.unique(matrix.indices)].toarray() for matrix in matrices]
        blocks = means_of(np.zeros_like(units) if strata is None else strata)
        model = basis_of(np.hstack([blocks, standardised(np.hstack([*columns, trend[rows]]))]))
        between = orthogonalised_against(model, means_of(units))
        finer = np.eye(len(rows)) if clusters is None else means_of(clusters)
        within = orthogonalised_against(np.hstack([model, between]), finer)
        df = between.shape[1], within.shape[1]
        if min(df) < 2:
            return 1.0
        both = np.hstack([between, within])
        gamma = -both.T @ _between_residuals(self._distances(rows), model) @ both
        forms = np.diagonal(gamma)
        pvalue = f_pvalue(forms[: df[0]].sum(), forms[df[0] :].sum(), df, _effective_columns(gamma))
        return float(np.nan_to_num(pvalue, nan=1.0))

    def _most_rows(self) -> int:
        def room(session: Session, _: Response) -> int:
            return min(MOST_ROWS, isqrt(session.free // 100))

        return run_at_home(room, self.response, self.settings)

    def _distances(self, rows: Integers) -> Floats:
        def among(session: Session, few: Response) -> Floats:
            return among_a_few(session, few, few.n)[0]

        return run_at_home(among, self.response.select(rows), self.settings).astype(np.float64)


def _each_gap_alone(codes: Integers) -> Integers:
    return number_by_appearance(
        np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
    )[0]


def _from_whole_units(units: Integers, most: int) -> Integers:
    """Up to `most` rows: all of them, or a few from each of many units."""
    if len(units) <= most:
        return np.arange(len(units))
    members = [rows for rows in rows_of_each(units) if len(rows) > 1]
    chosen = rows_from_all_over(len(members), max(1, most // 4))
    each = most // len(chosen)
    return np.concatenate([members[k][rows_from_all_over(len(members[k]), each)] for k in chosen])


def _between_residuals(d: Floats, model: Floats) -> Floats:
    """The distances that are left once a model's effects, which would hide the units', are out."""
    residual = np.eye(len(d)) - model @ model.T
    gram = residual @ -((d / (d.max() or 1)) ** 2) @ residual
    return np.sqrt(np.maximum(np.add.outer(np.diagonal(gram), np.diagonal(gram)) - 2 * gram, 0))


def _effective_columns(gamma: Floats) -> float:
    """(tr Σ)² / tr Σ², from the inner products of m independent residuals."""
    m, trace = len(gamma), np.trace(gamma)
    trace_of_square = (np.sum(gamma**2) - trace**2 / m) / ((m - 1) * (m + 2))
    return max(1.0, float((trace / m) ** 2 / trace_of_square)) if trace_of_square > 0 else 1.0
