"""Peak memory stays within the budget, on tall, wide and many-group data."""

import tracemalloc

import numpy as np
import pytest

import discogpu as dg
from tests.contracts.functions import FUNCTIONS, taking

pytestmark = pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")

BUDGET = 2**23
SHAPES = {"tall": (1500, 3, 2), "wide": (30, 8000, 2), "many groups": (900, 3, 24)}
"""N, p and K. Each would take several times the budget if it were done in one piece."""
NOT_MEASURED = {"gini_sums", "energy_distance"}
"""The table's calls make D or copy the samples first. `test_memory.py` has these."""


def excess(work, budget):
    """The peak beyond the budget and the result, which the budget does not count."""
    with dg.options(memory=budget):
        work()  # imports and compiles
        tracemalloc.start()
        try:
            result = work()
            kept, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    del result
    return peak - kept - budget


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("function", [f for f in FUNCTIONS if str(f) not in NOT_MEASURED], ids=str)
def test_each_function(rng, function, shape):
    n, p, k = SHAPES[shape]
    x, groups = rng.normal(size=(n, p)), np.arange(n) % k
    keywords = {"permutations": 49} if function.takes("permutations") else {}
    if function.is_study:
        keywords["simulations"] = 1
    if (str(function), shape) == ("manova", "wide"):
        with pytest.raises(ValueError, match="too large for MANOVA"):
            function(x, groups, **keywords)
    else:
        budget = 3 * BUDGET if str(function) == "ordination" else BUDGET  # 9 kB for each row
        assert excess(lambda: function(x, groups, **keywords), budget) <= 0


@pytest.mark.parametrize("function", taking("strata", "metric"), ids=str)
def test_with_strata_clusters_and_another_metric(rng, function):
    rows = np.arange(1000)
    x, keywords = rng.poisson(3, (1000, 8)) + 1.0, {"strata": rows // 250, "clusters": rows // 2}
    keywords |= {"permutations": 49} if function.takes("permutations") else {}
    keywords |= {"simulations": 1} if function.is_study else {}
    assert excess(lambda: function(x, rows // 2 % 2, metric="braycurtis", **keywords), BUDGET) <= 0


@pytest.mark.parametrize("kernels", [False, True], ids=["numpy", "kernels"])
@pytest.mark.parametrize(
    "name", ["omnibus", "max-T", "a control", "a control, with replicates", "columns", "rough"]
)
def test_where_a_step_grows_with_the_columns_or_the_groups(rng, name, kernels):
    wide, two = rng.normal(size=(130, 20, 2000)), np.arange(20) % 2
    guides = np.r_[[0] * 20, np.arange(2000) // 5 + 1]
    cells = rng.normal(size=(2020, 3))
    work = {
        "omnibus": lambda: dg.omnibus(wide[0], two),
        "max-T": lambda: dg.disco_batch(wide, two, adjust="max-t", permutations=99),
        "a control": lambda: dg.pairwise(cells, guides, control=0, permutations=0),
        "a control, with replicates": lambda: dg.pairwise(cells, guides, control=0, permutations=9),
        "columns": lambda: dg.by_column(cells[:1200], guides[:1200] % 3, index=0.5, permutations=9),
        "rough": lambda: dg.power(lambda *_: wide, two, simulations=130, chunk_size=130),
    }[name]
    with dg.options(kernels=kernels, precision="mixed"):
        assert excess(work, 2 * BUDGET) <= 0
