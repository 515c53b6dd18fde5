"""Each feature on CuPy arrays gives NumPy's result, and the data never leave the device."""

import contextlib
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emulator
import xpreg
from backends import Library, to_numpy
from datasets import regression

pytestmark = pytest.mark.slow

M, N, P = 4, 300, 6
X, Y = regression(1, (M,), N, P)
GAPPY_X, GAPPY_Y = (
    np.where(np.random.default_rng(0).random(a.shape) < 0.02, np.nan, a) for a in (X, Y)
)
YEAR = np.linspace(1990, 2020, N)
HARD = np.c_[YEAR, YEAR**2, X[0, :, :4]], (YEAR - 2000) ** 2 + Y[:2]
WIDE = np.random.default_rng(1).standard_normal((20, 5000))


def numbers(result):
    return result.coef, result.stderr, result.rss, result.status


def searching(**options):
    return lambda X, y: numbers(xpreg.stepwise(X, y, **options))


def diagnostics(X, y):
    model = xpreg.stepwise(X, y).refit(X, y)
    influence = model.residuals, model.leverage, model.studentized, model.cooks_distance
    return model.coef, model.vif, model.press, model.interval(X, kind="prediction"), *influence


def from_scores(z, corr):
    return numbers(xpreg.stepwise_z(z, corr, 500))


CORR = np.corrcoef(np.random.default_rng(2).standard_normal((200, 40)), rowvar=False)
SCORES = 8 * np.random.default_rng(3).standard_normal((M, 40))


def rolling(X, y):
    result = xpreg.stepwise(X, y, window=40, halflife=20)
    return *numbers(result), result.forecast(X)


def by_key(X, y):
    result = xpreg.stepwise(X, y, by=KEYS)
    return *numbers(result), result.predict(X, by=KEYS), result.loc[2].coef


def cross_validation(X, y):
    found = xpreg.cross_validate(X, y, folds=3, rng=0, enter=[2, 8])
    return found.mse, found.stderr


KEYS = np.random.default_rng(4).choice(3, N, p=[0.7, 0.2, 0.1])

FEATURES = {
    "by": (by_key, X[0], Y[:2]),
    "window": (rolling, X[0], Y[0]),
    "by and window": (searching(by=KEYS, window="expanding"), X[0], Y[0]),
    "means for gaps": (searching(missing="mean"), GAPPY_X, GAPPY_Y),
    "cross-validation": (cross_validation, X[0], Y[0]),
    "scores": (from_scores, SCORES, CORR),
    "second search": (searching(), *HARD),
    "gaps in the responses": (searching(missing="drop"), X[0], GAPPY_Y),
    "gaps in the designs": (searching(missing="drop", criterion="aicc"), GAPPY_X, Y),
    "wide": (searching(enter=30), WIDE, 9 * WIDE[:, :2].T + WIDE[:, 9]),
    "groups": (searching(groups=[0, 0, 1, 2, 2, 3]), X, Y),
    "forced group": (searching(groups=[0, 0, 1, 2, 3, 4], force=[0]), X[0], Y),
    "hierarchy": (searching(hierarchy={0: [4, 5]}), X, Y),
    "exhaustive": (searching(direction="exhaustive"), X, Y),
    "each size": (searching(direction="exhaustive", size="each"), X, Y),
    "size": (searching(direction="forward", size=2), X, Y),
    "refit and diagnostics": (diagnostics, X, Y),
}


@pytest.mark.parametrize("library", ["cupy", "emulated"])
@pytest.mark.parametrize("name", FEATURES)
def test_feature(library, name):
    call, *arrays = FEATURES[name]
    if library == "cupy":
        Library("cupy")(0.0)
    with emulator.installed() if library == "emulated" else contextlib.nullcontext() as gpu:
        cupy = import_module("cupy")
        with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1) as device:
            given = [cupy.asarray(x) for x in arrays]
            xpreg.stepwise(cupy.asarray(X[0]), cupy.asarray(Y[0]))  # The self-checks.
        if gpu:
            gpu.downloaded = 0
        found = call(*given)
        statuses = sum(x.nbytes for x in found if x.dtype == np.int32)  # They may be read twice.
        assert not gpu or gpu.downloaded < 2 * statuses + sum(x.nbytes for x in arrays) / 20
        for got, right in zip(found, call(*arrays), strict=True):
            assert got.device == device
            assert_allclose(to_numpy(got), right, 1e-6, 1e-10, strict=True)
