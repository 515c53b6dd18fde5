"""The fast path for one problem at a time gives what a batch in lockstep gives."""

import warnings
from unittest import mock

import numpy as np
import pytest

import xpreg
from datasets import covariance, regression, spoil, varied
from runners import Runner, assert_matches_refit, assert_same, moves

LOCKSTEP = Runner("numpy", "portable", name="lockstep")
OPTIONS = [
    {},
    {"criterion": "p", "direction": "backward"},
    {"criterion": "aicc", "force": [5], "start": [0, 5, 6]},
    {"criterion": "bic", "start": "full", "max_features": 2},
    {"enter": 1, "remove": 0.5, "intercept": False},
]


@pytest.fixture
def no_lockstep():
    with mock.patch(
        "xpreg._kernels.stepwise.eager.drive", side_effect=AssertionError("it gave up")
    ):
        yield


@pytest.mark.usefixtures("no_lockstep")
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_ordinary_problems_need_nothing_else(options):
    X, y = regression(1, (6,))
    batch = xpreg.stepwise(X, y, kernel="portable", trace=True, **options)
    assert_matches_refit(batch, X, y, **options)
    for b in range(6):
        alone = xpreg.stepwise(X[b], y[b], trace=True, **options)
        assert alone.kernel == "portable"
        assert_matches_refit(alone[None], X[b], y[b, None], **options)


@pytest.mark.usefixtures("no_lockstep")
def test_a_history_that_outgrows_its_first_room():
    X, y = regression(2, (2,), 80, 24)
    result = xpreg.stepwise(X, y, direction="backward", kernel="portable", trace=True)
    assert_matches_refit(result, X, y, direction="backward")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_and_gaps(dtype):
    X, y = (x.astype(dtype) for x in regression(3, (4,)))
    X[:, 7, 2], weights = np.nan, np.arange(40) % 3
    options = {"missing": "drop", "weights": weights, "frequencies": weights[::-1] + 1}
    batch = LOCKSTEP.stepwise(X, y, **options)
    for b in range(4):
        alone = xpreg.stepwise(X[b], y[b], **options)
        assert_same(alone, batch[b], rtol=1e-9 if dtype is np.float64 else 2e-3)
        assert alone.n_dropped == batch.n_dropped[b] > 0


@pytest.mark.parametrize("options", OPTIONS[:4], ids=str)
def test_awkward_problems_one_at_a_time(options):
    rng = np.random.default_rng(4)
    X, y = varied(rng, 64, 30, 8)
    X[0, :, 3], X[8, 4, 1], y[16], X[24] = 0.1, np.inf, 0.1, X[24] * 1e-170
    cov, mean = covariance(np.nan_to_num(X, posinf=0), y)
    spoil(rng, cov)
    options = options | {"trace": True}
    with warnings.catch_warnings(action="ignore", category=xpreg.SelectionWarning):
        from_rows = LOCKSTEP.stepwise(X, y, **options)
        from_cov = LOCKSTEP.stepwise_cov(cov, 30, mean=mean, **options)
    calls = [
        (from_rows, lambda b: xpreg.stepwise(X[b], y[b], **options)),
        (from_cov, lambda b: xpreg.stepwise_cov(cov[b], 30, mean=mean[b], **options)),
    ]
    for batch, call in calls:
        assert not batch.ok.all()
        for b, expected in enumerate(batch):
            if expected.ok:
                got = call(b)
                assert (moves(got), got.status) == (moves(expected), expected.status), b
                assert got.r2 == pytest.approx(expected.r2, abs=1e-9)
            else:
                with pytest.raises(ValueError, match=xpreg.Status(int(expected.status)).name):
                    call(b)


def test_a_tolerance_that_float32_would_round_to_one():
    cov = np.array([[1, 0.8], [0.8, 1]], np.float32)
    assert xpreg.stepwise_cov(cov, 50, tol=1 - 1e-9).selected.all()
    assert LOCKSTEP.stepwise_cov(cov, 50, tol=1 - 1e-9).selected.all()
