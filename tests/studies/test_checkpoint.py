"""Studies that are killed, and resume."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import discogpu as dg
from discogpu.alternatives import NoncentralT

GENERATE = NoncentralT(0.5, dimension=3, group_size=6)
STUDY = {"simulations": 38, "chunk_size": 4, "tests": ("disco", "wilks"), "seed": 1}


class Counting:
    calls = 0

    def __call__(self, rng, size):
        self.calls += 1
        return GENERATE(rng, size)


def study(path, generate=GENERATE, groups=GENERATE.groups, **changes):
    result = dg.power(generate, groups, checkpoint=path, **STUDY | changes)
    return [result[test].pvalues for test in result]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


def test_a_killed_study_resumes(path):
    script = f"""
import itertools, os, sys, discogpu as dg
from discogpu.alternatives import NoncentralT
draw, calls = {GENERATE!r}, itertools.count()
def generate(rng, size):
    return os._exit(9) if next(calls) == 8 else draw(rng, size)
with dg.options(memory="16 MiB"):  # one worker, so eight chunks are done
    dg.power(generate, draw.groups, checkpoint=sys.argv[1], **{STUDY!r})
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    generate = Counting()
    assert_array_equal(study(path, generate), study(None))
    assert generate.calls == 1 + 2  # the first draw shows that the generator is the same


def test_a_file_cut_at_any_byte_resumes(path):
    expected, whole = study(path), path.read_bytes()
    ends = [i for i, byte in enumerate(whole) if byte == ord("\n")]
    for cut in [0, 5, *range(40, len(whole), 211), ends[0], ends[3], ends[3] + 1, len(whole)]:
        path.write_bytes(whole[:cut])
        assert_array_equal(study(path), expected)
        assert path.read_bytes() == whole


def test_the_stored_seed_is_used_when_none_is_given(path):
    assert_array_equal(study(path, seed=None), study(path, seed=None))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"index": 0.5, "permutations": 99}, "index was 1.0 .* permutations was 199"),
        ({"draws": "device"}, "draws was host and is now device"),
        ({"simulations": 50}, "simulations was 38"),
        ({"tests": ["disco"]}, "tests was"),
        ({"groups": [0, 1] * 12}, "groups differ"),
        ({"generate": NoncentralT(0.5, dimension=4, group_size=6)}, "dimension 3 and now gives 4"),
        ({"generate": NoncentralT(0.51, dimension=3, group_size=6)}, "draws other data"),
    ],
)
def test_other_settings_are_refused(path, changes, message):
    study(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study(path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "my,data", "not a checkpoint"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: text.replace('{"chunk": 2', "oops"), "line 4 .* damaged"),
    ],
)
def test_other_files_are_left_alone(path, spoil, message):
    study(path)
    path.write_text(text := spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        study(path)
    assert path.read_text() == text


def test_a_sweep_resumes(tmp_path):
    generate = Counting()
    first, second = (
        dg.sweep(
            lambda unused: generate,
            {"unused": [1, 2]},
            groups=GENERATE.groups,
            simulations=300,
            checkpoint=tmp_path / "sweep",
        )
        for _ in range(2)
    )
    assert (first.rows, first.seed, generate.calls) == (second.rows, second.seed, 6 + 2)


def test_device_draws_resume_on_another_backend(lib, path):
    expected, lines = study(path, draws="device"), path.read_text().splitlines(keepends=True)
    assert '"version": 3' in lines[0]
    path.write_text("".join(lines[:9]))
    found = study(
        path, draws="device", backend="numpy" if lib.name == "strict" else lib.backend.name
    )
    assert_array_equal(found[0], expected[0])


def test_a_change_that_keeps_the_rows_totals_is_noticed(path):
    def shares(chances):
        return lambda rng, size: rng.multinomial(50, chances, (size, 24))

    study(path, shares([0.2, 0.3, 0.5]), tests="disco")
    with pytest.raises(ValueError, match="draws other data"):
        study(path, shares([0.5, 0.3, 0.2]), tests="disco")


def test_a_study_that_met_an_empty_sample_goes_on_with_drop(path):
    def counts(rng, size):
        return rng.poisson(2, (size, 24, 3))

    common = {"generate": counts, "metric": "braycurtis", "tests": "disco"}
    with pytest.raises(ValueError, match=r"That was in chunk [1-9]"):
        study(path, **common)
    assert_array_equal(*(study(file, undefined="drop", **common) for file in (path, None)))
    with pytest.raises(ValueError, match="undefined was drop"):
        study(path, **common)


def test_a_fixed_seed_is_refused_on_resuming_too(path):
    for _ in range(2):
        with pytest.raises(ValueError, match="same data sets"):
            study(path, lambda rng, size: GENERATE(np.random.default_rng(0), size), simulations=8)
