"""Least squares and its diagnostics from their definitions, for the tests of `LinearModel`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from backends import to_numpy
from xpreg import Status

EAGER = ["numpy", "strict", "cupy", pytest.param("torch", marks=pytest.mark.slow)]
"""The libraries that compile nothing."""


def by_svd(X, y, weights=None, intercept=True, left_out=()):
    """What one model should hold, with the columns `left_out` as zeros."""
    w = np.ones(len(y)) if weights is None else weights
    p, used = X.shape[1], w > 0
    X, y, w = X[used], y[used], w[used]
    terms = [0] * intercept + [j + 1 for j in range(p) if j not in left_out]
    A = np.column_stack([np.ones(len(y)), X])[:, terms]
    inverse = np.linalg.pinv(A * np.sqrt(w)[:, None])
    b, cov = np.zeros(p + 1), np.zeros((p + 1, p + 1))
    b[terms] = inverse @ (y * np.sqrt(w))
    rss, df = w @ (y - A @ b[terms]) ** 2, len(y) - len(terms)
    cov[np.ix_(terms, terms)] = inverse @ inverse.T * rss / df
    stderr = np.sqrt(np.diag(cov))
    return {
        "coef": b[1:],
        "stderr": stderr[1:],
        "intercept": b[0],
        "intercept_stderr": stderr[0],
        "cov": cov[1:, 1:],
        "rss": rss,
        "mse": rss / df,
        "r2": 1 - rss / (w @ (y - intercept * np.average(y, weights=w)) ** 2),
        "n": len(y),
        "rank": len(terms),
        "df": df,
        "status": Status.COLLINEAR if left_out else Status.OK,
        "ok": True,
    }


def check(model, *args, at=(), tol=1e-10, status=None, **kwargs):
    """Problem `at` of `model` holds what `by_svd` gives."""
    fit = by_svd(*args, **kwargs)
    for name, expected in (fit if status is None else fit | {"status": status}).items():
        actual = to_numpy(getattr(model, name))[at]
        assert actual.shape == np.shape(expected), name
        assert_allclose(actual, expected, rtol=tol, atol=tol / 10, err_msg=name)


def by_leaving_out(X, y, weights=None, intercept=True):
    """The diagnostics, from a fit without each row in turn and of each column on the others."""
    w = np.ones(len(y)) if weights is None else weights
    A, used = np.column_stack([np.ones((len(y), int(intercept))), X]), w > 0

    def solve(w):
        root = np.sqrt(w[w > 0])
        b = np.linalg.lstsq(A[w > 0] * root[:, None], y[w > 0] * root)[0]
        return b, w[w > 0] @ (y - A @ b)[w > 0] ** 2 / (len(root) - len(b))

    b, mse = solve(w)
    residuals = np.where(used, y - A @ b, np.nan)
    error, spread, moved = np.full((3, len(y)), np.nan)
    for i in np.flatnonzero(used):
        other, spread[i] = solve(w * (np.arange(len(y)) != i))
        error[i], moved[i] = y[i] - A[i] @ other, w[used] @ (A[used] @ (b - other)) ** 2
    leverage = np.where(used, 1 - residuals / error, 0)
    fits = [by_svd(np.delete(X, j, 1), x, w, intercept) for j, x in enumerate(X.T)]
    return {
        "residuals": residuals,
        "leverage": leverage,
        "studentized": error * np.sqrt(w * (1 - leverage) / spread),
        "cooks_distance": moved / (len(b) * mse),
        "press": w[used] @ error[used] ** 2,
        "vif": np.array([1 / (1 - fit["r2"]) for fit in fits]),
    }


def interval_by_svd(new, X, y, weights=None, intercept=True, kind="confidence", level=0.95):
    w = np.ones(len(y)) if weights is None else weights
    fit = by_svd(X, y, w, intercept)
    A, rows = (np.column_stack([np.ones((len(a), int(intercept))), a]) for a in (X[w > 0], new))
    share = ((rows @ np.linalg.pinv(A * np.sqrt(w[w > 0])[:, None])) ** 2).sum(axis=1)
    error = np.sqrt(fit["mse"] * (share + (kind == "prediction")))
    return np.array(stats.t.interval(level, fit["df"], fit["intercept"] + new @ fit["coef"], error))


def check_diagnostics(model, X, y, weights=None, intercept=True, at=(), used=None, tol=1e-8):
    """Problem `at` of `model`, which fits the columns `used` of X, has their diagnostics."""
    used = slice(None) if used is None else used
    for name, expected in by_leaving_out(X[:, used], y, weights, intercept).items():
        actual = to_numpy(getattr(model, name))[at]
        assert_allclose(actual[used] if name == "vif" else actual, expected, tol, tol, err_msg=name)
    new = np.cos(np.arange(3.0 * X.shape[1])).reshape(3, -1)
    actual = to_numpy(model.interval(new, kind="prediction", level=0.9))
    expected = interval_by_svd(new[:, used], X[:, used], y, weights, intercept, "prediction", 0.9)
    assert_allclose(np.moveaxis(actual, 0, -2)[at], expected, tol, tol)
