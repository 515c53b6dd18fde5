"""The result object."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xpreg
from backends import to_numpy
from datasets import HALD_X, HALD_Y, regression
from runners import assert_same

X, y = regression(1, (2, 3), 30, 5)


@pytest.fixture
def result():
    return xpreg.stepwise(X, y, trace=True)


@pytest.mark.parametrize("intercept", [True, False])
def test_derived_statistics_follow_their_definitions(put, intercept):
    result = xpreg.stepwise(put(X), put(y), intercept=intercept)
    selected, fitted = to_numpy(result.selected), to_numpy(result.predict(put(X)))
    rss, k = ((y - fitted) ** 2).sum(axis=-1), selected.sum(axis=-1) + intercept
    tss = ((y - intercept * y.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1)
    expected = {
        "mse": rss / (30 - k),
        "adj_r2": 1 - rss / (30 - k) / (tss / (30 - intercept)),
        "aic": 30 * np.log(rss / 30) + 2 * k,
        "bic": 30 * np.log(rss / 30) + np.log(30) * k,
        "pvalue": stats.f.sf(to_numpy(result.f_ratio), 1, 30 - k[..., None] - ~selected),
        "ok": True,
    }
    for name, value in expected.items():
        assert type(getattr(result, name)) is type(result.coef)
        assert_allclose(to_numpy(getattr(result, name)), value, rtol=1e-9, err_msg=name)


def test_predict_broadcasts(result):
    new = np.random.default_rng(0).standard_normal((7, 5))
    expected = np.einsum("np,abp->abn", new, result.coef) + result.intercept[..., None]
    assert_allclose(result.predict(new), expected)
    assert_allclose(result.predict(new[0].tolist()), expected[..., 0])
    assert_allclose(result[1, 2].predict(np.stack([new, new])), [expected[1, 2]] * 2)
    with pytest.raises(ValueError, match=r"X must have shape \(\.\.\., rows, 5\)"):
        result.predict(new[:, :4])
    with pytest.raises(ValueError, match="do not broadcast"):
        result.predict(np.ones((4, 7, 5)))


def test_predict_reads_only_the_columns_of_the_model(put):
    result = xpreg.stepwise(HALD_X, HALD_Y)
    gappy = HALD_X.copy()
    gappy[0, 2], gappy[1, 0] = np.nan, np.nan
    expected = result.predict(HALD_X)
    expected[1] = np.nan
    assert_allclose(to_numpy(result.predict(put(gappy))), expected)


def test_indexing_takes_the_batch_axes_alone(result):
    alone = xpreg.stepwise(X[1, 2], y[1, 2], trace=True)
    for picked in (
        result[1, 2],
        result[-1][-1],
        result[..., 2][1],
        result[result.ok][5],
        list(result[1])[2],
    ):
        assert_same(picked, alone)
        assert_array_equal(picked.path.variable, alone.path.variable)
    assert len(result) == 2
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            result[index]
    with pytest.raises(IndexError, match="one problem"):
        alone[0]
    with pytest.raises(ValueError, match=r"result\[i\]\.terms"):
        _ = result.terms


def test_it_is_immutable_even_after_a_pickle(result):
    for one in (result, pickle.loads(pickle.dumps(result))):
        assert_same(one, result, rtol=0)
        assert_array_equal(one.path.rss, result.path.rss)
        with pytest.raises(dataclasses.FrozenInstanceError):
            one.coef = 0
        with pytest.raises(ValueError, match="read-only"):
            one.coef[0] = 0


def test_a_pickle_names_no_private_module_and_a_later_format_is_refused(result, monkeypatch):
    assert b"xpreg._" not in pickle.dumps([result, xpreg.moments(X, y), xpreg.Status.COLLINEAR])
    with monkeypatch.context() as patch:
        patch.setattr("xpreg._api.results.record.FORMAT", 99)
        stored = pickle.dumps(result)
    with pytest.raises(ValueError, match=r"format 99.*upgrade xpreg"):
        pickle.loads(stored)


def test_repr_is_short(result):
    assert repr(result).startswith("Selection(batch=(2, 3), p=5, backend='numpy'")
    assert repr(xpreg.stepwise(HALD_X, HALD_Y)).startswith(
        "Selection(terms=['x0', 'x1'], r2=0.9787,"
    )
