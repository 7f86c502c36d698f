"""One generator gives one study, on whichever backend it draws."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import discogpu as dg
from discogpu.studies.generator import continuous
from tests.emulator.ledger import recording

GROUPS = np.arange(30) // 15
SHIFT = 0.5 * GROUPS[:, None]
COV = 0.6 ** np.abs(np.subtract.outer(range(40), range(40)))
PILOT = np.random.default_rng(0).normal(size=(50, 3))


def study(generate, **keywords):
    keywords = {"simulations": 12, "chunk_size": 6, "seed": 1, "draws": "device"} | keywords
    return dg.power(generate, GROUPS, **keywords)["disco"].pvalues


@pytest.fixture
def backend(lib):
    if lib.name in ("strict", "kernels"):
        pytest.skip("no option names this library")
    return lib.name


def repeated(rng, size):
    return rng.normal(size=6 * size).repeat(5).reshape(size, 30, 1) + rng.random((size, 30, 1))


def sorted_in_place(rng, size):
    x = rng.normal(size=(size, 30, 4))
    x.sort()
    return x


def variances(rng, size):
    return rng.normal(size=(size, 30, 200)).var(axis=2) + rng.normal(0, 0.1, (size, 30))


@pytest.mark.parametrize("generate", [repeated, sorted_in_place, variances])
def test_methods_that_mean_other_things_give_numpys_study(backend, generate):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = study(generate, backend=backend)
    assert ["other data on torch" in str(w.message) for w in caught] == [True] * (
        backend == "torch"
    )
    assert_array_equal(found, study(generate))


def test_large_counts_that_rounding_moves_are_no_other_data(backend):
    for seed in range(6):
        found = study(
            lambda r, size: r.poisson(r.lognormal(8, 1, (size, 30, 30))),
            backend=backend,
            seed=seed,
            simulations=4,
        )
        assert len(found) == 4


def test_an_index_out_of_range_is_numpys_error(backend):
    with pytest.raises(IndexError, match="out of bounds"):
        study(lambda r, size: r.asarray(PILOT)[r.integers(60, size=(size, 30))], backend=backend)


def correlated(rng, size):
    x = rng.normal(size=(size, 30, 40)) @ rng.asarray(np.linalg.cholesky(COV).T)
    x += rng.asarray(SHIFT)
    return x


def resampled(rng, size):
    return rng.asarray(PILOT)[rng.integers(50, size=(size, 30))] + rng.choice(PILOT, (size, 30))


def counts(rng, size):
    means = rng.xp.exp(rng.multivariate_normal(np.ones(40), COV, (size, 30)) + rng.xp.ones(40))
    return rng.negative_binomial(2, 2 / (2 + means))


@pytest.mark.parametrize("generate", [correlated, resampled, counts])
def test_asarray_and_xp_serve_each_backend_and_host_draws(backend, generate, monkeypatch):
    expected, seen = study(generate), []
    assert_array_equal(
        study(lambda *a: seen.append(generate(*a)) or seen[-1], backend=backend), expected
    )
    assert type(seen[-1]).__module__.partition(".")[0] == backend.replace("jax", "numpy")
    assert np.any(study(generate, draws="host") != expected)


def test_host_draws_are_those_of_numpys_generator():
    def generate(rng, size):
        assert isinstance(rng, np.random.Generator)
        plain = np.random.default_rng(rng.bit_generator.seed_seq.entropy)
        assert_array_equal(rng.spawn(1)[0].random(3), plain.spawn(1)[0].random(3))
        assert_array_equal(x := rng.normal(size=(size, 30)), plain.normal(size=(size, 30)))
        return x

    assert len(study(generate, draws="host")) == 12


def test_a_generator_for_one_library_alone_still_runs(lib):
    if lib.name != "torch":
        pytest.skip("it uses a method of PyTorch")
    found = study(lambda rng, size: rng.normal(size=(size, 30)).tanh(), backend="torch")
    assert_array_equal(found, study(lambda rng, size: np.tanh(rng.normal(size=(size, 30)))))


@pytest.mark.parametrize("device", [0, "all"])
@pytest.mark.parametrize("generate", [correlated, counts])
def test_a_constant_is_factored_once_and_uploaded_once_to_each_device(
    emulated, monkeypatch, generate, device
):
    factored, root, expected = [], continuous._root, study(generate, simulations=36)
    monkeypatch.setattr(continuous, "_root", lambda *a: factored.append(1) or root(*a))
    with dg.options(backend="cupy", device=device), recording() as ledger:
        assert_array_equal(study(generate, simulations=36), expected)
    devices = [event.device for event in ledger.of("upload") if event.bytes == 4 * COV.size]
    assert sorted(devices) == ([0] if device == 0 else [0, 1])
    assert len(factored) == (generate is counts)


def test_an_array_of_one_device_shows_the_first_error(emulated):
    shift = emulated.asarray(SHIFT)
    with dg.options(device="all"), pytest.raises(ValueError, match="device") as caught:
        study(lambda rng, size: rng.normal(size=(size, 30, 2)) + shift, simulations=36)
    assert "rng.asarray" in caught.value.__notes__[0]


@pytest.mark.parametrize("device", [0, "all"])
def test_work_on_the_callers_stream_is_awaited_before_other_threads_read_it(emulated, device):
    def generate(rng, size):
        return emulated.asarray(rng.normal(size=(size, 30, 2))) * 2

    stream = emulated.cuda.Stream(non_blocking=True)
    with dg.options(backend="cupy", device=device), stream, recording() as ledger:
        study(generate, draws="host")
    # Once for each chunk, or once before the devices' threads draw for themselves.
    assert ledger.count("order") == (2 if device == 0 else 1)


@pytest.mark.parametrize(
    "generate",
    [
        lambda rng, size: 1e7 + 0.3 * rng.normal(size=(size, 30, 2)),
        lambda rng, size: 1e9 + rng.normal(size=(size, 30)),
        lambda rng, size: (1e5 + rng.normal(0, 0.1, (size, 30))).astype(float),
        lambda rng, size: 1e8 + 0.3 * rng.normal(size=(size, 30, 2)) + SHIFT,
    ],
)
def test_an_offset_that_float32_cannot_hold_draws_a_warning(generate):
    with pytest.warns(dg.ValidityWarning, match="float32"):
        study(generate)
    study(generate, draws="host")


@pytest.mark.parametrize(
    "generate",
    [
        lambda rng, size: rng.normal(1e7, 0.3, (size, 30, 2)),
        lambda rng, size: rng.asarray([0, 1e7]) + 0.3 * rng.normal(size=(size, 30, 2)),
        lambda rng, size: rng.multivariate_normal(
            np.zeros(50), rng.asarray(PILOT @ PILOT.T), (size, 30)
        ),
        lambda rng, size: 100 + rng.normal(size=(size, 30, 2)),
        lambda rng, size: rng.normal(size=(size, 30, 2)) * rng.asarray([0, 1]) + 1,
        lambda rng, size: rng.poisson(1e9, (size, 30)),
        lambda rng, size: rng.random((size, 30, 5)) < 0.999,
        lambda rng, size: rng.standard_cauchy((size, 30, 3)) * 1e-20,
    ],
)
def test_other_values_draw_none(generate):
    assert len(study(generate)) == 12


def test_an_overflow_names_float32():
    with pytest.raises(ValueError, match=r"infinite.*float32"):
        study(lambda rng, size: np.exp(50 * rng.standard_t(2, (size, 30))))
