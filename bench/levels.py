"""The level and power of each term's test, by simulation."""

import multiprocessing
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import discogpu as dg
from bench.timing import header, row

ERRORS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
    "Cauchy": lambda rng, shape: rng.standard_cauchy(shape),
}
BAND = 0.025, 0.085


def crossed(sizes: list[int], **levels: int) -> dict[str, np.ndarray]:
    cells = np.repeat(np.arange(len(sizes)), sizes)
    return dict(zip(levels, np.unravel_index(cells, tuple(levels.values())), strict=True))


def repeated(arms: tuple[int, int], visits: int, missed: int = 0) -> dict[str, np.ndarray]:
    """Subjects S in arms A at times B. Every `missed`-th row is left out."""
    subject, time = np.divmod(np.arange(sum(arms) * visits), visits)
    kept = np.arange(1, len(time) + 1) % (missed or 10**9) > 0
    return {"A": 1 * (subject >= arms[0])[kept], "B": time[kept], "S": subject[kept]}


def nested(sizes: list[int]) -> dict[str, np.ndarray]:
    plot = np.repeat(np.arange(len(sizes)), sizes)
    return {"A": plot % 3, "S": plot}


@dataclass(frozen=True)
class Case:
    design: str
    columns: dict[str, np.ndarray]
    formula: str
    term: str
    p: int
    errors: str = "normal"
    shifts: str = ""
    """A factor that moves the means by 3 a level."""
    widens: str = ""
    """A factor whose last level has three times the spread."""
    slopes: bool = False
    effect: float = 0
    """Of the tested term, where power is measured."""
    keywords: dict = field(default_factory=dict)

    def draw(self, rng: np.random.Generator, effect: float) -> np.ndarray:
        columns, noise = self.columns, partial(ERRORS[self.errors], rng)
        y = noise((len(columns["A"]), self.p))
        if "S" in columns:
            each = columns["S"].max() + 1, self.p
            y += noise(each)[columns["S"]]
            if self.slopes:
                y += noise(each)[columns["S"]] * (columns["B"] - columns["B"].mean())[:, None]
        if self.widens:
            y[columns[self.widens] == columns[self.widens].max()] *= 3
        if self.shifts:
            y += 3 * columns[self.shifts][:, None]
        pattern = np.prod([columns[f] - columns[f].max() / 2 for f in self.term.split(":")], axis=0)
        return y + effect * pattern[:, None]

    def describe(self) -> list[object]:
        others = [f"{self.shifts} shifts"] * bool(self.shifts) + ["slopes"] * self.slopes
        others += [f"{self.widens} widens"] * bool(self.widens)
        index = self.keywords.get("index", 1)
        return [self.design, self.term, ", ".join([self.errors, *others]), self.p, index]


BALANCED = "2 × 3, cells of 8", crossed([8] * 6, A=2, B=3), "A * B"
LOPSIDED = "2 × 3, cells of 12 and 4", crossed([12] * 3 + [4] * 3, A=2, B=3), "A * B"
THIN = "2 × 3, cells of 3 to 12", crossed([12, 12, 3, 9, 9, 3], A=2, B=3), "A * B"
SKEW = "2 × 3, cells of 4 to 12", crossed([12, 8, 4, 4, 8, 12], A=2, B=3), "A * B"
PAIRS = "2 × 3, cells of 2", crossed([2] * 6, A=2, B=3), "A * B"
CUBE = "2 × 2 × 2, cells of 3", crossed([3] * 8, A=2, B=2, G=2), "A * B * G"
ODD = "2 × 2 × 2, cells of 4 to 10", crossed([10, 4, 8, 5, 9, 4, 7, 6], A=2, B=2, G=2), "A * B * G"
ONE = "groups of 40 and 10", crossed([40, 10], A=2), "A"
NESTED = "12 plots of 5", nested([5] * 12), "A / S"
RAGGED = "15 plots of 2 to 6", nested([2, 3, 4, 5, 6] * 3), "A / S"
VISITS = "6 + 6 subjects × 4", repeated((6, 6), 4), "A * B + S"
MISSED = "12 + 8 subjects × 4, a seventh missed", repeated((12, 8), 4, 7), "A * B"
MEANS = {"index": 2}
CASES = [
    Case(*BALANCED, "A", 3, shifts="B", effect=0.45),
    Case(*BALANCED, "A", 1, "Cauchy", shifts="B"),
    Case(*BALANCED, "A:B", 3, shifts="B", effect=0.7),
    Case(*BALANCED, "A:B", 1, "skewed", shifts="B"),
    Case(*BALANCED, "A:B", 3, "Cauchy", shifts="B"),
    Case(*BALANCED, "A:B", 500, effect=0.16),
    Case(*SKEW, "A", 3, "skewed", shifts="B", effect=0.4, keywords={"decomposition": "marginal"}),
    Case(*LOPSIDED, "B", 50, widens="A"),
    Case(*LOPSIDED, "A:B", 3, widens="A", effect=2.0),
    Case(*LOPSIDED, "A:B", 500, widens="A"),
    Case(*LOPSIDED, "A:B", 1, "skewed", widens="A", keywords=MEANS),
    Case(*THIN, "A:B", 3, widens="B"),
    Case(*THIN, "A:B", 50, "skewed", widens="B"),
    Case(*PAIRS, "A:B", 3, shifts="B"),
    Case(*CUBE, "A:B", 3, shifts="B"),
    Case(*CUBE, "A:B:G", 1, keywords=MEANS, effect=4.0),
    Case(*ODD, "A", 3, "Cauchy", widens="G"),
    Case(*ODD, "A:B:G", 50, widens="G"),
    Case(*ONE, "A", 1, widens="A", keywords=MEANS | {"scheme": "wild"}),
    Case(*ONE, "A", 500, widens="A", keywords=MEANS | {"scheme": "wild"}),
    Case(*NESTED, "A", 3, effect=0.9),
    Case(*RAGGED, "A", 50, "skewed"),
    Case(*VISITS, "A", 3, shifts="B"),
    Case(*VISITS, "B", 1, "Cauchy", shifts="A", widens="A"),
    Case(*VISITS, "A:B", 3, slopes=True, effect=1.1),
    Case(*MISSED, "A", 3, shifts="B", effect=0.9),
    Case(*MISSED, "A:B", 50, "skewed", slopes=True, widens="A", keywords=MEANS),
    Case(*MISSED, "A:B", 500, shifts="B"),
]


def rejections(runs: int, job: tuple[int, dict, float]) -> tuple[float, str, float]:
    """The share of p-values up to 0.05, the scheme, and the share of runs that warned."""
    case, rng, rejected, warned = CASES[job[0]], np.random.default_rng(job[0]), 0, 0
    data = {name: codes.astype(str) for name, codes in case.columns.items()}
    keywords = case.keywords | job[1] | {"clusters": data.get("S"), "permutations": 199}
    test: Callable[..., dg.ModelResult] = partial(dg.disco_model, f"~ {case.formula}", data)
    with threadpool_limits(1):
        for seed in range(runs):
            with warnings.catch_warnings(record=True, action="always") as caught:
                term = test(response=case.draw(rng, job[2]), seed=seed, **keywords).terms[case.term]
            rejected += term.pvalue <= 0.05
            warned += any(issubclass(w.category, dg.DiscoWarning) for w in caught)
    return rejected / runs, term.scheme, warned / runs


def main(arguments: Namespace) -> None:
    runs, failures = arguments.runs, 0
    error, schemes = (0.05 * 0.95 / runs) ** 0.5, ("wild", "raw", "freedman-lane")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        simulate = partial(pool.map, partial(rejections, runs))
        header("design", "term", "errors", "p", "index", "test", "level")
        found = simulate([(k, {}, 0) for k in range(len(CASES))])
        for case, (level, scheme, warned) in zip(CASES, found, strict=True):
            low, high = (0.05 - 3 * error, 0.05 + 3 * error) if "exact" in scheme else BAND
            verdict = " (warned)" if warned == 1 else "" if low <= level <= high else " (MISSED)"
            failures += "MISSED" in verdict
            row(*case.describe(), scheme, f"{level:.3f}{verdict}")

        print()
        simulate = partial(pool.map, partial(rejections, runs // 2))
        header("design", "term", "errors", "p", "index", "auto", *schemes)
        for k, case in enumerate(CASES):
            if case.effect:
                jobs = [(k, {"scheme": s}, e) for s in schemes for e in (0, case.effect)]
                own, *rates = (rate for rate, _, _ in simulate([(k, {}, case.effect), *jobs]))
                others = list(zip(rates[::2], rates[1::2], strict=True))
                for s, (level, power) in enumerate(others):
                    if own < power - 0.05 and BAND[1] - 3 * error < level <= BAND[1]:
                        # This decides the case, so it is measured more finely.
                        others[s] = rejections(4 * runs, jobs[2 * s])[0], power
                best = max((power for level, power in others if level <= BAND[1]), default=0)
                failures += own < best - 0.05
                cells = (f"{power:.2f} ({level:.3f})" for level, power in others)
                row(*case.describe(), f"{own:.2f}" + " (MISSED)" * (own < best - 0.05), *cells)
    if failures:
        raise SystemExit(f"{failures} case(s) missed their target.")
