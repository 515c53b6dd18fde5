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
