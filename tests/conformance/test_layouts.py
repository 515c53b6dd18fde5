"""Every shape of batch gives what its problems give one at a time."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import xpreg
from datasets import covariance, regression
from runners import assert_matches_refit, assert_same

N, P = 30, 5


def alone(X, y, **options):
    return xpreg.stepwise(X, y, kernel="portable", **options)


@pytest.mark.parametrize(
    ("designs", "responses", "weightings", "thresholds"),
    [
        ((), (5,), (), ()),
        ((4,), (), (), ()),
        ((), (), (3,), (2, 1)),
        ((3,), (2, 3), (), ()),
        ((2, 1, 3), (4, 1), (), (3,)),
        ((3, 1), (1, 2), (2, 1, 1), ()),
    ],
    ids=str,
)
def test_batch_axes_broadcast(run, designs, responses, weightings, thresholds):
    rng = np.random.default_rng(1)
    X, y = rng.standard_normal((*designs, N, P)), rng.standard_normal((*responses, N))
    w, enter = rng.uniform(1, 2, (*weightings, N)), rng.uniform(0.3, 1, thresholds)
    result = run.stepwise(X, y, weights=w, enter=np.asarray(enter))
    batch = np.broadcast_shapes(designs, responses, weightings, thresholds)
    assert result.status.shape == batch
    X, y, w = np.broadcast_to(X, (*batch, N, P)), *(np.broadcast_to(a, (*batch, N)) for a in (y, w))
    for i in np.ndindex(batch):
        assert_same(
            result[i], alone(X[i], y[i], weights=w[i], enter=np.broadcast_to(enter, batch)[i])
        )


def test_one_covariance_under_many_settings(run):
    X, y = regression(2, (), N, P)
    cov, mean = covariance(X, y)
    enter, exclude = np.array([0.1, 4, 30]), np.eye(P, dtype=bool)[:, None, :]
    result = run.stepwise_cov(cov, N, mean=mean, enter=enter, exclude=exclude)
    for j, t in np.ndindex(P, 3):
        assert_same(result[j, t], alone(X, y, enter=enter[t], exclude=[j]))


def test_responses_with_gaps_of_their_own_on_one_design(run):
    X, _ = regression(3, (), N, P)
    y = X.T + np.random.default_rng(3).standard_normal((P, N))
    X[0, 0] = np.nan
    for gaps in (False, True):
        y[2, 5] = np.nan if gaps else 0
        result = run.stepwise(X, y, missing="drop")
        for b in range(P):
            kept = ~np.isnan(X[:, 0] + y[b])
            assert_same(result[b], alone(X[kept], y[b, kept]))
        assert_array_equal(result.n_dropped, [1, 1, 1 + gaps, 1, 1])


def test_an_empty_batch(run):
    result = run.stepwise(np.zeros((N, P)), np.zeros((2, 0, N)), trace=True)
    assert result.coef.shape == (2, 0, P)
    assert run.stepwise_cov(np.zeros((0, P + 1, P + 1)), N).rss.shape == (0,)


def test_a_wide_design_is_searched_through_its_columns(run, monkeypatch):
    if run.fused:
        pytest.skip("on a GPU, the portable kernel takes wide designs")
    monkeypatch.setattr("xpreg._backends.blocks.layout.is_wide", lambda n, p, responses: True)
    X, y = regression(4, (3,), 23, 41)
    X += 1e6
    weights = np.random.default_rng(4).uniform(0, 2, (3, 23)).round(0)
    options = {"weights": weights, "max_features": 5, "force": [9], "exclude": [1]}
    assert_matches_refit(run.stepwise(X, y, trace=True, **options), X, y, rtol=1e-8, **options)
    assert_matches_refit(run.stepwise(X[0], y, trace=True, enter=9), X[0], y, rtol=1e-8, enter=9)


def test_a_batch_of_many_blocks_whose_problems_finish_at_different_times(run):
    X, y = regression(5, (7,), N, 12)
    order = np.random.default_rng(5).integers(0, 7, 12_345)
    cov, mean = covariance(X, y)
    assert_same(run.stepwise_cov(cov[order], N, mean=mean[order]), alone(X, y)[order])
