"""``missing="mean"``, against searches on rows that were filled beforehand; and ``names``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg
from runners import Emulated, Runner, assert_same
from xpreg._api.tables import filling

RNG = np.random.default_rng(0)
X = RNG.integers(0, 3, (60, 5)).astype(float)
Y = X[:, 1] - X[:, 3] + RNG.normal(size=(3, 60))
W = RNG.integers(0, 4, 60).astype(float)
X[RNG.random(X.shape) < 0.15] = Y[RNG.random(Y.shape) < 0.2] = np.nan


def filled(X, y, weights):
    weights = np.where(np.isnan(y), 0, weights)
    means = np.ma.average(np.ma.masked_invalid(X), axis=0, weights=weights)
    return np.where(np.isnan(X), means.data, X)


EXPECTED = xpreg.stepwise(np.stack([filled(X, y, W) for y in Y]), Y, weights=W, missing="drop")


def test_each_problem_has_its_own_means():
    assert_same(xpreg.stepwise(X, Y, weights=W, missing="mean"), EXPECTED)


@pytest.mark.slow
@pytest.mark.parametrize(
    "runner",
    [
        Runner("strict", "portable"),
        Runner("jax", "portable", jit=True),
        Emulated("emulated", "portable"),
    ],
    ids=str,
)
def test_other_libraries(runner):
    runner.check_available()
    assert_same(runner.stepwise(X, Y, weights=W, missing="mean"), EXPECTED)


@pytest.mark.parametrize(
    "options", [{"trace": True, "max_steps": 999}, {"size": "each"}, {"enter": [[1], [9]]}]
)
def test_many_responses_are_filled_a_few_at_a_time(monkeypatch, options):
    whole = xpreg.stepwise(X, Y, weights=W, missing="mean", **options)
    for module in ("tables.filling", "selection.filled"):
        monkeypatch.setattr(f"xpreg._api.{module}.FILLED_CELLS", 2 * X.size)
    sizes, fill = [], filling._filled_in_tiles
    monkeypatch.setattr(
        filling, "_filled_in_tiles", lambda *x: sizes.append((out := fill(*x)).size) or out
    )
    assert_same(xpreg.stepwise(X, Y, weights=W, missing="mean", **options), whole)
    assert max(sizes) == 2 * X.size


def test_keys_have_their_own_means():
    keys = np.arange(60) ** 2 % 7
    result = xpreg.stepwise(X, Y[0], by=keys, missing="mean", enter=0.5)
    for key in result.keys:
        own, y = X[keys == key], Y[0, keys == key]
        assert_same(
            result.loc[key], xpreg.stepwise(filled(own, y, 1), y, missing="drop", enter=0.5)
        )


def test_dask_with_chunks_of_rows():
    da = pytest.importorskip("dask.array")
    result = xpreg.stepwise(da.from_array(X, chunks=30), Y, weights=W, missing="mean")
    assert_allclose(result.coef, EXPECTED.coef)


def test_masked_genotypes():
    genotypes = np.ma.array(np.nan_to_num(X, nan=-9).astype(np.int8), mask=np.isnan(X))
    assert_same(xpreg.stepwise(genotypes, Y, weights=W, missing="mean"), EXPECTED, 1e-5)


def test_moments_and_refits():
    part = xpreg.moments(X, Y, weights=W, missing="mean")
    assert_same(part.stepwise(), EXPECTED)
    assert_allclose(part.stepwise().refit(X, Y, weights=W).rss, EXPECTED.rss)
    with pytest.raises(ValueError, match="its own means"):
        part + part


def test_a_gap_in_a_factor_deletes_its_row():
    g = np.array([None, None, *"uv" * 29], object)
    table = {"a": X[:, 1], "g": g, "y": Y[0]}
    a = filled(X[2:], Y[0, 2:], 1)[:, 1]
    expected = xpreg.stepwise({"a": a, "g": g[2:]}, Y[0, 2:], missing="drop")
    assert_same(xpreg.stepwise({"a": X[:, 1], "g": g}, Y[0], missing="mean"), expected)
    pytest.importorskip("formulaic")
    assert_same(xpreg.stepwise("y ~ a + g", table, missing="mean"), expected)
    with pytest.raises(ValueError, match="'a' has gaps in the term 'a:g'"):
        xpreg.stepwise("y ~ a * g", table, missing="mean")


def test_a_column_of_one_value_or_none_stays_constant():
    design = np.column_stack([X[:, 1], np.where(np.isnan(X[:, 0]), np.nan, 0.1), X[:, 0] * np.nan])
    assert xpreg.stepwise(design, Y[0], missing="mean", enter=0).terms == ("x0",)


@pytest.mark.slow
def test_the_regressor():
    sklearn = pytest.importorskip("xpreg.sklearn")
    kept = ~np.isnan(Y[0])
    model = sklearn.StepwiseRegressor(missing="mean", weighting="precisions")
    assert_allclose(model.fit(X[kept], Y[0, kept], W[kept]).coef_, EXPECTED.coef[0])


def test_names():
    design, y = np.nan_to_num(X), np.nan_to_num(Y[0])
    cov, options = np.cov(design.T, y), {"force": "e", "enter": 1e9}
    assert xpreg.stepwise(design, y, names=list("abcde"), **options).terms == ("e",)
    assert xpreg.stepwise_cov(cov, 60, names=np.array(list("abcde")), **options).terms == ("e",)
    assert "for height" in xpreg.stepwise_cov(cov, 60, names=[*"abcde", "height"]).summary()
    for names, cause in [
        (list("ab"), "each of the 5"),
        (list("abcda"), "named 'a'"),
        ("abcde", "sequence"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            xpreg.stepwise(design, y, names=names)


def test_gaps_are_seen_in_a_large_array_of_jax(jax):
    """XLA's maximum passes over a NaN there, so it cannot serve to look for one."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((1000, 48, 7)), rng.standard_normal((2, 200_000))
    X[5, 3, 2] = y[1, 7] = np.nan
    assert (xpreg.moments(jax.numpy.asarray(X), X[..., 0], missing="mean").n == 48).all()
    model = xpreg.fit(np.arange(200_000.0)[:, None], jax.numpy.asarray(y), missing="drop")
    assert model.n.tolist() == [200_000, 199_999]


@pytest.mark.parametrize("by", [None, np.arange(60) // 30], ids=["whole", "by"])
@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_factor_beside_responses_that_fill_differently(by, traced):
    table = {f"x{j}": x for j, x in enumerate(X.T)} | {"g": np.array(list("abc") * 20)}
    y = np.where((table["g"] == "c") & (np.arange(3) == 1)[:, None], np.nan, Y)

    def search(y):
        return xpreg.stepwise(table, y, missing="mean", by=by, force=["g"], kernel="portable")

    result = (pytest.importorskip("jax").jit(search) if traced else search)(y)
    for m, own in enumerate(y):
        assert_allclose(result.rss[m], search(own).rss)
    fitted = np.asarray(result.predict(table | {f"x{j}": np.ones(60) for j in range(5)}, by=by))
    assert np.array_equal(np.isnan(fitted), (table["g"] == "c") & (np.arange(3) == 1)[:, None])


def test_a_result_that_cannot_fit_is_refused_before_any_gap_is_filled(monkeypatch):
    monkeypatch.setattr(filling, "FILLED_CELLS", 1)
    with pytest.raises(MemoryError, match="the result for 3,000,000,000,000 problems"):
        xpreg.stepwise(X, Y, missing="mean", force=np.broadcast_to(False, (10**12, 1, 5)))
