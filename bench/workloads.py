"""Models, batches, screens and counts beside their peers. Slow peers are timed on a part."""

import warnings
from argparse import Namespace
from functools import partial

import numpy as np

import discogpu as dg
from bench import peers
from bench.timing import agree, both_ways, duration, header, normal_data, race, row, versus
from discogpu.backend.settings import current
from discogpu.inputs.intake import ResponseIntake
from discogpu.plot.coordinates import ordinate


def main(arguments: Namespace) -> None:
    warnings.filterwarnings("ignore", "No permutation reached")
    repeats, rng = max(1, arguments.repeats // 2), np.random.default_rng(0)
    header("work", "peer", "array API alone", "with kernels")
    schemes = model(rng, repeats)
    batch(rng, repeats, 10_000, 10)
    batch(rng, repeats, 2000, 1000)
    control(rng, repeats, np.full(200, 100), "200 groups of 100")
    control(rng, repeats, rng.integers(50, 151, 200), "200 groups of 50 to 150")
    counts(rng, repeats)
    print()
    header("change", "array API alone", "with kernels")
    row('that model, from `"raw"` to `"auto"`', *(f"{ratio:.1f}×" for ratio in schemes))
    screen(rng)
    ordination()


def report(work: str, seconds: dict, peer: str, theirs: float) -> None:
    own = (versus(seconds[way], theirs) for way in ("plain", "fast"))
    row(work, f"{duration(theirs)}, {peer}", *own)


def model(rng: np.random.Generator, repeats: int) -> list[float]:
    x, a, b = rng.normal(size=(2000, 50)), np.arange(2000) % 3, np.arange(2000) % 4
    run = partial(dg.disco_model, "~ C(a) * C(b)", {"a": a, "b": b}, response=x, seed=1)
    raw = {f"raw {way}": work for way, work in both_ways(partial(run, scheme="raw")).items()}
    seconds, found = race(both_ways(run) | raw, 2 * repeats)
    code = (
        "a <- factor(table[, 1]); b <- factor(table[, 2]); found <- vegan::adonis2("
        "sqrt(dist(table[, -(1:2)])) ~ a * b, permutations = {}, by = 'terms')$F[1:3]"
    )
    few, more = (peers.in_r(code.format(r), np.column_stack([a, b, x]), 900) for r in (2, 12))
    work = "3 × 4 model, N = 2,000, p = 50"
    if isinstance(few, str) or isinstance(more, str):
        row(work, more, duration(seconds["plain"]), duration(seconds["fast"]))
    else:
        agree([term.statistic for term in found["fast"].terms.values()], more[1:], "adonis2's F")
        report(work, seconds, "adonis2 from 12 permutations", few[0] + (more[0] - few[0]) * 99.7)
    return [seconds[way] / seconds[f"raw {way}"] for way in ("plain", "fast")]


def batch(rng: np.random.Generator, repeats: int, count: int, p: int) -> None:
    x, groups, part = rng.normal(size=(count, 120, p)), np.arange(120) % 4, 200
    own = both_ways(lambda: dg.disco_batch(x, groups, permutations=199, seed=1).statistic)
    peer = {"peer": lambda: [peers.scikit_bio(one, groups, 199) for one in x[:part]]}
    seconds, found = race(own | peer, repeats)
    agree(found["fast"][:part], found["peer"], "scikit-bio's F")
    work = f"{count:,} data sets, N = 120, p = {p:,}"
    report(work, seconds, f"scikit-bio from {part}", seconds["peer"] * count / part)


def control(rng: np.random.Generator, repeats: int, sizes: np.ndarray, work: str) -> None:
    groups, part = np.repeat(np.arange(len(sizes) + 1), [2000, *sizes]), range(1, 5)
    x = rng.normal(size=(len(groups), 50))
    masks = [(groups == 0) | (groups == k) for k in part]
    own = both_ways(lambda: dg.pairwise(x, groups, control=0, seed=1))
    peer = {"pted": lambda: [peers.pted(x[mask], groups[mask], 999) for mask in masks]}
    seconds, found = race(own | peer, repeats)
    expected = [peers.scikit_bio(x[mask], groups[mask], 0) for mask in masks]
    agree([found["fast"].comparisons[0, k].statistic for k in part], expected, "scikit-bio's F")
    theirs = seconds["pted"] * len(sizes) / len(part)
    report(f"{work} against 2,000", seconds, f"pted from {len(part)}", theirs)


def counts(rng: np.random.Generator, repeats: int) -> None:
    from scipy.spatial.distance import pdist
    from skbio.stats.distance import DistanceMatrix, permanova

    x, groups = rng.poisson(rng.gamma(0.5, 4, size=(2000, 500))) * 1.0, np.arange(2000) % 4

    def peer() -> float:
        matrix = DistanceMatrix(pdist(x, "braycurtis"), validate=False)
        return permanova(matrix, groups, engine="numba")["test statistic"]

    own = both_ways(lambda: dg.disco(x, groups, metric="braycurtis", index=2).statistic)
    seconds, found = race(own | {"peer": peer}, repeats)
    agree([found["plain"], found["fast"]], found["peer"], "scikit-bio's F")
    report("Bray–Curtis, N = 2,000, p = 500", seconds, "scikit-bio", seconds["peer"])


def screen(rng: np.random.Generator) -> None:
    groups = np.repeat(np.arange(1201), [2000, *rng.integers(50, 151, 1200)])
    x = rng.normal(size=(len(groups), 50)) + 0.3 * ((groups > 0) & (groups <= 10))[:, None]
    run = partial(dg.pairwise, x, groups, control=0, seed=1)
    with dg.options(kernels=True):
        seconds, found = race(
            {"all": run, "deep": partial(run, permutations=99_999, stop_after=20)}, 1
        )
    hits = [k for (_, k), pair in found["deep"].comparisons.items() if pair.adjusted_pvalue <= 0.05]
    agree(hits, range(1, 11), "the list of hits")
    times = (
        f"{seconds['deep'] / seconds['all']:.1f}× ({' to '.join(map(duration, seconds.values()))})"
    )
    row("1,200 groups, from R = 999 to 99,999 with `stop_after=20`", "", times)


def ordination() -> None:
    x, groups = normal_data(20_000, 50, 4)
    seconds = [race(both_ways(partial(work, x, groups)), 1)[0] for work in (dg.disco, _coordinates)]
    cells = (
        f"{seconds[1][w] / seconds[0][w]:.1f}× ({duration(seconds[1][w])})" for w in seconds[0]
    )
    row("N = 20,000, from the test to the ordination", *cells)


def _coordinates(x: np.ndarray, groups: np.ndarray) -> object:
    """What `plot.ordination` computes, without the drawing."""
    intake = ResponseIntake(x, False, "raise", current())
    return ordinate(intake, intake.complete_rows(), 1.0)
