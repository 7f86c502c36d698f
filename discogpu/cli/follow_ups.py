"""``--pairwise`` and the like: from the flags to the one-way analyses that follow a model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.backend.base import Integers
from discogpu.comparisons.pairwise import compare_pairs
from discogpu.engine.codes import crossed, number_by_appearance, rows_of_each
from discogpu.inputs.arguments import check_arguments
from discogpu.inputs.foreign import is_missing
from discogpu.inputs.labels import read_labels
from discogpu.messages import Notes, ValidityWarning, option
from discogpu.models.conditioning import condition, confounders
from discogpu.models.formula import factors_of
from discogpu.models.reading import Model
from discogpu.oneway.preparation import prepare
from discogpu.pvalues.multiplicity import check_adjust
from discogpu.results.base import Result
from discogpu.results.order import natural_order
from discogpu.results.table import Table

FLAGS = ("omnibus", "effect_size", "by_column", "pairwise", "dispersion")
DEFAULTS = {"index": 1.0, "metric": "euclidean", "stop_after": None}
"""The defaults of the flags that some of those analyses do not take."""


@dataclass(frozen=True)
class FollowUps:
    """The analyses that the flags ask for, on the rows that the model used."""

    flags: Namespace
    model: Model
    columns: dict[str, Any]
    seed: int

    def results(self) -> dict[str, Result]:
        """The results that the flags ask for, by the flags' names."""
        return {name: getattr(self, name)() for name in FLAGS if getattr(self.flags, name)}

    def pairwise(self) -> dg.PairwiseResult:
        from discogpu.cli.reading.blocks import tidy

        flags = self.flags
        keywords, notes = self._shared("--pairwise", flags.pairwise, flags.by)
        arguments = check_arguments(
            flags.index,
            flags.permutations,
            self.seed,
            flags.stop_after,
            None,
            keywords.pop("align"),
        )
        by = self.groups(flags.by) if flags.by else None
        sample = prepare(self.given, self.groups(flags.pairwise), arguments, by=by, **keywords)
        control = flags.control and list(map(tidy, flags.control))
        adjust = check_adjust(flags.adjust or "holm", ("holm", "bh"))
        result = compare_pairs(sample, control, adjust, within_strata=bool(notes))
        return replace(result, notes=(*result.notes, *notes), by=":".join(flags.by) or None)

    def dispersion(self) -> dg.DispersionResult:
        return self._run(dg.dispersion_test, "dispersion", centre=self.flags.centre)

    def omnibus(self) -> dg.OmnibusResult:
        return self._run(dg.omnibus, "omnibus")

    def by_column(self) -> dg.ByColumnResult:
        if self.flags.distances:
            raise ValueError("--by-column needs the columns, and --distances has none.")
        adjust, index = self.flags.adjust or "auto", self.flags.index
        without = ("distance", "metric")
        return self._run(dg.by_column, "by_column", without, adjust=adjust, index=index)

    def effect_size(self) -> dg.EffectSizeResult:
        names, notes = self.flags.effect_size, Notes()
        keywords = self._keywords(self.model.restrictions.strata)
        result = dg.effect_size(self.given, self.groups(names), index=self.flags.index, **keywords)
        if others := confounders(self.model, self._codes(names), names):
            notes.add(
                ValidityWarning(
                    f"omega2 does not allow for {' and '.join(others)}, which go(es) with the "
                    "groups. It holds part of that effect. Move a factor, or a covariate's bins, "
                    "from the formula to --strata."
                )
            )
        return replace(result, factor=":".join(names), notes=(*notes, *result.notes))

    def _run(
        self, test: Callable[..., Any], flag: str, without: Sequence[str] = (), **more: Any
    ) -> Any:
        names = getattr(self.flags, flag)
        shared, notes = self._shared(option(flag), names, [])
        keywords = {name: value for name, value in shared.items() if name not in without} | more
        keywords |= {"permutations": self.flags.permutations, "seed": self.seed}
        result = test(self.given, self.groups(names), **keywords)
        notes += [
            f"{option(name)} does not apply to {option(flag)}."
            for name, default in DEFAULTS.items()
            if name not in keywords and getattr(self.flags, name) != default
        ]
        return replace(result, notes=(*result.notes, *notes))

    def groups(self, names: Sequence[str]) -> Any:
        """The labels of the rows that the model used, joined by colons, and None for the others."""
        from discogpu.cli.reading.blocks import tidy

        rows = zip(*(self.columns[name][self._used] for name in names), strict=True)
        return self._placed(
            [None if any(map(is_missing, row)) else ":".join(map(tidy, row)) for row in rows]
        )

    def colours(self, names: Sequence[str]) -> Any:
        """The `groups` for an ordination, under their name."""
        import pandas as pd

        if not names:
            return ["all"] * self.model.response.size
        ids = getattr(self.model.given, "index", None)
        return pd.Series(self.groups(names), ids, object, ":".join(names))

    def sizes(self) -> Table:
        """The rows, and the clusters, in each cell of each term of factors that has up to 30."""
        from discogpu.cli.reading.blocks import tidy

        clusters, rows = self.model.restrictions.clusters, []
        factors = factors_of(self.model.terms)
        crossings = [tuple(term.labels) for term in self.model.terms if term.labels]
        listed_cells = set()
        for names in [*zip(factors), *crossings]:
            cells = number_by_appearance(crossed(*(factors[name] for name in names)))[0]
            if cells.max() < 30 and cells.tobytes() not in listed_cells:
                listed_cells.add(cells.tobytes())
                members = rows_of_each(cells)
                levels = [
                    ", ".join(f"{n}: {tidy(self.columns[n][self._used[each[0]]])}" for n in names)
                    for each in members
                ]
                for k in natural_order(levels):
                    units = [] if clusters is None else [len(np.unique(clusters[members[k]]))]
                    rows.append([levels[k], *(f"{n:,}" for n in (len(members[k]), *units))])
        header = ["Level", "rows", *([] if clusters is None else [":".join(self.flags.clusters)])]
        return Table("Sample sizes", header, rows)

    @cached_property
    def given(self) -> Any:
        """The response with all its rows, and with its columns' names if it has them."""
        import pandas as pd

        given, names = self.model.given, self.model.names
        return (
            pd.DataFrame(given.reshape(-1, len(names)), columns=names, copy=False)
            if names
            else given
        )

    @property
    def _used(self) -> Integers:
        return self.model.response.row_numbers

    def _placed(self, labels: Any) -> Any:
        if labels is None:
            return None
        placed = np.full(self.model.response.size, None)
        placed[self._used] = labels
        return placed

    def _keywords(self, strata: Integers | None) -> dict[str, Any]:
        """The keywords that say how the response and the design are read."""
        return {
            "distance": bool(self.flags.distances),
            "metric": self.flags.metric,
            "missing": "drop",
            "align": self.flags.align,
            "strata": self._placed(strata),
            "clusters": self._placed(self.model.restrictions.clusters),
        }

    def _shared(
        self, flag: str, names: list[str], by: list[str]
    ) -> tuple[dict[str, Any], list[str]]:
        """The `_keywords` with strata that allow for the model's other variables, and notes on
        that.
        """
        taken, notes = [*names, *by, *self.flags.clusters], Notes()
        allowed = condition(self.model, self._codes(names), self._codes(by), taken)
        if allowed.within:
            notes.add(f"The groups were compared within {' × '.join(allowed.within)}.")
        if allowed.ignored:
            notes.add(
                ValidityWarning(
                    f"{flag} cannot allow for {' and '.join(allowed.ignored)}, so what it finds "
                    "may be due to that. Trust the model's table over it. A covariate can be cut "
                    "into bins for --strata, and units such as subjects belong in --clusters."
                )
            )
        return self._keywords(allowed.strata), list(notes)

    def _codes(self, names: list[str]) -> Integers:
        if not names:
            return np.zeros(len(self._used), np.int64)
        return read_labels(self.groups(names)[self._used], "groups").codes + 1
