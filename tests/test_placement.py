"""Each public function on CuPy, wherever its input lives. These run on a real GPU too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from tests.every_function import CALLS, GROUPS, X


def on_device(cupy, number):
    if cupy.cuda.runtime.getDeviceCount() <= number:
        pytest.skip("needs a second device")

    def put(values):
        with cupy.cuda.Device(number):
            return cupy.asarray(values)

    return put


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("lives", "runs"),
    [(0, None), ("host", 0), (1, None), (0, 1), (1, "host")],
    ids=["on the device", "from the host", "on a second", "to a second", "to the host"],
)
def test_equal_to_numpy(gpus, name, lives, runs):
    put = np.asarray if lives == "host" else on_device(gpus, lives)
    place = {} if runs is None else {"backend": "numpy"}
    if isinstance(runs, int):
        place = on_device(gpus, runs) and {"backend": "cupy", "device": runs}
    with dg.options(**place):
        found = gpus.asnumpy(CALLS[name](put))
    assert_allclose(found, CALLS[name](np.asarray), rtol=1e-8, atol=1e-11)
    assert gpus.cuda.Device().id == 0


def test_formula_columns_stay_on_their_device(gpus):
    columns = {"y1": gpus.asarray(X[:, 0]), "y2": gpus.asarray(X[:, 1]), "A": GROUPS.astype(str)}
    for left in ("y1 + y2", "y1 + I(y2 ** 2)", "."):
        assert isinstance(dg.residuals(f"{left} ~ A", columns), gpus.ndarray)


def test_a_full_pool_is_a_memory_error(gpus):
    pool, x = gpus.get_default_memory_pool(), gpus.asarray(X)
    pool.free_all_blocks()
    pool.set_limit(pool.used_bytes())
    try:
        with pytest.raises(MemoryError, match="memory"):
            dg.disco(x, GROUPS)
    finally:
        pool.set_limit(0)
