"""A fault in the values fails one problem, names its cause, and spares the rest of the batch."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import covariance, regression
from runners import NUMBERS, assert_same
from xpreg import SelectionWarning, Status

N, P = 40, 6


def check(run, call, clean, faults):
    """Problem 2i + 1 fails with ``faults[i]``; the even problems equal those of `clean`."""
    match = f"{len(faults)} of {2 * len(faults)} problems failed .* first at index 1;"
    with (
        contextlib.nullcontext()
        if run.jit
        else pytest.warns(SelectionWarning, match=match) as caught
    ):
        result = call()
    assert run.jit or len(caught) == 1
    assert [Status(int(s)) for s in result.status[1::2]] == faults
    assert_same(result[::2], clean[::2], rtol=1e-5 if result.coef.dtype == np.float32 else 1e-12)
    failed = result[1::2]
    assert not any(x.any() for x in (failed.ok, failed.selected, failed.n_steps))
    assert all(np.isnan(getattr(failed, name)).all() for name in NUMBERS if name != "n")
    assert not failed.path.direction.any()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_faults_in_data(run, dtype):
    X, y = (a.astype(dtype) for a in regression(1, (24,), N, P))
    w, info = np.ones((24, N)), np.finfo(dtype)
    clean = run.stepwise(X, y, weights=w, trace=True)
    X[1, 5, 2] = np.nan
    X[3, 0, 5] = np.inf
    y[5, 7] = np.nan
    X[7, :, 1] *= info.max**0.6
    X[9, :, 1] *= info.tiny**0.6
    y[11] = 0.1
    y[13] = 0
    w[15, 1:] = 0
    w[17] = 0
    w[19, 3] = -1
    w[21, 3] = np.nan
    w[23, 3] = np.inf
    faults = [Status.NONFINITE] * 5 + [Status.CONSTANT_RESPONSE] * 2
    faults += [Status.TOO_FEW_ROWS] * 2 + [Status.BAD_WEIGHTS] * 3
    check(run, lambda: run.stepwise(X, y, weights=w, trace=True), clean, faults)


def test_a_weight_too_small_for_float32_does_not_pass_for_zero(run):
    X, y = (a.astype(np.float32) for a in regression(1, (3,), N, P))
    w = np.ones((3, N))
    w[1, :5], w[2, :5] = 1e-60, 0
    result = run.stepwise(X, y, weights=w)
    assert result.status.tolist() == [0, 0, 0]
    assert result.n.tolist() == [N, N, N - 5]
    right = xpreg.fit(X[1, 5:][:, result.selected[1]].astype(float), y[1, 5:])
    assert_allclose(result.rss[1], right.rss, rtol=1e-4)


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_faults_in_a_covariance(run, dtype, direction):
    X, _ = regression(2, (32,), 200, P)
    y = 3 * X[..., 3] + 2 * X[..., 4] + np.random.default_rng(2).standard_normal((32, 200))
    cov, mean = (a.astype(dtype) for a in covariance(X, y))
    n, options = np.full(32, 200.0), {"mean": mean, "direction": direction, "trace": True}
    clean = run.stepwise_cov(cov, n, **options)

    def correlate(b, i, j, r):
        cov[b, i, j] = cov[b, j, i] = r * np.sqrt(cov[b, i, i] * cov[b, j, j])

    cov[1, 2, 2] = np.nan
    cov[3, 0, P] = np.inf
    cov[5, 3, 1] = np.nan  # In a pivot's row alone.
    cov[7, 4, 5] = cov[7, 5, 4] = np.inf
    mean[9, 0] = np.nan
    n[11] = np.nan
    cov[13] = np.triu(cov[13])
    cov[15] = np.tril(cov[15])
    cov[17, 1, 1] = -1
    cov[19, P, P] = -1
    cov[21, 3, 4] *= 0.9  # Two columns of the model disagree about their covariance.
    correlate(23, 3, 5, 1.05)
    correlate(25, 2, P, 1.05)
    correlate(27, 3, 4, -0.9)  # Each pair is possible, but not the three with y.
    cov[29, P], cov[29, :, P] = 0, 0
    n[31] = 1
    faults = [Status.NONFINITE] * 6 + [Status.NOT_COVARIANCE] * 8
    faults += [Status.CONSTANT_RESPONSE, Status.TOO_FEW_ROWS]
    check(run, lambda: run.stepwise_cov(cov, n, **options), clean, faults)


def test_one_bad_response_does_not_spoil_a_shared_design(run):
    X, _ = regression(3, (), N, P)
    y = X[:, :4].T + np.random.default_rng(3).standard_normal((4, N))
    clean = run.stepwise(X, y, trace=True)
    y[1, 0], y[3] = np.inf, 7
    check(
        run,
        lambda: run.stepwise(X, y, trace=True),
        clean,
        [Status.NONFINITE, Status.CONSTANT_RESPONSE],
    )


def test_a_lone_problem_that_fails_raises_unless_it_is_traced(run):
    indefinite = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    if run.jit:
        assert_array_equal(run.stepwise_cov(indefinite, N).status, Status.NOT_COVARIANCE)
    else:
        with pytest.raises(ValueError, match=r"NOT_COVARIANCE.*not positive semi-definite"):
            run.stepwise_cov(indefinite, N)


def test_a_column_that_explains_too_much_is_caught_though_it_may_not_enter(run):
    cov = np.array([[[1, 0.5], [0.5, 1]], [[1, 1.2], [1.2, 1]]])
    clean = run.stepwise_cov(cov[[0, 0]], N, max_features=0, trace=True)
    check(
        run,
        lambda: run.stepwise_cov(cov, N, max_features=0, trace=True),
        clean,
        [Status.NOT_COVARIANCE],
    )


def test_underflow_is_caught_without_an_intercept_too(run):
    X, y = regression(4, (2,), N, P)
    options = {"intercept": False, "trace": True}
    clean = run.stepwise(X, y, **options)
    X[1, :, 2] *= 1e-170
    check(run, lambda: run.stepwise(X, y, **options), clean, [Status.NONFINITE])


def test_a_correlation_whose_square_overflows(run):
    cov, options = np.stack([np.eye(3)] * 2), {"exclude": [0], "trace": True}
    clean = run.stepwise_cov(cov, N, **options)
    cov[1, 1, 2] = cov[1, 2, 1] = 1e200
    check(run, lambda: run.stepwise_cov(cov, N, **options), clean, [Status.NOT_COVARIANCE])
