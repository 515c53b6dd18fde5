"""The whole library under CuPy's restrictions, and the stand-in against the installed CuPy."""

import inspect
import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emulator
import xpreg
from backends import to_numpy
from datasets import covariance, regression
from emulator import standin

pytestmark = pytest.mark.slow


def tour(put):
    """The arrays that come of every public operation, on input made by `put`."""
    X, y = regression(1, (14,), 30, 5)
    cov, mean = covariance(X, y)
    weights, gappy = np.arange(30.0) % 3, np.where(np.arange(30) == 4, np.nan, y)
    X, y, cov, mean, weights, gappy = map(put, (X, y, cov, mean, weights, gappy))
    moments = xpreg.moments(X, y, weights=weights) + xpreg.moments(X, y)
    yield from (moments.n, moments.mean, moments.cov, xpreg.sweep(cov, 1), xpreg.sweep(cov[0], 2))

    for kernel in ("portable", "auto"):
        for result in (
            xpreg.stepwise(X, y, weights=weights, criterion="p", trace=True, kernel=kernel),
            xpreg.stepwise(X[0], gappy, missing="drop", criterion="aicc", kernel=kernel),
            xpreg.stepwise(X, y, groups=[0, 1, 1, 2, 2], trace=True, kernel=kernel),
            xpreg.stepwise_cov(cov, 30, mean=mean, start="full", force=[3], kernel=kernel),
            moments.stepwise(intercept=False, criterion="bic", exclude=[0], kernel=kernel),
        ):
            yield from (result.coef, result.stderr, result.ok, result.mse, result.adj_r2)
            yield from (result.aic, result.bic, result.pvalue, result.predict(X))
            yield from (result[3].coef, result[np.array([2, 0])].coef, result[1].predict(X[0, 0]))
            assert result[0].terms
            assert result.summary()

    yield put(xpreg.bootstrap(X[0], y[0], resamples=8, rng=0).inclusion)  # It is on the host.

    for model in (
        xpreg.fit(X[0], y[0]),
        xpreg.fit(X[0], y, weights=weights),
        xpreg.fit(X, y),
        xpreg.fit(X[:2, None], y[:3]),  # Its triangles broadcast against its responses.
    ):
        model = model.drop_variable(1).add_variable(X[3, :, 0])
        yield from (model.coef, model.stderr, model.intercept_stderr, model.cov, model.status)
        yield model.predict(X[0])


def on_second_gpu(x):
    with standin.Device(1):
        return standin.asarray(x)


@pytest.fixture(scope="module")
def toured():
    """The machine after a tour on its second GPU, and each array's device and values."""
    with emulator.installed() as gpu:
        return gpu, [(x.device.id, to_numpy(x)) for x in tour(on_second_gpu)]


def test_everything_runs_on_the_device_of_its_input_though_another_is_current(toured):
    gpu, arrays = toured
    for (device, got), right in zip(arrays, tour(np.asarray), strict=True):
        assert device == 1
        assert_allclose(got, right, rtol=1e-8, strict=True)
    assert ({device for device, *_ in gpu.launches}, gpu.current) == ({1}, 0)


def test_the_stand_in_refuses_what_cupy_refuses():
    with emulator.installed() as gpu:
        here, there = standin.asarray([1.0, 2.0]), on_second_gpu([1.0, 2.0])
        with pytest.raises(ValueError, match="not the current device"):
            there + 1
        with pytest.raises(TypeError, match="Unsupported type"):
            here + np.ones(2)
        with pytest.raises(TypeError, match="Implicit conversion"):
            np.asarray(here)
        here[here > 1] = 0
        assert gpu.syncs == 1


def test_every_call_fits_the_signature_that_the_installed_cupy_has(toured):
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    gpu, _ = toured
    assert len(gpu.calls) > 80
    for name, count, keywords in gpu.calls:
        function = operator.attrgetter(name)(cupy)
        if isinstance(function, cupy.ufunc):
            assert (count, keywords) == (function.nin, ()), name
        elif inspect.isfunction(function):
            inspect.signature(function).bind(*range(count), **dict.fromkeys(keywords))


def test_the_rest_of_the_stand_in_exists_in_the_installed_cupy():
    cupy = pytest.importorskip("cupy", reason="CuPy is not installed")
    with emulator.installed():
        import cupy as imitation
    for path in (
        "ndarray",
        "RawKernel",
        "cuda.Device",
        "cuda.MemoryPool",
        "cuda.driver",
        "cuda.runtime",
        "cuda.memory",
    ):
        fake, real = (operator.attrgetter(path)(module) for module in (imitation, cupy))
        assert {name for name in dir(fake) if name[0] != "_"} <= set(dir(real)), path
    assert set(vars(imitation.cuda)) <= set(dir(cupy.cuda))
    assert isinstance(cupy.cuda.get_allocator().__self__, cupy.cuda.MemoryPool)
    assert hasattr(cupy.cuda.function.Function, "ptr")
    assert hasattr(cupy.cuda.Stream, "from_external")
