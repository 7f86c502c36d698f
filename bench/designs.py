"""Seeded random designs, each with one term that has no effect, for `levels --random`."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

RESPONSES = ("normal", "skewed", "heavy-tailed", "counts", "0/1")


@dataclass
class Design:
    """Factors are codes and covariates floats. S names clusters, and T strata."""

    words: list[str]
    columns: dict[str, np.ndarray]
    formula: str
    term: str
    keywords: dict = field(default_factory=dict)
    response: str = "normal"
    p: int = 1
    shift: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    shared: float = 0.0
    serial: float = 0.0
    slopes: float = 0.0
    sign: int = 1
    function: str = "disco_model"

    @property
    def n(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def data(self) -> dict[str, np.ndarray]:
        return {k: v.astype(str) if v.dtype.kind == "i" else v for k, v in self.columns.items()}

    @property
    def recipe(self) -> str:
        if self.function != "disco_model":
            return f"`{self.function}`: {'; '.join(self.words)}"
        return f"`~ {self.formula}`, term {self.term}: {'; '.join(self.words)}"

    def pattern(self) -> np.ndarray:
        """An effect of the term, with unit variance."""
        parts = [self.columns[name] for name in self.term.split(":")]
        found = np.prod([v - v.mean() for v in parts], axis=0)
        return self.sign * (found - found.mean()) / found.std()

    def draw(self, rng: np.random.Generator, effect: float = 0.0) -> np.ndarray:
        """Effects add up in the means. Errors are related through a normal copula."""
        z, mean = self._latent(rng), np.reshape(self.shift + effect * self.pattern(), (-1, 1))
        u = special.ndtr(z)
        if self.response == "0/1":
            return 1.0 * (u < np.clip(0.15 + 0.4 * mean / max(1, np.ptp(self.shift) / 1.5), 0, 1))
        if self.response == "counts":
            rate = np.maximum(1 + mean, 0.05)
            chances = stats.poisson.cdf(np.arange(int(3 * rate.max()) + 12), rate)
            return 1.0 * np.array([np.searchsorted(c, v) for c, v in zip(chances, u, strict=True)])
        if self.response == "skewed":
            z = (np.exp(0.8 * z) - np.exp(0.32)) / 1.3
        elif self.response == "heavy-tailed":  # t(2) where means are tested, and else Cauchy
            cauchy = self.keywords["index"] < 2
            z = np.tan(np.pi * (u - 0.5)) / 2 if cauchy else (u - 0.5) / np.sqrt(2 * u * (1 - u))
        return mean + np.reshape(self.spread, (-1, 1)) * z

    def _latent(self, rng: np.random.Generator) -> np.ndarray:
        z = rng.normal(size=(self.n, self.p))
        if (units := self.columns.get("S")) is None:
            return z
        for i in np.flatnonzero(np.diff(units) == 0) + 1 if self.serial else ():
            z[i] = self.serial * z[i - 1] + (1 - self.serial**2) ** 0.5 * z[i]
        time = self.columns.get("B", np.zeros(self.n))
        slope = self.slopes * (time - time.mean())[:, None] / (time.std() or 1)
        level, course = rng.normal(size=(2, units.max() + 1, self.p))[:, units]
        return (z + self.shared * level + slope * course) / np.sqrt(1 + self.shared**2 + slope**2)


def crossed(rng: np.random.Generator) -> Design:
    levels = [(2, 2), (2, 3), (3, 4), (2, 2, 2), (2, 3, 2)][rng.integers(5)]
    sizes, kind = np.full(levels, rng.choice([3, 5, 8, 16])), rng.integers(4)
    if kind == 1:
        sizes = rng.integers(3, 16, levels)
    elif kind == 2:
        sizes[0] *= 3
    elif kind == 3 and sizes.size > 4:
        sizes.flat[1] = 0
    cells = np.repeat(np.arange(sizes.size), sizes.ravel())
    columns = dict(zip("ABG", np.unravel_index(cells, levels), strict=False))
    term = rng.choice(["A", "A:B", "A:B", ":".join(columns)])
    return Design([f"cells of {sizes.tolist()}"], columns, " * ".join(columns), str(term))


def latin(rng: np.random.Generator) -> Design:
    side = int(rng.integers(4, 8))
    row, column = np.divmod(np.arange(side * side), side)
    columns = {"B": row, "G": column, "A": (row + column) % side}
    return Design([f"a cyclic {side} × {side} Latin square"], columns, "B + G + A", "A")


def observed(rng: np.random.Generator) -> Design:
    """Covariates and factors that go together, as in an observational study."""
    n, tie, share = rng.choice([40, 100, 200]), rng.choice([0, 0.7, 1.5]), rng.choice([0.15, 0.5])
    x, b = rng.normal(size=n), rng.integers(2, size=n)
    score = tie * (x + 2 * b) + rng.normal(size=n)
    columns = {"x": x, "B": b, "A": 1 * (score > np.quantile(score, 1 - share)), "w": score}
    formula, term = [
        ("x + A", "A"), ("x + B + A", "A"), ("A * x", "A:x"), ("B + x + w", "w"), ("B + w", "w")
    ][rng.integers(5)]  # fmt: skip
    columns = {name: v for name, v in columns.items() if name in formula}
    return Design([f"N = {n}, {share:.0%} in A, confounding {tie}"], columns, formula, term)


def blocked(rng: np.random.Generator) -> Design:
    blocks, each = [(3, 12), (6, 4), (8, 8), (20, 4)][rng.integers(4)]
    rows = np.flatnonzero(rng.random(blocks * each) >= (lost := rng.choice([0, 0.15])))
    columns = {"A": rows % 2, "B": rows // 2 % 2, "T": rows // each}
    words = [f"{blocks} strata of {each}, {lost:.0%} lost"]
    if each > 4 and rng.random() < 0.5:
        columns["A"] = 1 * (rows % each < np.where(rows // each < blocks / 2, 2, each - 2))
        columns["B"] = rows % 2
        words.append("uneven allocation")
    return Design(words, columns, "A * B", str(rng.choice(["A", "A:B"])), {"strata": "T"})


def nested(rng: np.random.Generator) -> Design:
    counts = [(4, 4), (6, 6, 6), (10, 10), (9, 40), (5, 15)][rng.integers(5)]
    a, kind = np.repeat(np.arange(len(counts)), counts), rng.integers(3)
    sizes = [np.full(len(a), 4), rng.integers(1, 7, len(a)), np.where(a == 0, 5, 2)][kind]
    how = ["equal", "at random", "by group"][kind]
    units = np.repeat(np.arange(len(a)), sizes)
    columns, formula, term = {"A": a[units], "S": units}, str(rng.choice(["A", "A / S"])), "A"
    if min(counts) >= 6 and rng.random() < 0.4:
        columns["G"], formula, term = units % 2, "A * G", str(rng.choice(["A", "A:G"]))
    return Design([f"{counts} clusters, sizes {how}"], columns, formula, term, {"clusters": "S"})


def repeated(rng: np.random.Generator) -> Design:
    arms = [(3, 3), (5, 5), (6, 6), (12, 8), (20, 20), (24, 8)][rng.integers(6)]
    visits, lost = int(rng.choice([2, 3, 4, 8])), rng.choice([0, 0, 0.15])
    subject, time = np.divmod(np.flatnonzero(rng.random(sum(arms) * visits) >= lost), visits)
    columns = {
        "A": 1 * (subject >= arms[0]),
        "B": time,
        "S": np.unique(subject, return_inverse=True)[1],
    }
    formula, term = [
        ("B", "B"),
        ("A * B", "B"),
        ("A * B", "A"),
        ("A * B", "A:B"),
        ("A * B + S", "A:B"),
    ][rng.integers(5)]
    columns = {name: v for name, v in columns.items() if name in formula + "S"}
    words = [f"{arms} subjects × {visits} visits, {lost:.0%} missed"]
    found = Design(words, columns, formula, term, {"clusters": "S"})
    found.serial, found.slopes = rng.choice([0, 0.5, 0.8]), rng.choice([0, 0, 0.8])
    words.append(f"serial correlation {found.serial}, slopes {found.slopes}")
    return found


def one_way(rng: np.random.Generator) -> Design:
    """Groups in pairs, in batches with even or uneven allocation, or as whole clusters in those."""
    kind, keywords = rng.integers(4), {"strata": "T"}
    if kind == 0:
        blocks, k = rng.choice([12, 30]), rng.choice([2, 2, 3])
        block, a = np.divmod(np.arange(blocks * k), k)
        words, columns = f"{blocks} blocks of {k}", {"A": a, "T": block}
    else:
        blocks, each = [(2, 40), (4, 12), (10, 6)][rng.integers(3)]
        share = rng.choice([0.5, 0.35, 0.2])
        block, place = np.divmod(np.arange(blocks * each), each)
        a = 1 * (place < np.round(each * np.where(block < blocks / 2, share, 1 - share)))
        words, columns = (
            f"{blocks} batches of {each}, {share:.0%} to {1 - share:.0%} in A",
            {"A": a, "T": block},
        )
    if kind == 3:
        units = np.repeat(np.arange(len(a)), 3)
        columns = {name: v[units] for name, v in columns.items()} | {"S": units}
        words, keywords = f"{words}, as clusters of 3", keywords | {"clusters": "S"}
    return Design([words], columns, "A", "A", keywords, function=str(rng.choice(ONE_WAY_TESTS)))


WITHOUT_AN_INDEX = ("omnibus", "dispersion_test", "manova")
ONE_WAY_TESTS = ("disco", "disco", "energy_test", "pairwise", "by_column", *WITHOUT_AN_INDEX)
LAYOUTS = (
    crossed, crossed, latin, observed, observed, blocked, nested, nested, repeated, repeated,
    one_way, one_way, one_way,
)  # fmt: skip


def random_design(seed: int, number: int) -> Design:
    rng = np.random.default_rng([seed, number])
    design = LAYOUTS[rng.integers(len(LAYOUTS))](rng)
    design.response = str(rng.choice(RESPONSES, p=[0.5, 0.15, 0.15, 0.1, 0.1]))
    design.p, design.shared = int(rng.choice([1, 1, 3, 10, 50, 500])), rng.choice([0.5, 1.5, 10])
    design.sign = int(rng.choice([-1, 1]))
    design.keywords |= {"index": int(rng.choice([1, 1, 2]))}
    if design.function in WITHOUT_AN_INDEX:  # it still picks the tails
        design.keywords["index"] = 1 if design.function == "omnibus" else 2
    if design.function == "manova":
        design.p = min(design.p, 3)
    others = [name for name in design.columns if name not in ("S", design.term)]
    size = rng.choice([0, 1, 3, 10])
    design.shift = np.zeros(design.n)
    for name in others:
        values = design.columns[name] - design.columns[name].min()
        design.shift += size * values / min(values.max(), 3 if values.dtype.kind == "f" else np.inf)
    design.words += [f"{design.response}, p = {design.p}, index {design.keywords['index']}"]
    design.words += [f"{', '.join(others)} shift by {size}"] * bool(size and others)
    if "S" in design.columns:
        design.words.append(f"clusters vary {design.shared} times as much as rows")
    factors = [name for name in others if design.columns[name].dtype.kind == "i"]
    if factors and design.response in RESPONSES[:3] and rng.random() < 0.4:
        wide = design.columns[name := str(rng.choice(factors))]
        design.spread = np.where(wide == wide.max(), 3.0, 1.0)
        design.words.append(f"{name} triples the spread")
    return design
