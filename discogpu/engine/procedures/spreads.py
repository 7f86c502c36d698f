"""Rotations of units whose spreads differ from one level of a factor to the next.

Let G be the Gram matrix of the m directions that rotations may turn. Unequal spreads make its mean
uneven. A balanced term takes the same share of each spread, but a rotated one does not, so in many
columns the replicates vary far more than the data could, and the test finds nothing. Where that is
clear, the part of G that the levels' spreads explain is taken out, and the rest is rotated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.engine.procedures.f_test import f_pvalue
from discogpu.engine.resampling.arrangements import Rotations
from discogpu.engine.sizes import pieces

CLEARLY = 0.01
"""The level of the F test that the spreads differ."""
FEWEST_COLUMNS = 3
"""With fewer independent columns that test does not hold, and rotations lose little."""
MOST_VALUES = 2**18
"""The most numbers in the columns that give G. A limit set by the budget would change p-values."""


@dataclass(frozen=True)
class Spreads:
    """The means to find G for one term, and to take unequal spreads out of it."""

    free: Floats
    """An orthonormal basis of the directions among the units that turn: (units, m)."""
    places: Floats
    """An orthonormal basis of the term's contrasts within a unit: (size, places)."""
    term: Floats
    """The projection on the term's directions: (m, m)."""
    patterns: Floats
    """An orthonormal basis of the means of G that spreads by level can give: (k, m, m)."""

    @classmethod
    def of(
        cls, rotations: Rotations, directions: Floats, places: Floats, factors: Sequence[Integers]
    ) -> Spreads | None:
        """`factors` have a code for each unit. It is None for too few or too many, or many rows."""
        units, fixed = len(rotations.rows), rotations.fixed
        free = np.linalg.eigh(np.eye(units) - fixed @ fixed.T)[1][:, fixed.shape[1] :]
        m = free.shape[1]
        entries = m * (m + 1) // 2
        if (rotations.rows.size + entries) * entries * places.shape[1] > MOST_VALUES:
            return None
        levels = [free[codes == level] for codes in factors for level in np.unique(codes)]
        means = np.array([np.eye(m), *(rows.T @ rows for rows in levels)]).reshape(-1, m * m)
        _, lengths, patterns = np.linalg.svd(means, full_matrices=False)
        patterns = patterns[lengths > 1e-8].reshape(-1, m, m)
        if not 1 < len(patterns) <= entries - 5:
            return None
        own = free.T @ directions
        return cls(free, places, own @ own.T, patterns)

    def columns(self, rotations: Rotations) -> tuple[Floats, Floats]:
        """Unit columns along each sum of two directions, and weights that add up their places."""
        i, j = np.triu_indices(self.free.shape[1])
        sums = (self.free[:, i] + self.free[:, j]) / np.where(i == j, 2, np.sqrt(2))
        by_row = np.kron(sums, self.places)[np.argsort(rotations.rows.ravel())]
        weights = np.repeat(np.eye(len(i)), self.places.shape[1], axis=1)
        return by_row.astype(np.float64), weights

    def gram(self, forms: Floats) -> Floats:
        """G, from the forms of the `columns`."""
        m = self.free.shape[1]
        i, j = np.triu_indices(m)
        gram = np.empty((m, m))
        gram[i, j] = gram[j, i] = forms
        halves = np.diagonal(gram) / 2
        return gram - (1 - np.eye(m)) * np.add.outer(halves, halves)

    def excess(
        self, gram: Floats, noise: float, rotations: Rotations, replicates: range
    ) -> Floats | None:
        """Each replicate's dispersion less the observed one, if the spreads clearly differ."""
        mean = self._explained(gram)
        rest, m = gram - mean, len(gram)
        entries, usual = m * (m + 1) // 2, np.trace(gram) / m
        df, left = (len(self.patterns) - 1, entries - len(self.patterns)), np.sum(rest**2)
        if left <= (100 * m * noise) ** 2 or 2 * usual**2 * df[1] < FEWEST_COLUMNS * left:
            return None
        if f_pvalue(np.sum((mean - usual * np.eye(m)) ** 2), left, df) > CLEARLY:
            return None
        turned = np.empty(len(replicates))
        for some in pieces(len(replicates), 64):
            frames = self.free.T @ rotations.frames(np.array(replicates[some]))
            turned[some] = np.sum(frames * (rest @ frames), axis=(1, 2))
        return self._widening(mean) * turned - np.sum(self.term * rest)

    def _explained(self, matrix: Floats) -> Floats:
        return np.tensordot(np.tensordot(self.patterns, matrix), self.patterns, 1)

    def _widening(self, mean: Floats) -> float:
        """The deviation of the term's dispersion over that of a rotated one's, for normal errors.

        If G has the mean Σ, then tr(AG) has a variance in proportion to tr(AΣAΣ).
        """

        def variance(a: Floats) -> float:
            return float(np.trace(a @ mean @ a @ mean))

        m, own = len(mean), self.term - self._explained(self.term)
        of_all = (np.trace(mean) ** 2 + np.sum(mean**2)) / 2
        of_each = (of_all - sum(map(variance, self.patterns))) / (m * (m + 1) / 2 - 1)
        rotated = of_each * np.sum((self.term - np.trace(self.term) / m * np.eye(m)) ** 2)
        return float(np.sqrt(max(1.0, variance(own) / rotated))) if rotated > 0 else 1.0
