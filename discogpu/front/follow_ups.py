"""``--pairwise`` and the like: one-way analyses that allow for the rest of the model."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import discogpu as dg
from discogpu.backend.base import Floats, Integers
from discogpu.backend.settings import current
from discogpu.backend.wording import option
from discogpu.engine.linear.means import centred
from discogpu.engine.resampling.arrangements import first_rows
from discogpu.inputs.foreign import is_missing
from discogpu.inputs.intake import read_sample
from discogpu.inputs.labels import crossed, read_labels
from discogpu.inputs.model import Model
from discogpu.inputs.restrictions import varies_within
from discogpu.inputs.warn import warn
from discogpu.methods.adjust import check_adjust
from discogpu.methods.pairs import compare_pairs
from discogpu.results.base import Result

FLAGS = ("omnibus", "effect_size", "by_column", "pairwise", "dispersion")
DEFAULTS = {"index": 1.0, "metric": "euclidean", "stop_after": None}
"""Of the flags that some of those analyses do not take."""


@dataclass(frozen=True)
class FollowUps:
    arguments: Namespace
    model: Model
    columns: dict[str, Any]
    seed: int
    names: Sequence[str] | None
    """Of the response's columns."""

    def results(self) -> dict[str, Result]:
        """Those that the flags ask for, by the flags' names."""
        return {name: getattr(self, name)() for name in FLAGS if getattr(self.arguments, name)}

    def pairwise(self) -> dg.PairwiseResult:
        from discogpu.front.reading.blocks import tidy

        arguments = self.arguments
        common, notes = self._common("--pairwise", arguments.pairwise, arguments.by)
        count, seed = common.pop("permutations"), common.pop("seed")
        by = self.groups(arguments.by) if arguments.by else None
        sample = read_sample(
            self.model.given, self.groups(arguments.pairwise), current(), by=by, **common
        )
        found = compare_pairs(
            sample,
            control=arguments.control and list(map(tidy, arguments.control)),
            adjust=check_adjust(arguments.adjust or "holm", ("holm", "bh")),
            index=arguments.index,
            permutations=count,
            seed=seed,
            stop_after=arguments.stop_after,
            method="permutation",
            settings=current(),
            beyond_strata=bool(notes),
        )
        return replace(found, notes=(*found.notes, *notes), by=":".join(arguments.by) or None)

    def dispersion(self) -> dg.DispersionResult:
        return self._run(dg.dispersion_test, "dispersion", centre=self.arguments.centre)

    def omnibus(self) -> dg.OmnibusResult:
        return self._run(dg.omnibus, "omnibus")

    def by_column(self) -> dg.ByColumnResult:
        if self.arguments.distances:
            raise ValueError("--by-column needs the columns, and --distances has none.")
        adjust, index = self.arguments.adjust or "max-t", self.arguments.index
        without = ("distance", "metric")
        found = self._run(dg.by_column, "by_column", without, adjust=adjust, index=index)
        fits = self.names is not None and len(self.names) == len(found.columns)
        return replace(found, columns=tuple(self.names or ())) if fits else found

    def effect_size(self) -> dg.EffectSizeResult:
        arguments, names = self.arguments, self.arguments.effect_size
        found = dg.effect_size(
            self.model.given,
            self.groups(names),
            index=arguments.index,
            distance=bool(arguments.distances),
            metric=arguments.metric,
            strata=self._placed(strata := self.model.restrictions.strata),
            clusters=self._placed(self.model.restrictions.clusters),
            missing="drop",
        )
        own, notes = self._codes(names), found.notes
        others = {
            n: v for term in self.model.terms for n, v in term.variables.items() if n not in names
        }
        if strata is not None:
            others = {name: codes for name, codes in others.items() if varies_within(codes, strata)}
        if tied := [name for name, codes in others.items() if self._goes_with(own, codes)]:
            said = warn(
                f"omega2 does not allow for {' and '.join(tied)}, which go(es) with the groups. It "
                "holds part of that effect. Move a factor, or a covariate's bins, from the formula "
                "to --strata."
            )
            notes = (said, *notes)
        return replace(found, factor=":".join(names), notes=notes)

    def _run(
        self, test: Callable[..., Any], flag: str, without: Sequence[str] = (), **more: Any
    ) -> Any:
        names = getattr(self.arguments, flag)
        common, notes = self._common(option(flag), names, [])
        keywords = {name: value for name, value in common.items() if name not in without} | more
        found = test(self.model.given, self.groups(names), **keywords)
        notes += [
            f"{option(name)} does not apply to {option(flag)}."
            for name, default in DEFAULTS.items()
            if name not in keywords and getattr(self.arguments, name) != default
        ]
        return replace(found, notes=(*found.notes, *notes))

    def groups(self, names: Sequence[str]) -> Any:
        """The labels of the rows that the model used, joined by colons, and None for the others."""
        from discogpu.front.reading.blocks import tidy

        rows = zip(*(self.columns[name][self._used] for name in names), strict=True)
        return self._placed(
            [None if any(map(is_missing, row)) else ":".join(map(tidy, row)) for row in rows]
        )

    @property
    def _used(self) -> Integers:
        response = self.model.response
        return np.arange(response.size) if response.rows is None else response.rows

    def _placed(self, labels: Any) -> Any:
        if labels is None:
            return None
        placed = np.full(self.model.response.size, None)
        placed[self._used] = labels
        return placed

    def _common(
        self, flag: str, names: list[str], by: list[str]
    ) -> tuple[dict[str, Any], list[str]]:
        arguments, (strata, notes) = self.arguments, self._strata(flag, names, by)
        return {
            "distance": bool(arguments.distances),
            "metric": arguments.metric,
            "permutations": arguments.permutations,
            "seed": self.seed,
            "missing": "drop",
            "strata": self._placed(strata),
            "clusters": self._placed(self.model.restrictions.clusters),
        }, notes

    def _strata(
        self, flag: str, names: list[str], by: list[str]
    ) -> tuple[Integers | None, list[str]]:
        """The model's own strata, cut further by each of its other variables that allows it."""
        terms, restrictions = self.model.terms, self.model.restrictions
        own, levels = (self._codes(given) for given in (names, by))
        factors = {name for term in terms for name in term.labels}
        others = {n: v for term in terms for n, v in term.variables.items() if n not in names + by}
        strata, within, beyond = restrictions.strata, list[str](), []
        for name, codes in sorted(others.items(), key=lambda item: item[1].max()):
            if name in self.arguments.clusters or (name in factors and self._is_of_units(codes)):
                continue
            finer = crossed(codes, levels * 0 if strata is None else strata)
            if (name in factors or codes.max() < 6) and _share_left(
                own, crossed(finer, levels)
            ) > 0.1:
                strata, within = finer, [*within, name]
            elif name in factors or self._goes_with(own, codes):
                beyond.append(name)
        notes = [f"The groups were compared within {' × '.join(within)}."] if within else []
        if beyond:
            notes.append(
                warn(
                    f"{flag} cannot allow for {' and '.join(beyond)}, so what it finds may be due "
                    "to that. Trust the model's table over it. A covariate can be cut into bins "
                    "for --strata, and units such as subjects belong in --clusters."
                )
            )
        return strata, notes

    def _is_of_units(self, codes: Integers) -> bool:
        """Whether each level lies in one cluster, so that the clusters allow for it already."""
        clusters = self.model.restrictions.clusters
        return clusters is not None and not varies_within(clusters, codes)

    def _goes_with(self, groups: Integers, ranks: Integers) -> bool:
        """As `_differ_in`, with one row for each cluster where its rows only repeat it."""
        clusters = self.model.restrictions.clusters
        if clusters is not None and not varies_within(crossed(groups, ranks), clusters):
            groups, ranks = groups[first_rows(clusters)], ranks[first_rows(clusters)]
        return _differ_in(groups, ranks)

    def _codes(self, names: list[str]) -> Integers:
        if not names:
            return np.zeros(len(self._used), np.int64)
        return read_labels(self.groups(names)[self._used], "groups").codes + 1


def _share_left(groups: Integers, strata: Integers) -> float:
    """The share of rows whose stratum holds another group too."""
    mixed = np.bincount(strata, groups != groups[first_rows(strata)[strata]]) > 0
    return float(mixed[strata].mean())


def _differ_in(groups: Integers, ranks: Floats | Integers) -> bool:
    """Whether the groups differ in a covariate by more than is usual by chance."""
    from scipy.special import chdtrc

    groups, whole = crossed(groups), np.zeros_like(groups)
    x = centred(np.column_stack([ranks, np.abs(ranks - np.median(ranks))]), whole)
    x = x[:, x.any(axis=0)]
    explained = np.sum((x - centred(x, groups)) ** 2, axis=0) / np.sum(x**2, axis=0)
    return bool(np.any(chdtrc(groups.max(), len(x) * explained) < 0.05))
