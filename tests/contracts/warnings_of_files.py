"""Warnings that only the command line gives: a run that draws each, and those its text asks for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

from tests.paths import CASES


@dataclass(frozen=True)
class Run:
    table: object
    """Text, bytes, a path, or a workbook as a dict of frames. A sheet called _a is hidden."""
    formula: str = "y ~ g"
    flags: str = ""
    second: str = ""
    """The text of the file second.csv."""


def text(labels, y=None, header="y,g"):
    y = np.round(np.random.default_rng(1).normal(size=len(labels)), 2) if y is None else y
    return "\n".join([header, *map("{},{}".format, y, labels)]) + "\n"


def csv(frame, **keywords):
    return frame.to_csv(**{"index": False} | keywords)


AB = ["a", "b"] * 6
CLEAN, Y = text(AB), np.round(np.random.default_rng(2).normal(size=12), 2)
FRAME, IDS = pd.DataFrame({"y": Y, "g": AB}), [f"s{k}" for k in range(12)]
CODES, VALUES = FRAME.assign(g=list("123") * 4), FRAME.assign(g=[f"{k}.5" for k in range(12)])
META, COUNTS = csv(FRAME.assign(id=IDS)[["id", "g"]]), pd.DataFrame({"u": Y, "v": Y**2}, IDS)
LABELLED = csv(COUNTS, index=True)
D = squareform(pdist(COUNTS)).round(4)
SIGNS = ["5%", "10%", "20%"] * 4
AGES = pd.read_csv(CASES / "age-and-arm.csv")
SITES = pd.DataFrame({"y": np.resize(Y, 48), "g": ["a"] * 24 + ["b"] * 24})
SITES["site"] = np.repeat(list("pqpq"), [20, 4, 4, 20])


def square(d):
    return csv(pd.DataFrame(d, IDS, IDS), index=True)


# fmt: off
RUNS = {
    "so it was read as Windows-1252": (
        Run(text(["é", "b"] * 6).encode("cp1252")),
        Run(text(["é", "b"] * 6).encode("cp1252"), flags="--encoding cp1252"),
    ),
    "differ only in spaces or in": (Run(text(["a ", *AB[1:]])), Run(CLEAN)),
    "differ only in case, spaces": (Run(text(["A", "b", "A", *AB[3:]])), Run(CLEAN)),
    "If it means missing, give --na": (
        Run(text([*AB, "NA", "NA"])), Run(text([*AB, "NA", "NA"]), flags="--na NA --missing drop"),
    ),
    "Are its rows summaries?": (Run(text(["Mean", "Mean", *AB])), Run(CLEAN)),
    "take the signs out of the file": (
        Run(text(SIGNS)), Run(text(SIGNS), "y ~ C(g)"), Run(text([1.5, 2.5, 4] * 4)),
    ),
    "is a group of one row": (Run(text([*AB, "c"])), Run(CLEAN)),
    "Only a hidden sheet has": (
        Run({"notes": FRAME[["y"]], "_data": FRAME}), Run({"notes": FRAME[["y"]], "data": FRAME}),
    ),
    "Several sheets have these columns": (
        Run({"one": FRAME, "two": FRAME}), Run({"one": FRAME, "two": FRAME}, flags="--sheet two"),
    ),
    "have one cell more than its header": (
        Run(text([f"{k % 2},{y}," for k, y in enumerate(Y)], IDS, "g,y,h"), "h ~ C(y)"),
        Run(text([f"{k % 2},{y}," for k, y in enumerate(Y)], IDS, "name,g,y,h"), "y ~ C(g)"),
    ),
    "The header is repeated": (Run(CLEAN + CLEAN), Run(CLEAN + CLEAN.partition("\n")[2])),
    "The note in": (Run(CLEAN + "Measured by the second team,\n"), Run(CLEAN)),
    "so it was transposed": (
        Run(META, "~ g", "--response second.csv", csv(COUNTS.T, index=True)),
        Run(META, "~ g", "--response second.csv", csv(COUNTS, index=True)),
    ),
    "hold numbers that could not be read": (
        Run(csv(FRAME.assign(cover=SIGNS)), ". ~ g"), Run(csv(FRAME.assign(cover=Y**2)), ". ~ g"),
    ),
    "If their orders differ": (
        Run(META, "~ g", "--response second.csv", csv(COUNTS)),
        Run(META, "~ g", "--response second.csv", csv(COUNTS, index=True)),
    ),
    "are no part of the response, since": (
        Run(csv(FRAME.assign(id=IDS, v=-Y)), "~ g", "--response second.csv", LABELLED),
        Run(csv(FRAME.assign(id=IDS, w=-Y)), "~ g", "--response second.csv", LABELLED),
    ),
    "is stored as text, so it was read as labels": (
        Run({"a": CODES}), Run({"a": CODES}, "y ~ C(`g`)"), Run({"a": CODES}, "y ~ I(`g`)"),
    ),
    "has so many values that it was read as": (
        Run({"a": VALUES}), Run({"a": VALUES}, "y ~ I(`g`)"),
    ),
    "is square and symmetric": (
        Run(META, "~ g", "--response second.csv", square(D)),
        Run(META, "~ g", "--distances second.csv", square(D)),
    ),
    "looks like similarities": (
        Run(META, "~ g", "--distances second.csv", square(np.exp(-D / 3) - np.eye(12))),
        Run(META, "~ g", "--distances second.csv", square(1 - np.exp(-D / 3))),
    ),
    "omega2 does not allow for": (
        Run(csv(SITES), "y ~ site + g", "--effect-size g"),
        Run(csv(SITES), "y ~ g", "--effect-size g --strata site"),
    ),
    "so what it finds may be due": (
        Run(csv(AGES), "y ~ age + arm", "--clusters subject --pairwise arm"),
        Run(csv(AGES.assign(age=pd.qcut(AGES.age, 4, labels=list("pqrs")))), "y ~ arm",
            "--clusters subject --pairwise arm --strata age"),
    ),
}
# fmt: on
