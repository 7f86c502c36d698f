"""Files as people save them give the clean file's result, or a message that names the cause."""

import json
import unicodedata

import pandas as pd
import pytest

import discogpu as dg
from discogpu.cli.main import main

X, SPECIES = dg.datasets.iris()
TABLE = pd.DataFrame({"Kelch länge": X[:, 0], "width": X[:, 1], "espèce": SPECIES})
FORMULA = "`Kelch länge` + width ~ espèce"
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
CLEAN = dg.disco(X[:, :2], SPECIES, seed=1)


@pytest.fixture
def analyse(tmp_path, capsys):
    """The term's F, or None after an error, and what was said on standard error."""

    def analyse(content, *flags):
        path = tmp_path / "table"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["run", str(path), FORMULA, "--format", "json", *flags])
        out, err = capsys.readouterr()
        return None if status else json.loads(out)["terms"]["espèce"]["statistic"], err

    return analyse


def workbook(file):
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame([["Read me"]]).to_excel(book, sheet_name="notes")
        TABLE.to_excel(book, sheet_name="data", startrow=3, startcol=2, index=False)
        book.sheets["data"]["A1"] = "Iris, measured in 1935"


SAVED = {
    "tsv": TEXT.replace(",", "\t"),
    "byte-order mark and CRLF": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "excel's hint": "sep=;\n" + TEXT.replace(",", ";"),
    "a title": "Iris, measured in 1935\n\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n,,\n\n", 20),
    "padding": TEXT.replace(",", " , "),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "another case": TEXT.replace("width", "Width"),
    "row names from R": TABLE.to_csv(index_label=False),
    "xlsx": workbook,
    "parquet": TABLE.to_parquet,
    "parquet with coded labels": TABLE.astype({"espèce": "category"}).to_parquet,
}


@pytest.mark.parametrize("name", SAVED)
def test_the_clean_result(analyse, name):
    assert analyse(SAVED[name]) == (pytest.approx(CLEAN.statistic), "")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (TEXT.encode("cp1252"), "read as Windows-1252"),
        (TEXT.replace("setosa", "NA"), "'NA' was kept as a group"),
        (TEXT.replace("setosa", "None"), "'None' was kept as a group"),
        (TEXT.replace("setosa", "setosa ", 3), "differ only in spaces"),
        (TEXT + TEXT.partition("\n")[0], "header is repeated in line 152"),
        (TEXT + "Source: Anderson (1935)\n", "note in line 152"),
    ],
    ids=range(6),
)
def test_the_clean_result_with_a_warning(analyse, content, warning):
    statistic, said = analyse(content)
    assert statistic == pytest.approx(CLEAN.statistic)
    assert warning in said


def test_labels_that_differ_in_case_stay_apart(analyse):
    statistic, said = analyse(TEXT.replace("setosa", "Setosa", 3))
    assert statistic == pytest.approx(dg.disco(X[:, :2], ["S"] * 3 + [*SPECIES[3:]]).statistic)
    assert "'Setosa' and 'setosa' differ only in case" in said


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (TEXT.partition("\n")[0], "no rows"),
        (TEXT.replace("5.1", "5.1 cm", 1), "'5.1 cm' in line 2"),
        (TEXT.replace("5.1", '"5,1"', 1), "decimal marks differ"),
        (TEXT.replace("5.1", "5,1", 1), "4 cells in line 2"),
        (TEXT.replace("setosa", "", 1), "missing value(s), first in line 2"),
        (TEXT.replace("width", "width,width", 1), "several columns named 'width'"),
        (TEXT + "876.5,458.6,Total\n", "looks like a summary"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (bytes(range(1, 250)) + b"\0.", "NUL byte"),
    ],
    ids=range(11),
)
def test_an_error_that_names_the_cause(analyse, content, cause):
    statistic, said = analyse(content)
    assert (statistic, said.count("\n")) == (None, 1)
    assert cause in said


def test_flags_settle_what_is_ambiguous(analyse):
    thousandths = TABLE.to_csv(index=False, sep=";", decimal=",", float_format="%.3f")
    assert "ambiguous" in analyse(thousandths)[1]
    assert analyse(thousandths, "--decimal", ",") == (pytest.approx(CLEAN.statistic), "")
    assert analyse(TEXT.encode("mac-roman"), "--encoding", "mac-roman")[1] == ""
    dropped = analyse(TEXT + "1,1,NA\n-9,1,setosa\n", "--na", "NA", "--na=-9", "--missing", "drop")
    assert dropped == (pytest.approx(CLEAN.statistic), "")
