"""Formulas, against R's `step`, formulaic's own matrices, and searches on explicit columns."""

import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from public_data import MTCARS
from runners import assert_same

formulaic = pytest.importorskip("formulaic")
pd = pytest.importorskip("pandas")

CARS = pd.DataFrame(MTCARS.X, columns=MTCARS.names).assign(mpg=MTCARS.y)
CARS = CARS.astype(dict.fromkeys(["cyl", "am", "vs"], "category"))

# From R 4.2.2, with the same three factors: step(lm(start), list(lower = ~1, upper = formula), k).
# Each has the criterion, the start, the RSS, the residual df and the terms.
R_STEP = {
    "mpg ~ (wt + hp + qsec + am)**3": [
        ("aic", "empty", 121.0412188, 27, "wt hp qsec wt:hp"),
        ("bic", "full", 95.84002968, 24, "wt hp qsec am wt:qsec wt:am hp:am"),
    ],
    "mpg ~ (wt + qsec + cyl)**3": [
        ("aic", "empty", 131.588653, 25, "wt qsec cyl wt:cyl"),
        ("bic", "empty", 195.4636316, 29, "wt qsec"),
        ("bic", "full", 131.588653, 25, "wt qsec cyl wt:cyl"),
    ],
    "mpg ~ (wt + hp + cyl + am)**2": [
        ("aic", "full", 108.5324059, 23, "wt hp cyl am wt:am hp:cyl")
    ],
    "log(mpg) ~ poly(disp, 2) * am + wt * vs": [
        ("aic", "empty", 0.3735787292, 27, "poly(disp,2) am wt"),
        ("bic", "full", 0.4000587274, 28, "poly(disp,2) wt"),
    ],
    "qsec ~ (wt + disp + am)**3 + cyl": [
        ("aic", "full", 19.45741151, 22, "wt disp am cyl wt:disp wt:am disp:am wt:disp:am"),
        ("bic", "empty", 24.84358456, 28, "am cyl"),
    ],
}

EVERYTHING = {"start": "full", "direction": "forward"}
RICH = "log(y) ~ poly(t, 2) * g + center(a) + bs(b, df=4) + C(k, contr.sum) + I(k**5):t"


@pytest.fixture
def df():
    rng, n = np.random.default_rng(0), 90
    table = pd.DataFrame({name: rng.normal(size=n) for name in "abt"})
    table = table.assign(g=rng.choice(list("uvw"), n), k=rng.integers(3, 6, n, np.int8))
    signal = table.a + table.t**2 + (table.g == "v") * (2 + 2 * table.a)
    return table.assign(y=20 + signal + rng.normal(size=n), w=rng.uniform(0.5, 2, n))


def least_squares(formula, table):
    y, X = formulaic.model_matrix(formula, table.astype({"k": np.int64}))
    return X, np.linalg.lstsq(X.to_numpy(float), y.to_numpy()[:, 0])[0]


@pytest.mark.parametrize("formula", R_STEP)
def test_aic_and_bic_give_the_models_of_r(formula):
    for criterion, start, rss, df, terms in R_STEP[formula]:
        result = xpreg.stepwise(formula, CARS, criterion=criterion, start=start)
        assert {name.replace(" ", "") for name in result.terms} == set(terms.split())
        assert result.df == df
        assert_allclose(result.rss, rss, 1e-8)


@pytest.mark.parametrize("formula", [RICH, "y ~ g / a + C(k, contr.treatment(4))", "y ~ 0 + g * a"])
def test_columns_are_formulaics(df, formula):
    X, coef = least_squares(formula, df)
    first = int("Intercept" in X.columns)
    for result in xpreg.stepwise(formula, df, **EVERYTHING), xpreg.fit(formula, df):
        assert result.names == tuple(X.columns[first:])
        assert_allclose(result.coef, coef[first:], 1e-6)


def test_predictions_repeat_the_fitted_transforms_after_pickling(df):
    X, coef = least_squares(RICH, df)
    result = xpreg.stepwise(RICH, df, **EVERYTHING)
    stored = pickle.dumps(result)
    words = [x for _, x, _ in pickletools.genops(stored) if isinstance(x, str)]
    assert not [x for x in words if x.startswith(("xpreg.", "formulaic", "pandas."))]
    rows = df.index[df.g == "w"][:3]  # They lack levels, and have other means and ranges.
    new, expected = df.loc[rows].drop(columns="y"), X.loc[rows].to_numpy(float) @ coef
    assert_allclose(pickle.loads(stored).predict(new), expected, 1e-8)
    assert_allclose(result.refit(df).predict(new.to_dict("list")), expected, 1e-8)


@pytest.mark.slow
def test_polars_gives_what_pandas_gives(df):
    pl = pytest.importorskip("polars")
    table = pl.DataFrame(df.to_dict("list"))
    ours, theirs = (xpreg.stepwise(RICH, x, criterion="aic") for x in (table, df))
    assert_same(ours, theirs)
    assert_allclose(ours.predict(table), theirs.predict(df))
    assert isinstance(ours.to_frame(), pl.DataFrame)


def test_hierarchy_is_the_default(df):
    df["y"] = df.a * df.b + 0.01 * df.w
    assert xpreg.stepwise("y ~ a * b", df, enter=50).terms == ()
    assert xpreg.stepwise("y ~ a * b", df, enter=50, hierarchy=False).terms == ("a:b",)
    assert xpreg.stepwise("y ~ a * b", df, force="a:b").terms == ("a", "b", "a:b")
    assert xpreg.stepwise("y ~ a * b", df, exclude="a", **EVERYTHING).terms == ("b",)


def test_any_factor_may_stand_in_for_the_intercept(df):
    df["y"] = 5.0 * df.k + df.w
    result = xpreg.stepwise("y ~ g + C(k) - 1", df, criterion="bic")
    assert result.terms == ("C(k)",)
    assert_allclose(result.predict(df), df.groupby("k").y.transform("mean"))


def test_dot_leaves_out_the_response_and_named_weights(df):
    result = xpreg.stepwise("scale(y) ~ . - k", df, weights="w")
    y = (df.y - df.y.mean()) / df.y.std()
    assert_same(result, xpreg.stepwise(df[["a", "b", "t", "g"]], y, weights=df.w))


def test_several_responses(df):
    result = xpreg.stepwise("y + w ~ a * g", df)
    assert_same(result[1], xpreg.stepwise("w ~ a * g", df))
    assert set(result.to_frame()["response"]) == {"y", "w"}


def test_deleted_rows_teach_the_transforms_nothing(df):
    gappy = df.copy()
    gappy.loc[0, "a"] = gappy.loc[1, "g"] = gappy.loc[2, "y"] = np.nan
    gappy.loc[3, ["w", "b", "t", "g"]] = 0, 1e9, 1e9, "rare"
    result = xpreg.stepwise(RICH, gappy, weights="w", missing="drop", **EVERYTHING)
    assert_same(result, xpreg.stepwise(RICH, df[4:], weights="w", **EVERYTHING), 1e-6)
    assert result.n_dropped == 3
    with pytest.raises(ValueError, match=r"missing in 'center\(a\)'"):
        xpreg.stepwise("w ~ center(a) + k", gappy)


def test_an_infinity_in_an_interaction_is_no_gap(df):
    df.loc[df.index[df.g == "u"][0], "a"] = np.inf
    with pytest.raises(ValueError, match="NONFINITE"):
        xpreg.stepwise("y ~ g + g:a", df, missing="drop")


def test_new_levels_and_absent_columns(df):
    result, new = xpreg.stepwise("y ~ a:C(k) + g", df, **EVERYTHING), df[:2].assign(k=[3, 9])
    with pytest.raises(ValueError, match="level '9'"):
        result.predict(new)
    assert_array_equal(np.isnan(result.predict(new, unseen="nan")), [False, True])
    with pytest.raises(ValueError, match="lacks 'k'"):
        result.predict(df[["a", "g"]])


@pytest.mark.parametrize("formula", ["y ~ g + a * C(k, levels=[3, 4, 5])", "y ~ 0 + g + I(t**2)"])
def test_moments_of_parts_that_lack_levels(df, formula):
    first = (df.g != "u") & (df.k != 4)
    merged = xpreg.moments(formula, df[first]) + xpreg.moments(formula, df[~first])
    result, whole = merged.stepwise(criterion="aic"), xpreg.stepwise(formula, df, criterion="aic")
    assert_same(result, whole)
    assert_allclose(result.predict(df), whole.predict(df))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ poly(t, 2)", "learnt other"),
        ("center(y) ~ a", "left side"),
        ("y ~ lag(a)", "neighbour"),
    ],
)
def test_moments_that_cannot_be_merged(df, formula, cause):
    left, right = (xpreg.moments(formula, x, missing="drop") for x in (df[:40], df[40:]))
    with pytest.raises(ValueError, match=cause):
        left + right


def test_bootstrap_keeps_the_hierarchy(df):
    chosen = xpreg.bootstrap("y ~ a * b - 1", df, resamples=30, rng=0, enter=0.3).resampled
    assert chosen.selected[:, 2].any()
    assert chosen.selected[chosen.selected[:, 2], :2].all()
    assert not chosen.intercept.any()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ a + gg", {}, "no such column; did you mean 'g'"),
        ("y ~ log(zeta)", {}, "has 'zeta', but the table has no such column"),
        ("y ~ mine(a)", {}, "unknown name 'mine'"),
        ("y ~ log(g)", {}, r"'log\(g\)' cannot be evaluated"),
        ("y ~ np.where(a > 0, 'up', 'down')", {}, "cannot be evaluated"),
        ("y ~ I(a - a.mean())", {}, "depends on the whole column"),
        ("y ~ C(a.rank())", {}, "depends on the whole column"),
        ("y ~ a + (b", {}, "cannot be parsed"),
        ("a + b", {}, "must have a response"),
        ("y ~ a | b", {}, "one set of terms"),
        ("y ~ a + y", {}, "among its terms"),
        ("y ~ 1", {}, "no term but the intercept"),
        ("g ~ a", {}, "must hold numbers"),
        ("y ~ a * b", {"force": "a:c"}, "no column is named 'a:c'"),
        ("y ~ a", {"weights": "size"}, "weights is 'size'"),
        ("y ~ a", {"names": ["a"]}, "names is for an array"),
        ("y ~ a", {"dim": "time"}, "cannot be used with dim"),
    ],
)
def test_errors_name_the_cause(df, formula, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        xpreg.stepwise(formula, df, **options)


def test_a_missing_extra_is_named(df, monkeypatch):
    monkeypatch.setattr("xpreg._api.tables.expressions.find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"xpreg\[formula\]"):
        xpreg.stepwise("y ~ a", df)


@pytest.mark.slow
def test_traced_weights_and_the_result_as_a_pytree(df, jax):
    def search(weights):
        return xpreg.stepwise("y ~ scale(t**2) + a:k", df, weights=weights, kernel="portable")

    result, expected = jax.jit(search)(df.w.to_numpy()), search(df.w)
    assert_same(result, expected)
    assert_allclose(result.predict(df), expected.predict(df))


@pytest.mark.parametrize("right", ["x + x:g", "C(g, Sum) + x"])
def test_a_response_that_never_saw_a_level_without_dummies_does_not_predict_it(right):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(60), "g": list("abc") * 20})
    data["u"] = (2 + data.x) * (1 + np.arange(60) % 3) + rng.standard_normal(60) / 10
    data["v"] = data.u.where(data.g != "c")
    fitted = xpreg.stepwise(f"u + v ~ {right}", data, missing="drop").predict(data)
    assert np.array_equal(np.isnan(fitted), [np.zeros(60, bool), data.g == "c"])
