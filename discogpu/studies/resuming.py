"""Proving that a checkpoint is this study's: by its settings, and by making a chunk again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np

from discogpu.backend.base import Floats, Integers
from discogpu.studies.checkpoint import Checkpoint, Chunk
from discogpu.studies.diagnostics import Tested
from discogpu.studies.study import BY_PERMUTATION, Study


def as_begun(study: Study, store: Checkpoint) -> Study:
    """The study without the alignment or whitening that its checkpoint knew nothing of."""
    stored, now = store.settings or {}, _new_tests(study)
    unknown = [name for name in now if stored.get(name, True) is None and now[name] is not None]
    if not unknown or study.align is True:
        return study
    return replace(
        study, align=None if "align" in unknown else study.align, whitens="whitens" not in unknown
    )


def _new_tests(study: Study) -> dict[str, Any]:
    """The settings that came with version 5. Each is None where it is of no account."""
    permutes = any(test in BY_PERMUTATION for test in study.tests.values())
    aligns = permutes and study.restrictions.blocks_for(study.codes) is not None
    whitens = study.whitens and "omnibus" in study.tests.values()
    return {"align": study.align if aligns else None, "whitens": whitens or None}


def resume(
    store: Checkpoint, study: Study, level: float, run_one: Callable[[Callable[[], Tested]], Tested]
) -> Tested | None:
    """Check the file, and open it for more chunks. Gives the chunk that `run_one` made again."""
    settings = _settings(study, level)
    # A study that met an empty sample may go on with "drop", which leaves earlier chunks the same.
    sizes = [len(next(iter(chunk.pvalues.values()))) for chunk in store.chunks]
    has_dropped = sum(sizes) < min(study.simulations, len(sizes) * study.chunk_size)
    store.check({name: value for name, value in settings.items() if name != "undefined"})
    if has_dropped and study.undefined != "drop":
        raise store.refusal(f"undefined was drop and is now {study.undefined}")
    again = None
    if store.chunks:
        # The chunk with the most distinct p-values says most about the user's own tests.
        variety = [
            min((len(np.unique(chunk.pvalues[name])) for name in study.own_tests), default=0)
            for chunk in store.chunks
        ]
        number = int(np.argmax(variety))
        again = run_one(partial(replace(study, tests=study.own_tests), number))
        _compare(store, store.chunks[number], again.chunk, study.drawing.draws)
    store.begin(settings)
    return again


def _settings(study: Study, level: float) -> dict[str, Any]:
    names = ("simulations", "chunk_size", "index", "metric", "permutations", "seed", "undefined")
    kinds = {
        name: "a function" if callable(test) else test
        for name, test in study.tests.items()
        if test != name
    }
    return (
        {name: getattr(study, name) for name in names}
        | _new_tests(study)
        | {
            "draws": study.drawing.draws,
            "level": level,
            "tests": sorted(study.tests),
            "kinds": kinds,
            "groups": _digest(study.codes),
            "strata": _digest(study.restrictions.strata),
            "clusters": _digest(study.restrictions.clusters),
        }
    )


def _digest(codes: Integers | None) -> str | None:
    if codes is None:
        return None
    return blake2b(codes.astype("<i8").tobytes(), digest_size=16).hexdigest()


def _compare(store: Checkpoint, stored: Chunk, again: Chunk, draws: str) -> None:
    """Device draws may come from another backend this time, and so differ in float32's rounding."""
    (p, *sums), (p_now, *now) = stored.fingerprint, again.fingerprint
    if p != p_now:
        raise store.refusal(f"generate gave dimension {p} and now gives {p_now}")
    allowed = (1e-9 if draws == "host" else 1e-5) * max(sums[::2])
    if not np.allclose(now[: len(sums)], sums, rtol=0, atol=allowed):  # an older file has fewer
        raise store.refusal("the generator `generate` now draws other data from the same seed")
    for name, pvalues in again.pvalues.items():
        if not _are_alike(pvalues, stored.pvalues[name], draws):
            raise store.refusal(
                f"the test {name!r} now gives other p-values for the same data. It has changed, or "
                "has randomness that does not come from its argument `seed`"
            )


def _are_alike(pvalues: Floats, stored: Floats, draws: str) -> bool:
    """Rounding moves log p a little, and in float32 may decide a rare near-tie the other way."""
    if pvalues.shape != stored.shape:
        return False
    rounding, flips = (1e-6, 0.0) if draws == "host" else (1e-4, 0.02)
    now, before = (np.log(np.maximum(p, 1e-300)) for p in (pvalues, stored))
    is_close = np.isclose(now, before, rtol=rounding, atol=rounding, equal_nan=True)
    return bool(np.count_nonzero(~is_close) <= flips * len(stored))
