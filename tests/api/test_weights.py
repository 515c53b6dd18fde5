"""Weights at the edges of float32. The reference is a weighted `polyfit` in float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg

X, NOISE = np.random.default_rng(0).standard_normal((2, 1500)).astype(np.float32)
Y, DECAY = 2 * X + NOISE, 0.94 ** np.arange(1500)[::-1]
(SLOPE, _), (RSS,), *_ = np.polyfit(X.astype(float), Y.astype(float), 1, w=DECAY**0.5, full=True)

FRONTS = {
    "stepwise": xpreg.stepwise,
    "moments": lambda *data, **options: xpreg.moments(*data, **options).stepwise(),
    "fit": xpreg.fit,
    "bootstrap": lambda *data, **options: xpreg.bootstrap(*data, resamples=2, **options).original,
}


@pytest.mark.parametrize("front", FRONTS.values(), ids=FRONTS)
@pytest.mark.parametrize("scale", [1, 1e-15, 1e-35, 1e-60, 1e45])
def test_vanishing_weights_count_in_n_whatever_their_scale(front, scale):
    result = front(X[:, None], Y, weights=scale * DECAY)
    assert result.n == 1500
    assert result.coef.dtype == (np.float32 if scale in (1, 1e-15) else np.float64)
    assert_allclose([result.coef[0], result.rss / scale], [SLOPE, RSS], 1e-4)


def test_weights_that_cannot_be_rescaled_fail_their_own_problem():
    xp = pytest.importorskip("array_api_strict")
    weights = np.array([DECAY, 1e-37 * DECAY, np.r_[-1e-60, DECAY[1:]]])
    with pytest.warns(xpreg.SelectionWarning, match="2 BAD_WEIGHTS"):
        result = xpreg.stepwise(*map(xp.asarray, (X[:, None], Y)), weights=xp.asarray(weights))
    assert_allclose([float(result.coef[0, 0]), float(result.n[0])], [SLOPE, 1500], 1e-4)


@pytest.mark.parametrize("front", ["stepwise", "moments", "bootstrap"])
@pytest.mark.parametrize("kind", ["weights", "frequencies"])
def test_a_nan_weight_deletes_its_row_and_any_level_with_it(front, kind):
    table, gap = {"x": X[:40], "g": ["a"] + ["b", "c", "d"] * 13}, np.r_[np.nan, np.ones(39)]
    result = FRONTS[front](table, Y[:40], missing="drop", **{kind: gap})
    assert (result.n, result.names) == (39, ("x", "g[c]", "g[d]"))
    assert_allclose(result.coef[0], np.polyfit(X[1:40], Y[1:40], 1)[0], 1e-4)
