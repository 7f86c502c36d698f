"""The memory budget, and running out of memory in spite of it."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from discogpu.backend.host_memory import free_memory_under
from discogpu.engine.distances import sources
from discogpu.engine.distances.sources import PointDistances
from tests.memory import peak_bytes


@pytest.fixture(scope="module", autouse=True)
def _imported():
    dg.disco(np.arange(1000.0)[:, None] * [1, 2], np.arange(1000) % 2)
    dg.disco_model("y ~ A + B", {"y": [1, 2, 4, 8], "A": list("aabb"), "B": list("abab")})


@pytest.mark.parametrize("budget", [2**21, 2**24])
@pytest.mark.parametrize(
    ("n", "p", "k", "keywords"),
    [
        (2000, 10, 2, {}),
        (1000, 2, 6, {}),
        (1500, 10, 100, {}),
        (100, 20_000, 3, {}),
        (60, 5, 3, {"permutations": 30_000}),
        (5000, 1, 4, {}),
        (2000, 300, 4, {"index": 2}),
        (3000, 2, 500, {"index": 2}),
        (2500, 10, 2, {"bins": 32}),
        (1000, 10, 2, {"strata": np.arange(1000) // 10}),
    ],
)
def test_the_peak_is_within_the_budget(rng, budget, n, p, k, keywords):
    x, groups = rng.normal(size=(n, p)).astype(np.float32), np.arange(n) % k
    keywords = {"permutations": 199} | keywords
    assert peak_bytes(lambda: dg.disco(x, groups, **keywords), budget) <= budget


@pytest.mark.parametrize("budget", [2**21, 2**24])
def test_other_analyses_keep_to_the_budget(rng, budget):
    rows = np.arange(1200)
    x = rng.normal(size=(1200, 8)) + 1e8 * (rows % 7 < 3)[:, None]
    stack, data = rng.normal(size=(1500, 40, 8)), {"A": rows % 2 == 0, "B": rows % 3 == 0}
    for work in (
        lambda: dg.disco(x, rows % 2, permutations=99),
        lambda: dg.disco_model(
            "~ A * B", data, response=x, scheme="freedman-lane", permutations=99
        ),
        lambda: dg.disco_model("~ A * B", data, response=x, scheme="raw", permutations=299),
        lambda: dg.disco_batch(stack, rows[:40] % 2, permutations=199, adjust="max-t"),
        lambda: dg.pairwise(x, np.maximum(0, rows // 50 - 5), control=0, permutations=99),
    ):
        assert peak_bytes(work, budget) <= budget


def test_wide_samples_and_residuals_are_not_copied(rng):
    x, budget = rng.normal(size=(200, 20_000)), 2**24
    assert peak_bytes(lambda: dg.energy_distance(x[:90], x[90:]), budget) <= budget
    assert peak_bytes(lambda: dg.residuals(x, np.arange(200) % 3), budget) <= budget + x.nbytes


@pytest.mark.parametrize("form", ["points", "square", "condensed"])
def test_mapped_files_are_read_by_the_tile(rng, tmp_path, form):
    x, groups = rng.normal(size=(1200, 600 if form == "points" else 3)), np.arange(1200) % 2
    stored = x if form == "points" else pdist(x) if form == "condensed" else squareform(pdist(x))
    np.save(tmp_path / "x.npy", stored)
    mapped, found = np.load(tmp_path / "x.npy", mmap_mode="r"), []
    keywords = {"distance": form != "points", "permutations": 49, "seed": 1}
    assert peak_bytes(lambda: found.append(dg.disco(mapped, groups, **keywords)), 2**21) <= 2**21
    assert found[0].pvalue == dg.disco(x, groups, permutations=49, seed=1).pvalue


def test_a_study_does_not_grow_with_its_simulations():
    generate = dg.alternatives.NoncentralT(group_size=8)
    few, many = (
        peak_bytes(lambda count=count: dg.power(generate, generate.groups, simulations=count))
        for count in (1000, 10_000)
    )
    assert many < 1.5 * few


def test_a_refusal_states_a_budget_that_works(rng):
    x, groups = rng.normal(size=(1000, 3)), np.arange(1000) % 2
    with (
        pytest.raises(ValueError, match="budget of 100,000 bytes") as refusal,
        dg.options(memory=100_000),
    ):
        dg.disco(x, groups)
    need = int(re.search(r"at least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    with dg.options(memory=need):
        result = dg.disco(x, groups, permutations=1)
    assert result.total == pytest.approx(dg.disco(x, groups).total)


def fail_on_tiles_above(side, monkeypatch, error):
    tile, failures = PointDistances.tile, []

    def limited(self, rows, columns, capacity):
        if rows.stop - rows.start > side:
            failures.append(rows)
            raise error
        return tile(self, rows, columns, capacity)

    monkeypatch.setattr(PointDistances, "tile", limited)
    monkeypatch.setattr(sources, "CompiledPointDistances", PointDistances)
    return failures


def test_work_is_retried_in_smaller_pieces(lib, rng, monkeypatch):
    monkeypatch.setattr("discogpu.engine.algorithms.small.MOST_ROWS", 0)  # which makes no tiles
    x, groups = rng.normal(size=(60, 6)), np.arange(60) % 3
    expected = dg.disco(x, groups, permutations=24, seed=1)
    error = MemoryError()
    if lib.name == "torch":
        error = pytest.importorskip("torch").OutOfMemoryError()
    elif lib.name == "jax":
        error = RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    failures = fail_on_tiles_above(30, monkeypatch, error)
    result = dg.disco(lib(x), groups, permutations=24, seed=1)
    assert 1 <= len(failures) <= 4
    assert_allclose(result.null_distribution, expected.null_distribution, rtol=1e-11)


@pytest.mark.parametrize(
    ("error", "message"), [(MemoryError(), "smallest"), (KeyError("bug"), "bug")]
)
def test_retries_end(rng, monkeypatch, error, message):
    fail_on_tiles_above(0, monkeypatch, error)
    with pytest.raises(type(error), match=message):
        dg.disco(rng.normal(size=(600, 6)), np.arange(600) % 3)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/memory.max": "max"}, 8192),
        (
            {
                "proc/self/cgroup": "0::/a/b\n",
                "sys/fs/cgroup/a/memory.max": "5000",
                "sys/fs/cgroup/a/memory.current": "3000",
                "sys/fs/cgroup/a/memory.stat": "anon 2500\ninactive_file 500\n",
            },
            2500,
        ),
        (
            {
                "proc/self/cgroup": "3:cpu:/x\n2:memory:/docker/x\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000",
            },
            4000,
        ),
    ],
)
def test_container_limits(tmp_path, files, expected):
    for name, text in {"proc/meminfo": "MemTotal: 9 kB\nMemAvailable: 8 kB\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_memory_under(tmp_path) == expected
