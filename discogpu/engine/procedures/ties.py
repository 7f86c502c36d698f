"""How a replicate compares with the observed value, allowing for rounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from discogpu.backend.base import Floats, Integers


def without_noise(dispersion: Floats, noise: Floats | float) -> Floats:
    """The dispersion, or 0 where it is no more than rounding, which could leave it negative."""
    return np.where(np.abs(dispersion) <= noise, 0.0, dispersion)


@dataclass(frozen=True)
class Observed:
    """Observed dispersions S and W, as columns with one row for each term or data set."""

    between: Floats
    within: Floats
    noise: Floats | float
    """Differences up to this are rounding."""

    @property
    def ratio(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.between / self.within

    @property
    def slopes(self) -> tuple[Floats, Floats]:
        """How fast `margin` rises with a replicate's S, and falls with its W."""
        size = np.abs(self.between) + np.abs(self.within)
        size = np.where(size > 0, size, 1.0)
        return self.within / size, self.between / size

    def margin(self, between: Floats, within: Floats) -> Floats:
        """A dispersion with the sign of S/W less the observed S/W, and safe where W is 0."""
        rise, fall = self.slopes
        return rise * between - fall * within

    def ratios(self, between: Floats, within: Floats) -> Floats:
        """The replicates' S/W, with ties made exact so that ``>=`` counts them."""
        between = without_noise(between, self.noise)
        within = np.where(within <= self.noise, 0.0, within)
        tied = np.abs(self.margin(between, within)) <= self.noise
        with np.errstate(all="ignore"):
            return np.where(tied, self.ratio, between / within)


def reaching(null: Floats, observed: Floats | float) -> Integers:
    """How many on the last axis of `null` are not below `observed`."""
    return null.shape[-1] - np.count_nonzero(null < np.asarray(observed)[..., None], axis=-1)


def share_reaching(hits: Integers, count: int, exact: bool) -> Floats:
    """The p-value, from the number of the `count` replicates that reach the observed value.

    An `exact` enumeration holds the observed labeling. Random replicates are joined by it, which
    makes the test hold its level at any count (the paper's Section 3.2).
    """
    if not count:
        return np.full(np.shape(hits), np.nan)
    if exact:
        return np.asarray(hits / count)
    return np.asarray((hits + 1) / (count + 1))


def pvalues(null: Floats, observed: Floats | float, exact: bool) -> Floats:
    """The p-value of each `observed` value, against the last axis of `null`."""
    return share_reaching(reaching(null, observed), null.shape[-1], exact)


def stopping_point(null: Floats, observed: Floats | float, after: int | None) -> int | None:
    """How many replicates it takes until `after` of them have reached `observed`, if they do."""
    hits = np.flatnonzero(~(null < observed)) if after else ()
    return int(hits[after - 1]) + 1 if after and len(hits) >= after else None
