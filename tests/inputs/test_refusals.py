"""Mistakes that no other test makes. Each gets an error that names its cause."""

import gzip
import shlex
from decimal import Decimal

import array_api_strict as strict
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from skbio import DistanceMatrix

import discogpu as dg
from discogpu.cli.main import main
from tests.paths import CASES

X, G = np.random.default_rng(1).normal(size=(12, 2)), np.arange(12) % 2
D, IDS, T = squareform(pdist(X)), list("abcdefghijkl"), dg.alternatives.NoncentralT
DATA = pd.DataFrame({"y": X[:, 0], "z": X[:, 1], "g": G > 0})


def model(formula, data=DATA, **keywords):
    return dg.disco_model(formula, data, **keywords)


def drawing(draw):
    return dg.power(lambda rng, size: draw(rng), G, simulations=1, draws="device")


def with_options(**options):
    with dg.options(**options):
        return dg.disco(X, G)


def swept():
    return dg.sweep(T, {"delta": [0]}, simulations=1)


# fmt: off
MISTAKES = {
    "bins cannot be used with clusters": lambda: dg.disco(X, G, bins=4, clusters=np.arange(12)),
    "distances must be a square matrix": lambda: dg.gini_sums(X, np.eye(2)[G]),
    "with N = 12 and no empty axis": lambda: dg.gini_sums(D, np.eye(2)),
    "so give permutations= too": lambda: dg.manova(X, G, strata=np.arange(12) // 6),
    "tests must name at least one": lambda: dg.power(T(), T().groups, tests=[]),
    "response= goes with a formula": lambda: dg.residuals(X, G, response=X),
    "Residuals need points": lambda: dg.residuals(DistanceMatrix(D), G),
    "y must be points here": lambda: dg.energy_distance(X, DistanceMatrix(D)),
    "index is given both": lambda: dg.sweep(T, {"index": [1]}, index=1),
    "grid must map names to values": lambda: dg.sweep(T, [0, 1]),
    "grid cannot use the name 'power'": lambda: dg.sweep(T, {"power": [1]}),
    "grid has no values for 'delta'": lambda: dg.sweep(T, {"delta": []}),
    "p = 200 is too large": lambda: dg.sweep(T, {"dimension": [200]}, tests=["wilks"]),
    "at least one device, each once": lambda: with_options(device=[0, 0]),
    "progress must be True, False or None": lambda: with_options(progress="yes"),
    "kernels must be 'auto', True or False": lambda: with_options(kernels="yes"),
    "formula must be a string": lambda: model(3),
    "must have one part on each side": lambda: model("y ~ z ~ g"),
    "has '.' on the right": lambda: model("y ~ ."),
    "'y' has several columns": lambda: model("exp(y) ~ g", {"y": X, "g": G > 0}),
    "leaves no numeric column": lambda: model(". ~ g + y + z"),
    "needs the distances as response=": lambda: model("y ~ g", distance=True),
    "data must be a pandas or Polars": lambda: model("y ~ g", X),
    "several columns named 'y'": lambda: model("y ~ g", DATA.set_axis(list("yyg"), axis=1)),
    "data must be real, and is complex": lambda: model("y ~ z", DATA.assign(z=1j)),
    "the response has missing": lambda: model("exp(y) ~ g", DATA.assign(y=np.nan)),
    "x must be real, and is complex": lambda: dg.disco([Decimal(1)] * 11 + [1j], G),
    "must be real": lambda: dg.disco(strict.asarray(X * 1j), G),
    "x is empty: it has no rows": lambda: dg.disco([], [], distance=True),
    "have a row for 'a' and no column": lambda: dg.disco(
        pd.DataFrame(D, IDS, [*IDS[1:], "other"]), G, distance=True
    ),
    "groups has missing": lambda: dg.disco(X, [np.datetime64("NaT"), *G[1:].astype("M8[D]")]),
    "differences within x overflow": lambda: dg.disco_batch([np.sign(X) * 1e308] * 9, G),
    "NaN or infinite for 1 pair": lambda: dg.disco_batch(
        [pdist(X), np.r_[np.nan, pdist(X)[1:]]], G, distance=True
    ),
    "needs at least 4 rows": lambda: dg.disco([1, 2, 9], list("aab"), method="asymptotic"),
    "The pooled control would be called": lambda: dg.pairwise(
        X, ["a", "b", ("a", "b")] * 4, control=["a", "b"]
    ),
    "lam must be at most 1e13": lambda: drawing(lambda rng: rng.poisson(2e13)),
    "beyond 63 bits": lambda: drawing(lambda rng: rng.integers(2**63 + 1, dtype=np.uint64)),
    "mean must have shape": lambda: drawing(lambda rng: rng.multivariate_normal([0], np.eye(2))),
    "check_valid or method is not": lambda: drawing(
        lambda rng: rng.multivariate_normal([0], [[1]], method="qr")
    ),
    "dtype must be float32 or float64": lambda: drawing(lambda rng: rng.random(3, dtype=int)),
    "is not a parameter of the grid": lambda: dg.plot.power_curves(swept(), x="sigma"),
    "has no replicates to draw": lambda: dg.plot.null_distribution(dg.disco(X, G, permutations=0)),
}
COMMANDS = {
    "from 30 to 1200, not '29'": "clean.csv '. ~ group' --dpi 29",
    "from 30 to 1200, not '1201'": "clean.csv '. ~ group' --dpi 1201",
    "argument --max-size": "clean.csv '. ~ group' --max-size large",
    "device=3 is not one of NumPy's": "clean.csv '. ~ group' --device 3",
    "each once, not [0, 0]": "clean.csv '. ~ group' --device 0,0",
    "as in --backend cupy --device 0": "clean.csv '. ~ group' --device cuda:1",
    "must end in a picture's suffix": "clean.csv '. ~ group' --plot a.txt",
    "--adjust max-t needs tests that": "clean.csv '. ~ group' --pairwise --adjust max-t",
    "--control nobody is not one": "clean.csv '. ~ group' --control nobody",
    "Raise it with --memory.": "clean.csv '. ~ group' --memory 100B",
    "--by-column needs the columns": "taxa-meta.csv '~ g' --distances taxa-lower.dist --by-column",
    "has no ids for --id to match": "meta.csv '~ g' --response x.npy --id id",
    "It must be square": "meta.csv '~ g' --distances response.csv",
    "has no other numeric column": "meta.csv '. ~ g'",
    "is compressed, and damaged": "cut.csv.gz '. ~ group'",
    "--encoding klingon is not known": "clean.csv '. ~ group' --encoding klingon",
    "Line 2 of latin.csv is not ascii": "latin.csv 'y ~ g' --encoding ascii",
    "--delimiter must be one character": "clean.csv '. ~ group' --delimiter ab",
    "has no sheet 'Meta'. Did you mean 'meta'?": "two-sheets.xlsx '. ~ g' --sheet Meta",
}
# fmt: on


@pytest.mark.parametrize("says", MISTAKES)
def test_in_python(says):
    with pytest.raises((ValueError, TypeError)) as error:
        MISTAKES[says]()
    assert says in str(error.value)


@pytest.mark.parametrize("says", COMMANDS)
def test_on_the_command_line(says, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress((CASES / "clean.csv").read_bytes())[:-20])
    (tmp_path / "latin.csv").write_bytes("y,g\n1,é\n".encode("cp1252"))
    words = [str(CASES / w) if (CASES / w).is_file() else w for w in shlex.split(COMMANDS[says])]
    try:
        status = main(["run", *words])
    except SystemExit as end:
        status = end.code
    assert status == 2
    assert says in capsys.readouterr().err
