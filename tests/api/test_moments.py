import pickle
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import brute_force
import xpreg
from backends import to_numpy
from datasets import regression
from runners import assert_same


def test_they_are_numpys_means_and_covariance(put):
    X, y = regression(1, (3,), 30, 4)
    counts = np.random.default_rng(1).integers(0, 4, 30)
    summary = xpreg.moments(put(X[0]), put(y), frequencies=put(counts))
    for b in range(3):
        data = np.column_stack([X[0], y[b]])
        assert_allclose(to_numpy(summary.cov)[b], np.cov(data.T, fweights=counts))
        assert_allclose(to_numpy(summary.mean)[b], np.average(data, axis=0, weights=counts))
        assert to_numpy(summary.n)[b] == counts.sum()


@pytest.mark.parametrize("intercept", [True, False])
def test_merged_parts_give_the_selection_of_the_whole(put, intercept):
    X, y = regression(2, (3,), 40, 6)
    w = np.random.default_rng(2).exponential(size=(3, 40))
    w[0, :20], X[0, :20], y[1, 7] = 0, np.inf, np.nan
    parts = [
        xpreg.moments(put(X[:, a:b]), put(y[:, a:b]), weights=put(w[:, a:b]), missing="drop")
        for a, b in pairwise([0, 0, 20, 40])
    ]
    merged = sum(parts).stepwise(intercept=intercept)
    assert_same(merged, xpreg.stepwise(X, y, weights=w, missing="drop", intercept=intercept))
    assert to_numpy(merged.n_dropped).tolist() == [0, 1, 0]


def test_merging_single_rows_is_stable_under_an_offset_and_keeps_a_constant_constant():
    X, y = regression(3, (), 50, 5)
    X[:, 4] = 0.1
    rows = [xpreg.moments(X[i : i + 1] + 1e8, y[i : i + 1] + 1e8) for i in range(50)]
    merged, expected = sum(rows).stepwise(enter=0), xpreg.stepwise(X, y, enter=0)
    assert_allclose(merged.coef, expected.coef, rtol=1e-5)
    assert merged.status == xpreg.Status.COLLINEAR


def test_rows_read_in_several_runs():
    X, y = regression(4, (2,), 30_000, 9)
    w = np.random.default_rng(4).exponential(size=30_000) * (np.arange(30_000) > 14_000)
    result = xpreg.stepwise(X, y, weights=w)
    assert_same(xpreg.moments(X, y, weights=w).stepwise(), result)
    expected = brute_force.stepwise(X[1], y[1], weights=w)
    assert_allclose(result.coef[1], expected.coef, rtol=1e-9)
    assert_allclose(result.intercept_stderr[1], expected.intercept_stderr, rtol=1e-9)


def test_many_responses_keep_one_matrix():
    X, _ = regression(5, (), 60, 40)
    y = np.random.default_rng(5).standard_normal((30_000, 60))
    summary = xpreg.moments(X, y)
    stored = pickle.dumps(summary)
    assert len(stored) < 1.1 * 8 * 30_000 * 42
    assert_same(pickle.loads(stored).stepwise(enter=12)[-9:], xpreg.stepwise(X, y[-9:], enter=12))


def test_a_fault_in_one_part_is_reported_by_the_search():
    X, y = regression(6, (), 30, 4)
    both = xpreg.moments(X, y) + xpreg.moments(X, y, weights=-np.ones(30))
    assert np.isnan(both.cov).all()
    with pytest.raises(ValueError, match="BAD_WEIGHTS"):
        both.stepwise()


def test_only_like_moments_merge():
    X, y = regression(7, (), 30, 4)
    with pytest.raises(ValueError, match="columns"):
        xpreg.moments(X, y) + xpreg.moments(X[:, :3], y)
    with pytest.raises(TypeError):
        xpreg.moments(X, y) + 1
