"""Each public function on a device with no float64, as Apple's GPUs and TPUs are."""

import array_api_strict as strict
import numpy as np
import pytest
from numpy.testing import assert_allclose

import discogpu as dg
from discogpu.backend.choose import home_of
from tests.every_function import CALLS, GROUPS, X, one

NARROW = strict.Device("no_float64")


def on_host(found):
    return np.asarray(home_of(found).to_host(found), float)


@pytest.mark.filterwarnings("ignore::discogpu.DiscoWarning")
@pytest.mark.parametrize("name", CALLS)
def test_each_path_agrees_to_the_digits_that_it_has(name):
    def put(x):
        x = np.asarray(x)
        return strict.asarray(x.astype(np.float32) if x.dtype.kind == "f" else x, device=NARROW)

    assert_allclose(on_host(CALLS[name](put)), CALLS[name](np.asarray), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        one(dg.disco, X + 1e9),
        one(dg.disco, X + 1e9, options={"memory": "100 KiB"}),
        one(dg.disco_batch, X.reshape(6, 20, 8) + 1e9, GROUPS[:20]),
        lambda put: dg.energy_distance(put(X[:50] + 1e9), put(X[50:] + 1e9)),
    ],
    ids=["whole", "in blocks", "a batch", "two samples"],
)
def test_an_offset_is_taken_out_before_the_digits_are_lost(call):
    with dg.options(device=NARROW):
        found = call(strict.asarray)
    assert_allclose(found, call(np.asarray), rtol=1e-3)
