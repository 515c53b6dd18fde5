"""Whatever carries labels or gaps is read with them, or refused."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpreg
from runners import assert_same

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

X = np.random.default_rng(0).standard_normal((30, 4))
Y = 2 * X[:, 1] + np.cos(np.arange(30) ** 2)
FRAME = pd.DataFrame(X, columns=list("abcd"))
MIXED = {"g": [None, *["u", "v", "w"] * 9, "u", "v"], "b": [*X[:-1, 1], None]}


class Subclass(pd.DataFrame):
    pass


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __array__(self, dtype=None, copy=None):
        return self.inner.to_numpy()


def exporting(method, inner):
    """An object with nothing but one of the Arrow C interfaces."""
    return type("Foreign", (), {method: lambda self, *args, **_: getattr(inner, method)(*args)})()


def structured(columns):
    text = [x or "" for x in columns["g"]]
    return np.rec.fromarrays([text, np.array(columns["b"], float)], names=list(columns))


TABLES = {
    "subclass": Subclass,
    "record batch": pa.record_batch,
    "reader": lambda x: pa.table(x).to_reader(7),
    "struct array": lambda x: pa.record_batch(x).to_struct_array(),
    "C stream": lambda x: exporting("__arrow_c_stream__", pa.table(x)),
    "C array": lambda x: exporting("__arrow_c_array__", pa.record_batch(x)),
    "Arrow arrays": lambda x: {name: pa.array(cells) for name, cells in x.items()},
    "dictionary": lambda x: x | {"g": pa.array(x["g"]).dictionary_encode()},
    "null in a dictionary": lambda x: x | {"g": pa.array(x["g"]).dictionary_encode("encode")},
    "pandas arrays": lambda x: {"g": pd.Categorical(x["g"]), "b": pd.array(x["b"], "Float64")},
    "structured": structured,
}


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_a_container_keeps_its_names_and_nulls(make):
    expected = xpreg.stepwise(MIXED, Y, missing="drop", force="g")
    result = xpreg.stepwise(make(MIXED), Y, missing="drop", force="g")
    assert (result.names, result.n) == (("g[v]", "g[w]", "b"), 28)
    assert_same(result, expected)
    assert_allclose(result.predict(make(dict(MIXED))), expected.predict(MIXED))


def test_arrow_data_is_read_by_polars_if_pyarrow_is_missing(monkeypatch):
    monkeypatch.setattr("xpreg._api.tables.containers.find_spec", lambda name: name == "polars")
    assert xpreg.stepwise(TABLES["C stream"](MIXED), Y, missing="drop").terms == ("b",)
    monkeypatch.setattr("xpreg._api.tables.containers.find_spec", lambda name: None)
    with pytest.raises(ImportError, match="PyArrow or Polars"):
        xpreg.stepwise(TABLES["C stream"](MIXED), Y)


def test_categories_that_are_numbers_stay_categories():
    codes = np.arange(30) % 3
    for cells in (
        pd.Categorical(codes),
        pd.CategoricalIndex(codes),
        pa.array(codes).dictionary_encode(),
    ):
        assert xpreg.stepwise({"k": cells}, Y).names == ("k[1]", "k[2]")
        with pytest.raises(TypeError, match="y must hold numbers, but it holds categories"):
            xpreg.stepwise(X, cells)


def test_wrappers_are_matched_by_their_labels():
    formulaic = pytest.importorskip("formulaic")
    y = pd.Series(Y)
    for table in Wrapper(FRAME), formulaic.model_matrix("a + b + c + d - 1", FRAME):
        assert xpreg.stepwise(table, y).terms == ("b",)
        with pytest.raises(ValueError, match="indexes of X and y disagree"):
            xpreg.stepwise(table, y.sort_values())
    with pytest.raises(ValueError, match="indexes of X and y disagree"):
        xpreg.moments(FRAME, Wrapper(y.sort_values()))
    result = xpreg.stepwise(formulaic.model_matrix("a + b - 1", FRAME, output="numpy"), Y)
    swapped = formulaic.model_matrix("b + a - 1", FRAME, output="numpy")
    assert_allclose(result.predict(swapped), result.predict(X[:, :2]))


def gappy_responses():
    cells = [None] * 5 + Y[5:].tolist()
    masked = np.ma.masked_equal(np.r_[[-9999] * 5, Y[5:]], -9999)
    objects = np.array([pd.NA] * 5 + cells[5:], object)
    arrow = pa.array(cells)
    return [masked, objects, arrow, pa.chunked_array([arrow]), pl.Series(cells), pd.array(cells)]


@pytest.mark.parametrize("y", gappy_responses(), ids=lambda y: type(y).__name__)
def test_gaps_survive_in_lists(y):
    expected = xpreg.stepwise(X[5:], Y[5:])
    assert_same(xpreg.stepwise(X, y, missing="drop"), expected)
    assert_same(xpreg.stepwise(X, [Y, y], missing="drop")[1], expected)
    assert_same(xpreg.moments(X, ([y, Y], [Y, y]), missing="drop").stepwise()[1, 1], expected)


def test_masked_rows_and_designs_in_lists():
    masked = np.ma.masked_array(X, np.arange(120).reshape(30, 4) == 5)
    expected = xpreg.stepwise(masked, Y, missing="drop")
    assert expected.n == 29
    assert_same(xpreg.stepwise(list(masked), Y, missing="drop"), expected)
    assert_same(xpreg.stepwise([X, masked], Y, missing="drop")[1], expected)
    assert np.flatnonzero(np.isnan(expected.predict(list(masked)))).tolist() == [1]


def test_lists_of_frames_and_series_keep_their_labels():
    y, halves = pd.Series(Y), (slice(15), slice(15, 30))
    result = xpreg.stepwise([FRAME[at] for at in halves], [y[at] for at in halves])
    assert result.names == tuple("abcd")
    assert_same(result[1], xpreg.stepwise(X[15:], Y[15:]))
    backwards = FRAME[list("dcba")]
    assert_allclose(result.predict([FRAME, backwards]), result.predict(X))
    for table, response, message in [
        ([FRAME, backwards], Y, "same columns in the same order"),
        (FRAME, [y, y[::-1]], "indexes of y and X disagree"),
        ([FRAME, FRAME[::-1]], y, "indexes of X and y disagree"),
        ([FRAME.iloc[0], backwards.iloc[1], FRAME.iloc[2]], Y[:3], "different orders"),
    ]:
        with pytest.raises(ValueError, match=message):
            xpreg.stepwise(table, response)
    whole = FRAME.assign(y=Y)
    assert xpreg.stepwise_cov([whole.cov(), whole.corr()], 30)[1].terms == ("b",)
    with pytest.raises(ValueError, match="labels of the rows of cov"):
        xpreg.stepwise_cov([whole.cov(), whole.cov()[::-1]], 30)
    with pytest.raises(ValueError, match="labels of mean"):
        xpreg.stepwise_cov(whole.cov(), 30, mean=[whole.mean(), whole.mean()[::-1]])
    mask = pd.Series([True, False, False, False], list("abcd"))
    assert xpreg.stepwise(FRAME, Y, force=[mask, mask])[1].terms == ("a", "b")
    with pytest.raises(ValueError, match="labels of force"):
        xpreg.stepwise(FRAME, Y, force=[mask, mask[::-1]])


LABELS = [None, None, 1.0, 1.0]


@pytest.mark.parametrize(
    "groups",
    [
        LABELS,
        [pd.NA, pd.NA, 1, 1],
        [pd.NaT, pd.NaT, 1, 1],
        pd.Series(LABELS, dtype="Float64"),
        pd.Categorical(LABELS),
        pl.Series(LABELS),
        pa.array(LABELS),
        list(pa.array(LABELS)),
        np.ma.masked_equal([0, 0, 1, 1], 0),
        np.array(["NaT", "NaT", "2020", "2020"], "M8[Y]"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_column_whose_label_is_null_is_on_its_own(groups):
    result = xpreg.stepwise(X, Y, groups=groups, force=2)
    assert result.terms == ("x1", "x2", "x3")


def test_options_in_containers():
    for force in pa.array(["c"]), pl.Series([2]), FRAME.columns[2:3], pa.array(np.arange(4) == 2):
        assert xpreg.stepwise(FRAME, Y, force=force).terms == ("b", "c")
    for force in pa.array([2, None]), np.ma.masked_array([True] * 4, [0, 1, 1, 1]):
        with pytest.raises(ValueError, match="force has a missing value"):
            xpreg.stepwise(FRAME, Y, force=force)


def test_a_list_of_columns_takes_no_more_memory_than_a_mask():
    wide, p = np.random.default_rng(0).standard_normal((30, 5000)), 5000

    def peak(exclude):
        tracemalloc.start()
        try:
            assert not xpreg.stepwise(wide, Y, max_features=2, exclude=exclude).selected[10:].any()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(np.arange(10, p)) < 1.5 * peak(np.arange(p) >= 10)
