"""Files that were once misread, tables in many dialects, and samples matched by id."""

import csv
import gzip
import io
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from discogpu.cli.reading import delimited
from tests.paths import CASES

CLEAN = (CASES / "clean.csv").read_text()


def first(report, field="statistic"):
    return round(next(iter(report["terms"].values()))[field], 3)


@pytest.mark.parametrize(
    "name",
    ["r-table-empty-last.txt", "r-table-spaces.txt", "hidden-sheet.xlsx", "merged-cells.xlsx",
     "r-row-names.csv", "qiime-metadata.tsv"],
)  # fmt: skip
def test_the_clean_twins_result(run, name):
    report, said = run(CASES / name)
    assert (first(report), first(report, "pvalue"), said) == (0.962, 0.407, "")


def test_compressed_and_piped(run, monkeypatch):
    Path("t.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert [first(run(path)[0]) for path in ("t.csv.gz", "-")] == [0.962, 0.962]


def test_a_hidden_sheet_is_the_last_resort(run):
    book = openpyxl.load_workbook(CASES / "hidden-sheet.xlsx")
    book["Sheet"].delete_rows(1)
    book.save("t.xlsx")
    report, said = run("t.xlsx")
    assert (report["df_total"] > 0, "Only a hidden sheet" in said) == (True, True)


@pytest.mark.parametrize("padding", ["", " "])
def test_ways_to_write_a_number(run, padding):
    cells = ["+1.5", "2.", ".5", "1E+1", "007", "-0.25", "-.75", "3e-1"]
    Path("t.csv").write_text(
        "y,g\n" + "".join(f"{padding}{c},{'ab'[k % 2]}\n" for k, c in enumerate(cells))
    )
    assert run("t.csv", "y ~ g")[0]["total"] == dg.disco(list(map(float, cells)), [0, 1] * 4).total


def test_semicolons_in_cells(run):
    assert first(run(CASES / "semicolons-in-cells.csv", "y ~ group")[0]) == 0.174


def test_declared_labels_stay_labels(run):
    assert first(run(CASES / "integer-categories.parquet", "y1 ~ g")[0], "df") == 6
    report, said = run(CASES / "text-codes.xlsx")
    assert (first(report, "df"), "Write C(`group`)" in said) == (2, True)
    for mend, df in {"C(`group`)": 2, "I(`group`)": 1}.items():
        report, said = run(CASES / "text-codes.xlsx", f"y1 ~ {mend}")
        assert (first(report, "df"), said) == (df, "")
    assert run(CASES / "qiime-metadata.tsv", ". ~ group")[0]["notes"][-2].endswith("y1, y2.")


@pytest.mark.parametrize(
    ("name", "cause", "mend"),
    [
        ("stray-quote.csv", "quote opens in line 10", lambda text: text.replace('"', "")),
        ("stray-quote.csv", "Close it", lambda text: text.replace("big one", 'big one"')),
        ("summary-rows.csv", "'Mean' in line 15", lambda text: text.partition("Mean")[0]),
    ],
)
def test_an_error_with_the_line_and_its_mend(run, name, cause, mend):
    assert cause in run(CASES / name)[1]
    Path("mended.csv").write_text(mend((CASES / name).read_text()))
    assert first(run("mended.csv")[0]) == 0.962


def test_two_stray_quotes_do_not_hide_the_rows_between(run):
    lines = (CASES / "stray-quote.csv").read_text().splitlines()
    Path("t.csv").write_text("\n".join([*lines[:11], lines[11] + '"', *lines[12:]]))
    assert "quote opens in line 10" in run("t.csv")[1]


@pytest.mark.parametrize(
    ("text", "advice", "flags"),
    [
        (CLEAN.replace(",", ":"), "give --delimiter", ["y1 + y2 ~ group", "--delimiter", ":"]),
        (CLEAN + "a,1,lost\n", "--na", ["y1 + y2 ~ group", "--na", "lost", "--missing", "drop"]),
        (CLEAN.replace("y2", "y2 (cm)"), "backticks", ["y1 + `y2 (cm)` ~ group"]),
    ],
)
def test_advice_on_flags(run, text, advice, flags):
    Path("t.csv").write_text(text)
    report, said = run("t.csv")
    assert (report, advice in said, first(run("t.csv", *flags)[0])) == (None, True, 0.962)


def test_row_names_or_a_last_delimiter(run):
    rows = "".join(f"{k},{line},\n" for k, line in enumerate(CLEAN.splitlines()[1:]))
    Path("t.csv").write_text("run,group,y1,y2\n" + rows)
    report, said = run("t.csv")
    assert (first(report), "add a name for it" in said) == (0.962, True)


def test_other_programs_files_are_named(run):
    table = pd.read_csv(CASES / "clean.csv")
    for version in (114, 118):
        table.to_stata("t.dta", version=version)
        assert "is a Stata file" in run("t.dta")[1]
    Path("t.sav").write_bytes(b"$FL2@(#) IBM SPSS STATISTICS\xff\0")
    assert "is an SPSS file" in run("t.sav")[1]


def test_destinations_are_refused_before_the_run(run, monkeypatch):
    Path("t.csv").write_text(CLEAN)
    os.link("t.csv", "link.csv")
    assert run("t.csv", "y1 ~ group", "--output", "out.csv") == ({}, "")

    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # root may write to any folder
    monkeypatch.delattr(dg, "disco_model")
    for path, cause in {"o.xlsx": ".csv", "link.csv": "overwrite", "o.txt": "read-only"}.items():
        assert cause in run("t.csv", "y1 ~ group", "--output", path)[1]


@pytest.mark.parametrize("seed", range(80))
def test_tables_in_many_dialects_read_back(run, monkeypatch, seed):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    monkeypatch.setattr(delimited, "STRETCH", any_of(8, 2**21))
    n, mark, delimiter = any_of(12, 150), any_of(".", ","), any_of(",", ";", "\t", "|", " ")
    y = rng.normal(size=(n, 2)).round(4) * any_of(1, 1e-9, 1e6) + 0.0
    labels = any_of(["a", "b"], ["é 1", 'x "y"'], ["p;q", "r,s"], ["01a", "1a"]) * (n // 2)
    notes = [any_of("ok", "", "a, b; c", '5" tall', "two\nlines", "x|y") for _ in range(n)]
    rows = [
        [label, *(repr(v).replace(".", mark) for v in values), note]
        for label, values, note in zip(labels, y.tolist(), notes, strict=True)
    ]
    header, text = ["group", "y1", "y2", "note"], io.StringIO()
    if rng.random() < 0.3:
        rows = [[str(k), *row[:3], row[3] or "ok"] for k, row in enumerate(rows, 1)]
    if rng.random() < 0.3 and delimiter != " ":
        rows.insert(rng.integers(n), any_of([], [""] * 4))
    ending = any_of("\n", "\r\n", "\r")
    quoting = csv.QUOTE_ALL if ending == "\r" else any_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
        [header, *rows]
    )
    content = any_of("", "A title" + ending) + text.getvalue()[: any_of(None, -len(ending))]
    content = content.encode(any_of("utf-8", "utf-8-sig", "utf-16"))
    Path("t").write_bytes(any_of(bytes, gzip.compress)(content))
    report, said = run("t", "y1 + y2 ~ group", "--permutations", "0")
    expected = dg.disco(y, labels, permutations=0)
    assert (said, report["total"], report["within"]) == ("", expected.total, expected.within)


IDS = [f"0{k}" for k in range(111, 135)]
COUNTS = np.random.default_rng(0).poisson(np.arange(24)[:, None] % 3 + 2, size=(24, 6))
METADATA = pd.DataFrame({"sample": [*IDS, "111"], "site": [*"abc" * 8, None]}).iloc[::-1]
EXPECTED = dg.disco(COUNTS, list("abc" * 8), metric="braycurtis", seed=1)
D = pd.DataFrame(squareform(pdist(COUNTS, "braycurtis")), IDS, IDS)
TABLE = pd.DataFrame(COUNTS, IDS, list("uvwxyz"))


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--distances", D.to_csv(sep="\t")),
        ("--distances", D[IDS[::-1]].to_csv(index_label=False)),
        ("--distances", D.where(np.tri(24) > 0).to_csv(sep=";", decimal=",")),
        ("--response", TABLE.to_csv()),
        (
            "--response",
            "# Constructed from biom file\n" + TABLE.T.to_csv(sep="\t", index_label="#OTU ID"),
        ),
    ],
    ids=["QIIME 2", "R", "triangular", "counts", "features in rows"],
)
def test_labelled_files_are_matched_by_id(run, flag, text):
    METADATA.to_csv("meta.csv", index=False)
    Path("m.txt").write_text(text)
    metric = ["--metric", "braycurtis"] * (flag == "--response")
    report, _ = run(
        "meta.csv",
        "~ site",
        flag,
        "m.txt",
        *metric,
        "--dispersion",
        "--plot",
        "p.png",
        "--dpi",
        "40",
    )
    assert (first(report), first(report, "pvalue")) == (
        round(EXPECTED.statistic, 3),
        EXPECTED.pvalue,
    )
    assert "Metadata for 1 absent sample(s) was left out." in report["notes"]
    spread = dg.dispersion_test(COUNTS, list("abc" * 8), metric="braycurtis")
    assert report["dispersion"]["statistic"] == pytest.approx(spread.statistic)


def test_faults_of_ids_are_named(run):
    D.to_csv("d.csv")
    for table, cause in [
        (METADATA.drop(2), "sample '0113' of d.csv has no row"),
        (METADATA.replace("111", "0114"), "id '0114' is repeated in column 'sample'"),
        (METADATA.assign(sample="x"), "holds the samples' ids, such as '0111'"),
        (METADATA.assign(twin=[*IDS, "x"]), "Choose one with --id"),
    ]:
        table.to_csv("meta.csv", index=False)
        assert cause in run("meta.csv", "~ site", "--distances", "d.csv")[1]
    report, _ = run("meta.csv", "~ site", "--distances", "d.csv", "--id", "sample")
    assert first(report) == round(EXPECTED.statistic, 3)


def test_stopping_and_pooled_controls(run):
    TABLE.assign(site=list("abcd" * 6)).to_csv("t.csv", index=False)
    report, _ = run("t.csv", ". ~ site", "--control", "a", "--control", "b", "--stop-after", "3")
    pairs = dg.pairwise(COUNTS, list("abcd" * 6), control=["a", "b"], stop_after=3, seed=1)
    assert [c["pvalue"] for c in report["pairwise"]["comparisons"]] == [*pairs.to_frame().pvalue]
    expected = dg.disco(COUNTS, list("abcd" * 6), stop_after=3, seed=1)
    assert first(report, "permutations") == expected.permutations < 999


@pytest.mark.parametrize("flag", ["--response", "--distances"])
@pytest.mark.parametrize("seed", range(30))
def test_second_files_in_many_dialects_read_back(run, seed, flag):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    mark, delimiter, groups = any_of(".", ","), any_of(",", ";", "\t", "|", " "), np.arange(12) % 2
    ids = np.array([any_of("S{}", "é-{}", "00{}", "{}")] * 12)
    ids, y = [form.format(k + 1) for k, form in enumerate(ids)], rng.normal(size=(12, 2)).round(4)
    pd.DataFrame({"id": ids, "g": np.array(["a", "b"])[groups]}).to_csv("m.csv", index=False)
    values, names = (y, ["y1", "y2"]) if flag == "--response" else (squareform(pdist(y)), ids)
    rows = [
        [ids[k], *(repr(v).replace(".", mark) for v in values[k].tolist())]
        for k in rng.permutation(12)
    ]
    header, layout = (
        ["id", *names],
        any_of("plain", "no corner", "row numbers", "ids last", "remarks"),
    )
    if layout == "no corner":
        header = header[1:]
    elif layout == "row numbers":
        header, rows = ["", *header], [[str(k), *row] for k, row in enumerate(rows, any_of(0, 1))]
    elif layout == "ids last":
        header, *rows = ([*row[1:], row[0]] for row in [header, *rows])
    elif layout == "remarks":
        header, rows = [*header, "note"], [[*row, any_of("ok", "a, b")] for row in rows]
    text, quoting = (
        io.StringIO(),
        csv.QUOTE_ALL if delimiter == " " else any_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    csv.writer(
        text, delimiter=delimiter, lineterminator=any_of("\n", "\r\n"), quoting=quoting
    ).writerows([header, *rows])
    content = (any_of("", "Results\n") + text.getvalue()).encode(
        any_of("utf-8", "utf-8-sig", "utf-16")
    )
    Path("t").write_bytes(any_of(bytes, gzip.compress)(content))
    report, said = run("m.csv", "~ g", flag, "t", "--permutations", "0")
    assert said == ""
    if (layout, flag) == ("remarks", "--response"):
        assert report["run"]["columns"]["note"] == "metadata"
    assert report["within"] == pytest.approx(dg.disco(y, groups, permutations=0).within)


def test_a_gap_in_a_typed_column_of_labels_is_missing_and_text_is_not(run):
    table = pd.read_csv(CASES / "clean.csv")
    codes = pd.factorize(table["group"])[0] * 1.0
    codes[:4] = np.inf
    table.assign(group=codes).to_parquet("numbers.parquet")
    table.assign(group=codes.astype(str)).to_parquet("text.parquet")
    formula = "y1 ~ C(group)"
    assert run("numbers.parquet", formula, "--missing=drop")[0]["dropped"] == 4
    assert run("text.parquet", formula, "--missing=drop")[0]["dropped"] == 0
