"""A `LinearModel`'s diagnostics and intervals, against R, statsmodels and their definitions."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stored.make as stored
import xpreg
from backends import Library, to_numpy
from datasets import HALD_X, HALD_Y, regression
from linear_checks import EAGER, check_diagnostics, interval_by_svd
from public_data import MTCARS

BY_ROW = ["residuals", "leverage", "studentized", "cooks_distance"]

# What R 4.2.2 gives for lm(mpg ~ wt + qsec + am, mtcars), by whether it has weights (gear / 4, but
# 0 for the third car) and an intercept.
R_FIGURES = {
    (False, True): [
        [-1.47046104, -2.55358253, 4.66099827],  # residuals of rows 1, 9 and 17
        [0.0856664541, 0.297042183, 0.229633829],  # hatvalues
        [-0.618482586, -1.25110559, 2.32311937],  # rstudent
        [0.00916190333, 0.162082667, 0.347597403],  # cooks.distance
        231.303495,  # the sum of squares of rstandard(type = "predictive")
        [21.098109, 24.641999],  # the confidence interval at 3, 18, 1
        [18.4359354, 27.3041726],  # the 90% prediction interval there
    ],
    (True, True): [
        [-1.63121374, -3.0471314, 5.19107441],
        [0.0803924545, 0.315176503, 0.208348777],
        [-0.736000857, -1.65813844, 2.3895967],
        [0.0120432717, 0.297092299, 0.319897949],
        201.034548,
        [21.2802065, 24.7937417],
        [18.8703897, 27.2035584],
    ],
    (True, False): [
        [-1.53703204, -4.17626492, 4.38298236],
        [0.0794339304, 0.177404634, 0.15542475],
        [-0.683176094, -2.09990624, 1.85423281],
        [0.0136850452, 0.282587399, 0.194011938],
        191.771927,
        [22.4097384, 25.1287582],
        [19.6602928, 27.8782037],
    ],
}


@pytest.fixture(params=EAGER)
def put(request):
    return Library(request.param)


@pytest.mark.parametrize(("weighted", "intercept"), R_FIGURES)
def test_against_r(weighted, intercept):
    *by_row, press, confidence, prediction = R_FIGURES[weighted, intercept]
    w = MTCARS.X[:, 8] / 4 * (np.arange(32) != 2) if weighted else None
    model = xpreg.fit(MTCARS.X[:, [4, 5, 7]], MTCARS.y, weights=w, intercept=intercept)
    assert_allclose([getattr(model, name)[[0, 8, 16]] for name in BY_ROW], by_row, rtol=1e-8)
    assert_allclose(model.press, press, rtol=1e-8)
    assert_allclose(model.interval([3, 18, 1]), confidence, rtol=1e-8)
    assert_allclose(model.interval([3, 18, 1], kind="prediction", level=0.9), prediction, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_against_statsmodels(weighted):
    linear = pytest.importorskip("statsmodels.regression.linear_model")
    outliers = pytest.importorskip("statsmodels.stats.outliers_influence")
    A, w = np.column_stack([np.ones(13), HALD_X]), np.linspace(1, 1 + 2 * weighted, 13)
    model, theirs = xpreg.fit(HALD_X, HALD_Y, weights=w), linear.WLS(HALD_Y, A, w).fit()
    influence = linear.OLS(theirs.model.wendog, theirs.model.wexog).fit().get_influence()
    assert_allclose(model.residuals, theirs.resid)
    assert_allclose(model.leverage, influence.hat_matrix_diag)
    assert_allclose(model.studentized, influence.resid_studentized_external)
    assert_allclose(model.cooks_distance, influence.cooks_distance[0])
    assert_allclose(model.press, influence.ess_press)
    for kind in "confidence", "prediction":
        limits = theirs.get_prediction(A + np.eye(5)[1], weights=1).conf_int(kind == "prediction")
        assert_allclose(model.interval(HALD_X + np.eye(4)[0], kind=kind), limits.T)
    if not weighted:
        assert_allclose(model.vif, [outliers.variance_inflation_factor(A, j) for j in range(1, 5)])


@pytest.mark.parametrize("intercept", [True, False])
def test_a_batch_with_zero_weights(put, intercept):
    (X, _), (_, y) = regression(0, (2, 1), n=12, p=3), regression(1, (2,), n=12)
    w = np.r_[0, np.linspace(0.2, 3, 11)]
    X[..., 0, :] = np.nan
    model = xpreg.fit(put(X), put(y), weights=put(w), intercept=intercept)
    for i, j in (0, 1), (1, 0):
        check_diagnostics(model, X[i, 0], y[j], w, intercept, at=(i, j))


def test_after_adds_and_drops_with_collinear_columns(put):
    X, y = regression(2, n=14, p=5)
    X[:, 3] = X[:, 1] - X[:, 2]
    model = xpreg.fit(put(X[:, :3]), put(y)).add_variable(put(X[:, 3])).drop_variable(0)
    model = model.add_variable(put(X[:, 4]))
    check_diagnostics(model, X[:, 1:], y, used=[0, 1, 3])
    assert to_numpy(model.vif)[2] == np.inf
    check_diagnostics(model.drop_variable(0), X[:, 2:], y)


def test_with_no_columns():
    check_diagnostics(xpreg.fit(HALD_X[:, :0], HALD_Y), HALD_X[:, :0], HALD_Y)
    nothing = xpreg.fit(HALD_X[:, :0], HALD_Y, intercept=False)
    assert_allclose([nothing.residuals, nothing.cooks_distance], [HALD_Y, 0 * HALD_Y])


def test_an_offset_costs_no_digits():
    plain, far = xpreg.fit(HALD_X, HALD_Y), xpreg.fit(HALD_X + 1e9, HALD_Y)
    for name in *BY_ROW, "vif":
        assert_allclose(getattr(far, name), getattr(plain, name), rtol=1e-10)
    assert_allclose(far.interval(HALD_X + 1e9), plain.interval(HALD_X), rtol=1e-7)


def test_what_is_not_defined():
    first = np.arange(13) == 0
    pinned = xpreg.fit(HALD_X, HALD_Y).add_variable(first)
    assert pinned.leverage[0] == 1
    assert_array_equal(np.isnan([pinned.studentized, pinned.cooks_distance]), [first, first])
    assert np.isnan(pinned.press)

    line = HALD_X @ [1, 2, 3, 4]
    perfect = xpreg.fit(HALD_X, line)
    assert np.isnan([perfect.studentized, perfect.cooks_distance]).all()
    assert xpreg.fit(HALD_X, line - first).studentized[0] == -np.inf
    assert np.isnan(xpreg.fit(HALD_X[:6], HALD_Y[:6]).studentized).all()


def test_a_failed_problem_has_nan_and_spoils_no_other(put):
    X, y = regression(3, (2,), n=10, p=2)
    y[0] = 1
    with pytest.warns(xpreg.SelectionWarning):
        model = xpreg.fit(put(X), put(y))
    for name in *BY_ROW, "press", "vif":
        assert np.isnan(to_numpy(getattr(model, name))[0]).all(), name
    assert np.isnan(to_numpy(model.interval(X))[:, 0]).all()
    check_diagnostics(model, X[1], y[1], at=1)


def test_the_rows_of_an_interval_broadcast_and_may_have_gaps(put):
    (X, y), (new, _) = regression(4, (2,), n=10, p=2), regression(5, (3, 1), n=4, p=2)
    new[0, 0, 0, 0] = np.nan
    model = xpreg.fit(X, y)
    limits = to_numpy(model.interval(put(new), level=0.5))
    for i, j in np.ndindex(3, 2):
        assert_allclose(limits[:, i, j], interval_by_svd(new[i, 0], X[j], y[j], level=0.5))
    assert_allclose(to_numpy(model.interval(put(new[1, 0, 2]), level=0.5)), limits[:, 1, :, 2])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kind": "mean"}, ValueError, "kind must"),
        ({"level": 95}, ValueError, "level must be between"),
        ({"level": np.nan}, ValueError, "level must be between"),
        ({"level": "0.9"}, TypeError, "level must be a number"),
        ({"X": HALD_X[:, :3]}, ValueError, "X must have shape"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        xpreg.fit(HALD_X, HALD_Y).interval(**{"X": HALD_X} | options)


def test_a_model_of_format_1():
    model = pickle.loads(Path(stored.__file__).with_name("linear_model-1.pickle").read_bytes())
    X = np.column_stack([stored.X[:, 0], stored.SITE == "north", stored.SITE == "south"])
    check_diagnostics(model, X, stored.Y, stored.WEIGHTS)
    assert_allclose(model.interval(stored.TABLE), interval_by_svd(X, X, stored.Y, stored.WEIGHTS))


@pytest.mark.slow
def test_under_jit_and_vmap(jax):
    X, y = regression(6, (2,), n=12, p=3)
    X[1, :, 2], y[0, 0] = X[1, :, 0], np.nan

    def diagnose(X, y):
        model = xpreg.fit(X, y, missing="drop")
        return [getattr(model, name) for name in (*BY_ROW, "press", "vif")], model.interval(X)

    (found, limits), (expected, expected_limits) = jax.jit(jax.vmap(diagnose))(X, y), diagnose(X, y)
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, rtol=1e-9)
    assert_allclose(np.moveaxis(limits, 0, 1), expected_limits, rtol=1e-9)
