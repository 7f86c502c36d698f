"""The result of `omnibus`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from discogpu.backend.base import Floats
from discogpu.results.base import Result, Stored
from discogpu.results.monte_carlo import MonteCarlo, dropped_note
from discogpu.results.table import Table, number, probability

MEANINGS = {
    "overall": "any difference, as disco sees it",
    "location": "shifts of the columns' ranks",
    "spread": "how far rows lie from all others",
    "shape": "the columns' own spreads and skewness",
    "correlation": "how the columns go together",
    "few columns": "the one column that differs most",
    "local": "clumps and fine detail",
    "whitened": "a shift across the columns' correlations",
}
FOLLOWING = {"location": ("spread", "shape", "correlation", "local"), "spread": ("shape", "local")}


@dataclass(frozen=True, eq=False)
class Aspect(Stored):
    """One way in which groups may differ.

    Attributes
    ----------
    strength : float
        How many standard deviations its statistic lies above the mean of its permutations.
    pvalue : float
        Its own, which does not allow for the others. After a finding it may be that of a second
        test, without the difference in means or spreads from which this one could follow.
    adjusted_pvalue : float
        By Westfall and Young's step-down over all aspects. It is never below the joint p-value.
    """

    name: str
    strength: float
    pvalue: float
    adjusted_pvalue: float


@dataclass(frozen=True, eq=False)
class OmnibusResult(Result, MonteCarlo):
    """A joint test of several aspects.

    Attributes
    ----------
    statistic : float
        The weighted soft maximum of the aspects' −log p.
    pvalue : float
        Of the joint test. This is the one to report.
    aspects : dict of str to Aspect
    null_distribution, seed, exact, permutations, metric, dropped, notes
        As in `DiscoResult`.

    Examples
    --------
    >>> import discogpu as dg
    >>> dg.omnibus(*dg.datasets.iris(), seed=1).aspects["location"].adjusted_pvalue
    0.001
    """

    statistic: float
    pvalue: float
    aspects: dict[str, Aspect]
    null_distribution: Floats = field(repr=False)
    seed: int
    exact: bool
    permutations: int
    metric: str
    dropped: int
    notes: tuple[str, ...]

    @property
    def lead(self) -> str | None:
        """The aspect with the most evidence, if the joint p-value is at most 0.05.

        A shift often brings other changes with it, as the spread of counts follows their mean, and
        so does a change of spread. If clear, those two lead any aspect that may follow from them,
        unless it is four times as strong.
        """
        tested = [aspect for aspect in self.aspects.values() if aspect.strength > 0]
        if not (self.pvalue <= 0.05 and tested):
            return None
        # "overall" says the least, so it loses a tie.
        tested.sort(key=lambda a: (a.adjusted_pvalue, a.pvalue, a.name == "overall", -a.strength))
        best = tested[0]
        for name, followers in FOLLOWING.items():
            cause = self.aspects.get(name)
            is_clear = (
                cause and cause.adjusted_pvalue <= 0.05 and 4 * cause.strength > best.strength
            )
            if is_clear and best.name in followers:
                return name
        return best.name

    def _table(self) -> Table:
        rows = [
            [
                a.name,
                number(a.strength, 1),
                *map(probability, (a.pvalue, a.adjusted_pvalue)),
                MEANINGS[a.name],
            ]
            for a in self.aspects.values()
        ]
        verdict = (
            f"No difference was found: p = {probability(self.pvalue)} for all aspects together."
        )
        if self.lead:
            verdict = (
                f"The groups differ: p = {probability(self.pvalue)} for all aspects together. "
                f"The lead is {self.lead!r}: {MEANINGS[self.lead]}."
            )
        metric = "" if self.metric in ("euclidean", "precomputed") else f": {self.metric}"
        return Table(
            f"Omnibus test of equal distributions{metric}",
            ("Aspect", "strength", "p-value", "adjusted", "looks at"),
            rows,
            [
                *([verdict] if self.permutations else []),
                *self._how(self.seed),
                *self.notes,
                *dropped_note(self.dropped),
            ],
            last_is_text=True,
        )

    def _records(self) -> list[dict[str, Any]]:
        joint = {"statistic": self.statistic, "pvalue": self.pvalue, "adjusted_pvalue": self.pvalue}
        lines = [
            {
                "aspect": a.name,
                "strength": a.strength,
                "pvalue": a.pvalue,
                "adjusted_pvalue": a.adjusted_pvalue,
            }
            for a in self.aspects.values()
        ]
        return [*lines, {"aspect": "all together"} | joint]
