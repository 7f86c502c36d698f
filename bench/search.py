"""A search of random designs for tests that reject too often, or too seldom, with no warning."""

import multiprocessing
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import discogpu as dg
from bench.designs import WITHOUT_AN_INDEX, Design, random_design
from bench.timing import header, row
from discogpu.backend.settings import Settings
from discogpu.engine.data.response import Response
from discogpu.inputs.arguments import Arguments
from discogpu.models.decomposition import basis_of, orthogonalised_against
from discogpu.models.disco_model import carry_out
from discogpu.models.plan import plan_model
from discogpu.models.reading import read_model
from discogpu.models.situation import UNTESTED

SETTINGS = Settings(kernels=False, progress=False)
PERMUTATIONS = 199
LIMIT = 0.09
STAGES = ((60, 0.07), (240, 0.075), (720, None))
"""After so many runs, a level that still looks higher than this is measured further."""
LEAST_POWER = 0.7
POWER_STAGES = ((16, 0.9), (64, 0.82), (192, 0.76), (576, None))
"""Likewise, a power that still looks lower than this share of the classical test's."""
NO_TEST_OF_MEANS = "none", "dispersion_test"
"""These have only their level measured."""
OFTEN = 0.25
"""A design warns often if more of its runs do. At most a tenth of all designs may."""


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
    """With normal errors, the share of runs that rejected or warned, and otherwise NaN."""
    classical_power: float


def warns(work: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = work()
    return found, any(issubclass(w.category, dg.DiscoWarning) for w in caught)


class OneWay:
    """One of the one-way tests, as a user calls it."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng, self.scheme = design, rng, design.function
        self.keywords = {k: design.columns.get(v, v) for k, v in design.keywords.items()}
        if design.function in WITHOUT_AN_INDEX:
            del self.keywords["index"]

    def rejects(self, effect: float) -> bool:
        design, x = self.design, self.design.draw(self.rng, effect)
        result = getattr(dg, design.function)(
            x,
            design.columns["A"],
            seed=self.rng,
            permutations=PERMUTATIONS,
            **self.keywords,
        )
        if design.function == "pairwise":
            return min(pair.adjusted_pvalue for pair in result.comparisons.values()) <= 0.05
        return np.min(getattr(result, "adjusted_pvalue", result.pvalue)) <= 0.05

    def warns_a_user(self) -> bool:
        return warns(partial(self.rejects, 0))[1]


class OneTerm:
    """`disco_model`'s test of the null term alone, planned once for all runs.

    The other terms' warnings are then missed, so they can excuse no fault.
    """

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng, keywords = design, rng, dict(design.keywords)
        self.arguments = Arguments(keywords.pop("index"), PERMUTATIONS, 0, None, SETTINGS, "auto")
        self.model = read_model(
            f"~ {design.formula}", design.data, design.draw(rng), SETTINGS, **keywords
        )
        t = [term.name for term in self.model.terms].index(design.term)
        plan = plan_model(self.model, "sequential", "auto", self.arguments)
        self.situations = [term for term in plan.situations if term.t == t]
        if plan.layout is not None:
            plan = replace(
                plan,
                test=replace(plan.test, passes=[p for p in plan.test.passes if t in p.terms]),
                choices=[c if u == t else UNTESTED for u, c in enumerate(plan.choices)],
                seconds={u: second for u, second in plan.seconds.items() if u == t},
                nuisances={u: nuisance for u, nuisance in plan.nuisances.items() if u == t},
                situations=[],
            )
        self.plan, self.scheme = plan, plan.choices[t].scheme

    def rejects(self, effect: float) -> bool:
        x, seed = self.design.draw(self.rng, effect), int(self.rng.integers(2**62))
        plan = replace(reseeded(self.plan, seed), situations=self.situations)
        model = replace(self.model, response=Response(x, len(x), largest=np.abs(x).max()))
        result = carry_out(
            plan, model, "", "sequential", "auto", replace(self.arguments, seed=seed)
        )
        return result.terms[self.design.term].pvalue <= 0.05

    def warns_a_user(self) -> bool:
        design = self.design
        keywords = design.keywords | {"seed": self.rng, "permutations": PERMUTATIONS}
        formula, x = f"~ {design.formula}", design.draw(self.rng)
        return warns(partial(dg.disco_model, formula, design.data, response=x, **keywords))[1]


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


def classical_power(design: Design, rng: np.random.Generator) -> tuple[float, float]:
    """An effect that the classical test finds about four times in five, and that power.

    The test is ANOVA's F, summed over the columns, or for `by_column` their largest. Its critical
    value comes from the true null, which makes it valid and which no user could have.
    """

    def span(names: list[str]) -> list[np.ndarray]:
        columns = [np.ones((design.n, 1))]
        for name in names:
            v = design.columns[name]
            own = np.eye(v.max() + 1)[v] if v.dtype.kind == "i" else np.column_stack([v**0, v])
            columns.append(own)
        return columns

    def crossing(names: Sequence[str]) -> np.ndarray:
        own = np.ones((design.n, 1))
        for block in span(list(names))[1:]:
            own = (own[:, :, None] * block[:, None, :]).reshape(design.n, -1)
        return own

    parts = design.term.split(":")
    within = "S" in design.columns and "B" in parts
    others = [name for name in design.columns if name != design.term and (name != "S" or within)]
    lower = [crossing(pair) for pair in combinations(parts, 2) if len(parts) > 2]
    reduced = basis_of(np.hstack([*span(others), *lower]))
    term = orthogonalised_against(reduced, crossing(parts))
    axis = 0 if design.function == "by_column" else None

    def sums(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit, rest = term.T @ y, y - reduced @ (reduced.T @ y)
        return fit, np.sum(rest**2, axis=axis) - np.sum(fit**2, axis=axis)

    nulls, shift = [sums(design.draw(rng)) for _ in range(1500)], term.T @ design.pattern()[:, None]

    def ratios(effect: float) -> np.ndarray:
        return np.array(
            [np.max(np.sum((fit + effect * shift) ** 2, axis=axis) / w) for fit, w in nulls]
        )

    critical = np.quantile(ratios(0), 0.95)

    def power(effect: float) -> float:
        return float(np.mean(ratios(effect) > critical))

    low, high = 1e-3, 100.0
    for _ in range(11):
        effect = (low * high) ** 0.5
        low, high = (effect, high) if power(effect) < 0.8 else (low, effect)
    return high, power(high)


def examine(seed: int, number: int) -> Finding:
    design, rng = random_design(seed, number), np.random.default_rng([seed, number, 1])
    with threadpool_limits(1), dg.options(kernels=False):
        test = (OneTerm if design.function == "disco_model" else OneWay)(design, rng)
        warned, nulls = [test.warns_a_user() for _ in range(4)], []
        if any(warned):
            warned += [test.warns_a_user() for _ in range(16)]
        for runs, high in STAGES:
            nulls += [warns(partial(test.rejects, 0)) for _ in range(runs - len(nulls))]
            level = np.mean([rejected and not warning for rejected, warning in nulls])
            if high is None or level <= high:
                break
        power = theirs = np.nan
        if design.response == "normal" and test.scheme not in NO_TEST_OF_MEANS:
            (effect, theirs), found = classical_power(design, rng), []
            for runs, low in POWER_STAGES:
                found += [
                    any(warns(partial(test.rejects, effect))) for _ in range(runs - len(found))
                ]
                power = np.mean(found)
                if low is None or power >= low * theirs:
                    break
    return Finding(
        number, design.recipe, test.scheme, len(nulls), level, np.mean(warned), power, theirs
    )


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
    header("test", "designs", "highest level", "runs that warn", "power", "classical power")
    for kind, own in [*sorted(kinds.items()), ("all", found)]:
        with warnings.catch_warnings(action="ignore"):  # a kind may have no normal errors
            means = np.nanmean(
                [(one.warned, one.power, one.classical_power) for one in own], axis=0
            )
        highest = max(one.level for one in own)
        row(kind, len(own), f"{highest:.3f}", f"{means[0]:.0%}", *(f"{m:.2f}" for m in means[1:]))
    often = sum(one.warned > OFTEN for one in found)
    print(f"\n{often} of {len(found)} designs warn in over a quarter of their runs.")
    for title, order in [
        ("highest unwarned levels", lambda one: -one.level),
        ("most warnings", lambda one: -one.warned),
        ("most power lost", lambda one: np.nan_to_num(one.power / one.classical_power, nan=9)),
    ]:
        print(f"\nThe {title}; repeat one with --seed {arguments.seed} --design NUMBER:\n")
        header("number", "recipe", "test", "level (runs)", "warns", "power (classical)")
        for one in sorted(found, key=order)[:12]:
            level, power = (
                f"{one.level:.3f} ({one.runs})",
                f"{one.power:.2f} ({one.classical_power:.2f})",
            )
            row(one.number, one.recipe, one.scheme, level, f"{one.warned:.0%}", power)
    liberal = sum(one.level > LIMIT for one in found)
    weak = sum(one.power < LEAST_POWER * one.classical_power for one in found)
    if liberal or weak or often > max(1, len(found) / 10):
        raise SystemExit(
            f"{liberal} design(s) have a level above {LIMIT}, {weak} have under {LEAST_POWER} of "
            f"the classical power, and {often} warn often."
        )
