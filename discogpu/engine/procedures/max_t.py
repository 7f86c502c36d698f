"""Westfall and Young's step-down max-T, on the device, for data sets in rising order of F.

A replicate reaches a data set if it reaches that set's S/T there or in any weaker set. Each chunk
works that out for itself, and the weaker chunks matter only through their largest replicates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Array, Backend, Integers
from discogpu.backend.choose import home_of


@dataclass(frozen=True)
class Maxima:
    """The successive maxima of S/T over a chunk of B data sets, in each of R replicates."""

    least: Array
    """For each data set, the S/T that a replicate must have."""
    marks: Array
    """(B, R): where the chunk's own replicates have it."""
    peaks: Array
    """The chunk's largest S/T in each replicate."""

    @classmethod
    def among(cls, backend: Backend, shares: Array, null: Array, rounding: float) -> Maxima:
        """Equal shares of two data sets may differ by `rounding`. A constant set has NaN."""
        xp = backend.xp
        least = xp.where(xp.isnan(shares), -xp.inf, shares - rounding)
        highest = backend.running_max(xp.where(xp.isnan(null), -xp.inf, null))
        return cls(least, highest >= least[:, None], highest[-1, :] + 0.0)


class StepDown:
    """Joins the chunks' maxima in order. One that serves a `part` of the data keeps their marks."""

    def __init__(self, part: bool = False) -> None:
        self.part, self.peaks = part, None
        self._chunks: list[list[Array]] = []

    def add(self, maxima: Maxima) -> None:
        home = home_of(maxima.marks)
        xp, marks, peaks = home.xp, maxima.marks, maxima.peaks
        if self.peaks is not None:
            marks, peaks = (
                marks | (self.peaks >= maxima.least[:, None]),
                xp.maximum(peaks, self.peaks),
            )
        self.peaks = peaks
        wanted = [maxima.least, marks] if self.part else [xp.count_nonzero(marks, axis=1)]
        self._chunks.append([home.to_host(values) for values in wanted])

    def hits(self) -> Integers:
        return np.concatenate([counts for (counts,) in self._chunks]).astype(np.int64)

    def as_one_chunk(self) -> Maxima:
        """The maxima of all chunks so far, on the host, for the `StepDown` that joins the parts."""
        least, marks = map(np.concatenate, zip(*self._chunks, strict=True))
        return Maxima(least, marks, home_of(self.peaks).to_host(self.peaks))
