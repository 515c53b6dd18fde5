"""Keys, windows, formulas, grids and sizes together: each is right, or is refused by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytest.importorskip("formulaic")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.standard_normal((40, 3)), pd.date_range("2020", periods=40), [*"aby"])
TABLE["a"] += np.linspace(0, 3, 40)
TABLE["y"] += TABLE.a**2 + 2 * TABLE.a * TABLE.b
TABLE["k"] = np.repeat(["u", "v"], 20)
X, Y = TABLE[["a", "b"]], TABLE.y
DESIGNS = RNG.standard_normal((3, 12, 2))
RESPONSES = DESIGNS[..., 0] + RNG.standard_normal((3, 12))


def search(*data, **options):
    return xpreg.stepwise(*data, kernel="portable", **options)


@pytest.mark.parametrize(
    "terms",
    [
        "poly(a, 2) + b",
        "center(a) * scale(b)",
        "bs(a, knots=[1], degree=1, lower_bound=-9, upper_bound=9)",
    ],
)
def test_a_transform_that_is_allowed_predicts_as_the_plain_call_does(terms):
    formula = f"y ~ {terms}"
    plain = search(formula, TABLE[:20])
    assert plain.terms
    assert_allclose(search(formula, TABLE, by="k").loc["u"].predict(TABLE), plain.predict(TABLE))
    assert_allclose(search(formula, TABLE, window=20).forecast(TABLE)[20], plain.predict(TABLE)[20])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ bs(a, df=4)", {}),
        ("y ~ I(center(a)**2)", {}),
        ("y ~ C(center(a) > 0)", {}),
        ("y ~ center(a):b", {}),
        ("y ~ center(a) * b", {"hierarchy": False}),
        ("y ~ center(a)", {"intercept": False}),
        ("scale(y) ~ a", {}),
    ],
)
def test_no_key_or_window_learns_from_other_rows(formula, options):
    for split in ({"by": "k"}, {"window": 20}):
        with pytest.raises(ValueError, match="learns from all the rows"):
            search(formula, TABLE, **split, **options)


def test_a_response_cannot_read_the_rows_of_another_key_or_part():
    with pytest.raises(ValueError, match=r"'y.diff\(\)' reads neighbouring rows"):
        search("y.diff() ~ a", TABLE, by="k", missing="drop")
    part = xpreg.moments("y.diff() ~ a", TABLE, missing="drop")
    with pytest.raises(ValueError, match="where two parts meet"):
        part + part


@pytest.mark.parametrize("terms", ["a:g", "a + a:g", "C(g, contr.sum)"])
def test_a_level_that_a_key_or_window_never_saw_is_not_predicted(terms):
    table, formula = TABLE.assign(g=[*"qr" * 10, *"pqrp" * 5]), f"y ~ {terms}"
    new, plain = table[20:23].assign(k="u"), search(formula, table[:20], enter=0)
    expected, keyed = plain.predict(new, unseen="nan"), search(formula, table, by="k", enter=0)
    assert list(np.isnan(expected)) == [True, False, False]
    assert_allclose(keyed.predict(new, by="k"), expected)
    assert_allclose(keyed.predict(new)[0], expected)
    with pytest.raises(ValueError, match="has the level 'p'"):
        keyed.loc["u"].predict(new)
    ahead = search(formula, table, window=20, enter=0).forecast(table, horizon=2)
    assert_allclose(ahead[21], expected[1])
    assert np.isnan(search(formula, table, window=20, enter=0).forecast(table)[20])


@pytest.mark.slow
def test_a_factor_that_learns_does_so_without_each_fold():
    formula, folds = "y ~ C(center(a) > 0)", np.arange(40) // 10
    errors = [
        Y[folds == k] - search(formula, TABLE[folds != k], enter=0).predict(TABLE[folds == k])
        for k in range(4)
    ]
    found = xpreg.cross_validate(formula, TABLE, folds=folds, enter=0, kernel="portable")
    assert_allclose(found.mse, np.mean(np.square(errors)))


@pytest.mark.parametrize("kind", [np.ndarray.tolist, xr.DataArray])
def test_designs_of_any_kind_are_not_paired_with_as_many_sizes(kind):
    result = search(DESIGNS, RESPONSES, size="each")
    expected = np.einsum("mnp,msp->msn", DESIGNS, result.coef) + result.intercept[..., None]
    assert_allclose(result.predict(kind(DESIGNS)), expected)
    by = np.arange(12) % 2
    keyed = search(DESIGNS, RESPONSES, size="each", by=by)
    assert_array_equal(keyed.predict(kind(DESIGNS), by=by), keyed.predict(DESIGNS, by=by))


def test_listed_tables_go_by_name_beside_sizes():
    result = search(DESIGNS, RESPONSES, size="each", names=["a", "b"])
    tables = [pd.DataFrame(x[:, ::-1], columns=["b", "a"]) for x in DESIGNS]
    assert_allclose(result.predict(tables), result.predict(DESIGNS))


def test_designs_are_not_paired_with_as_many_keys():
    result = search(DESIGNS, RESPONSES, by=np.arange(12) % 3)
    with pytest.raises(ValueError, match="could go with the 3 keys"):
        result.predict(DESIGNS)
    assert_allclose(result.predict(DESIGNS[:, None])[1, 2], result[1, 2].predict(DESIGNS[1]))


@pytest.mark.slow
def test_a_trace_does_not_take_sizes_for_as_many_keys():
    jax, by = pytest.importorskip("jax"), np.arange(12) % 3
    result = search(DESIGNS[0], RESPONSES[0], size="each", by=by)
    with pytest.raises(TypeError, match="cannot be told from as many sizes"):
        jax.jit(lambda x: x.predict(DESIGNS[0], by=by))(result)


def test_labels_and_rows_in_another_order_are_refused():
    data = TABLE.rename_axis("time").to_xarray()
    own, back = data[["a", "b"]], data.isel(time=slice(None, None, -1))
    keyed = search(data[["a", "b", "k"]], data.y, dim="time", by="k")
    assert_allclose(keyed.coef, search(X, Y, by=TABLE.k).coef)
    assert_allclose(keyed.predict(data, by="k"), keyed.predict(X, by=TABLE.k))
    numbered = X.reset_index(drop=True)
    for call in (
        lambda: search(own, data.y, dim="time", by=back.k),
        lambda: keyed.predict(own, by=back.k),
        lambda: search(own, data.y, dim="time", window=9).forecast(back),
        lambda: search(numbered, Y.to_numpy(), window=9).forecast(numbered[::-1]),
    ):
        with pytest.raises(ValueError, match="may not match"):
            call()


def test_windows_warn_of_an_index_that_goes_back_in_time():
    with pytest.warns(xpreg.DataWarning, match="goes back in time after 2020-02-09"):
        search(X[::-1], Y[::-1], window=9)
    twice = TABLE.set_axis([*TABLE.index[:20]] * 2)
    assert not search("y ~ a", twice, window=9, by="k")._notes


def test_keys_survive_beside_other_labels_of_their_name():
    found = search(X, Y, by=TABLE.k.rename("size"), size="each").to_xarray()
    assert (list(found["size_"]), list(found["size"])) == (["u", "v"], [0, 1, 2])
    grid = xr.DataArray(Y.to_numpy()[None], {"k": [7]}, ("k", "time"))
    frame = search(X, grid, dim="time", by=TABLE.k).to_frame()
    assert ({*frame["k"]}, {*frame["k_"]}) == ({7}, {"u", "v"})


def test_loc_refuses_a_slice():
    with pytest.raises(TypeError, match="slice the result by position"):
        search(X, Y, window=9).loc["2020-01-20":"2020-01-25"]
