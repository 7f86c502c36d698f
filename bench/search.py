"""A search of random designs for tests that reject too often with no warning."""

import multiprocessing
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import discogpu as dg
from bench.designs import Design, random_design
from bench.timing import header, row
from discogpu.backend.settings import Settings
from discogpu.engine.data.response import Response
from discogpu.inputs.arguments import Arguments
from discogpu.models.fitting import run_model
from discogpu.models.plan import plan_model
from discogpu.models.reading import read_model
from discogpu.pvalues.permutation import permutation_test

SETTINGS = Settings(kernels=False, progress=False)
LIMIT = 0.09
STAGES = ((60, 0.07), (240, 0.075), (720, None))
"""After so many runs, a level that still looks higher than this is measured further."""


@dataclass(frozen=True)
class Finding:
    number: int
    recipe: str
    scheme: str
    runs: int
    level: float
    """The share of runs that rejected with no warning."""
    warned: float
    power: float
    plain_power: float


def warns(work: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = work()
    return found, any(issubclass(w.category, dg.DiscoWarning) for w in caught)


def as_a_user(design: Design, rng: np.random.Generator) -> Any:
    formula, keywords = f"~ {design.formula}", design.keywords | {"seed": rng, "permutations": 99}
    return dg.disco_model(formula, design.data, response=design.draw(rng), **keywords)


class OneTerm:
    """`disco_model`'s test of the null term alone, planned once for all runs.

    The other terms' warnings are then missed, so a level can only come out too high.
    """

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng, keywords = design, rng, dict(design.keywords)
        self.index = keywords.pop("index")
        model = read_model(
            f"~ {design.formula}", design.data, design.draw(rng), SETTINGS, **keywords
        )
        self.t = t = [term.name for term in model.terms].index(design.term)
        plan = plan_model(model, "sequential", "auto", Arguments(self.index, 99, 0, None, SETTINGS))
        if plan.layout is not None:
            test = replace(plan.test, passes=[each for each in plan.test.passes if t in each.terms])
            seconds = {t: plan.seconds[t]} if t in plan.seconds else {}
            plan = replace(plan, test=test, seconds=seconds, situations=[])
        self.plan = plan

    def rejects(self, effect: float) -> bool:
        x, plan = (
            self.design.draw(self.rng, effect),
            reseeded(self.plan, int(self.rng.integers(2**62))),
        )
        outcome, _ = run_model(
            plan, Response(x, len(x), largest=np.abs(x).max()), self.index, SETTINGS
        )
        return permutation_test(outcome, self.t, plan.arrangements[self.t], 1.0)["pvalue"] <= 0.05


def reseeded(part: Any, seed: int) -> Any:
    if isinstance(part, list | dict):
        items = {
            k: reseeded(part[k], seed)
            for k in (part if isinstance(part, dict) else range(len(part)))
        }
        return items if isinstance(part, dict) else list(items.values())
    if not is_dataclass(part):
        return part
    own = {name: seed if name == "seed" else reseeded(v, seed) for name, v in vars(part).items()}
    return replace(part, **own)


def plain_power(design: Design, rng: np.random.Generator) -> tuple[float, float]:
    """An effect that a plain test finds about half of the time, and that power.

    The test is ANOVA's F, summed over the columns. Its critical value comes from the true null,
    which makes it valid and which no user could have.
    """

    def span(names: list[str]) -> list[np.ndarray]:
        columns = [np.ones((design.n, 1))]
        for name in names:
            v = design.columns[name]
            own = np.eye(v.max() + 1)[v] if v.dtype.kind == "i" else np.column_stack([v**0, v])
            columns.append(own)
        return columns

    parts = design.term.split(":")
    within = "S" in design.columns and "B" in parts
    others = [name for name in design.columns if name != design.term and (name != "S" or within)]
    own = np.ones((design.n, 1))
    for block in span(parts)[1:]:
        own = (own[:, :, None] * block[:, None, :]).reshape(design.n, -1)
    reduced, full = (
        x @ np.linalg.pinv(x, rtol=1e-9)
        for x in (np.hstack(span(others)), np.hstack([*span(others), own]))
    )

    def ratios(effect: float, runs: int) -> np.ndarray:
        ys = (design.draw(rng, effect) for _ in range(runs))
        return np.array(
            [np.sum(((full - reduced) @ y) ** 2) / (np.sum((y - full @ y) ** 2) + 1e-9) for y in ys]
        )

    critical, effect = np.quantile(ratios(0, 100), 0.95), 1 / (design.n * design.p**0.5) ** 0.5
    while np.mean(ratios(effect, 8) > critical) < 0.5 and effect < 3:
        effect *= 1.3
    return effect, float(np.mean(ratios(effect, 40) > critical))


def examine(seed: int, number: int) -> Finding:
    design, rng, found = random_design(seed, number), np.random.default_rng([seed, number, 1]), []
    with threadpool_limits(1), dg.options(kernels=False):
        results, warned = zip(
            *(warns(partial(as_a_user, design, rng)) for _ in range(4)), strict=True
        )
        term, always = warns(partial(OneTerm, design, rng))
        for runs, high in STAGES:
            found += [
                warns(partial(term.rejects, 0)) for _ in range(0 if always else runs - len(found))
            ]
            level = sum(rejected and not warning for rejected, warning in found) / runs
            if high is None or level <= high:
                break
        effect, theirs = plain_power(design, rng)
        power = np.mean([warns(partial(term.rejects, effect))[0] for _ in range(16)])
    scheme = results[0].terms[design.term].scheme
    return Finding(number, design.recipe, scheme, len(found), level, np.mean(warned), power, theirs)


def main(arguments: Namespace) -> None:
    numbers = arguments.design or range(arguments.designs)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = list(
            tqdm(
                pool.map(partial(examine, arguments.seed), numbers),
                total=len(numbers),
                disable=None,
            )
        )
    kinds = defaultdict(list)
    for one in found:
        kinds[one.scheme.split(", within")[0].split(" within")[0]].append(one)
    header("test", "designs", "highest level", "runs that warn", "power", "plain test's power")
    for kind, own in [*sorted(kinds.items()), ("all", found)]:
        means = np.mean([(one.warned, one.power, one.plain_power) for one in own], axis=0)
        highest = max(one.level for one in own)
        row(kind, len(own), f"{highest:.3f}", f"{means[0]:.0%}", *(f"{m:.2f}" for m in means[1:]))
    often = sum(one.warned > 0.25 for one in found)
    print(f"\n{often} of {len(found)} designs warn in over a quarter of their runs.")
    for title, order in [
        ("highest unwarned levels", lambda one: -one.level),
        ("most warnings", lambda one: -one.warned),
        ("most power lost", lambda one: one.power - one.plain_power),
    ]:
        print(f"\nThe {title}; repeat one with --seed {arguments.seed} --design NUMBER:\n")
        header("number", "recipe", "test", "level (runs)", "warns", "power (plain)")
        for one in sorted(found, key=order)[:12]:
            level, power = (
                f"{one.level:.3f} ({one.runs})",
                f"{one.power:.2f} ({one.plain_power:.2f})",
            )
            row(one.number, one.recipe, one.scheme, level, f"{one.warned:.0%}", power)
    if missed := sum(one.level > LIMIT for one in found):
        raise SystemExit(f"{missed} design(s) are above {LIMIT}.")
