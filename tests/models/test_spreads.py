"""Rotations in many columns, where the spread differs from one level of a factor to the next."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import discogpu as dg
from discogpu.engine.procedures.spreads import Spreads
from tests.memory import peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore::discogpu.ValidityWarning")

A, B = np.divmod(np.repeat(range(6), 3), 3)
CELLS = {"A": A.astype(str), "B": B.astype(str)}
INTERACTION = ((A - 0.5) * (B - 1))[:, None]
WIDER = np.where(B == 2, 3, 1)[:, None]


def interaction(x, **keywords):
    keywords = {"index": 2, "permutations": 199, "seed": 1} | keywords
    return dg.disco_model("~ A * B", CELLS, response=x, **keywords).terms["A:B"]


def test_the_level_holds_and_the_power_is_back(rng):
    nulls = rng.normal(size=(120, 18, 500)) * WIDER
    assert 2 <= sum(interaction(x).pvalue <= 0.05 for x in nulls) <= 12
    shifted = nulls[:20] + 0.75 * INTERACTION
    assert sum(interaction(x).pvalue <= 0.05 for x in shifted) >= 16
    assert sum(interaction(x, align=False).pvalue <= 0.05 for x in shifted) <= 4


def test_equal_spreads_keep_the_plain_rotation(rng):
    for x in rng.normal(size=(5, 18, 100)):
        found, plain = interaction(x), interaction(x, align=False)
        assert found.scheme == "rotation"
        assert found.null_distribution.tolist() == plain.null_distribution.tolist()


def test_the_gram_matrix_is_that_of_the_subjects_changes(rng, monkeypatch):
    subject, visit = np.divmod(rng.permutation(24), 3)
    data = {"arm": (subject < 4).astype(str), "visit": visit.astype(str), "subject": subject}
    x, grams, gram = rng.normal(size=(24, 5)), [], Spreads.gram
    monkeypatch.setattr(Spreads, "gram", lambda *given: grams.append(gram(*given)) or grams[-1])
    dg.disco_model("~ arm * visit", data, response=x, clusters="subject", index=2, seed=1)

    changes = x[np.lexsort([visit, subject])].reshape(8, 3, 5)
    changes = changes - changes.mean(axis=1, keepdims=True)
    changes = (changes - changes.mean(axis=0)).reshape(8, -1)
    expected, found = np.linalg.eigvalsh(changes @ changes.T)[1:], np.linalg.eigvalsh(grams[-1])
    assert_allclose(found / found.sum(), expected / expected.sum())


def test_one_pvalue_on_any_backend_and_from_distances(lib, rng):
    x = rng.normal(size=(18, 100)) * WIDER + 0.9 * INTERACTION
    expected = interaction(x, backend="numpy").pvalue
    assert expected < interaction(x, backend="numpy", align=False).pvalue / 2
    assert interaction(lib(x)).pvalue == expected
    assert interaction(lib(squareform(pdist(x))), distance=True).pvalue == expected


def test_workers_change_nothing(rng):
    x = rng.normal(size=(18, 100)) * WIDER + 0.9 * INTERACTION
    expected = interaction(x, index=1).null_distribution
    with ThreadPoolExecutor(3) as pool, dg.options(executor=pool):
        assert_allclose(interaction(x, index=1).null_distribution, expected, rtol=1e-6)


def test_large_clusters_keep_to_the_budget(rng):
    unit, visit = np.divmod(np.arange(16 * 240), 240)
    data = {"arm": (unit % 2).astype(str), "visit": (visit % 12).astype(str), "unit": unit}
    x = rng.normal(size=(len(unit), 4))

    def test():
        dg.disco_model("~ arm * visit", data, response=x, clusters="unit", index=2, permutations=19)

    assert peak_bytes(test, "32 MiB") < 32 * 2**20
