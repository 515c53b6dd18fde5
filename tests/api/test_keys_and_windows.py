"""Each key and each window against the plain call on its own rows."""

import pickle
import tracemalloc
from warnings import catch_warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from runners import NUMBERS, Emulated, Runner, assert_same
from xpreg import SelectionWarning, Status
from xpreg._backends import windows
from xpreg._kernels.sums import spans

PORTABLE = Runner("numpy", "portable")
COMPILED = pytest.param(Runner("numpy", "compiled"), marks=pytest.mark.slow)
OTHERS = [
    COMPILED,
    Runner("strict", "portable"),
    *(
        pytest.param(run, marks=pytest.mark.slow)
        for run in (
            Runner("torch", "portable"),
            Runner("jax", "compiled"),
            Runner("jax", "compiled", jit=True),
            Emulated("emulated", "compiled"),
        )
    ),
]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(spans, "CALL_CELLS", 0)
    monkeypatch.setattr(windows, "PORTABLE_STRETCH_CELLS", 1)
    monkeypatch.setattr(windows, "STRETCH_CELLS", 200)


def table(seed=0, sizes=(14, 30, 16), responses=()):
    rng = np.random.default_rng(seed)
    by = rng.permutation(np.repeat(np.arange(len(sizes)) * 7, sizes))
    X = rng.standard_normal((len(by), 4))
    y = X[:, 0] - X[:, 2] * (by > 0) + rng.standard_normal((*responses, len(by)))
    return X, y, by, rng.uniform(0.5, 2, len(by))


def trend(n=36):
    """A year and its square, which sums of products cannot tell apart."""
    rng, year = np.random.default_rng(1), 1990.0 + np.arange(n) / 4
    X = np.column_stack([year, year**2, rng.standard_normal(n)])
    return X, (year - 1994) ** 2 + 0.01 * rng.standard_normal(n)


def same(got, expected, rtol):
    assert_array_equal(got.status, expected.status)
    assert_array_equal(got.selected, expected.selected)
    for name in NUMBERS + ("n_dropped",) * (expected.n_dropped is not None):
        assert_allclose(getattr(got, name), getattr(expected, name), rtol, rtol, err_msg=name)


def check(result, X, y, by=None, window=None, min_rows=None, halflife=None, rtol=1e-8, **options):
    labels = np.zeros(len(X)) if by is None else np.asarray(by)
    if window is None:
        members = [np.flatnonzero(labels == key) for key in np.unique(labels)]
    else:
        length = len(X) if window == "expanding" else window
        members = [np.flatnonzero(labels[: t + 1] == labels[t])[-length:] for t in range(len(X))]
        min_rows = min_rows or (X.shape[1] + 2 if window == "expanding" else window)
    compared = 0
    for series in np.ndindex(y.shape[:-1]):
        for i, rows in enumerate(members):
            own = {k: x[rows] if k in ("weights", "frequencies") else x for k, x in options.items()}
            if np.ndim(own.get("enter")):
                own["enter"] = own["enter"][i]
            count = own.get("frequencies", 1) * (own.get("weights", np.ones(len(rows))) > 0)
            if own.get("missing") == "drop":
                count = count * ~np.isnan(X[rows].sum(axis=1) + y[series][rows])
            got = result[(*series, i)]
            if np.count_nonzero(count) < (min_rows or 0):
                assert np.all(got.status == Status.TOO_FEW_ROWS)
                continue
            if halflife:
                decay = 0.5 ** (np.arange(len(rows))[::-1] / halflife)
                scale = (count @ decay) / (count @ decay**2)
                own["frequencies"] = own.get("frequencies", 1) * decay * scale
            with catch_warnings(action="ignore"):
                expected = xpreg.stepwise(X[rows], y[series][None, rows], **own)[0]
            if halflife and expected.n_dropped is not None:  # Those count whole, with no decay.
                expected = type(got)(**vars(expected) | {"n_dropped": got.n_dropped})
            same(got, expected, rtol)
            compared += 1
    assert compared


SPLITS = [
    {},
    {"window": 12, "min_rows": 8},
    {"window": "expanding", "halflife": 20},
    {"window": 13, "min_rows": 9, "halflife": 15},
]


@pytest.mark.parametrize("run", [PORTABLE, COMPILED], ids=str)
@pytest.mark.parametrize("split", SPLITS, ids=str)
def test_weights_gaps_and_responses(run, split, small_pieces):
    run.check_available()
    X, y, by, w = table(responses=(2,))
    X[5, 1] = y[0, 20] = y[1, 41] = w[33] = np.nan
    w[9], X[9] = 0, np.inf
    options = {"weights": w, "frequencies": 1 + np.arange(60) % 2, "missing": "drop"}
    result = run.stepwise(X, y, by=by.tolist(), **split, **options)
    check(result, X, y, by, **split, **options)


@pytest.mark.parametrize("run", OTHERS, ids=str)
@pytest.mark.parametrize("split", [{}, {"window": 13, "min_rows": 11, "halflife": 30}], ids=str)
def test_a_year_and_its_square_on_every_backend(run, split):
    run.check_available()
    (X, y), by = trend(), [0, 1, 1] * 12
    y[7] = np.nan
    options = {"missing": "drop", "force": [0], "weights": np.linspace(1, 2, 36)}
    result = run.stepwise(X, y, by=by, **split, **options)
    assert result.selected[result.ok, 1].all()
    check(result, X, y, by, **split, **options, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"size": "each"}, {"size": 3}, {"direction": "exhaustive"}, {"intercept": False}],
    ids=str,
)
@pytest.mark.parametrize("split", [{"by": [0, 1] * 10}, {"window": 15}], ids=["by", "window"])
def test_every_search_on_a_year_and_its_square(split, options):
    X, y = trend(20)
    with catch_warnings(action="ignore", category=SelectionWarning):
        result = xpreg.stepwise(X, y, **split, **options)
    check(result, X, y, **split, **options, rtol=1e-3 if "direction" in options else 1e-5)


@pytest.mark.parametrize("run", [PORTABLE, COMPILED], ids=str)
@pytest.mark.parametrize("value", [1e150, 1e300, np.nan])
def test_a_value_that_has_left_leaves_no_trace(run, value, small_pieces):
    X, y, *_ = table(1)
    X[:, 3] += 1e9
    clean = run.stepwise(X, y, window=20)
    X[22, 0] = y[22] = value
    with catch_warnings(action="ignore", category=SelectionWarning):
        spoilt = run.stepwise(X, y, window=20)
    for rows in (slice(22), slice(42, None)):
        assert_same(spoilt[rows], clean[rows], rtol=0)
    assert value == 1e150 or (spoilt.status[22:42] == Status.NONFINITE).all()


@pytest.mark.parametrize("run", [PORTABLE, COMPILED], ids=str)
@pytest.mark.parametrize("cells", [200, 2**20])
def test_long_windows_with_an_offset_and_a_constant(run, cells, small_pieces, monkeypatch):
    monkeypatch.setattr(windows, "STRETCH_CELLS", cells)
    X, y, *_ = table(2)
    X[:, 0] += 1e10
    X[15:50, 1] = 0.1
    check(run.stepwise(X, y, window=27), X, y, window=27, rtol=1e-7)


@pytest.mark.parametrize("split", SPLITS[:2], ids=str)
def test_options_for_each_problem(split, small_pieces):
    X, y, by, _ = table(3)
    enter = np.linspace(0.1, 12, 60 if split else 3)
    result = xpreg.stepwise(X, y, by=by, enter=enter, trace=True, **split)
    check(result, X, y, by, enter=enter, **split)
    assert_array_equal((result.path.direction != 0).sum(axis=-1), result.n_steps)


@pytest.mark.parametrize("split", SPLITS[::3], ids=str)
def test_moments(split, small_pieces):
    X, y, by, w = table(4, responses=(2,))
    summary = pickle.loads(pickle.dumps(xpreg.moments(X, y, weights=w, by=by, **split)))
    assert_same(summary.stepwise(), xpreg.stepwise(X, y, weights=w, by=by, **split))
    assert summary.keys.tolist() == summary.stepwise().keys.tolist() == [0, 7, 14]


def test_moments_of_parts_with_other_keys_merge():
    X, y, by, _ = table(5)
    parts = (by == 0) | ((by == 7) & (np.arange(60) < 30))
    both = sum(xpreg.moments(X[rows], y[rows], by=by[rows]) for rows in (~parts, parts))
    check(both.stepwise(), X, y, by)
    with pytest.raises(ValueError, match="only if by agrees"):
        both + xpreg.moments(X, y)
    with pytest.raises(ValueError, match="windows cannot be merged"):
        sum([xpreg.moments(X, y, window=9)] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("split", SPLITS[::3], ids=str)
def test_on_dask(split):
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    X, y, by, w = table(6, responses=(2,))
    lazy = da.from_array(X, (25, 2)), da.from_array(y, (1, 25))
    result = xpreg.stepwise(*lazy, weights=w, by=by, trace=True, **split)
    expected = xpreg.stepwise(X, y, weights=w, by=by, **split)
    assert isinstance(result.coef, da.Array)
    assert_same(dask.compute(result)[0], expected)
    summary = xpreg.moments(*lazy, weights=w, by=by, **split)
    assert_same(dask.compute(summary.stepwise())[0], expected)
    got, want = (r.forecast(X) if split else r.predict(X, by=by) for r in (result, expected))
    assert_allclose(got.compute(), want)


def test_one_long_key_is_not_padded_to():
    rng = np.random.default_rng(8)
    by = np.r_[np.arange(20_000) // 20, np.full(20_000, -1)]
    X, y = rng.standard_normal((40_000, 4)), rng.standard_normal(40_000)
    tracemalloc.start()
    xpreg.stepwise(X, y, by=by, kernel="portable")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * X.nbytes


@pytest.fixture
def frame():
    pd = pytest.importorskip("pandas")
    X, y, by, _ = table(9)
    index = pd.date_range("2020-01-01", periods=60, name="day")
    level = np.where((by == 0) | (np.arange(60) % 2 == 0), "u", "v")
    level[(by != 7) & (np.arange(60) % 3 == 0)] = "w"
    columns = {"a": X[:, 0], "b": X[:, 2], "g": level, "firm": [f"f{k:02}" for k in by]}
    return pd.DataFrame(columns | {"y": y + 5 * (level != "u")}, index)


def test_keys_of_a_table_with_a_factor(frame):
    X, y = frame.drop(columns="y"), frame["y"]
    result = pickle.loads(pickle.dumps(xpreg.stepwise(X, y, by="firm", criterion="bic")))
    assert result.keys.tolist() == ["f00", "f07", "f14"]
    assert result.loc[["f14", "f00"]].keys.tolist() == ["f14", "f00"]
    fitted = result.predict(X, by="firm")
    for key, rows in X.groupby("firm").indices.items():
        alone = xpreg.stepwise(X.iloc[rows, :3], y.iloc[rows], criterion="bic")
        assert result.loc[key].terms == alone.terms
        assert_allclose(fitted[rows], alone.predict(X.iloc[rows]))
    assert_allclose(result[::-1].predict(X, by=X["firm"]), fitted)
    assert_array_equal(np.isnan(result.predict(X.assign(g="w"), by="firm")), X["firm"] == "f07")
    assert_same(xpreg.stepwise("y ~ .", frame, by="firm", criterion="bic"), result)
    assert "at firm=f07" in result.loc["f07"].summary()
    assert "f14" in result.summary()
    assert result.to_frame()["firm"].tolist() == np.repeat(result.keys, 5).tolist()
    assert b"_api" not in pickle.dumps(result)
    with pytest.raises(KeyError, match="no key 'f7'; did you mean 'f07'"):
        result.loc["f7"]
    with pytest.raises(ValueError, match="no key 'new'"):
        result.predict(X.assign(firm="new"), by="firm")
    assert np.isnan(result.predict(X.assign(firm="new"), by="firm", unseen="nan")).all()
    with pytest.raises(ValueError, match="refit cannot be used on keys"):
        result.refit(X, y)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_keys_of_several_columns_with_nulls(library):
    X, y, by, _ = table(10, (30, 30))
    half = [None, *(2**60 + np.arange(1, 60) % 2).tolist()]
    module = pytest.importorskip(library)
    half = module.array(half, "Int64") if library == "pandas" else half
    data = module.DataFrame({"x": X[:, 0], "k": by.astype(str), "half": half})
    result = xpreg.stepwise(data, y, by=["k", "half"], missing="drop")
    assert result.keys.tolist() == [(k, 2**60 + h) for k in "07" for h in (0, 1)]
    rows = (by == 7) & (np.arange(60) % 2 == 1)
    assert_allclose(result.loc["7", 2**60 + 1].rss, xpreg.stepwise(X[rows, :1], y[rows]).rss)
    assert_array_equal(np.isnan(result.predict(data, by=["k", "half"])), np.arange(60) == 0)
    rolling = xpreg.stepwise(data, y, by=["k", "half"], missing="drop", window=6)
    assert (rolling.n[0], len(rolling.to_frame())) == (0, 120)
    with pytest.raises(ValueError, match="by is missing in 1 of the 60 rows"):
        xpreg.stepwise(data, y, by=["k", "half"])


@pytest.mark.parametrize("horizon", [1, 3])
def test_forecasts_stay_within_a_key(frame, horizon):
    X = frame[["a", "b", "firm"]]
    result = xpreg.stepwise(X, frame["y"], by="firm", window=8, force="a")
    forecast = result.forecast(X, horizon)
    for key, rows in X.groupby("firm").indices.items():
        pairs = zip(rows, rows[horizon:], strict=False)
        expected = [np.nan] * horizon + [result[s].predict(X.iloc[[t]])[0] for s, t in pairs]
        assert_allclose(forecast[rows], expected)
        assert_allclose(result.loc[key].forecast(X.iloc[rows], horizon), expected)
    with pytest.raises(ValueError, match="index of X is not that"):
        result.forecast(X[::-1])


def test_windows_carry_their_dates(frame):
    result = xpreg.stepwise(frame[["a", "g"]], frame[["y", "b"]], window=20, criterion="bic")
    assert_array_equal(result.to_frame()["day"].unique(), frame.index)
    assert_same(result.loc["2020-02-01"], result[:, 31])
    assert "at day=2020-02-01 in windows of 20 rows for y" in result[0, 31].summary()
    assert "Changes of model" in result[0].summary()
    assert result.forecast(frame).shape == (2, 60)


def test_sizes_follow_the_keys():
    X, y, by, _ = table(11, responses=(2,))
    result = xpreg.stepwise(X, y, by=by, size="each", direction="exhaustive")
    check(result, X, y, by, size="each", direction="exhaustive")
    assert_allclose(result.predict(X, by=by)[..., by == 7], result.loc[7].predict(X[by == 7]))


def test_designs_are_not_paired_with_sizes():
    X, y = np.random.default_rng(0).standard_normal((2, 4, 30, 3))
    result = xpreg.stepwise(X, y[..., 0], size="each")
    assert_allclose(result.predict(X)[1], result[1].predict(X[1]))


def test_each_key_fills_gaps_with_its_own_means():
    X, y, by, _ = table(12)
    X[::7, 0] = np.nan
    check(xpreg.stepwise(X, y, by=by, missing="mean"), X, y, by, missing="mean")


def test_windows_on_a_grid():
    xr = pytest.importorskip("xarray")
    X, y, *_ = table(13, responses=(3,))
    time = {"time": np.arange(60) + 1900}
    A, b = xr.DataArray(X, time, ("time", "index")), xr.DataArray(y.T, time, ("time", "lat"))
    enter = xr.DataArray([2.0, 4, 8], dims="lat")
    result = xpreg.stepwise(A, b, dim="time", window=20, enter=enter)
    expected = xpreg.stepwise(X, y, window=20, enter=enter.values[:, None])
    assert_allclose(result.to_xarray().coef.sel(time=1950), expected.coef[:, 50])
    assert_allclose(result.forecast(A), expected.forecast(X))


def test_a_failure_is_named_by_its_key():
    X, y, by, _ = table(14, (20, 1))
    with pytest.warns(SelectionWarning, match=r"1 of 2 .* \(key=7\)"):
        assert xpreg.stepwise(X, y, by=by).ok.tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": [1, 2]}, "one label for each of the 60 rows, but it has 2"),
        ({"by": "firm"}, "X is no table"),
        ({"by": np.zeros((60, 2))}, "its shape is"),
        ({"by": [0, 1] * 30, "enter": [1, 2, 3]}, "that of the keys"),
        ({"by": [0, 1] * 30, "window": 31}, "the longest key has only 30 rows"),
        ({"window": 61}, "window is 61, but the data have only 60 rows"),
        ({"window": 2.5}, "window must be an integer"),
        ({"window": "rolling"}, '"expanding"'),
        ({"window": 9, "min_rows": 10}, "a window has only 9 rows"),
        ({"window": 9, "halflife": 0}, "halflife must be"),
        ({"window": 9, "missing": "mean"}, "cannot be used with window"),
        ({"halflife": 9}, "halflife needs a window"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xpreg.stepwise(*table()[:2], **arguments)


@pytest.mark.slow
def test_the_timeline_has_a_bar_for_each_stay(frame):
    pytest.importorskip("matplotlib")
    from matplotlib.dates import date2num
    from matplotlib.figure import Figure

    result = xpreg.stepwise(frame[["a", "b"]], frame["y"], window=15, enter=1)
    ax = xpreg.plot.timeline(result, ax=Figure().subplots())
    paths = [p for x in ax.collections if x.get_label() != "no model" for p in x.get_paths()]
    for row, label in enumerate(ax.get_yticklabels()):
        drawn = [any(p.contains_point((x, row)) for p in paths) for x in date2num(frame.index)]
        assert_array_equal(drawn, result.selected[:, result.names.index(label.get_text())])
    with pytest.raises(ValueError, match=r"result\.loc\[key\]"):
        xpreg.plot.timeline(xpreg.stepwise(frame[["a"]], frame["y"], by=frame["firm"], window=9))
