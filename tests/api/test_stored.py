"""Results that an earlier release stored still open, hold their values, and work.

If one of these fails, add a step to `results/migrations.py`; do not store the results again.
"""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stored.make as stored
import xpreg
from stored.make import RESPONSES, SITE, TABLE, WEIGHTS, X, Y
from xpreg._api.results.migrations import FORMAT

FOLDER = Path(stored.__file__).parent
NAMES = ("dose", "site[north]", "site[south]", "age")
DESIGN = np.column_stack([X[:, 0], SITE == "north", SITE == "south", X[:, 1]])


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def load(request):
    def load(name):
        pickled = (FOLDER / f"{name}-{request.param}.pickle").read_bytes()
        assert b"xpreg._" not in pickled
        return pickle.loads(pickled)

    return load


def check(model, rows, design, y, weights=1.0):
    """`model` is least squares on `design`, whose rows are `rows` as its `predict` takes them."""
    A, root = np.column_stack([np.ones(len(y)), design]), np.sqrt(weights * np.ones(len(y)))
    coef, (rss,), *_ = np.linalg.lstsq(A * root[:, None], y * root)
    df = len(y) - len(coef)
    stderr = np.sqrt(np.diag(np.linalg.inv(A.T * root**2 @ A)) * rss / df)
    inside = model.coef != 0
    assert_allclose([model.intercept, *model.coef[inside]], coef)
    assert_allclose([model.intercept_stderr, *model.stderr[inside]], stderr)
    assert_allclose([model.rss, model.df, model.n], [rss, df, len(y)])
    assert_allclose(model.predict(rows), A @ coef)
    assert f"{coef[1]:.6g}" in model.summary()


def test_a_traced_batch(load):
    result = load("batch")
    assert [one.terms for one in result] == [("x0",), ("x1", "x2")]
    check(result[0], X, X[:, :1], RESPONSES[0])
    check(result[1], X, X[:, 1:], RESPONSES[1])
    assert_array_equal(result.path.variable, [[0, -1], [2, 1]])
    assert_allclose(result[1].path.rss[-1], result.rss[1])
    assert "2 problems, 0 failed" in result.summary()
    assert "Path" in result[1].summary()


def test_the_df_along_a_path_of_groups(load):
    result = load("groups")
    assert_array_equal(result.path.variable, [[0, 1], [0, 1], [3, -1]])
    assert_array_equal(result.path.df, [[1, 2], [1, 2], [1, 0]])
    assert_array_equal(load("batch").path.df, [[1, 0], [1, 1]])
    assert f"{stats.f.sf(result.path.f_ratio[0, 1], 2, 20):.6g}" in result[0].summary()


def test_a_selection_from_a_table(load):
    result = load("table")
    assert (result.names, result.terms, result.n_dropped) == (NAMES, ("dose", "site"), 0)
    check(result, TABLE, DESIGN[:, :3], Y)
    assert "BIC for yield" in result.summary()
    assert "Baselines: 'site[east]'." in result.summary()


def test_moments(load):
    head = load("moments")
    assert (head.names, head.n) == (NAMES, 16)
    assert_allclose(head.cov, np.cov(np.column_stack([DESIGN, Y])[:16].T), atol=1e-14)
    whole = head + xpreg.moments({name: cells[16:] for name, cells in TABLE.items()}, Y[16:])
    check(whole.stepwise(criterion="bic"), TABLE, DESIGN[:, :3], Y)


def test_a_linear_model(load):
    model = load("linear_model")
    assert model.names == NAMES[:3]
    check(model, TABLE, DESIGN[:, :3], Y, WEIGHTS)
    check(model.add_variable({"age": TABLE["age"]}), TABLE, DESIGN, Y, WEIGHTS)
    check(model.drop_variable(2), TABLE, DESIGN[:, :2], Y, WEIGHTS)


def test_a_linear_model_knows_its_index(load):
    pd = pytest.importorskip("pandas")
    model, age = load("linear_model"), pd.Series(TABLE["age"], [f"row {i}" for i in range(24)])
    check(model.add_variable(age.rename("age")), TABLE, DESIGN, Y, WEIGHTS)
    with pytest.raises(ValueError, match="indexes"):
        model.add_variable(age[::-1])


def test_a_bootstrap(load):
    stability = load("stability")
    assert (stability.names, stability.n_failed, len(stability.resampled)) == (tuple(TABLE), 0, 8)
    check(stability.original, TABLE, DESIGN[:, :3], Y)
    assert_array_equal(stability.inclusion, [1, 1, 0.125])
    assert_allclose(stability.interval(0.5)[:, 0], [2.921439, 3.007549], atol=1e-6)
    assert "8 resamples" in stability.summary()


def reopened(cls, state):
    record = object.__new__(cls)
    record.__setstate__(state)
    return record


def test_a_field_with_a_default_need_not_have_been_stored():
    result = xpreg.stepwise(X, Y)
    optional = {f.name for f in dataclasses.fields(result) if f.default is not dataclasses.MISSING}
    state = {name: x for name, x in result.__getstate__().items() if name not in optional}
    assert optional
    assert reopened(xpreg.Selection, state).summary() == result.summary()


def test_what_cannot_be_opened_whole_is_refused():
    state = xpreg.stepwise(X, Y).__getstate__()
    for wrong, message in [
        (state | {"format": FORMAT + 1}, f"format {FORMAT + 1}.*upgrade xpreg"),
        (state | {"shrinkage": 0.5}, "'shrinkage'.*upgrade xpreg"),
        ({name: x for name, x in state.items() if name != "coef"}, "lacks 'coef'"),
    ]:
        with pytest.raises(ValueError, match=message):
            reopened(xpreg.Selection, wrong)


@pytest.mark.parametrize("groups", [None, [0, 0, 1]])
def test_a_result_in_a_function_that_jax_exported_in_format_1(groups):
    result = xpreg.stepwise(X, Y, groups=groups, trace=True)
    moves = [result.path.variable, result.path.direction, result.path.f_ratio, result.path.rss]
    header = ("jax", "portable", None, "f", True, result._groups, None, None, None)
    arrays = [0.0] * 10 + [None, 0.0, 0.0, xpreg.Path._from_export((), [0.0] * 4), None, None]
    old = xpreg.Selection._from_export(header, arrays)
    assert (old.backend, old._groups, old.coef, old.n_dropped) == ("jax", result._groups, 0, None)
    filled = dataclasses.replace(old.path, **dict(zip(vars(result.path), moves, strict=False)))
    assert_array_equal(filled.df, [1 if groups is None else np.nan])


def newest(name):
    """A result of a kind that format 1 did not have."""
    return pickle.loads((FOLDER / f"{name}-2.pickle").read_bytes())


def test_a_cross_validation():
    old = newest("cross_validation")
    assert_allclose(old.mse, xpreg.cross_validate(X, Y, folds=old.folds, size="each").mse)
    assert "least at size" in old.summary()


def test_keys_and_windows():
    keyed, rolling, north = newest("keys"), newest("windows"), SITE == "north"
    assert keyed.keys.tolist() == rolling.keys.tolist() == ["east", "north", "south"]
    for one, rows in ((keyed.loc["north"], slice(8)), (rolling.loc["north"][-1], slice(2, 8))):
        design = X[north, :2][rows]
        check(one, design, design[:, one.selected], Y[north][rows])
    assert "site=north, row=row 22" in rolling.loc["north"][-1].summary()


def test_a_formula_repeats_its_transforms():
    pd = pytest.importorskip("pandas")
    pytest.importorskip("formulaic")
    result = pickle.loads((FOLDER / "formula-2.pickle").read_bytes())
    assert result.terms == ("center(dose)", "site")
    right = xpreg.fit(DESIGN[:, :3], Y).predict(DESIGN[:5, :3])
    assert_allclose(result.predict(pd.DataFrame(TABLE)[:5]), right)


def test_a_grid_keeps_its_coordinates():
    pytest.importorskip("xarray")
    grid = pickle.loads((FOLDER / "grid-2.pickle").read_bytes()).to_xarray()
    assert_allclose(grid.rss.sel(lat=20), xpreg.fit(X[:, 1:], RESPONSES[1]).rss)
