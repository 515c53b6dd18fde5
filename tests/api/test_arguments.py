"""What the fronts accept, and what they say when they refuse."""

import inspect

import numpy as np
import pytest
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import HALD_X as X
from datasets import HALD_Y as y
from datasets import covariance, regression
from runners import assert_same

COV, MEAN = covariance(X, y)


@pytest.fixture(params=["portable", "compiled"])
def kernel(request):
    if request.param == "compiled":
        pytest.importorskip("numba")
    return request.param


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"entre": 3}, TypeError, "unknown option 'entre'; did you mean 'enter'"),
        ({"criterion": "AIC"}, ValueError, "criterion must be one of 'f', 'p', 'aic'.*'AIC'"),
        ({"direction": 1}, ValueError, "direction must be one of"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
        ({"kernel": "fast"}, ValueError, "kernel must be one of"),
        ({"missing": "ignore"}, ValueError, "missing must be one of 'raise', 'drop'"),
        ({"intercept": "no"}, TypeError, "intercept must be True or False"),
        ({"enter": -1}, ValueError, "enter must be an F ratio"),
        ({"enter": [4, np.nan]}, ValueError, "enter must be an F ratio.*nan"),
        ({"enter": "4"}, TypeError, "enter must hold real numbers"),
        ({"criterion": "p", "enter": 4}, ValueError, "enter must be a probability"),
        ({"criterion": "bic", "enter": 4}, ValueError, "enter cannot be used with.*'bic'"),
        ({"enter": 2, "remove": [1, 3]}, ValueError, "enter=2.0 and remove=3.0.*at most enter"),
        ({"criterion": "p", "remove": 0.01}, ValueError, "remove must be at least enter"),
        ({"enter": [4, 5], "remove": [1, 2, 3]}, ValueError, r"enter \(2,\), remove \(3,\)"),
        ({"force": [4]}, ValueError, "force has the index 4, but there are 4 columns"),
        ({"force": [0, 1, 0, 0]}, ValueError, "pass them as booleans"),
        ({"force": [0.5]}, TypeError, "force must be a list of column indices"),
        ({"force": ["age"]}, ValueError, "'age' is a name, but the columns have none"),
        ({"exclude": [True, False]}, ValueError, r"exclude as a boolean mask.*\(\.\.\., 4\)"),
        ({"force": [1], "exclude": [-3]}, ValueError, "column 1 is in both force and exclude"),
        ({"start": [1], "exclude": [1]}, ValueError, "column 1 is in both start and exclude"),
        ({"start": "all"}, ValueError, "start must be 'empty', 'full' or some columns"),
        ({"force": [0, 1], "max_features": 1}, ValueError, "max_features is 1, but 2 columns"),
        ({"max_features": 1.5}, TypeError, "max_features must be an integer"),
        ({"max_steps": -1}, ValueError, "max_steps must be at least 0"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
        ({"tol": 0}, ValueError, "tol must be a number between 0 and 1"),
        ({"groups": [0, 0]}, ValueError, "one label for each of the 4 columns"),
        ({"weights": np.ones(12)}, ValueError, r"weights must have shape \(\.\.\., 13\)"),
        ({"weights": -np.ones(13)}, ValueError, "BAD_WEIGHTS"),
    ],
    ids=str,
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        xpreg.stepwise(X, y, **options)


@pytest.mark.parametrize(
    ("X", "y", "error", "message"),
    [
        (X[:, 0], y, ValueError, r"X must have shape \(\.\.\., n, p\).*X\[:, None\]"),
        (X, y[:-1], ValueError, r"y must have shape \(\.\.\., 13\).*\(12,\)"),
        (X, np.ones((13, 3)), ValueError, "transpose"),
        (np.ones((2, 13, 4)), np.ones((3, 13)), ValueError, r"X \(2,\), y \(3,\)"),
        (X[:, :0], y, ValueError, "at least one column"),
        (X[:0], y[:0], ValueError, "TOO_FEW_ROWS"),
        (X + 0j, y, TypeError, "X must hold real numbers.*complex128"),
        (X.astype(str), y, TypeError, "X must hold real numbers"),
        ([[1, 2], [3]], [1, 2], TypeError, "X must be a rectangular array"),
        (scipy.sparse.csr_array(X), y, TypeError, r"X\.toarray\(\)"),
        (X, None, TypeError, "y must be an array"),
        (X, np.where(y > 110, np.nan, y), ValueError, 'NONFINITE.*missing="drop"'),
        (X, 0 * y + 0.1, ValueError, "CONSTANT_RESPONSE"),
    ],
)
def test_bad_data(X, y, error, message):
    with pytest.raises(error, match=message):
        xpreg.stepwise(X, y)


@pytest.mark.parametrize(
    ("cov", "arguments", "error", "message"),
    [
        (COV[:4], {}, ValueError, r"cov must have shape.*\(4, 5\)"),
        (COV[:1, :1], {}, ValueError, "p >= 1"),
        (COV, {"mean": MEAN[:4]}, ValueError, r"mean must have shape \(\.\.\., 5\)"),
        (COV, {"ddof": None}, TypeError, "ddof must be a finite number"),
        (COV, {"ddof": 13}, ValueError, "TOO_FEW_ROWS"),
        (np.triu(COV), {}, ValueError, "are both triangles filled in"),
    ],
)
def test_bad_covariances(cov, arguments, error, message):
    with pytest.raises(error, match=message):
        xpreg.stepwise_cov(cov, 13, **arguments)


def test_a_warning_points_at_the_caller_and_counts_causes():
    responses = np.array([[y, y], [0 * y, np.nan * y]])
    message = r"2 of 4 problems failed \(1 NONFINITE, 1 CONSTANT_RESPONSE\).* index \(1, 0\)"
    with pytest.warns(xpreg.SelectionWarning, match=message) as caught:
        xpreg.stepwise(X, responses)
    assert [w.filename for w in caught] == [__file__]


@pytest.mark.parametrize("function", [xpreg.stepwise, xpreg.stepwise_cov, xpreg.Moments.stepwise])
def test_editors_see_every_option_by_name(function):
    parameters = inspect.signature(function).parameters
    assert parameters["criterion"].default == "f"
    for name in ("enter", "force", "max_features", "trace", "backend", "progress"):
        assert parameters[name].kind == inspect.Parameter.KEYWORD_ONLY
        assert name in function.__doc__


@pytest.mark.parametrize(
    "force", [2, -2, (2,), {2}, range(2, 3), np.uint8([2]), [False, False, True, False]]
)
def test_ways_to_name_a_column(force):
    assert xpreg.stepwise(X, y, force=force, enter=1e9).terms == ("x2",)


def test_kinds_of_input(kernel):
    expected = xpreg.stepwise(X, y, force=[])
    for same in (
        X.tolist(),
        X.astype(np.int8),
        X.astype(object),
        X.astype(">f8"),
        X.astype(np.longdouble),
    ):
        assert_same(xpreg.stepwise(same, y[:, None], kernel=kernel), expected)
    assert_same(xpreg.stepwise(X > 10, y, kernel=kernel), xpreg.stepwise(1.0 * (X > 10), y))
    assert_same(
        xpreg.stepwise_cov(COV.astype(">f8"), 13, mean=MEAN.tolist(), kernel=kernel), expected
    )


@pytest.mark.parametrize(
    ("x_type", "y_type", "expected"),
    [
        ("f4", "f4", "f4"),
        ("i1", "f4", "f4"),
        ("f2", "f2", "f4"),
        ("f4", "f8", "f8"),
        ("i4", "f4", "f8"),
        ("i1", "i1", "f8"),
    ],
)
def test_precision_follows_the_data_and_not_the_weights(x_type, y_type, expected):
    result = xpreg.stepwise(X.astype(x_type), y.astype(y_type), weights=np.ones(13))
    assert result.coef.dtype == expected


def test_masked_cells_are_missing():
    masked = np.ma.masked_equal(X, 71)
    with pytest.raises(ValueError, match="NONFINITE"):
        xpreg.stepwise(masked, y)
    kept = ~masked.mask.any(axis=1)
    assert_same(xpreg.stepwise(masked, y, missing="drop"), xpreg.stepwise(X[kept], y[kept]))


def test_any_memory_order_gives_the_same_and_inputs_are_not_written_to(kernel):
    cov, mean = covariance(*regression(1, (6,), 30, 11))
    expected = xpreg.stepwise_cov(cov, 30, mean=mean)
    unaligned = np.frombuffer(b"\0" + cov.tobytes(), offset=1).reshape(cov.shape)
    backwards = cov[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1]
    for view in (
        cov,
        np.asfortranarray(cov),
        cov.repeat(2, axis=-1)[..., ::2],
        backwards,
        unaligned,
    ):
        view.flags.writeable = False
        assert_same(
            xpreg.stepwise_cov(view, 30, mean=np.asfortranarray(mean), kernel=kernel), expected
        )


@pytest.mark.parametrize("intercept", [True, False])
def test_rolling_windows_over_a_memory_map(tmp_path, kernel, intercept):
    series, target = regression(2, (), 90, 4)
    np.save(tmp_path / "series.npy", series)
    mapped = np.load(tmp_path / "series.npy", mmap_mode="r")
    windows, targets = sliding_window_view(mapped, 30, axis=0).mT, sliding_window_view(target, 30)
    options = {"weights": 0.95 ** np.arange(30), "intercept": intercept}
    result = xpreg.stepwise(windows, targets, kernel=kernel, **options)
    for t in (0, 31, 60):
        assert_same(result[t], xpreg.stepwise(series[t : t + 30], target[t : t + 30], **options))


def test_no_steps_allowed_leaves_the_start():
    result = xpreg.stepwise(X, y, start=[2], max_steps=0, trace=True)
    assert_array_equal(result.selected, [False, False, True, False])
    assert result.status == xpreg.Status.STEP_LIMIT
    assert result.path.variable.shape == (0,)


def test_a_weight_and_a_frequency_whose_product_underflows_count_in_n():
    weights, frequencies = np.r_[5e-324, np.ones(12)], np.r_[0.25, np.ones(12)]
    result = xpreg.stepwise(X, y, weights=weights, frequencies=frequencies, force=[0, 1, 2, 3])
    assert result.n == 12.25
    assert_allclose(result.coef, np.linalg.lstsq(np.c_[X, np.ones(13)][1:], y[1:])[0][:4])
