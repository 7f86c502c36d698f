"""Files in which a column, or the lack of one, could give a wrong result in silence."""

import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from tests.paths import CASES

BRAY = "--metric", "braycurtis", "--index", "2"
IDS = [f"S-{k:02}" for k in range(12)]
META = pd.DataFrame({"sample": IDS, "g": list("ab" * 6)})
POINTS = np.random.default_rng(0).normal(size=(12, 2)).round(3)
TABLE = pd.DataFrame(POINTS, IDS, ["u", "v"])
D = pd.DataFrame(squareform(pdist(POINTS)), IDS, IDS)
PAIRS = D.stack().rename_axis(["a", "b"]).reset_index(name="d")
F = round(dg.disco(POINTS, META.g).statistic, 3)


def f_of(report):
    return round(next(iter(report["terms"].values()))["statistic"], 3)


@pytest.fixture
def second(run):
    def with_file(flag, text, metadata=META):
        metadata.to_csv("meta.csv", index=False)
        Path("second.csv").write_text(text)
        return run("meta.csv", "~ g", flag, "second.csv")

    return with_file


@pytest.mark.parametrize("turned", [False, True])
def test_a_column_that_the_metadata_has_too_is_metadata(run, turned):
    counts = pd.read_csv(CASES / "quadrats-counts.csv", index_col=0)[::-1]
    (counts.T if turned else counts).to_csv("counts.csv")
    report, said = run(CASES / "quadrats-meta.csv", "~ visit", "--response", "counts.csv", *BRAY)
    assert (f_of(report), report["run"]["columns"]["survey_year"]) == (1.352, "metadata")
    assert len(said.splitlines()) == turned


def test_a_measurement_that_the_metadata_has_too_is_named(second):
    report, said = second("--response", TABLE.to_csv(), META.assign(u=POINTS[:, 0]))
    assert (report["run"]["columns"]["u"], "has them too: u." in said) == ("metadata", True)


@pytest.mark.parametrize(
    ("name", "numbers", "cause"),
    [
        ("plot", range(201, 213), "such as '201'"),
        ("tube", [*range(101, 106), *range(6, 13)], "has no row in column 'plot'"),
    ],
)
def test_numbers_that_fail_to_match_are_not_paired_by_position(second, name, numbers, cause):
    metadata = pd.DataFrame({"plot": range(101, 113), "g": META.g})
    report, said = second(
        "--response", TABLE.assign(**{name: numbers}).to_csv(index=False), metadata
    )
    assert (report, cause in said) == (None, True)


def test_ids_of_one_name_beat_a_column_that_counts_the_rows(run):
    META.assign(sample=range(1, 13)).rename(columns={"sample": "animal"}).to_csv("m", index=False)
    response = TABLE.assign(animal=range(1, 13)).sample(frac=1, random_state=1)
    response.assign(**{"No.": range(1, 13)}).to_csv("r", index=False)
    columns = run("m", "~ g", "--response", "r")[0]["run"]["columns"]
    assert columns["animal"] == "id"


def test_small_counts_are_not_taken_for_the_numbers_of_plots(second, rng):
    metadata = pd.DataFrame({"plot": range(1, 13), "g": META.g})
    for _ in range(10):
        counts = pd.DataFrame(rng.poisson(np.linspace(1, 20, 40), (12, 40))).add_prefix("sp")
        report, _ = second("--response", counts.to_csv(index=False), metadata)
        assert f_of(report) == round(dg.disco(counts, META.g).statistic, 3)


def test_a_first_line_that_is_read_as_a_sample_is_named(second):
    spectra = TABLE[:11].set_axis([400, 410], axis=1).to_csv(index=False)
    assert "first line was read as a sample" in second("--response", spectra)[1]


def test_one_file_can_be_both_metadata_and_response(second):
    both = META.assign(u=POINTS[:, 0], v=POINTS[:, 1])
    report, said = second("--response", both.to_csv(index=False), both)
    assert (f_of(report), said) == (F, "")


def test_a_year_stored_as_text_is_metadata_and_a_count_is_not(run):
    report, said = run(CASES / "quadrats-year-as-text.xlsx", ". ~ visit", *BRAY)
    assert (f_of(report), said) == (1.352, "")
    table = pd.read_excel(CASES / "quadrats-year-as-text.xlsx", dtype={"sp1": str})
    table.drop(columns="survey_year").to_excel("t.xlsx", index=False)
    assert f_of(run("t.xlsx", ". ~ visit", *BRAY)[0]) == 1.352


@pytest.mark.parametrize(
    ("name", "formula", "flags", "remedy"),
    [
        ("plate.csv", ". ~ Metadata_kind", [], "'. - Metadata_dose ~ Metadata_kind'"),
        (
            "mice-numbered.csv",
            ". ~ Treatment*C(Week)",
            ["--clusters", "Mouse ID"],
            "'. - Cage ~ Treatment*C(Week)'",
        ),
        ("mice.csv", ". ~ Treatment*C(Week)", [], "give --clusters 'Mouse ID'"),
        ("mice-numbered.csv", "`Body weight (g)` ~ Treatment", [], "give --clusters 'Mouse ID'"),
        ("units.csv", ". ~ g", ["--pairwise", "--effect-size"], "use --metric seuclidean"),
        ("units.csv", "tg + platelets ~ g", ["--pairwise"], "use --metric seuclidean"),
    ],
)
def test_the_warning_gives_the_remedy_once(run, name, formula, flags, remedy):
    report, said = run(CASES / name, formula, "--missing", "drop", "--permutations", "99", *flags)
    assert said.count(remedy) == " ".join(report["run"]["warnings"]).count(remedy) == 1


def test_counts_with_no_ids_go_by_position(run):
    counts = CASES / "no-ids-counts.csv"
    report, said = run(CASES / "no-ids-meta.csv", "~ I(depth)", "--response", str(counts), *BRAY)
    assert (f_of(report), "by position" in said) == (1.105, True)


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--response", TABLE.to_csv(index=False)),
        ("--response", TABLE.to_csv(index=False, header=False)),
        ("--response", TABLE.reset_index(drop=True).to_csv()),
        ("--distances", D.to_csv(index=False, header=False)),
        ("--distances", D.to_csv(index=False, header=False, sep=" ", float_format="%.18e")),
        ("--distances", D.to_csv(index=False, header=[f"V{k}" for k in range(12)])),
        ("--distances", pd.DataFrame(D.to_numpy()).to_csv()),
    ],
)
def test_other_files_with_no_ids(second, flag, text):
    report, said = second(flag, text)
    assert (f_of(report), "by position" in said) == (F, True)
    assert "error" in second(flag, text, META[:9])[1]


@pytest.mark.parametrize(
    "text",
    [
        D.to_csv(index=False),
        PAIRS.to_csv(index=False),
        PAIRS.to_csv(),
        PAIRS.query("a < b").sample(frac=1, random_state=1).to_csv(index=False),
        PAIRS.query("a > b").to_csv(index=False, header=False, sep="\t"),
        PAIRS[["d", "b", "a"]].to_csv(index=False),
        PAIRS[["d", "b", "a"]].to_csv(index=False, header=False),
        PAIRS.assign(x=PAIRS.a.str[-2], z=PAIRS.b.str[-2])[["x", "z", "a", "b", "d"]]
        .replace({"x": {"0": "old", "1": "new"}, "z": {"0": "old", "1": "new"}})
        .to_csv(index=False),
        PAIRS.assign(remark="checked").to_csv(index=False),
        PAIRS.assign(p=0.5).rename(columns={"d": "Distance"}).to_csv(index=False),
        PAIRS.to_csv(index=False).replace("\n", ",\n"),
        D.mask(np.eye(12) > 0).to_csv(),
        D.mask(np.diag(np.arange(12) == 3))[IDS[::-1]].to_csv(na_rep="NA"),
    ],
)
def test_distances_in_other_layouts_are_matched_by_id(second, text):
    report, said = second("--distances", text, META[::-1])
    assert (f_of(report), said) == (F, "")


def with_a_blank(d):
    return d.mask(np.outer(np.arange(12) == 7, np.arange(12) == 2))


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--response", TABLE.rename(index=str.lower).to_csv(), "in case: second.csv has 's-00'"),
        ("--response", TABLE.rename({"S-06": "S.06"}).to_csv(), "punctuation.*'S.06'.*'S-06'"),
        (
            "--response",
            TABLE.T.rename(columns=lambda s: s.replace("-", ".")).to_csv(),
            "punctuation",
        ),
        ("--response", TABLE.rename({"S-06": "S-6"}).to_csv(), "leading zeros"),
        (
            "--distances",
            with_a_blank(D).to_csv(),
            "'S-07' and 'S-02' is missing, in line 9 of second",
        ),
        (
            "--distances",
            with_a_blank(D.where(np.tri(12) > 0)).to_csv(),
            "'S-07' and 'S-02' is missing",
        ),
        (
            "--distances",
            PAIRS.query("a < b")[1:].to_csv(index=False),
            "no distance between 'S-00' and 'S-01'",
        ),
        (
            "--distances",
            PAIRS.assign(d=PAIRS.d + (PAIRS.index == 1)).to_csv(index=False),
            "in line 3 .* must be one number",
        ),
        ("--distances", PAIRS.assign(geo_dist=0.5).to_csv(index=False), r"numbers \(d, geo_dist\)"),
    ],
)
def test_the_error_names_the_cause(second, flag, text, cause):
    report, said = second(flag, text)
    assert report is None
    assert pd.Series([said]).str.contains(cause).item(), said


def zipped(**members):
    with zipfile.ZipFile(archive := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    Path("t.zip").write_bytes(archive.getvalue())
    return "t.zip"


def test_a_zipped_table(run):
    clean = (CASES / "clean.csv").read_bytes()
    from_a_mac = {"data/": "", "data/t.csv": clean, "__MACOSX/data/._t.csv": "x", ".DS_Store": "x"}
    assert f_of(run(zipped(**from_a_mac))[0]) == 0.962
    assert "an archive of 2 files (a, b)" in run(zipped(a=clean, b=clean))[1]
    assert "an archive of 0 files" in run(zipped())[1]
    assert "a PDF document" in run(zipped(a=b"%PDF-1.4"))[1]


def test_a_small_file_that_unpacks_to_very_much_needs_the_users_word(run, monkeypatch):
    monkeypatch.setattr("discogpu.cli.reading.content.ALWAYS_UNPACKED", 2**16)
    monkeypatch.setattr("discogpu.cli.reading.content.KEPT", 2**15)
    text = b"y1,y2,group\n" + b"0,1,a\n0,2,b\n1,1,a\n" * 20_000
    Path("t.gz").write_bytes(gzip.compress(text))
    for name in ("t.gz", zipped(t=text)):
        assert "over 200 times its size" in run(name)[1]
        flags = "--max-size", "1MiB", "--index", "2", "--permutations", "0"
        assert run(name, "y1 ~ group", *flags)[0]["df_total"] == 59_999
