"""What only a real GPU can show: streams, its memory pool, and launches that fill it.

They also run on the stand-in, as far as it goes, so that the tests themselves are known to work.
"""

import contextlib
from importlib import import_module

import numpy as np
import pytest

import emulator
import xpreg
from backends import Library
from datasets import covariance, regression
from runners import assert_same
from xpreg._kernels.stepwise import cuda

pytestmark = pytest.mark.slow


@pytest.fixture(params=["cupy", "emulated"])
def cupy(request):
    if request.param == "cupy":
        Library("cupy")(0.0)
    with emulator.installed() if request.param == "emulated" else contextlib.nullcontext():
        yield import_module("cupy")


def is_real(cupy):
    return hasattr(cupy, "__version__")


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("p", [5, 30, 60, 130, 400])
def test_teams_of_every_size_on_a_full_device(cupy, p, direction):
    if p > 30 and not is_real(cupy):
        pytest.skip("the emulator meets these widths in test_fused_kernel.py")
    cov, mean = covariance(*regression(p, (5,), 3 * p, p))
    order = np.random.default_rng(p).integers(0, 5, 2**25 // p**2 if is_real(cupy) else 9)
    given = cupy.asarray(cov[order])
    result = xpreg.stepwise_cov(given, 3 * p, mean=mean[order], direction=direction)
    expected = xpreg.stepwise_cov(cov, 3 * p, mean=mean, direction=direction, kernel="portable")
    assert result.kernel == "compiled"
    assert_same(result, expected[order], rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "shape", [(400, 100, 20), (1, 100_000, 5), (3, 3000, 123), (2, 600, 200)], ids=str
)
def test_the_sums_of_every_shape_on_a_full_device(cupy, shape, dtype):
    count, n, p = shape if is_real(cupy) else (min(shape[0], 2), shape[1] // 40, shape[2])
    X, y = (x.astype(dtype) for x in regression(p, (count,), n, p))
    got = xpreg.moments(cupy.asarray(X), cupy.asarray(y)).cov.get()
    right = xpreg.moments(X.astype(float), y.astype(float)).cov
    np.testing.assert_allclose(got, right, *[100 * np.finfo(dtype).eps] * 2)


def test_searches_that_pause_by_the_device_s_clock(cupy, monkeypatch):
    cov, _ = covariance(*regression(3, (), 200, 60 if is_real(cupy) else 9))
    given, n = cupy.asarray(cov), np.arange(200, 20_000 if is_real(cupy) else 240)
    whole = xpreg.stepwise_cov(given, n, direction="backward")
    monkeypatch.setattr(cuda, "GPU_LAUNCH_TICKS", 50_000 if is_real(cupy) else 500)
    assert_same(xpreg.stepwise_cov(given, n, direction="backward"), whole, rtol=0)


def test_bfloat16_is_searched_in_float32(cupy):
    bfloat16 = pytest.importorskip("ml_dtypes").bfloat16
    X, y = (x.astype(bfloat16) for x in regression(4, (3,), 40, 5))
    there, here = [cupy.asarray(x) for x in (X, y)], [x.astype(np.float32) for x in (X, y)]
    for options in ({}, {"kernel": "portable", "missing": "drop"}, {"backend": "numpy"}):
        assert_same(xpreg.stepwise(*there, **options), xpreg.stepwise(*here), 1e-3)
    np.testing.assert_allclose(xpreg.fit(*there).coef.get(), xpreg.fit(*here).coef, 1e-3)


def test_the_last_device_on_a_stream_of_the_caller_s(cupy):
    X, y = regression(1, (200,), 40, 8)
    with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1) as device:
        stream = cupy.cuda.Stream(non_blocking=True) if is_real(cupy) else contextlib.nullcontext()
        with stream:
            result = xpreg.stepwise(cupy.asarray(X) * 2, cupy.asarray(y), kernel="compiled")
            assert result.coef.device == device
            assert_same(result, xpreg.stepwise(X * 2, y))


def test_host_arrays_stream_through_a_limited_pool():
    Library("cupy")(0.0)
    pool = import_module("cupy").get_default_memory_pool()
    X, y = regression(2, (10_000,), 100, 8)
    before = pool.get_limit()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + X.nbytes // 2)
    try:
        result = xpreg.stepwise(X, y, backend="cupy")
    finally:
        pool.set_limit(before)
    assert (result.backend, result.kernel) == ("cupy", "compiled")
    assert_same(result, xpreg.stepwise(X, y), rtol=1e-7)
