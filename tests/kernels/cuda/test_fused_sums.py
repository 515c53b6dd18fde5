"""The fused sums: their values, their threads and memory, and what a whole call costs."""

import multiprocessing
import warnings
from fractions import Fraction
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulator
import xpreg
from backends import to_numpy
from datasets import regression
from emulator import native, standin
from runners import assert_same
from xpreg import FallbackWarning, SelectionWarning, Status
from xpreg._kernels.sums import cuda
from xpreg._kernels.sums.moments import Observations, Sums, summarise

pytestmark = pytest.mark.slow  # They compile with g++.

# Designs, rows, columns, responses, and the runs asked for.
SHAPES = {
    "one column": (3, 5, 1, 1, 1),
    "one warp": (2, 70, 20, 1, 1),
    "several warps": (2, 33, 37, 3, 1),
    "runs": (2, 100, 6, 2, 3),
    "the widest": (1, 40, cuda.MAX_COLUMNS - 1, 1, 2),
    "shared": (1, 140, 3, cuda.MAX_COLUMNS, 1),
    "stacked and wide": (2, 130, cuda.MAX_COLUMNS, 1, 1),
}


@pytest.fixture
def gpu():
    with emulator.installed() as machine:
        xpreg.stepwise(standin.asarray(np.eye(4)[:, :1]), np.arange(4.0))  # The self-checks.
        vars(machine).update(vars(standin.Machine()))
        yield machine


def on_device(x):
    return x if x is None else standin.ndarray(x, 0)  # With its strides.


def fused(data, runs=1, dtype="float64", drop_missing=False, centre=True, tile=2**20):
    there = Observations._make(map(on_device, data))
    plan = cuda.plan(there, drop_missing, centre, processors=1).in_runs(runs)
    kernel = import_module("xpreg._backends.cupy.kernels").sums_kernel
    return Sums._make(map(to_numpy, cuda.summarise(there, plan, dtype, kernel, tile)))


def assert_sums(got, data, rtol=1e-12, drop_missing=False, centre=True):
    with np.errstate(all="ignore"):
        right = summarise(data, "float64", drop_missing=drop_missing, centre=centre)
    for name, a, b in zip(Sums._fields, got, right, strict=True):
        assert_allclose(*np.broadcast_arrays(a, b), rtol, 100 * rtol, err_msg=name)


def untidy(designs, n, p, responses):
    """Rows with every kind of gap and weight. The first column is excluded, and has gaps too."""
    rng = np.random.default_rng(n)
    X, y = 3 + rng.standard_normal((designs, 1, n, p)), rng.standard_normal((designs, responses, n))
    weights, frequencies = rng.random((designs, 1, n)), rng.integers(0, 4, (1, 1, n))
    X[0, 0, 1, -1] = X[-1, 0, 4, 0] = y[0, :, 2] = weights[-1, 0, 3] = np.nan
    X[0, 0, 0], weights[0, 0, 0] = np.inf, 0
    return Observations(X, y, weights, frequencies, np.arange(p)[None, None] == 0)


@pytest.mark.parametrize("centre", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_sums_are_the_portable_ones_in_any_order_of_the_threads(gpu, shape, centre):
    *sizes, runs = SHAPES[shape]
    data, how = untidy(*sizes), {"drop_missing": True, "centre": centre}
    first = fused(data, runs, **how)
    assert_sums(first, data, **how)
    for gpu.order in (native.ASCENDING, native.DESCENDING):
        for a, b in zip(fused(data, runs, **how), first, strict=True):
            assert_array_equal(a, b)


@pytest.mark.parametrize("shape", ["several warps", "runs", "shared"])
def test_there_is_no_data_race(gpu, shape):
    *sizes, runs = SHAPES[shape]
    gpu.build = "race"
    assert_sums(fused(untidy(*sizes), runs, drop_missing=True), untidy(*sizes), drop_missing=True)


@pytest.mark.parametrize("barrier", range(len(native.BARRIER.findall(cuda.source()))))
def test_the_removal_of_any_barrier_is_a_data_race(gpu, barrier):
    gpu.build, gpu.removed_barrier = "race", barrier
    with pytest.raises(RuntimeError, match=r"data race|read before it is written"):
        fused(untidy(1, 70, 37, 1), drop_missing=True)


def test_the_address_sanitizer_catches_a_short_tile(gpu, monkeypatch, capfd):
    if gpu.build != "address":
        pytest.skip("ci/cuda runs this under AddressSanitizer")
    short = cuda.shared_bytes(8) - 16  # The last cell is padding.
    monkeypatch.setattr(cuda, "shared_bytes", lambda columns: short)
    child = multiprocessing.get_context("fork").Process(target=fused, args=[untidy(1, 40, 7, 1)])
    child.start()
    child.join()
    assert child.exitcode
    assert "ERROR: AddressSanitizer" in capfd.readouterr().err


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4"])
@pytest.mark.parametrize("order", "CF")
def test_every_type_and_order(gpu, dtype, order):
    rng = np.random.default_rng(0)
    X = (rng.integers(0, 3, (2, 1, 40, 5)) * 100).astype(dtype, order=order)
    data = Observations(X[:, :, ::-1], X[:, :, :, 0], np.abs(X[:1, :, :, 1].astype("i8")))
    assert_sums(fused(data), data)


@pytest.mark.parametrize("responses", [1, cuda.MAX_COLUMNS], ids=["narrow", "shared"])
def test_a_huge_offset_an_outlier_of_no_weight_and_a_constant_cost_no_digits(gpu, responses):
    rng = np.random.default_rng(1)
    X, w = rng.standard_normal((1, 1, 200, 3)), rng.uniform(0.5, 2, (1, 1, 200))
    X[..., 0] += 1e12
    X[..., :40, 1], w[..., :40], X[..., 2] = 1e30, 1e-90, 0.1
    sums = fused(Observations(X, rng.random((1, responses, 200)), w), runs=3)
    exact, w = np.vectorize(Fraction)(X[0, 0]), np.vectorize(Fraction)(w[0, 0])
    exact -= w @ exact / w.sum()
    assert_allclose(sums.xx[0, 0], (exact.T * w @ exact).astype(float), 1e-13, 1e-25)


def test_tall_float32_keeps_its_digits(gpu):
    X, y = (x.astype(np.float32) for x in regression(2, (), 30_000, 3))
    X += 100
    moments = xpreg.moments(standin.asarray(X), standin.asarray(y))
    assert [launch.name for launch in gpu.launches] == ["products", "merge"]
    assert gpu.launches[0].grid[0] > 16
    right = np.cov(np.c_[X, y].astype(float), rowvar=False)
    assert moments.cov.dtype == np.float32
    assert_allclose(to_numpy(moments.cov), right, 2 * np.finfo(np.float32).eps)


def test_a_tall_shared_design_is_centred_a_tile_at_a_time(gpu):
    data = untidy(1, 2500, 2, cuda.MAX_COLUMNS)
    assert_sums(fused(data, drop_missing=True, tile=1), data, 1e-11, drop_missing=True)
    assert len(gpu.launches_of("deviations")) == 3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_bad_weights_and_underflow_fail_their_own_problems(gpu, dtype):
    X, y = (x.astype(dtype) for x in regression(3, (7,), 40, 4))
    w, f, tiny = np.ones((7, 40), dtype), np.ones((7, 40), dtype), np.finfo(dtype).tiny
    w[1, 3], f[2, 39], w[3] = -1, np.inf, 0
    X[4, :, 1] *= tiny**0.5
    y[5] *= tiny**0.5
    for intercept in (True, False):
        with warnings.catch_warnings(action="ignore", category=SelectionWarning):
            got, right = (
                xpreg.stepwise(put(X), put(y), weights=w, frequencies=f, intercept=intercept)
                for put in (standin.asarray, np.asarray)
            )
        bad, few, lost = Status.BAD_WEIGHTS, Status.TOO_FEW_ROWS, Status.NONFINITE
        assert right.status.tolist()[:6] == [0, bad, bad, few, lost, lost]
        assert_array_equal(to_numpy(got.status), right.status)


# What a call costs. The stand-in counts a launch for each array operation that is not a view.


def cost(gpu, call, *arrays):
    """The launches of a call, and the bytes that it moves before any search, over its input's."""
    there = [standin.asarray(x) for x in arrays]
    gpu.build, gpu.finds_races = "race", False  # That build counts each load and store.
    call(*there)
    moved = next((x.traffic_before for x in gpu.launches_of("stepwise")), gpu.traffic)
    return len(gpu.launches) + len(gpu.operations), moved / sum(x.nbytes for x in arrays)


@pytest.mark.parametrize(
    "call",
    [
        lambda X, y, w: xpreg.stepwise(X, y),
        lambda X, y, w: xpreg.stepwise(X, y, weights=w, missing="drop"),
        lambda X, y, w: xpreg.stepwise(X, y, criterion="bic"),
    ],
    ids=["plain", "weights and gaps", "bic"],
)
def test_narrow_designs_are_read_once_in_a_few_launches(gpu, call):
    X, y = regression(4, (200,), 100, 20)
    launches, traffic = cost(gpu, call, X, y, np.ones(100))
    assert launches <= 15
    assert 1 < traffic <= 1.5


def test_the_moments_of_a_tall_design_take_a_few_launches(gpu):
    X, y = regression(5, (), 200_000, 20)
    xpreg.moments(standin.asarray(X), standin.asarray(y))
    assert len(gpu.launches) + len(gpu.operations) <= 20
    gpu.traffic = 0
    assert 1 < cost(gpu, xpreg.moments, X[:20_000], y[:20_000])[1] <= 1.25


def test_a_shared_design_is_copied_once(gpu):
    X, y = regression(6, (300,), 400, 20)
    gpu.limited = True
    launches, traffic = cost(gpu, xpreg.stepwise, X[0], y)
    assert launches <= 25
    assert traffic <= 6  # Twice for the means, once in and once out for the copy, and cuBLAS.
    assert gpu.peak <= 2.6 * (X[0].nbytes + y.nbytes)


def test_bad_sums_warn_once_and_give_way(monkeypatch):
    source, (X, y) = cuda.source(), regression(7, (5,), 40, 6)
    monkeypatch.setattr(cuda, "source", lambda: source.replace("+ a * b", "- a * b"))
    monkeypatch.setitem(native.FLAGS, "plain", "-O0")
    with emulator.installed(fresh=True) as gpu:
        with pytest.warns(FallbackWarning, match="form the sums on GPU 0.*its xx differs"):
            xpreg.moments(standin.asarray(X), standin.asarray(y))
        gpu.launches.clear()
        assert_same(xpreg.stepwise(standin.asarray(X), standin.asarray(y)), xpreg.stepwise(X, y))
        assert {launch.name for launch in gpu.launches} == {"stepwise"}
