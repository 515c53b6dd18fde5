import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from datasets import HALD_X, HALD_Y, regression

pytest.importorskip("sklearn")

from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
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


def test_weights_that_overflow_are_named():
    X, y = HALD_X.astype(np.float32), HALD_Y.astype(np.float32)
    with pytest.raises(ValueError, match="sample_weight does not fit"):
        StepwiseRegressor(weighting="precisions").fit(X, y, sample_weight=1e40)


def test_bad_settings_are_refused_by_fit():
    for options, message in [
        ({"weighting": "counts"}, "weighting must be one of"),
        ({"criterion": "cp"}, "criterion must be one of"),
        ({"enter": np.array([2.0, 4.0])}, "one setting for all"),
    ]:
        with pytest.raises(ValueError, match=message):
            StepwiseRegressor(**options).fit(HALD_X, HALD_Y)
