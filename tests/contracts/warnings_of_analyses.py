"""Each warning of an analysis: data that draws it, and the remedies that its text offers."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

from tests.paths import CASES


@dataclass(frozen=True)
class Doubt:
    says: str
    """Words of the warning, as they stand in the source."""
    data: pd.DataFrame
    formula: str = ". ~ g"
    options: dict = field(default_factory=dict)
    """Keywords of the function, which are flags on the command line. Blocks are named by column."""
    remedies: tuple[dict, ...] = ()
    """Each ends the warning. It changes options, which the text must name, or else `data` or
    `formula`. An option that it sets to None is left out."""
    function: str = "disco_model"
    """Any other is given the columns y, y1, y2 and so on, and the groups g."""
    on_the_command_line: bool = True

    def __str__(self):
        return f"{self.function}: {self.says}"


def table(y, **columns):
    """Factors are text, so that a file keeps them. Floats are covariates."""
    y = np.asarray(y, float)
    response = {"y": y} if y.ndim == 1 else {f"y{k + 1}": own for k, own in enumerate(y.T)}
    factors = {
        name: own if np.asarray(own).dtype.kind == "f" else [f"{name}{label}" for label in own]
        for name, own in columns.items()
    }
    return pd.DataFrame(response | factors)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def tanks_in_cells(*counts):
    """A 2 × 2 design with an interaction, and two rows in each tank."""
    a, b = np.divmod(np.repeat(range(4), counts).repeat(2), 2)
    y = noise(len(a), seed=1) + 0.5 * (a + b == 0)
    return table(y, A=a, B=b, tank=np.arange(len(a)) // 2)


def cells(*sizes):
    """The factors A and B of a 2 × 3 design."""
    return np.divmod(np.repeat(range(6), sizes), 3)


R = np.arange(60)
TWO, CLEAN = R % 2, table(noise(60, 2), g=R % 2)
PLOTS = table(noise(60) + 3 * noise(12, seed=1)[R // 5], site=R // 20, plot=R // 5, g=R // 30)
NUMBERED = CLEAN.assign(sample=[f"s{k}" for k in R])
A, B = cells(*[12] * 6)
FEW_A, FEW_B = cells(*[3] * 6)
UNEVEN_A, UNEVEN_B = cells(12, 8, 4, 4, 8, 12)
UNBALANCED = table(noise(48) + 3 * UNEVEN_B, A=UNEVEN_A, B=UNEVEN_B)
Z = noise(200, seed=2) + np.arange(200) % 2
SUBJECT, VISIT = np.divmod(np.arange(200), 10)
HALVES = noise(200, 3) + 2 * noise(40, 3, seed=4)[np.arange(200) // 5]
"""Each subject's early visits are alike, and so are its late ones."""
VISITS = table(noise(40) + 3 * (VISIT[:40] > 4), g=VISIT[:40] // 5, subject=SUBJECT[:40])
HERD = np.repeat(range(12), [8] * 6 + [2] * 6)
HERDS = table(noise(60, 2) + 3 * (HERD < 6)[:, None], g=HERD // 6, herd=HERD)
FEW_HERDS = HERDS[np.isin(HERD, [0, 1, 2, 3, 6, 7, 8, 9])]
SPREAD = pd.read_csv(CASES / "spread.csv").set_axis(["y1", "y2", "y3", "g"], axis=1)
APART = table(noise(60) + 9 * (R % 6), g=R % 6)
WILD = np.r_[1e14, noise(11)]
COUNTS = np.random.default_rng(4).poisson(0.5 + 4 * A.repeat(4) + 2 * B.repeat(4), (30, 288)).T
SKEWED = np.exp(noise(60, seed=5)) * (1 + 5 * TWO)
WIDER = table(noise(60) * (1 + 20 * TWO), g=TWO, s=np.where(R == 1, 0, TWO | (R % 4 == 0)))
NARROW_AND_WIDE = table(noise(60, 100) * np.where(R < 8, 4, 1)[:, None], g=R < 8)
HALF_PAIRED = table(noise(60), g=TWO * (R < 40), s=np.r_[R[:40] // 2, R[40:]])
RARE = table(
    np.isin(range(100), [20, 30, 40, 50, 60, 65, 70, 80, 85, 90, 95, 99]),
    g=np.arange(100) // 10 > 0,
    x=noise(100),
)
EVENTS = table(np.isin(range(1000), [0, 1, 2, 3, *range(200, 1000, 90)]), g=np.arange(1000) < 80)
CAUCHY = table(np.random.default_rng(2010).standard_cauchy((300, 2)), g=np.arange(300) < 30)
SQUARE = table(squareform(pdist(noise(12, 2))), g=R[:12] % 2)
KERNEL = np.exp(-(pdist(noise(60, 3)) ** 2) / 5)
CROSS = np.eye(2)[TWO] * np.sign(noise(60, 1)) + noise(60, 2) / 10
WILD_SCHEME, AUTO = {"scheme": "wild"}, {"scheme": "auto"}
AS_STRATA = {"clusters": None, "strata": "subject"}
OTHER_DATA, BY_A_MODEL = {"data": CLEAN}, {"function": "disco_model"}
LOWER, PERMUTING = {"index": 0.25}, {"method": "permutation"}

SIX_SUBJECTS = table(noise(24), g=R[:24] // 12, time=R[:24] % 4, subject=R[:24] // 4)
SAMPLE = np.arange(240) // 20
DONORS = table(noise(240, 5) + noise(12, 5, seed=1)[SAMPLE], g=SAMPLE % 2, donor=SAMPLE // 2)
TREATED = np.where(R < 30, 2, 4) > R % 6
OFFSET = table(
    noise(60, 2, seed=3) + (0.7 * TREATED - 0.75 * (R >= 30))[:, None], g=TREATED, batch=R // 6
)

# fmt: off
DOUBTS = [
    # The design of a model.
    Doubt("is nested in", PLOTS, "y ~ site + plot", {}, [{"clusters": "plot"}]),
    Doubt("is the clusters' own term, which moving", PLOTS, "y ~ site + plot",
          {"clusters": "plot", "scheme": "raw"}, [AUTO]),
    Doubt("is correlated with the covariate", table(2 * Z + noise(200), g=np.arange(200) % 2, z=Z),
          "y ~ z + g", {"scheme": "freedman-lane"}, [AUTO, {"index": 2}]),
    Doubt("takes the rows of a cluster as independent",
          table(noise(80), g=VISIT[:80] % 2, subject=SUBJECT[:80]), "y ~ g",
          {"clusters": "subject", "scheme": "wild"}, [AS_STRATA]),
    Doubt("rests on very few independent units", table(noise(12), A=A[::6], B=B[::6]), "y ~ A * B",
          {}, [{"data": table(noise(72), A=A, B=B)}]),
    Doubt("is aliased", table(noise(60), g=TWO, h=TWO), "y ~ g + h", {}, [{"formula": "y ~ g"}]),
    Doubt("adds nothing to the strata", table(noise(72), A=A, B=B, x=A + B / 2), "y ~ A + x",
          {"strata": "B"}, [{"formula": "y ~ A"}]),
    Doubt("so the paper's sums count shared", UNBALANCED, "y ~ A + B", {"decomposition": "paper"},
          [{"decomposition": "sequential"}]),
    Doubt("is constant within each stratum, so permuting", PLOTS, "y ~ g", {"strata": "plot"},
          [{"strata": None, "clusters": "plot"}]),
    Doubt("values look like level codes", table(noise(60), g=R % 3 * 1.0), "y ~ g", {},
          [{"formula": "y ~ C(g)"}, {"formula": "y ~ I(g)"}]),
    Doubt("look like the ids of units", table(noise(60), g=R // 30, id=R // 3 * 1.0), "y ~ g + id",
          {}, [{"formula": "y ~ g", "clusters": "id"}]),
    Doubt("part of the response.", CLEAN.assign(id=R), ". ~ g", {}, [{"formula": ". - id ~ g"}]),
    Doubt("are clearly alike", PLOTS.drop(columns="site"), "y ~ g", {}, [{"clusters": "plot"}]),
    Doubt("repeat an earlier row", pd.concat([NUMBERED] * 2), ". ~ g", {}, [{"data": NUMBERED}]),
    *(Doubt("units seem to differ", CLEAN.assign(y2=100 * CLEAN.y2), ". ~ g", {},
            [{"metric": "seuclidean"}], function)
      for function in ("disco_model", "pairwise", "dispersion_test", "effect_size")),
    # What a model's tests have found.
    Doubt("p-value rests on that share", UNBALANCED, "y ~ A * B", {"scheme": "raw"},
          [{"decomposition": "marginal"}]),
    Doubt("and there are too few clusters to allow", FEW_HERDS.assign(x=noise(40, seed=8)),
          "y1 ~ x + g", {"clusters": "herd"}, [WILD_SCHEME]),
    Doubt("may be no more than the effects of",
          table(noise(72, 3) + 2 * (A + B)[:, None], A=A, B=B), ". ~ A * B",
          {"metric": "cityblock"}, [{"metric": None}]),
    Doubt("is not found in the means", table(COUNTS, A=A.repeat(4), B=B.repeat(4)), ". ~ A * B", {},
          [{"index": 2}]),
    Doubt("that happen to", RARE, "y ~ x + g", {},
          [{"scheme": "freedman-lane"}]),
    Doubt("labelings for", SIX_SUBJECTS.assign(y=noise(24) + 3 * (R[:24] // 12)), "y ~ g + time",
          {"clusters": "subject"}, [{"data": table(noise(48), g=R[:48] // 24, time=R[:48] % 4,
                                                   subject=R[:48] // 4)}]),
    Doubt("Few units carry", table(noise(60, seed=32) + (R < 9), g=R < 9, x=noise(60, seed=99)),
          "y ~ x + g", {}, [{"scheme": "freedman-lane", "index": 2}]),
    Doubt("independent units carry", tanks_in_cells(4, 5, 20, 20), "y ~ A * B",
          {"clusters": "tank"}, [{"data": tanks_in_cells(20, 20, 20, 20)}]),
    Doubt("spreads as alike", table(noise(18, 200) * np.where(R[:18] % 3, 1, 3)[:, None]
                                    + 1.2 * (FEW_A * FEW_B == 2)[:, None], A=FEW_A, B=FEW_B),
          ". ~ A * B", {"index": 2}, [{"scheme": "wild"}]),
    Doubt("Strong other effects hide", table(noise(60) + TWO + 10 * Z[:60], g=TWO, z=Z[:60]),
          "y ~ z + g", {"metric": "cityblock"}, [{"index": 2}]),
    Doubt("has signs for only", SIX_SUBJECTS[1:], "y ~ g * time", {"clusters": "subject"},
          [{"data": SIX_SUBJECTS[SIX_SUBJECTS.time != "time0"]}]),
    # The response.
    Doubt("so T = 0, F is undefined", table(np.ones(60), g=TWO), remedies=[OTHER_DATA]),
    Doubt("A dispersion is negative", table(CROSS, g=TWO), ". ~ g",
          {"metric": "cosine", "index": 2}, [LOWER]),
    Doubt("Digits were lost", table(WILD, g=R[:12] % 2), remedies=[LOWER]),
    Doubt("Digits were lost", table(WILD, g=R[:12] % 2), remedies=[LOWER], function="pairwise"),
    Doubt("Digits were lost", table(np.c_[np.r_[1e170, WILD[1:]], noise(12)], g=R[:12] % 2),
          remedies=[OTHER_DATA]),
    Doubt("is square and symmetric", SQUARE, remedies=[{"distance": True}], function="disco",
          on_the_command_line=False),
    Doubt("looks like similarities", table(squareform(KERNEL), g=TWO), ". ~ g", {"distance": True},
          [{"data": table(squareform(1 - KERNEL), g=TWO)}], "disco", on_the_command_line=False),
    # One-way tests.
    *(Doubt("labelings for", SIX_SUBJECTS.assign(y=noise(24) + 3 * (R[:24] // 12)), "y ~ g",
            {"clusters": "subject"}, [{"data": table(noise(48), g=R[:48] // 24,
                                                     subject=R[:48] // 4)}], function)
      for function in ("disco_model", "pairwise", "omnibus", "by_column")),
    Doubt("Only some of the tests are aligned", table(noise(60, 2) + np.outer(R // 2, [0, 5]),
          g=R % 2, s=R // 2), ". ~ g", {"strata": "s", "adjust": "max-t"}, [{"adjust": "min-p"}],
          "by_column"),
    *(Doubt("once the groups are allowed for", OFFSET, "y1 + y2 ~ g", {"strata": "batch"},
            [{"align": True}], function)
      for function in ("disco_model", "pairwise", "omnibus", "by_column")),
    Doubt("varies among the strata", DONORS, ". ~ g", {"strata": "donor"},
          [{"strata": None, "clusters": "donor"}]),
    Doubt("in spread. At index 2 that alone", SPREAD, ". ~ g", {"index": 2}, [WILD_SCHEME]),
    Doubt("in spread. At index 2 that alone", SPREAD, ". ~ g", {"index": 2},
          [BY_A_MODEL | WILD_SCHEME], "pairwise"),
    Doubt("in spread. At index 2 that alone", NARROW_AND_WIDE, ". ~ g", {"index": 2},
          [BY_A_MODEL | WILD_SCHEME], "by_column"),
    Doubt("Rows were moved within clusters", VISITS, "y ~ g", {"clusters": "subject"},
          [AS_STRATA], "omnibus"),
    Doubt("This test assumes of the clusters", table(HALVES, g=VISIT // 5, subject=SUBJECT),
          ". ~ g", {"clusters": "subject", "scheme": "raw"}, [AUTO]),
    Doubt("This test assumes of the clusters", table(HALVES, g=VISIT // 5, subject=SUBJECT),
          ". ~ g", {"clusters": "subject"}, [BY_A_MODEL], "pairwise"),
    Doubt("sizes go with their groups", FEW_HERDS, ". ~ g", {"clusters": "herd"}, [WILD_SCHEME]),
    Doubt("sizes go with their groups", HERDS, ". ~ g", {"clusters": "herd"}, [BY_A_MODEL],
          "by_column"),
    Doubt("No permutation reached the statistic", APART, "y ~ g", {"permutations": 99},
          [{"permutations": 299}], "pairwise"),
    Doubt("No permutation reached the statistic", table(noise(60, 8) + 3 * TWO[:, None], g=TWO),
          ". ~ g", {"permutations": 99, "adjust": "holm"},
          [{"permutations": 159}, {"adjust": "max-t"}], "by_column"),
    Doubt("pair(s) all rows are equal", table(R % 3 == 0, g=R % 3), remedies=[OTHER_DATA],
          function="pairwise"),
    Doubt("pair(s) share no stratum", table(noise(60), g=R // 15, s=R // 30), "y ~ g",
          {"strata": "s"}, [{"strata": None}], "pairwise"),
    Doubt("so F is undefined and p = 1.", table(np.ones(60), g=TWO), remedies=[OTHER_DATA],
          function="by_column"),
    Doubt("of the response are equal, so p = 1", table(np.ones(60), g=TWO), remedies=[OTHER_DATA],
          function="omnibus"),
    # The test of spread.
    Doubt("lie at their group's centre", table(TWO, g=TWO), remedies=[OTHER_DATA],
          function="dispersion_test"),
    Doubt("and too few rows in some to be", WIDER, "y ~ g", {"strata": "s"},
          [{"strata": None}], "dispersion_test"),
    Doubt("test of spread can reject too often", WIDER[:18], "y ~ g", {"centre": "mean"},
          [{"data": WIDER}], "dispersion_test"),
    Doubt("The data look skewed or heavy-tailed", table(SKEWED, g=TWO), "y ~ g", {"centre": "mean"},
          [{"centre": "median"}], "dispersion_test"),
    # The effect size.
    Doubt("so omega2 is undefined", table(np.ones(60), g=TWO), remedies=[OTHER_DATA],
          function="effect_size"),
    Doubt("the interval can be too narrow", CLEAN[:10], remedies=[OTHER_DATA],
          function="effect_size"),
    Doubt("moves omega2 when it is left out", table(TWO, g=TWO), remedies=[OTHER_DATA],
          function="effect_size"),
    Doubt("decides most of the interval", table(np.r_[300, noise(59)] + 3 * TWO, g=TWO),
          remedies=[LOWER], function="effect_size"),
    Doubt("so omega2 cannot allow for the", PLOTS, "y ~ g", {"strata": "plot"},
          [{"strata": None, "clusters": "plot"}], "effect_size"),
    Doubt("so it holds part of their", HALF_PAIRED, "y ~ g", {"strata": "s", "align": False},
          [{"data": HALF_PAIRED[:40]}], "effect_size"),
    Doubt("is compared in no stratum", table(noise(60), g=np.where(R < 40, TWO, 2), s=R // 20),
          "y ~ g", {"strata": "s"}, [{"data": table(noise(40), g=TWO[:40], s=R[:40] // 20)}],
          "effect_size"),
    # P-values with no permutations.
    Doubt("F moves in large steps", EVENTS, "y ~ g", {"method": "moments"}, [PERMUTING], "disco",
          on_the_command_line=False),
    Doubt("by the exact moments it is", CAUCHY, ". ~ g", {"method": "asymptotic"},
          [PERMUTING, {"method": "moments"}], "disco", on_the_command_line=False),
]
# fmt: on
