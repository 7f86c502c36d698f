"""Models, batches and pairwise tests beside their peers, which are timed on a part and scaled."""

from argparse import Namespace
from functools import partial

import numpy as np

import discogpu as dg
from bench import peers
from bench.timing import agree, duration, header, race, row


def main(arguments: Namespace) -> None:
    repeats, rng = max(1, arguments.repeats // 2), np.random.default_rng(0)
    header("work", "discogpu", "peer", "peer's time", "speed-up", "target")
    model(rng, repeats)
    batch(rng, repeats, 10_000, 10, "10×")
    batch(rng, repeats, 2000, 1000, "")
    control(rng, repeats, np.full(200, 100), "200 groups of 100", "10×")
    control(rng, repeats, rng.integers(50, 151, 200), "200 groups of 50 to 150", "")


def report(work: str, own: float, peer: str, theirs: float, target: str) -> None:
    row(work, duration(own), peer, duration(theirs), f"{theirs / own:.1f}×", target)


def model(rng: np.random.Generator, repeats: int) -> None:
    x, a, b = rng.normal(size=(2000, 50)), np.arange(2000) % 3, np.arange(2000) % 4
    run = partial(dg.disco_model, "~ C(a) * C(b)", {"a": a, "b": b}, response=x, seed=1)
    seconds, found = race({"own": run}, repeats)
    code = (
        "a <- factor(table[, 1]); b <- factor(table[, 2]); found <- vegan::adonis2("
        "sqrt(dist(table[, -(1:2)])) ~ a * b, permutations = {}, by = 'terms')$F[1:3]"
    )
    few, more = (peers.in_r(code.format(r), np.column_stack([a, b, x]), 900) for r in (2, 12))
    if isinstance(few, str) or isinstance(more, str):
        row("3 × 4 model", duration(seconds["own"]), "adonis2", more, "", "100×")
        return
    agree([term.statistic for term in found["own"].terms.values()], more[1:], "adonis2's F")
    theirs = few[0] + (more[0] - few[0]) * 997 / 10
    peer = "adonis2, scaled from 2 and 12 permutations"
    report("3 × 4 model, N = 2,000, p = 50", seconds["own"], peer, theirs, "100×")


def batch(rng: np.random.Generator, repeats: int, count: int, p: int, target: str) -> None:
    x, groups, part = rng.normal(size=(count, 120, p)), np.arange(120) % 4, 500
    contenders = {
        "own": lambda: dg.disco_batch(x, groups, permutations=199, seed=1).statistic,
        "peer": lambda: [peers.scikit_bio(one, groups, 199) for one in x[:part]],
    }
    seconds, found = race(contenders, repeats)
    agree(found["own"][:part], found["peer"], "scikit-bio's F")
    work, peer = f"{count:,} data sets, N = 120, p = {p:,}", f"scikit-bio, scaled from {part}"
    report(work, seconds["own"], peer, seconds["peer"] * count / part, target)


def control(
    rng: np.random.Generator, repeats: int, sizes: np.ndarray, work: str, target: str
) -> None:
    groups, part = np.repeat(np.arange(len(sizes) + 1), [2000, *sizes]), range(1, 9)
    x = rng.normal(size=(len(groups), 50))

    def loop(peer: peers.Peer) -> list[float]:
        masks = ((groups == 0) | (groups == k) for k in part)
        return [peer(x[mask], groups[mask], 999) for mask in masks]

    contenders = {
        "own": lambda: dg.pairwise(x, groups, control=0, seed=1),
        "scikit-bio": partial(loop, peers.scikit_bio),
        "pted": partial(loop, peers.pted),
    }
    seconds, found = race(contenders, repeats)
    agree([found["own"].comparisons[0, k].statistic for k in part], found["scikit-bio"], "F")
    peer = min(("scikit-bio", "pted"), key=seconds.__getitem__)
    theirs = seconds[peer] * len(sizes) / len(part)
    report(f"{work} against 2,000", seconds["own"], f"{peer}, scaled from 8", theirs, target)
