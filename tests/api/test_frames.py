"""Tables as input. The reference is a design that is built by hand, or a least-squares fit."""

import datetime
import pickle
import subprocess
import sys
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import HALD_X, HALD_Y
from runners import assert_same

pd = pytest.importorskip("pandas")
pl = pytest.importorskip("polars")

N = 90
NAMES = ("area", "region[north]", "region[south]", "age", "garden", "door[red]")
GROUPS = [0, 1, 1, 2, 3, 4]


@pytest.fixture(params=["pandas", "polars", "pyarrow", "dict"])
def table(request):
    """Each kind of table in turn, from a dictionary of lists with None for the gaps."""
    if request.param == "pyarrow":
        return pytest.importorskip("pyarrow").table
    return {"pandas": pd.DataFrame, "polars": pl.DataFrame, "dict": dict}[request.param]


def houses():
    rng = np.random.default_rng(0)
    data = {
        "area": rng.normal(100, 20, N).tolist(),
        "region": rng.choice(["south", "east", "north"], N).tolist(),
        "age": rng.integers(0, 80, N).tolist(),
        "garden": (rng.random(N) < 0.5).tolist(),
        "door": rng.choice(["red", "blue"], N).tolist(),
    }
    return data, by_hand(data) @ [1, 10, 30, 0, 15, 0] + rng.normal(0, 4, N)


def by_hand(data):
    def dummy(name, level):
        return [None if x is None else x == level for x in data[name]]

    regions = dummy("region", "north"), dummy("region", "south")
    columns = [data["area"], *regions, data["age"], data["garden"], dummy("door", "red")]
    return np.array(columns, float).T


def rows_of(data, which):
    return {name: np.array(cells, object)[which].tolist() for name, cells in data.items()}


def test_a_table_is_its_dummies_in_groups(table):
    data, y = houses()
    result = xpreg.stepwise(table(data), y, criterion="bic")
    assert result.names == NAMES
    assert result.terms == ("area", "region", "garden")
    assert_same(result, xpreg.stepwise(by_hand(data), y, criterion="bic", groups=GROUPS))
    design = np.column_stack([np.ones(N), by_hand(data)[:, result.selected]])
    coef = np.linalg.lstsq(design, y)[0]
    assert_allclose([result.intercept, *result.coef[result.selected]], coef)


def test_nulls_of_every_type_are_missing(table):
    data, y = houses()
    for i, name in enumerate(data):
        data[name][i] = None
    result = xpreg.stepwise(table(data), y, missing="drop")
    assert result.n_dropped == 5
    assert_same(result, xpreg.stepwise(by_hand(data)[5:], y[5:], groups=GROUPS))
    with pytest.raises(ValueError, match=r"missing=\"drop\".*missing in 'area', 'region', 'age'"):
        xpreg.stepwise(table(data), y)


def test_text_is_trimmed_and_a_blank_is_missing(table):
    data, y = houses()
    typed = [
        "",
        " ",
        *(" " * (i % 2) + x + "\xa0" * (i % 3) for i, x in enumerate(data["region"][2:])),
    ]
    result = xpreg.stepwise(table(data | {"region": typed}), y, missing="drop")
    assert (result.names, result.n_dropped) == (NAMES, 2)
    assert_same(result, xpreg.stepwise(by_hand(data)[2:], y[2:], groups=GROUPS))


def test_categories_are_trimmed_as_text_is():
    data, y = houses()
    typed = ["", " ", *(" " * (i % 2) + x for i, x in enumerate(data["region"][2:]))]
    order = ["", "east", " north", "north", " ", "south", " south", " east"]
    expected = xpreg.stepwise(data | {"region": typed}, y, missing="drop")
    for frame in (
        pd.DataFrame(data | {"region": pd.Categorical(typed, order)}),
        pl.DataFrame(data | {"region": pl.Series(typed, dtype=pl.Enum(order))}),
        pl.DataFrame(data | {"region": pl.Series(typed, dtype=pl.Categorical)}),
    ):
        result = xpreg.stepwise(frame, y, missing="drop")
        assert (result.names, result.n_dropped) == (NAMES, 2)
        assert_same(result, expected)
        assert np.isnan(result.predict(frame)).tolist() == [True, True] + [False] * (N - 2)


def test_a_boolean_category_predicts_across_a_gap(table):
    data, y = houses()
    garden = np.array(data["garden"])
    result = xpreg.stepwise(pd.DataFrame({"garden": pd.Categorical(garden)}), y, force=0)
    expected = [y[garden].mean(), np.nan, y[~garden].mean()]
    assert_allclose(result.predict(table({"garden": [True, None, False]})), expected)
    assert_allclose(result.predict(table({"garden": [1.0, None, 0.0]})), expected)


def test_frequencies_count_as_rows_in_the_limit_on_levels():
    X, y = {"cell": [f"c{i}" for i in [*range(12), *range(6)]]}, np.sin(np.arange(18))
    with pytest.raises(ValueError, match="identifier"):
        xpreg.stepwise(X, y, weights=np.full(18, 2))
    result = xpreg.stepwise(X, y, frequencies=np.full(18, 2), force=0)
    assert_same(result, xpreg.stepwise({"cell": 2 * X["cell"]}, np.tile(y, 2), force=0))


def test_an_error_says_where_values_are_not_finite():
    data, y = houses()
    first = np.arange(N) == 0
    infinite, gappy = data | {"age": np.where(first, np.inf, 1)}, np.where(first, np.nan, y)
    for call in xpreg.stepwise, xpreg.fit, xpreg.bootstrap:
        with pytest.raises(ValueError, match=r"; values are missing in y$"):
            call(data, gappy)
        with pytest.raises(ValueError, match=r"; values are infinite in 'age'$"):
            call(infinite, y)
        with pytest.raises(ValueError, match=r"; values are infinite in 'x3'$"):
            call(by_hand(infinite), y)
    # What is in a deleted row or an excluded column is not to blame.
    spoilt = infinite | {"area": np.where(first[::-1], -np.inf, 1)}
    for response, options in [
        (gappy, {"missing": "drop"}),
        (gappy, {"weights": ~first}),
        (y, {"exclude": "age"}),
    ]:
        with pytest.raises(ValueError, match=r"[a-zN]; values are infinite in 'area'$") as caught:
            xpreg.stepwise(spoilt, response, **options)
        assert "missing in" not in str(caught.value)


def test_a_name_in_place_of_a_column():
    data, y = houses()
    with pytest.raises(TypeError, match=r'y must .* df\["area"\], and leave it out of X'):
        xpreg.stepwise(data, "area")
    with pytest.raises(TypeError, match=r'df\[\["area", "age"\]\]'):
        xpreg.moments(data, ["area", "age"])
    with pytest.raises(TypeError, match=r'weights must .* df\["age"\]$'):
        xpreg.fit(data, y, weights="age")


def test_a_lazy_response_cannot_take_a_level_away():
    da = pytest.importorskip("dask.array")
    data, y = houses()
    east = np.array(data["region"]) == "east"
    y, kept = np.where(east, np.nan, y), rows_of(data, ~east)
    lazy = xpreg.stepwise(data, da.from_array(y), missing="drop")
    assert lazy.names == NAMES
    expected = xpreg.stepwise(data, y, missing="drop").predict(kept)
    assert_allclose(lazy.predict(kept).compute(), expected)


def test_nullable_and_unusual_types():
    data, y = houses()
    data["age"][0] = data["garden"][1] = data["region"][2] = data["area"][3] = None
    expected = xpreg.stepwise(by_hand(data), y, groups=GROUPS, missing="drop")
    decimals = [None if x is None else Decimal(f"{x:.14f}") for x in data["area"]]
    frames = [
        pd.DataFrame(data).convert_dtypes(),
        pd.DataFrame(data, dtype=object),
        pd.DataFrame(data | {"area": decimals}).astype({"region": "category"}),
        pl.DataFrame(data | {"area": decimals}).cast({"age": pl.Int8, "region": pl.Categorical}),
        dict(pd.DataFrame(data).convert_dtypes().items()),
        data | {"age": np.ma.masked_equal([-1, *data["age"][1:]], -1)},
    ]
    for frame in frames:
        assert_same(xpreg.stepwise(frame, y, missing="drop"), expected)


def test_the_first_category_that_occurs_is_the_baseline():
    data, y = houses()
    order = ["unused", "south", "north", "east"]
    for frame in (
        pd.DataFrame({"region": pd.Categorical(data["region"], order)}),
        pl.DataFrame({"region": pl.Series(data["region"], dtype=pl.Enum(order))}),
    ):
        result = xpreg.stepwise(frame, y, force="region")
        assert result.names == ("region[north]", "region[east]")
        assert result.status == xpreg.Status.OK
        assert_allclose(result.intercept, y[np.array(data["region"]) == "south"].mean())


@pytest.mark.parametrize("how", ["gap in X", "gap in y", "weights", "frequencies"])
def test_a_level_goes_with_its_rows(how):
    data, y = houses()
    east = np.array(data["region"]) == "east"
    expected = xpreg.stepwise(rows_of(data, ~east), y[~east])
    options = {"missing": "drop"}
    if how == "gap in X":
        data["area"] = np.where(east, np.nan, data["area"])
    elif how == "gap in y":
        y = np.where(east, np.nan, y)
    else:
        options = {how: pd.Series(~east)}
    result = xpreg.stepwise(pd.DataFrame(data), y, **options)
    assert result.names == expected.names == ("area", "region[south]", "age", "garden", "door[red]")
    assert_same(result, expected)
    with pytest.raises(ValueError, match=r"'region'.*'east'.*unseen"):
        result.predict(data)


def test_a_factor_of_one_level_is_a_constant():
    result = xpreg.stepwise({"a": HALD_X[:, 1], "site": ["kiln"] * 13}, HALD_Y)
    assert (result.names, result.terms) == (("a", "site"), ("a",))
    assert result.status == xpreg.Status.COLLINEAR


@pytest.mark.parametrize("pick", ["door", ["door"], 4, [-1], np.arange(5) == 4])
def test_options_count_the_tables_columns(pick):
    data, y = houses()
    result = xpreg.stepwise(data, y, force=pick, enter=1e9)
    assert result.terms == ("door",)


def test_a_factor_is_picked_whole():
    data, y = houses()
    forced = xpreg.stepwise(data, y, force="region", enter=1e9)
    assert_array_equal(forced.selected, [0, 1, 1, 0, 0, 0])
    assert "region" not in xpreg.stepwise(data, y, exclude=1).terms
    each = xpreg.stepwise(data, y, exclude=np.eye(5, dtype=bool)[:2])
    assert [x.terms[0] for x in each] == ["region", "area"]
    assert not each.selected[1, 1:3].any()
    joined = xpreg.stepwise(data, y, groups=["a", "b", "c", "d", "b"])
    assert_same(joined, xpreg.stepwise(by_hand(data), y, groups=[0, 1, 1, 2, 3, 1]))
    assert "door" in joined.terms
    with pytest.raises(ValueError, match="a factor counts once"):
        xpreg.stepwise(data, y, force=forced.selected)
    with pytest.raises(ValueError, match="did you mean 'region'"):
        xpreg.stepwise(data, y, force="regoin")


def test_excluded_columns_are_not_read(table):
    data, y = houses()
    extra = {
        "id": [f"k{i}" for i in range(N)],
        "sold": [datetime.date(2020, 1, 1)] * N,
        "notes": [None] * N,
    }
    result = xpreg.stepwise(table(data | extra), y, exclude=list(extra), missing="drop")
    assert result.names == (*NAMES, *extra)
    assert_allclose(result.coef[:6], xpreg.stepwise(data, y).coef)


@pytest.mark.parametrize(
    ("cells", "error", "message"),
    [
        ([datetime.date(2020, 1, 1 + i % 9) for i in range(N)], TypeError, "dates"),
        ([datetime.datetime(2020, 1, 1, i % 9) for i in range(N)], TypeError, "dates"),
        ([datetime.timedelta(i) for i in range(N)], TypeError, "durations"),
        (["2020-01-05", "2020-02-11"] * 45, ValueError, "dates stored as text"),
        (["5 Jan 2020", "March 12, 2021 9:30"] * 45, ValueError, "dates stored as text"),
        (["1,5", "2,25", "3"] * 30, ValueError, "numbers stored as text, such as '1,5'"),
        (["1.5", " 2", "n/a"] * 30, ValueError, "numbers stored as text.*'n/a'"),
        (["1", "2", "NA", ".", "n/a"] * 18, ValueError, "numbers stored as text, such as '1'"),
        (["2020-01-05", "?", "NULL"] * 30, ValueError, "dates stored as text"),
        (["$1,200", "12%", "\N{MINUS SIGN}1 000"] * 30, ValueError, "numbers stored as text"),
        ([f"k{i}" for i in range(N)], ValueError, "90 levels.*identifier.*limit here is 45"),
        ([None] * N, ValueError, "only missing values"),
        ([b"a", b"b"] * 45, TypeError, "bytes"),
    ],
)
def test_an_unusable_column_is_named(table, cells, error, message):
    data, y = houses()
    with pytest.raises(error, match=f"column 'odd' of X.*{message}"):
        xpreg.stepwise(table(data | {"odd": cells}), y, missing="drop")


def test_categories_may_be_numbers_and_many():
    rng = np.random.default_rng(0)
    code, y = np.arange(600) % 150, rng.standard_normal(600)
    with pytest.raises(ValueError, match="limit here is 100"):
        xpreg.stepwise({"zone": [f"z{i}" for i in code]}, y)
    assert len(xpreg.moments(pd.DataFrame({"zone": pd.Categorical(code)}), y).names) == 149

    result = xpreg.stepwise(pd.DataFrame({"cyl": pd.Categorical(code % 3 * 5)}), y, force=0)
    assert result.names == ("cyl[5]", "cyl[10]")
    assert_allclose(result.predict({"cyl": [10.0, None]}), [y[code % 3 == 2].mean(), np.nan])


def test_malformed_tables():
    data, y = houses()
    frame = pd.DataFrame(data)
    for X, response, error, message in [
        (frame[["age", "area", "age"]], y, ValueError, "2 columns named 'age'"),
        ({1: y, "1": y}, y, ValueError, "2 columns named '1'"),
        (data | {"door[red]": y}, y, ValueError, r"2 columns named 'door\[red\]'"),
        (data | {"odd": [1, "a"] * 45}, y, ValueError, "'odd' of X mixes numbers with text"),
        (data | {"odd": y * 1j}, y, TypeError, "'odd' of X holds values of type complex"),
        (data | {"odd": y[1:]}, y, ValueError, "'odd' has 89"),
        (data | {"odd": 3}, y, TypeError, "'odd' of X must be a list"),
        (frame, frame["door"], TypeError, "'door' of y must hold numbers"),
        (frame, pd.Series(y[1:]), ValueError, "X has 90, y has 89"),
        (frame[[]], y, ValueError, "at least one column"),
        (frame[:0], y[:0], ValueError, "TOO_FEW_ROWS"),
        (pl.DataFrame(data).lazy(), y, TypeError, r"X\.collect\(\)"),
    ]:
        with pytest.raises(error, match=message):
            xpreg.stepwise(X, response)


def test_pandas_indexes_must_agree():
    data, y = houses()
    X, y = pd.DataFrame(data), pd.Series(y)
    with pytest.raises(ValueError, match="indexes of X and y disagree"):
        xpreg.stepwise(X, y[::-1])
    with pytest.raises(ValueError, match="indexes of X and weights disagree"):
        xpreg.stepwise(X, y, weights=y[::-1])
    with pytest.raises(ValueError, match=r"indexes of X\['a'\] and X\['b'\] disagree"):
        xpreg.stepwise({"a": X["age"], "b": X["area"][::-1]}, y)
    assert_same(xpreg.stepwise(X[::-1], y[::-1]), xpreg.stepwise(X, y))


def test_labelled_options_must_be_in_the_columns_order():
    data, y = houses()
    mask = pd.Series(np.arange(5) == 4, list(data))
    assert xpreg.stepwise(data, y, force=mask, enter=1e9).terms == ("door",)
    for option in ("force", "exclude", "groups"):
        with pytest.raises(ValueError, match=f"labels of {option}"):
            xpreg.stepwise(data, y, **{option: mask[::-1]})
    with pytest.raises(TypeError, match="not a mapping"):
        xpreg.stepwise(data, y, force=mask.to_dict())


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("option", ["force", "exclude", "start", "groups"])
def test_a_frame_is_not_read_as_its_column_names(make, option):
    data, y = houses()
    with pytest.raises(TypeError, match=f"{option} cannot be a data frame"):
        xpreg.stepwise(data, y, **{option: make({name: [False] * 5 for name in data})})


def test_labels_for_each_response_must_be_in_the_responses_order():
    data, y = houses()
    Y, enter = pd.DataFrame({"u": y, "v": -y}), pd.Series({"u": 4, "v": 1e9})
    w = pd.DataFrame({"u": np.arange(N) < 50, "v": np.ones(N)})
    for option in "weights", "frequencies":
        for given in w, w.add_prefix("w_"):
            assert xpreg.stepwise(data, Y, **{option: given}).n.tolist() == [50, N]
        with pytest.raises(ValueError, match=f"labels of {option} .* those of y"):
            xpreg.stepwise(data, Y, **{option: w[["v", "u"]]})
    assert xpreg.stepwise(data, Y, enter=enter).selected.any(axis=1).tolist() == [True, False]
    for option in "enter", "remove":
        for given in enter[::-1], enter[::-1].to_frame().T:
            with pytest.raises(ValueError, match=f"labels of {option} .* those of y"):
                xpreg.moments(data, Y).stepwise(**{option: given})
    with pytest.raises(ValueError, match=r"labels of remove .* those of enter"):
        xpreg.stepwise(data, [y, -y], enter=enter, remove=enter[::-1])


def test_names_that_are_not_text():
    frame = pd.DataFrame(HALD_X)
    assert xpreg.stepwise(frame, HALD_Y, force=[1]).terms == ("0", "1")
    shifted = frame.drop(columns=0)
    assert xpreg.stepwise(shifted, HALD_Y, force="2", enter=1e9).terms == ("2",)
    for pick in (2, np.array([2])):
        with pytest.raises(ValueError, match="the column named 2 is at position 1"):
            xpreg.stepwise(shifted, HALD_Y, force=pick)


def test_precision_follows_the_numeric_columns():
    data, y = houses()
    single = pd.DataFrame(data).astype({"area": "float32", "age": "int8"})
    assert xpreg.stepwise(single, y.astype("float32")).coef.dtype == np.float32
    assert xpreg.stepwise(single, y).coef.dtype == np.float64
    gappy = pl.DataFrame({"a": pl.Series([None, *data["age"][1:]], dtype=pl.Int8)})
    assert xpreg.stepwise(gappy, y.astype("int16"), missing="drop").coef.dtype == np.float64


def test_the_columns_of_y_are_responses(table):
    y = HALD_Y[:4], HALD_Y[4:8], HALD_Y[8:12], HALD_Y[9:]  # Square, so a transpose would pass.
    result = xpreg.stepwise(HALD_X[:4], table(dict(zip("abcd", y, strict=True))))
    assert_same(result, xpreg.stepwise(HALD_X[:4], np.array(y)))
    assert " for c:" in result[::-1][1].summary()
    assert xpreg.stepwise(HALD_X, table({"heat": HALD_Y})).status.shape == ()


def test_predict_matches_names(table):
    data, y = houses()
    result = xpreg.stepwise(data, y, criterion="bic")
    new = {"garden": [True, False, True], "door": ["gold"] * 3, "area": [80, 120, 90]}
    new |= {"other": [datetime.date(2020, 1, 1)] * 3, "region": ["south", "east", None]}
    rows = np.array([[80, 0, 1, 0, 1, 0], [120, 0, 0, 0, 0, 0], [np.nan] * 6])
    assert_allclose(result.predict(table(new)), rows @ result.coef + result.intercept)
    with pytest.raises(ValueError, match="column 'region' of X has the level 'west'"):
        result.predict(table(new | {"region": ["south", "west", "east"]}))
    with pytest.raises(TypeError, match="column 'area' of X must hold numbers"):
        result.predict(table(new | {"area": ["a", "b", "c"]}))
    del new["garden"]
    with pytest.raises(ValueError, match="X lacks 'garden'"):
        result.predict(table(new))


def test_predict_without_names_goes_by_position():
    result = xpreg.stepwise(HALD_X, HALD_Y)
    assert_allclose(result.predict(pd.DataFrame(HALD_X)), result.predict(HALD_X))
    assert_allclose(result.predict(pd.Series(HALD_X[0])), result.predict(HALD_X[0]))
    with pytest.raises(TypeError, match="iloc"):
        xpreg.stepwise(pd.DataFrame(HALD_X), HALD_Y).predict(pd.Series(HALD_X[0]))


def test_a_labelled_covariance():
    frame = pd.DataFrame(HALD_X, columns=list("abcd")).assign(heat=HALD_Y)
    result = xpreg.stepwise_cov(frame.cov(), 13, mean=frame.mean(), exclude="b")
    assert result.terms == ("a", "c", "d")
    assert_same(result, xpreg.stepwise(HALD_X, HALD_Y, exclude=1))
    polars = pl.DataFrame(frame.to_dict("list"))
    assert xpreg.stepwise_cov(polars.corr(), 13, mean=polars.mean()).terms == ("a", "b")
    with pytest.raises(ValueError, match="labels of mean"):
        xpreg.stepwise_cov(frame.cov(), 13, mean=frame.mean()[::-1])
    with pytest.raises(ValueError, match="labels of the rows of cov"):
        xpreg.stepwise_cov(frame.cov()[::-1], 13)


@pytest.mark.parametrize("order", [None, ["south", "north", "east"]])
def test_moments_reconcile_levels(order):
    data, y = houses()
    frame = pd.DataFrame(data).assign(y=y).sort_values("region", ascending=False)
    if order:
        frame["region"] = pd.Categorical(frame["region"], order)
    frame.iloc[40:44, :2] = None

    def summarise(part):
        return xpreg.moments(part.drop(columns="y"), part["y"], missing="drop")

    cuts = [0, 5, 40, 44, 44, 70, N]
    merged = sum(summarise(frame[a:b]) for a, b in pairwise(cuts))
    whole = xpreg.stepwise(frame.drop(columns="y"), frame["y"], missing="drop")
    assert merged.names == whole.names
    assert_same(merged.stepwise(), whole)
    assert_allclose(merged.stepwise().predict(data), whole.predict(data))


def test_a_merged_level_that_one_response_lacks_is_exactly_absent():
    rng = np.random.default_rng(3)
    level = np.array(list("bcde" * 11 + "acde" * 7))
    y = np.where([[False], [True]] & (level == "b"), np.nan, rng.standard_normal(len(level)))
    w = rng.random(len(level))
    a, b = (
        xpreg.moments({"f": level[part]}, y[:, part], weights=w[part], missing="drop")
        for part in (slice(44), slice(44, None))
    )
    merged = a + b
    assert merged.names[0] == "f[b]"
    assert not merged.cov[1, 0].any()
    assert merged.cov[0, 0, 0] > 0


def test_the_text_of_parts_is_judged_together():
    rooms, y = ["1", "2"] * 15 + ["studio", "loft", "barn"] * 20, houses()[1]
    head, tail = (xpreg.moments({"rooms": rooms[at]}, y[at]) for at in (slice(30), slice(30, N)))
    assert_same((head + tail).stepwise(force=0), xpreg.stepwise({"rooms": rooms}, y, force=0))
    with pytest.raises(ValueError, match="column 'rooms' of X holds numbers stored as text"):
        (head + head).stepwise()
    assert head.stepwise(exclude="rooms").terms == ()
    labels = xpreg.moments(pd.DataFrame({"rooms": pd.Categorical(rooms[:30])}), y[:30])
    assert (labels + labels).stepwise(force=0).terms == ("rooms",)
    with pytest.raises(ValueError, match="numbers stored as text"):
        xpreg.moments({"size": list(map(str, range(200)))}, np.arange(200))


def test_moments_that_cannot_merge():
    y = HALD_Y[:2]
    left = xpreg.moments({"a": [1, 2], "b": [3, 5]}, {"u": y})
    for X, response, message in [
        ({"b": [1, 2], "a": [3, 5]}, y, "columns agree"),
        (np.eye(2), y, "columns agree"),
        ({"a": ["x", "y"], "b": [3, 5]}, y, "'a' holds numbers in one part"),
        ({"a": [1, 2], "b": [3, 5]}, {"v": y}, "responses agree"),
    ]:
        with pytest.raises(ValueError, match=message):
            left + xpreg.moments(X, response)


def test_names_survive_pickling_and_jax(jax):
    data, y = houses()
    result = xpreg.stepwise(pd.DataFrame(data), pd.DataFrame({"u": y, "v": -y}))
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
    exported = jax.export.export(jax.jit(lambda x: x))(result)
    assert jax.jit(lambda x: x.predict(data))(result).shape == (2, N)
    assert exported.call(result)[1].summary() == result[1].summary()


def test_inputs_are_left_alone():
    data, y = houses()
    data["area"][0] = None
    frame = pd.DataFrame(data)
    xpreg.stepwise(frame, y, missing="drop").predict(frame)
    pd.testing.assert_frame_equal(frame, pd.DataFrame(data))


def test_arrays_and_dictionaries_load_no_frame_library():
    code = (
        "import sys, xpreg; y = [1, 2, 4]; xpreg.stepwise([[1], [2], [3]], y);"
        "xpreg.stepwise({'a': ['u', 'u', 'v']}, y).summary();"
        "assert not {'narwhals', 'pandas', 'polars', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


class TestLinearModel:
    @staticmethod
    def check(model, columns, weights=None):
        """`model` is the fit on these columns of the design, and finds them in a table by name."""
        data, y = houses()
        design = by_hand(data)[:, columns]
        expected = xpreg.fit(design, y, weights=weights)
        assert model.names == tuple(NAMES[j] for j in columns)
        assert_allclose(model.coef, expected.coef)
        assert_allclose(model.predict(dict(reversed(data.items()))), expected.predict(design))
        assert all(f"\n{name} " in model.summary() for name in model.names)

    def test_a_table_is_its_dummies(self, table):
        data, y = houses()
        self.check(xpreg.fit(table(data), y), [0, 1, 2, 3, 4, 5])
        with pytest.raises(TypeError, match="column 'sold' of X holds dates"):
            xpreg.fit(table(data | {"sold": [datetime.date(2020, 1, 1)] * N}), y)
        assert xpreg.fit(by_hand(data), y).names is None

    @pytest.mark.parametrize(("enter", "columns"), [(10, [0, 1, 2, 4]), (1e9, [])])
    def test_it_refits_a_selection(self, enter, columns):
        data, y = houses()
        frame = pd.DataFrame(data)
        self.check(xpreg.fit(frame[list(xpreg.stepwise(frame, y, enter=enter).terms)], y), columns)

    @pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
    def test_names_follow_adds_and_drops(self, make):
        data, y = houses()
        frame = make(data)
        model = xpreg.fit(np.empty((N, 0)), y).add_variable(frame["age"])
        model = model.add_variable(frame["region"]).add_variable(frame[["area"]])
        self.check(model, [3, 1, 2, 0])
        self.check(model := model.drop_variable(1), [3, 2, 0])
        with pytest.raises(ValueError, match="already has a column named 'region'"):
            model.add_variable(frame["region"])
        self.check(model.drop_variable(-2).add_variable(frame["region"]), [3, 0, 1, 2])
        assert model.drop_variable([0, -3]).names == ("region[south]", "area")
        assert model.drop_variable([0, 1]).names is None

    def test_a_level_of_weight_zero_is_not_added(self):
        data, y = houses()
        weights = np.array(data["region"]) != "east"
        model = xpreg.fit({"area": data["area"]}, y, weights=weights)
        assert model.add_variable({"region": data["region"]}).names == ("area", "region[south]")

    def test_a_column_with_no_name_is_never_taken_from_a_table(self):
        data, y = houses()
        model = xpreg.fit({"area": data["area"]}, y).add_variable(data["age"])
        model = model.add_variable(pd.Series(data["garden"]))
        assert model.names == ("area", "(unnamed 1)", "(unnamed 2)")
        with pytest.raises(ValueError, match=r"X lacks '\(unnamed 1\)'"):
            model.predict(data | {"x1": y, "x2": y, "x": y})

    @pytest.mark.parametrize(
        "index",
        [
            pd.RangeIndex(N),
            pd.Index([f"k{i}" for i in range(N)]),
            pd.date_range("2020", periods=N),
            pd.MultiIndex.from_product([range(N // 2), ["a", "b"]]),
        ],
    )
    def test_indexes_must_agree(self, index):
        data, y = houses()
        frame, y = pd.DataFrame(data, index), pd.Series(y, index)
        with pytest.raises(ValueError, match="indexes of X and y disagree"):
            xpreg.fit(frame, y[::-1])
        for model in (
            xpreg.fit(frame[["area"]], y.to_numpy()),
            xpreg.fit({"area": data["area"]}, y),
            xpreg.fit(np.empty((N, 0)), y.to_numpy()).add_variable(frame["area"]),
        ):
            with pytest.raises(ValueError, match="indexes of x and of the model's rows disagree"):
                model.add_variable(frame["age"].sort_values())
            self.check(model.add_variable(frame["age"].sort_values().loc[index]), [0, 3])

    def test_what_cannot_be_added(self):
        data, y = houses()
        model = xpreg.fit({"area": data["area"]}, y)
        for x, message in [
            (pd.Series(data["area"], name="area") ** 2, "already has a column named 'area'"),
            (data, "one column, but it has 5"),
            ({"age": data["age"][1:]}, "90 rows, as the model has, but it has 89"),
            ({"region": [None, *data["region"][1:]]}, "values are missing in 'region'"),
        ]:
            with pytest.raises(ValueError, match=message):
                model.add_variable(x)

    def test_names_cross_a_jax_trace(self, jax):
        data, y = houses()
        model = xpreg.fit(pd.DataFrame(data), y)
        self.check(jax.device_get(jax.jit(lambda m: m.drop_variable(1))(model)), [0, 2, 3, 4, 5])
        assert jax.jit(model.drop_variable)(1).names is None
