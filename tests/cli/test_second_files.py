"""Files for --response and --distances, formats that are not read, and limits on a file's size."""

import bz2
import gzip
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.paths import CASES

CLEAN = (CASES / "clean.csv").read_text()


TAXA = "--index", "2", "--metric", "braycurtis"


def f_of(report):
    return round([*report["terms"].values()][-1]["statistic"], 3)


@pytest.mark.parametrize(
    ("metadata", "flag", "name", "more", "said"),
    [
        ("meta.csv", "--response", "response.csv", (), ""),
        ("meta.csv", "--response", "response-row-numbers.csv", (), ""),
        ("meta.csv", "--response", "response-row-numbers.csv", ("--id", "id"), ""),
        ("meta-numeric-ids.csv", "--response", "response-numeric-ids.csv", (), ""),
        ("meta.csv", "--response", "response-write-table.txt", (), ""),
        ("meta.csv", "--distances", "distances-write-table.txt", (), ""),
        (
            "taxa-meta.csv",
            "--response",
            "taxa-lineage.tsv",
            TAXA,
            "transposed",
        ),
        ("taxa-meta.csv", "--response", "taxa.shared", TAXA, ""),
        ("taxa-meta.csv", "--distances", "taxa-lower.dist", TAXA[:2], ""),
        ("taxa-meta.csv", "--distances", "taxa-square.dist", TAXA[:2], ""),
    ],
)
def test_the_clean_twins_result(run, metadata, flag, name, more, said):
    report, warned = run(CASES / metadata, "~ g", flag, str(CASES / name), *more)
    assert f_of(report) == (0.617 if "taxa" in name else 0.657)
    assert re.search(said, warned, re.S) if said else not warned
    assert flag == "--distances" or any("The response has" in note for note in report["notes"])


@pytest.mark.parametrize("flags", [(), ("--sheet", "meta", "--response-sheet", "counts")])
def test_each_file_has_its_own_sheet(run, flags):
    path, sheets = CASES / "two-sheets.xlsx", pd.read_excel(CASES / "two-sheets.xlsx", None)
    sheets["meta"].merge(sheets["counts"]).to_csv("joined.csv", index=False)
    assert f_of(run(path, "~ g", "--response", str(path), *flags)[0]) == f_of(
        run("joined.csv", "y1 + y2 ~ g")[0]
    )


@pytest.mark.parametrize(
    ("name", "formula", "flags", "warning"),
    [
        ("percentages.csv", "y1 ~ cover", (), "'5%'.*factor with 10 levels"),
        (
            "metadata-prefix.csv",
            ". ~ Metadata_drug",
            (),
            "'Metadata_dose' is fixed by Metadata_drug",
        ),
        ("taxa-meta.csv", "~ g", ("--distances", CASES / "taxa-similarity.csv"), "similarities"),
        ("taxa-meta.csv", "~ g", ("--response", CASES / "taxa-all-ranks.tsv"), "'k__A' is the sum"),
    ],
)
def test_what_may_be_misread_is_warned_of(run, name, formula, flags, warning):
    assert re.search(warning, run(CASES / name, formula, *map(str, flags))[1])


def test_the_advice_of_those_warnings_works(run):
    assert "text such" not in run(CASES / "percentages.csv", "y1 ~ C(cover)")[1]
    assert not run(CASES / "metadata-prefix.csv", ". - Metadata_dose ~ Metadata_drug")[1]
    (1 - pd.read_csv(CASES / "taxa-similarity.csv", index_col=0) / 100).to_csv("d.csv")
    report, said = run(CASES / "taxa-meta.csv", "~ g", "--distances", "d.csv", *TAXA[:2])
    assert (f_of(report), said) == (0.617, "")


def test_a_dose_of_none_is_a_level(run):
    report, said = run(CASES / "dose-none.csv", "y1 ~ dose", "--missing", "drop")
    assert (report, "'none'" in said, "C(dose)" in said) == (None, True, True)
    report, said = run(CASES / "dose-none.csv", "y1 ~ C(dose)")
    assert (report["dropped"], said) == (0, "")


def test_a_blank_between_spaces(run):
    assert re.search("line 4 .*write NA", run(CASES / "blank-between-spaces.txt", "y1 ~ g")[1])
    Path("t").write_text((CASES / "blank-between-spaces.txt").read_text().replace("  ", " NA "))
    assert "--missing drop" in run("t", "y1 ~ g")[1]
    assert run("t", "y1 ~ g", "--missing", "drop")[0]["dropped"] == 1


def test_booleans_are_0_and_1(run):
    table = pd.read_csv(CASES / "booleans.csv")
    table.assign(b=table.b * 1).to_csv("t.csv", index=False)
    assert f_of(run(CASES / "booleans.csv", "y1 + b ~ g")[0]) == f_of(run("t.csv", "y1 + b ~ g")[0])


def test_formats_that_are_not_read_are_named(run):
    with zipfile.ZipFile("t.qza", "w") as archive:
        archive.writestr("0a1b2c3d-1111-2222-3333-444455556666/metadata.yaml", "uuid: x")
    assert re.search(
        "QIIME 2.*qiime tools export", run(CASES / "taxa-meta.csv", "~ g", "--response", "t.qza")[1]
    )
    assert re.search(
        "BIOM.*biom convert --to-tsv",
        run(CASES / "taxa-meta.csv", "~ g", "--response", str(CASES / "taxa.biom"))[1],
    )
    table = pytest.importorskip("biom").load_table(CASES / "taxa.biom")
    Path("table.tsv").write_text(table.to_tsv())
    assert f_of(run(CASES / "taxa-meta.csv", "~ g", "--response", "table.tsv", *TAXA)[0]) == 0.617


@pytest.mark.parametrize("level", [1, 5])
def test_bzip2_at_any_level(run, level):
    Path("t").write_bytes(bz2.compress(CLEAN.encode(), level))
    assert f_of(run("t")[0]) == 0.962


@pytest.mark.parametrize("form", ["plain", "gzip", "long gzip", "xlsx", "parquet"])
def test_the_limit_on_size_and_raising_it(run, monkeypatch, form):
    table = pd.read_csv(CASES / "clean.csv")
    monkeypatch.setattr("discogpu.cli.reading.content.KEPT", 16 if form == "long gzip" else 2**20)
    with open("t", "wb") as file:
        writers = {"xlsx": table.to_excel, "parquet": table.to_parquet}
        writers.get(
            form, lambda f: f.write((gzip.compress if "gzip" in form else bytes)(CLEAN.encode()))
        )(file)
    limit = str(Path("t").stat().st_size + 1 if form in ("gzip", "long gzip", "xlsx") else 100)
    assert re.search(
        "t is larger than .* --max-size", run("t", "y1 + y2 ~ group", "--max-size", limit)[1]
    )
    assert f_of(run("t", "y1 + y2 ~ group", "--max-size", "1MB")[0]) == 0.962


def test_a_file_beyond_the_free_memory(run, monkeypatch):
    Path("t.gz").write_bytes(gzip.compress(bytes(2**20)) * 5000)
    monkeypatch.setattr("discogpu.cli.reading.content.free_host_memory", lambda: 2**28)
    assert re.search("t.gz is over 88 MiB.*256 MiB of memory is free", run("t.gz")[1])


def test_a_closed_pipe_ends_quietly():
    command = [sys.executable, "-m", "discogpu", "demo"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_total_among_the_columns(run, rng):
    counts = pd.DataFrame(rng.poisson(5, (12, 3)), columns=list("abc"))
    counts.assign(all=counts.sum(axis=1), g=np.arange(12) % 2 > 0).to_csv("t.csv", index=False)
    assert "'all' is the sum" in run("t.csv", ". ~ g")[1]
    assert not run("t.csv", ". - all ~ g")[1]
