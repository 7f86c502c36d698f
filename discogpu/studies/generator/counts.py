"""The stream's discrete distributions."""

from __future__ import annotations

from typing import Any

import numpy as np

from discogpu.backend.base import Array
from discogpu.engine.variates import SMALL_MEAN
from discogpu.studies.generator.continuous import Continuous
from discogpu.studies.generator.source import Parameter, Shape, host_array, returned, shape_of

LARGEST_COUNT = 1e13
"""Beyond this, a count's distance from its mean has more digits than float32."""


class Counts(Continuous):
    """Counts are int64."""

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Array:
        xp, mean = self._xp, self._read(lam, "lam", least=0, most=LARGEST_COUNT)
        shape, lam = shape_of(size, mean), self._array(mean.value)
        small, counts = lam < SMALL_MEAN, None
        if mean.low < SMALL_MEAN:
            means = xp.where(small, lam, 0.0)
            counts = xp.astype(self._draw("small poisson", shape, means, xp.exp(-means)), xp.int64)
        if mean.high >= SMALL_MEAN:
            means = xp.where(small, SMALL_MEAN, lam)
            excess = self._draw("large poisson", shape, means, means - xp.floor(means))
            large = xp.astype(excess, xp.int64) + xp.astype(xp.floor(means), xp.int64)
            counts = large if counts is None else xp.where(small, counts, large)
        return returned(counts, size)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Array:
        """A Poisson count whose mean is a gamma variate."""
        form, chance = self._read(n, "n", above=0), self._read(p, "p", above=0, most=1)
        shape = shape_of(size, form, chance)
        return self.poisson(self.gamma(form.value, 1 / chance.value - 1, shape), size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Array:
        trials, chance = self._trials(n), self._read(p, "p", least=0, most=1)
        shape = shape_of(size, trials, chance)
        counts = self._binomial(self._array(trials.value), self._array(chance.value), shape)
        return returned(counts, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Array:
        """The categories are halved again and again, and a binomial splits each count."""
        backend, xp, trials = self._backend, self._xp, self._trials(n)
        given = self._read(pvals, "pvals", least=0, most=1)
        if not given.shape:
            raise ValueError("pvals must have shape (..., K), with a chance for each category.")
        leading, categories = given.shape[:-1], given.shape[-1]
        shape = shape_of(size, trials, Parameter(None, 0, 0, leading))

        # As in NumPy, the last category gets the chance that the others leave.
        others = given.value[..., : categories - 1]
        rest = 1 - xp.sum(others, axis=-1, keepdims=True)
        if float(xp.min(rest)) < -1e-5:
            raise ValueError("pvals must not add up to more than 1.")
        padding = backend.zeros(*leading, 2 ** (categories - 1).bit_length() - categories)
        chances = xp.concat([others, xp.where(rest > 0, rest, 0.0), padding], axis=-1)

        counts = xp.broadcast_to(xp.astype(self._array(trials.value), xp.int64), shape)[..., None]
        while (parts := counts.shape[-1]) < chances.shape[-1]:
            halves = xp.sum(xp.reshape(chances, (*leading, parts, 2, -1)), axis=-1)
            both = halves[..., 0] + halves[..., 1]
            share = halves[..., 0] / xp.where(both > 0, both, 1.0)
            first = self._binomial(backend.floats(counts), share, (*shape, parts))
            counts = xp.reshape(xp.stack([first, counts - first], axis=-1), (*shape, 2 * parts))
        return counts[..., :categories] + 0

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Array:
        xp, kind = self._xp, np.dtype(dtype)
        first, last = (0, low) if high is None else (low, high)
        whole_numbers = np.frompyfunc(int, 1, 1)  # Python's, which cannot overflow
        first, last = (np.asarray(whole_numbers(host_array(end)), object) for end in (first, last))
        span = np.asarray(last - first + (1 if endpoint else 0), object)
        least, most = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
        if np.any(span <= 0):
            raise ValueError("integers needs low < high, or with endpoint=True low <= high.")
        if first.min() < least or np.max(first + span - 1) > most:
            raise ValueError(f"The range of integers does not fit in {kind}.")
        if span.max() > 2**63 or np.max(first + span - 1) >= 2**63:
            raise ValueError('The range of integers is beyond 63 bits. Use draws="host".')
        shape = shape_of(size, Parameter(span, 0, 0, span.shape))
        # Words above the last whole multiple of the span are drawn again, so none is favoured.
        start, top, fair = (
            self._backend.upload(np.array(values, np.int64))
            for values in (first, span - 1, 2**63 - 2**63 % span - 1)
        )
        words = self._words(shape)
        while bool(xp.any(words > fair)):
            words = xp.where(words > fair, self._words(shape), words)
        whole = top == 2**63 - 1
        drawn = xp.where(whole, words, words % (xp.where(whole, 0, top) + 1)) + start
        return returned(xp.astype(drawn, getattr(xp, kind.name)), size)

    def _trials(self, n: Any) -> Parameter:
        trials = self._read(n, "n", least=0, most=LARGEST_COUNT)
        if bool(self._xp.any(self._array(trials.value) % 1 != 0)):
            raise ValueError("n must be a whole number of trials.")
        return trials

    def _binomial(self, n: Array, p: Array, shape: Shape) -> Array:
        """For arrays of `real`. The rarer of the two outcomes is counted."""
        xp, rarer = self._xp, self._xp.minimum(p, 1 - p)
        mean = self._read(n * rarer, "n * p")
        means = self._array(mean.value)
        small, counts = means < SMALL_MEAN, None
        if mean.low < SMALL_MEAN:
            few = xp.where(small, n, 0.0)
            chance_of_0 = xp.exp(few * xp.log1p(-rarer))
            drawn = self._draw("small binomial", shape, few, rarer / (1 - rarer), chance_of_0)
            counts = xp.astype(drawn, xp.int64)
        if mean.high >= SMALL_MEAN:
            successes, failures = (xp.where(small, SMALL_MEAN, m) for m in (means, n - means))
            whole = xp.floor(successes)
            excess = self._draw("large binomial", shape, successes, failures, successes - whole)
            large = xp.astype(excess, xp.int64) + xp.astype(whole, xp.int64)
            counts = large if counts is None else xp.where(small, counts, large)
        return xp.where(p > 0.5, xp.astype(n, xp.int64) - counts, counts)
