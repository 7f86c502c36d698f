"""A study's checkpoint: a line of JSON for its settings, and one for each finished chunk.

Lines are only appended, so a kill can spoil no more than the last. That one is cut off on resuming.
"""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from discogpu.backend.base import Floats

KIND = "discogpu study"
FORMAT_VERSION = 5
"""The newest version of the file that this release reads and writes."""
SINCE: dict[str, tuple[int, Any]] = {
    "metric": (2, "euclidean"),
    "draws": (3, "host"),
    "kinds": (4, {}),
    "strata": (4, None),
    "clusters": (4, None),
    "undefined": (4, "raise"),
    "align": (5, None),
    "whitens": (5, None),
}
"""The version that each later setting came with, and what it was before."""
_START = json.dumps({"format": KIND})[:-1].encode()


@dataclass(frozen=True)
class Chunk:
    """One chunk's p-values, by the name of the test. A data set that was dropped has none."""

    pvalues: dict[str, Floats]
    fingerprint: list[float]
    """The dimension and a few sums over the draws, by which a generator is known."""


class Checkpoint:
    """The file of one study, with the settings and the finished chunks that it holds."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.settings: dict[str, Any] | None = None
        self.chunks: list[Chunk] = []
        self._sound = 0
        """The length of the file's part that is whole."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if not _START.startswith(content[: len(_START)]):
            raise ValueError(
                f"checkpoint: {self.path} is not a checkpoint of a discogpu study, and was left "
                "as it is. Give another path."
            )
        for number, line in enumerate(content.split(b"\n")[:-1], start=1):
            try:
                self._take(json.loads(line))
            except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
                raise ValueError(
                    f"checkpoint: line {number} of {self.path} is damaged. Delete that line and "
                    "all after it to resume from there."
                ) from None
            self._sound += len(line) + 1

    def _take(self, record: dict[str, Any]) -> None:
        if self.settings is None:
            if record["version"] > FORMAT_VERSION:
                raise ValueError(
                    f"checkpoint: {self.path} has format version {record['version']}, and this "
                    f"discogpu reads up to {FORMAT_VERSION}. Upgrade discogpu."
                )
            self.settings = {name: old for name, (_, old) in SINCE.items()} | record["settings"]
        elif record["chunk"] == len(self.chunks):  # two runs at once write each chunk twice
            pvalues = {name: np.array(p, dtype=float) for name, p in record["pvalues"].items()}
            self.chunks.append(Chunk(pvalues, record["fingerprint"] + record.get("columns", [])))

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse a file that other settings wrote."""
        stored = self.settings or settings
        if differences := [name for name in settings if stored.get(name) != settings[name]]:
            changes = (_change(name, stored.get(name), settings[name]) for name in differences)
            raise self.refusal("; ".join(changes))

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self.path} comes from another study: {difference}. "
            "Restore that setting, or give another path."
        )

    def begin(self, settings: dict[str, Any]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.exists() and self.path.stat().st_size > self._sound:
            os.truncate(self.path, self._sound)
        if self.settings is None:
            # The oldest version that holds this study, so that older releases can resume it too.
            version = max([1, *(v for name, (v, old) in SINCE.items() if settings[name] != old)])
            self._append({"format": KIND, "version": version, "settings": settings})

    def add(self, number: int, chunk: Chunk) -> None:
        pvalues = {
            name: [None if np.isnan(p) else p for p in values.tolist()]
            for name, values in chunk.pvalues.items()
        }
        # Older releases expect a fingerprint of three numbers, so the others stand apart.
        sums = {"fingerprint": chunk.fingerprint[:3], "columns": chunk.fingerprint[3:]}
        self._append({"chunk": number, **sums, "pvalues": pvalues})

    def _append(self, record: dict[str, Any]) -> None:
        with self.path.open("ab") as file:
            file.write(json.dumps(record).encode() + b"\n")


def _change(name: str, before: Any, now: Any) -> str:
    if name in ("groups", "strata", "clusters"):
        return f"the {name} differ"
    if name == "kinds":
        test = next(test for test in sorted({*before, *now}) if before.get(test) != now.get(test))
        return f"the test {test!r} is not the same kind of test as before"
    return f"{name} was {before} and is now {now}"
