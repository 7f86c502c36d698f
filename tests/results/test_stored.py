"""What each format version stored still opens whole. The files in data/ are never written again."""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from tests.paths import DATA

SINCE = {"DispersionResult": 2, "OmnibusResult": 3, "ByColumnResult": 3, "EffectSizeResult": 3}


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_results_of_each_version(version):
    results = pickle.loads((DATA / f"results-v{version}.pickle").read_bytes())
    expected = json.loads((DATA / f"results-v{version}.json").read_text(encoding="utf-8"))
    kinds = {
        name for name in dg.__all__ if name.endswith("Result") and SINCE.get(name, 1) <= version
    }
    assert {type(result).__name__ for result in results} == kinds
    for result, fields in zip(results, expected, strict=True):
        assert without_intervals(result.to_dict()) == without_intervals(fields)
        assert str(getattr(result, "seed", None) or result.factor) in str(result)
        assert len(result.to_frame())


def test_an_older_result_has_the_defaults_of_later_fields():
    results = {type(r): r for r in pickle.loads((DATA / "results-v3.pickle").read_bytes())}
    assert (results[dg.ByColumnResult].index, results[dg.EffectSizeResult].strata) == (1, None)


def without_intervals(value):
    """The stored fields. An interval is computed, by whichever SciPy is installed."""
    if isinstance(value, dict):
        return {k: without_intervals(v) for k, v in value.items() if k != "pvalue_interval"}
    if isinstance(value, list):
        return list(map(without_intervals, value))
    return value if value == value else "NaN"


def test_a_result_from_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("discogpu.results.base.FORMAT_VERSION", 99)
        stored = pickle.dumps(dg.disco(*dg.datasets.iris()))
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        pickle.loads(stored)


def study(checkpoint, draws):
    def generate(rng, size):
        return rng.random((size, 12, 2))

    keywords = {"simulations": 12, "chunk_size": 3, "tests": ("disco", "pillai"), "seed": 1}
    return dg.power(generate, list("abc") * 4, checkpoint=checkpoint, draws=draws, **keywords)


@pytest.mark.parametrize(("version", "draws"), [(1, "host"), (2, "host"), (3, "device")])
def test_a_half_done_checkpoint_of_each_version(tmp_path, version, draws):
    path = Path(shutil.copy(DATA / f"study-v{version}.jsonl", tmp_path))
    stored, resumed, fresh = path.read_bytes(), study(path, draws), study(None, draws)
    assert path.read_bytes().startswith(stored)
    for test in fresh:
        assert_allclose(resumed[test].pvalues, fresh[test].pvalues, rtol=1e-9)


def study_with_blocks(checkpoint, **more):
    """All that came with version 4: a test of one's own, strata, and data sets left out."""
    return dg.power(
        lambda rng, size: rng.poisson(1.5, (size, 12, 2)), list("ab") * 6, strata=[0] * 6 + [1] * 6,
        tests={"ours": "disco", "mine": lambda x, groups: 1 / x.sum(axis=(1, 2))},
        metric="braycurtis", undefined="drop", simulations=12, chunk_size=3, seed=1,
        checkpoint=checkpoint, **more,
    )  # fmt: skip


def test_a_half_done_checkpoint_of_version_4(tmp_path):
    path = Path(shutil.copy(DATA / "study-v4.jsonl", tmp_path))
    stored = path.read_bytes()
    assert study_with_blocks(path).to_dict() == study_with_blocks(None, align=False).to_dict()
    assert path.read_bytes().startswith(stored)


def study_of_version_5(checkpoint, **more):
    """Its strata differ and its columns are correlated, so it aligns and whitens."""

    def generate(rng, size):
        return rng.random((size, 24, 2)) + 5 * rng.random((size, 24, 1)) + [[0], [0], [9]] * 8

    keywords = {"simulations": 12, "chunk_size": 3, "tests": ("disco", "omnibus"), "seed": 1}
    return dg.power(
        generate, list("ab") * 12, strata=[0, 0, 1] * 8, checkpoint=checkpoint, **keywords | more
    )


def test_a_half_done_checkpoint_of_version_5(tmp_path):
    path = Path(shutil.copy(DATA / "study-v5.jsonl", tmp_path))
    with pytest.raises(ValueError, match="align"):
        study_of_version_5(path, align=False)
    assert study_of_version_5(path).to_dict() == study_of_version_5(None).to_dict()


def test_an_older_checkpoint_goes_on_with_the_tests_that_it_began_with(tmp_path, monkeypatch):
    path = tmp_path / "study.jsonl"
    with monkeypatch.context() as older:
        older.setattr(
            "discogpu.studies.resuming._new_tests", lambda _: dict.fromkeys(["align", "whitens"])
        )
        older.setattr("discogpu.studies.power.as_begun", lambda s, _: replace(s, whitens=False))
        expected = study_of_version_5(path, align=False).to_dict()
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:2]))
    assert json.loads(lines[0])["version"] == 4
    assert study_of_version_5(path).to_dict() == expected
    assert study_of_version_5(None, align=False).to_dict() != expected


def test_an_older_study_at_another_level():
    results = {type(r): r for r in pickle.loads((DATA / "results-v1.pickle").read_bytes())}
    estimate = results[dg.PowerResult].at_level(0.5)["disco"]
    assert estimate.power == (estimate.pvalues <= 0.5).mean()
    with pytest.raises(ValueError, match="without its p-values"):
        results[dg.SweepResult].at_level(0.5)
