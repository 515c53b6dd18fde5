import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import HALD_X, HALD_Y, regression

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from xpreg.sklearn import StepwiseRegressor


@pytest.mark.filterwarnings("ignore:No features were selected")  # Some checks fit pure noise.
@parametrize_with_checks([StepwiseRegressor(), StepwiseRegressor(criterion="bic", missing="drop")])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("weighting", ["frequencies", "precisions"])
def test_it_is_least_squares_on_what_it_selects(fit_intercept, weighting):
    X, y = regression(0)
    w = np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = StepwiseRegressor(fit_intercept=fit_intercept, weighting=weighting).fit(X, y, w)
    kept = model.transform(X)
    assert 0 < kept.shape[1] < 8
    plain = LinearRegression(fit_intercept=fit_intercept).fit(kept, y, w)
    assert_allclose(model.coef_[model.support_], plain.coef_)
    assert_allclose(model.predict(X), plain.predict(kept))
    assert_allclose(model.selection_.n, w.sum() if weighting == "frequencies" else 40)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_float32_features_do_not_round_the_target(dtype):
    y = np.round(10 * HALD_Y)
    model = StepwiseRegressor().fit(HALD_X.astype(np.float32), (y + 1e11).astype(dtype))
    assert_allclose(model.coef_, [*LinearRegression().fit(HALD_X[:, :2], y).coef_, 0, 0], 1e-6)
    single = StepwiseRegressor().fit(HALD_X.astype(np.float32), y.astype(np.float32))
    assert single.coef_.dtype == np.float32


def test_thresholds_must_be_in_the_targets_order():
    pd = pytest.importorskip("pandas")
    Y, enter = pd.DataFrame({"u": HALD_Y, "v": -HALD_Y}), pd.Series({"u": 4, "v": 1e9})
    assert StepwiseRegressor(enter=enter).fit(HALD_X, Y).support_.sum(axis=1).tolist() == [2, 0]
    with pytest.raises(ValueError, match="labels of enter"):
        StepwiseRegressor(enter=enter[::-1]).fit(HALD_X, Y)


def test_frequencies_that_sum_to_one_get_a_hint():
    with pytest.raises(ValueError, match=r'sums to 1\..*weighting="precisions"'):
        StepwiseRegressor().fit(HALD_X, HALD_Y, np.full(13, 1 / 13))


def test_each_target_has_its_own_model():
    Y = np.column_stack([HALD_Y, 2 * HALD_X[:, 3] + 1, np.full(13, 0.1)])
    model = StepwiseRegressor().fit(HALD_X, Y)
    assert_array_equal(model.support_, [[1, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
    assert_array_equal(model.get_support(indices=True), [0, 1, 3])
    assert_allclose(model.predict(HALD_X)[:, 1:], Y[:, 1:])
    first = LinearRegression().fit(HALD_X[:, :2], HALD_Y).predict(HALD_X[:, :2])
    assert_allclose(StepwiseRegressor().fit(HALD_X, Y[:, :1]).predict(HALD_X), first[:, None])


def test_a_target_that_is_constant_in_the_rows_kept():
    X, y = HALD_X.copy(), np.r_[100, 200, np.full(11, 3.0)]
    X[0, 0] = X[:, 3] = np.nan
    model = StepwiseRegressor(missing="drop", exclude=3).fit(X, y, np.arange(13) != 1)
    assert_allclose(model.predict(X), 3)


def test_names():
    X = pytest.importorskip("pandas").DataFrame(HALD_X, columns=list("abcd"))
    model = StepwiseRegressor(force=["d"], exclude="b", criterion="p").fit(X, HALD_Y)
    assert model.selection_.terms == ("a", "d")
    assert list(model.set_output(transform="pandas").transform(X).columns) == ["a", "d"]
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[list("bacd")])


def test_in_a_pipeline_and_a_grid_search():
    X, y = regression(2, n=90)
    pipeline = make_pipeline(StandardScaler(), StepwiseRegressor())
    search = GridSearchCV(pipeline, {"stepwiseregressor__enter": [1e9, 4]}, cv=3).fit(X, y)
    assert search.best_params_ == {"stepwiseregressor__enter": 4}
    selector = make_pipeline(StepwiseRegressor(), LinearRegression()).fit(X, y)
    assert_allclose(search.predict(X), selector.predict(X))


def test_the_scale_of_precisions_does_not_matter():
    X, y = HALD_X.astype(np.float32), HALD_Y.astype(np.float32)
    model = StepwiseRegressor(weighting="precisions")
    assert_allclose(model.fit(X, y, sample_weight=1e40).coef_, model.fit(X, y).coef_, 1e-4)


def test_frequencies_that_are_no_counts_give_a_warning():
    X, y = regression(0)
    with pytest.warns(xpreg.DataWarning, match='averages 0.1 .*weighting="precisions"') as caught:
        model = StepwiseRegressor().fit(X, y, np.full(40, 0.1))
    assert [w.filename for w in caught] == [__file__]
    assert "sample_weight averages 0.1" in model.selection_.summary()
    StepwiseRegressor().fit(X, y, np.arange(40) < 15)  # Zeros delete rows.


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_text_and_categories_are_factors(library, fit_intercept):
    make, rng = pytest.importorskip(library).DataFrame, np.random.default_rng(0)
    level, (x, noise, error) = np.arange(60) % 3, rng.standard_normal((3, 60))
    data = {"noise": noise, "g": np.array(list("abc"))[level].tolist(), "x": x}
    y = np.array([5, 9, 7])[level] + x + 0.1 * error
    model = StepwiseRegressor(enter=12, fit_intercept=fit_intercept).fit(X := make(data), y)
    design = np.column_stack([np.eye(3)[level], x])
    assert_allclose(model.predict(X), design @ np.linalg.lstsq(design, y)[0])
    assert model.get_feature_names_out().tolist() == ["g", "x"]
    assert len(model.coef_) == len(model.selection_.names) == 5 - fit_intercept
    assert list(model.set_output(transform=library).transform(X)["g"]) == data["g"]
    assert min(cross_val_score(model, X, y, cv=2)) > 0.99
    assert_allclose(model.fit(X, np.c_[y, 0 * y + 2]).predict(X)[:, 1], 2)
    with pytest.raises(ValueError, match="'d', which was unseen"):
        model.fit(X, y).predict(make(data | {"g": ["d"] * 60}))
    gappy = make(data | {"g": [None, *data["g"][1:]]})
    with pytest.raises(ValueError, match="X has a gap"):
        model.predict(gappy)
    with pytest.raises(ValueError, match=r"NONFINITE.*missing in 'g'"):
        model.fit(gappy, y)
    weight = np.r_[1, np.nan, np.ones(58)]
    assert model.set_params(missing="drop").fit(gappy, y, weight).selection_.n == 58


def test_numbered_categories_masks_and_row_labels():
    pd = pytest.importorskip("pandas")
    X, y = pd.DataFrame({"k": pd.Categorical(np.arange(13) % 3), "a": HALD_X[:, 0]}), HALD_Y
    model = StepwiseRegressor(force="k").fit(X, y)
    assert model.selection_.names == ("k[1]", "k[2]", "a")
    with pytest.warns(UserWarning, match="feature names"):
        assert_allclose(model.predict(X.to_numpy()), model.predict(X))
    with pytest.raises(ValueError, match="indexes of X and y disagree"):
        model.fit(X, pd.Series(y).sort_values())
    assert_allclose(model.fit(X, pd.Series(y, range(100, 113))).coef_, model.fit(X, y).coef_)
    masked = np.ma.masked_equal(HALD_X, 71)
    assert StepwiseRegressor(missing="drop").fit(masked, y).selection_.n == 12


def test_bad_settings_are_refused_by_fit():
    for options, message in [
        ({"weighting": "counts"}, "weighting must be one of"),
        ({"criterion": "cp"}, "criterion must be one of"),
        ({"enter": np.array([2.0, 4.0])}, "one setting for all"),
    ]:
        with pytest.raises(ValueError, match=message):
            StepwiseRegressor(**options).fit(HALD_X, HALD_Y)


def test_an_estimator_stored_without_the_later_parameters_can_be_shown_and_fitted_again():
    stored = StepwiseRegressor(criterion="bic").fit(HALD_X, HALD_Y)
    del stored.size, stored.hierarchy
    model = pickle.loads(pickle.dumps(stored))
    assert repr(model) == "StepwiseRegressor(criterion='bic')"
    assert_array_equal(clone(model).fit(HALD_X, HALD_Y).coef_, model.coef_)
