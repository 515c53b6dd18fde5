"""`Selection.refit`, against least squares by the SVD on the chosen columns alone."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulator
import xpreg
from backends import Library, to_numpy
from datasets import HALD_X, HALD_Y, regression
from linear_checks import EAGER, by_svd, check, check_diagnostics
from xpreg import SelectionWarning, Status
from xpreg._api.linear.refit import refit

CHOSEN = np.array([[1, 0, 1, 0, 1], [0, 0, 0, 1, 0], [0, 0, 0, 0, 0]], dtype=bool)
X, Y = regression(0, n=14, p=5)[0], regression(1, (3,), n=14)[1]


@pytest.fixture(params=EAGER)
def put(request):
    return Library(request.param)


def choose(X, y, chosen=CHOSEN, **options):
    return xpreg.stepwise(X, y, force=chosen, exclude=~chosen, **options)


def check_chosen(model, X, y, chosen, weights=None, intercept=True, at=()):
    unchosen = np.flatnonzero(~chosen).tolist()
    check(model, X, y, weights, intercept, unchosen, at=at, status=Status.OK)


@pytest.mark.parametrize("intercept", [True, False])
def test_each_problem_has_its_own_columns(put, intercept):
    w, gappy = np.arange(14.0), np.where(CHOSEN[:, None], X, np.nan)
    result = choose(put(X), put(Y), intercept=intercept)
    model = result.refit(put(gappy), put(Y), weights=w)
    for i in range(3):
        check_chosen(model, X, Y[i], CHOSEN[i], w, intercept, at=i)
    check_diagnostics(model, X, Y[0], w, intercept, at=0, used=CHOSEN[0])
    check_diagnostics(model, X, Y[1], w, intercept, at=1, used=CHOSEN[1])
    assert_array_equal(np.isnan(to_numpy(model.vif)), ~CHOSEN)
    assert np.isfinite(to_numpy(model.interval(put(gappy)))).all()


def test_it_repeats_the_search_on_its_own_rows():
    X, y = regression(2, (4, 5))
    result = xpreg.stepwise(X, y)
    model = pickle.loads(pickle.dumps(result.refit(X, y)))
    for name in "coef", "stderr", "intercept", "intercept_stderr", "rss", "r2", "df", "status":
        assert_allclose(getattr(model, name), getattr(result, name), rtol=1e-9, err_msg=name)
    assert_allclose(model.predict(X), result.predict(X))


def test_one_choice_on_a_batch_of_other_rows(put):
    other, y = regression(3, (2,), n=9, p=5)
    other[1, :, 2] = other[1, :, 0]
    model = choose(X, Y[0], CHOSEN[0]).refit(put(other), put(y))
    check_chosen(model, other[0], y[0], CHOSEN[0], at=0)
    check(model, other[1], y[1], left_out=[1, 2, 3], at=1)


def test_adds_and_drops_count_all_the_columns(put):
    x = np.cos(np.arange(14.0))
    model = choose(X, Y).refit(put(X), put(Y)).add_variable(put(x))
    j = np.array([[2, 2, 5], [1, 3, 0]])
    smaller = model.drop_variable(put(j)).drop_variable(0)
    A, chosen = np.column_stack([X, x]), np.column_stack([CHOSEN, [True] * 3])
    for a, i in np.ndindex(2, 3):
        check_chosen(model, A, Y[i], chosen[i], at=i)
        left = np.delete(range(6), j[a, i])[1:]
        check_chosen(smaller, A[:, left], Y[i], chosen[i, left], at=(a, i))
    check_diagnostics(smaller, A[:, 2:], Y[0], at=(1, 0), used=chosen[0, 2:])


def test_failed_problems_stay_failed_and_only_new_failures_warn():
    spoilt = Y * [[1], [0], [1]]
    with pytest.warns(SelectionWarning):
        result = choose(X, spoilt)
    model = result.refit(X, Y)
    assert_array_equal(model.status, [0, Status.CONSTANT_RESPONSE, 0])
    assert np.isnan([*model.coef[1], *model.stderr[1], *model.cov[1].flat]).all()
    with pytest.raises(ValueError, match="CONSTANT_RESPONSE"):
        result[1].refit(X, Y[1])
    gappy = np.where(np.eye(14, 5), np.nan, X)
    with pytest.warns(SelectionWarning, match=r"1 of 3 problems failed \(1 NONFINITE"):
        result.refit(gappy, Y)
    with pytest.raises(ValueError, match=r"missing in 'x0', 'x2', 'x4'"):
        result[0].refit(gappy, Y[0])


def test_more_chosen_columns_than_rows():
    few = np.array([[1.0, 0, 1, 0, 0], [1, 0, 1, 0, 1]])
    with pytest.raises(ValueError, match="TOO_FEW_ROWS"):
        choose(X, Y[0], CHOSEN[0], intercept=False).refit(few, [1, 2])


def test_only_gaps_in_the_chosen_columns_delete_rows():
    gappy = np.where(np.eye(14, 5), np.nan, X)
    model = choose(gappy, Y, missing="drop").refit(gappy, Y)
    for i in range(3):
        check_chosen(model, X, Y[i], CHOSEN[i], 1.0 - np.r_[CHOSEN[i], [0] * 9], at=i)


def test_a_wide_design_takes_no_more_memory_than_itself():
    rng = np.random.default_rng(4)
    wide = rng.standard_normal((20, 20_000))
    y = wide[:, [7, 19_999]].T + 0.1 * rng.standard_normal((2, 20))
    result = xpreg.stepwise(wide[:, :8], y, max_features=1)
    chosen = np.arange(20_000) == [[7], [19_999]]
    result = replace(result, selected=chosen, coef=chosen * 1.0)
    tracemalloc.start()
    try:
        model = result.refit(wide, y)
        assert np.isfinite([model.stderr, model.coef]).all()
        assert tracemalloc.get_traced_memory()[1] < wide.nbytes
    finally:
        tracemalloc.stop()
    assert_allclose(model.coef[1, -1], by_svd(wide[:, -1:], y[1])["coef"][0])


def test_a_covariance_too_large_for_the_memory_is_refused():
    chosen = np.arange(10**6) == 0
    result = replace(xpreg.stepwise(HALD_X, HALD_Y), selected=chosen)
    model = result.refit(np.broadcast_to(HALD_X[:, :1], (13, 10**6)), HALD_Y)
    with pytest.raises(MemoryError, match="cov would take"):
        _ = model.cov


class TestTables:
    site = np.array(["east", "north", "south"])[np.arange(14) % 3]
    table = {"dose": X[:, 0], "site": site, "age": X[:, 1]}  # noqa: RUF012
    design = np.column_stack([X[:, 0], site == "north", site == "south", X[:, 1]])

    def search(self, y=Y[0], **options):
        return xpreg.stepwise(self.table, y, force=["site", "age"], exclude="dose", **options)

    def test_columns_are_matched_by_name_and_keep_their_encoding(self):
        rows = self.site != "east"  # Read afresh, these would have another baseline.
        model = self.search().refit({"age": X[rows, 1], "site": self.site[rows]}, Y[0, rows])
        assert model.names == ("dose", "site[north]", "site[south]", "age")
        check(model, self.design[rows], Y[0, rows], left_out=[0, 2])
        assert_array_equal(np.isnan(model.predict(self.table, unseen="nan")), ~rows)

    def test_an_unknown_level_is_refused_unless_its_row_is_deleted(self):
        table = self.table | {"site": np.r_[["west"], self.site[1:]]}
        with pytest.raises(ValueError, match="level 'west'"):
            self.search().refit(table, Y[0])
        for model in (
            self.search().refit(table, Y[0], weights=np.arange(14) > 0),
            self.search(missing="drop").refit(table, Y[0]),
        ):
            check_chosen(model, self.design[1:], Y[0, 1:], np.arange(4) > 0)

    def test_means_fill_gaps_in_numbers_alone(self):
        table = {"site": [None, *self.site[1:]], "age": np.r_[X[:-1, 1], np.nan]}
        model = refit(self.search(), table, Y[0], missing="mean")
        filled = np.column_stack([self.design[:, :3], np.r_[X[:-1, 1], X[1:-1, 1].mean()]])
        check_chosen(model, filled[1:], Y[0, 1:], np.arange(4) > 0)

    def test_a_factor_without_an_intercept(self):
        model = self.search(intercept=False).refit(self.table, Y[0])
        assert_allclose(model.rss, by_svd(self.design[:, 1:], Y[0])["rss"])
        assert (model.status, model.intercept) == (Status.OK, 0)

    def test_the_summary_has_only_the_chosen(self):
        model = self.search().refit(self.table, Y[0])
        assert "dose" not in model.summary()
        assert f"{by_svd(self.design[:, 1:], Y[0])['coef'][2]:.6g}" in model.summary()
        assert_allclose(model.predict(self.table), Y[0] - model.residuals)

    def test_labels_must_agree(self):
        pd = pytest.importorskip("pandas")
        frame, y = pd.DataFrame(self.table), pd.DataFrame({"u": Y[0], "v": Y[1]})
        result = self.search(y)
        assert_allclose(result.refit(frame, y).coef, result.coef)
        with pytest.raises(ValueError, match="indexes of X and y disagree"):
            result.refit(frame, y[::-1])
        with pytest.raises(ValueError, match="labels of y"):
            result.refit(frame, y[["v", "u"]])
        with pytest.raises(ValueError, match="X lacks 'age'"):
            result.refit(frame[["site"]], y)


def check_repeats(result, model):
    for name in "coef", "intercept", "stderr", "rss", "df", "n":
        assert_allclose(getattr(model, name), getattr(result, name), atol=1e-9, err_msg=name)


@pytest.mark.parametrize("direction", ["forward", "exhaustive"])
@pytest.mark.parametrize(
    "count", [3, 6]
)  # 6 is the number of sizes, so the axes could be mixed up.
def test_each_size_of_a_batch(direction, count):
    (X, y), weights = regression(2, (count,), n=20, p=5), np.linspace(1, 2, 20 * count)
    weights = weights.reshape(count, 20)
    result = xpreg.stepwise(X, y, weights=weights, size="each", direction=direction)
    check_repeats(result, result.refit(X, y, weights=weights))
    check_repeats(result[1], result[1].refit(X[1], y[1], weights=weights[1]))
    check_repeats(result[:, 2], result[:, 2].refit(X, y, weights=weights))


def test_named_responses_by_size():
    responses = {"u": Y[0], "v": Y[1]}
    result = xpreg.stepwise(X, responses, size="each")
    check_repeats(result, result.refit(X, responses))
    check_repeats(result, result.refit(X, Y[:2, None]))
    with pytest.raises(ValueError, match="reorder"):
        result.refit(X, dict(reversed(responses.items())))


def test_gaps_are_filled_as_they_were_for_the_search():
    gappy, y, weights = X.copy(), Y.copy(), np.linspace(1, 2, 14)
    gappy[[0, 3, 4], [0, 0, 3]] = y[1, 7] = np.nan
    result = choose(gappy, y, weights=weights, missing="mean")
    check_repeats(result, result.refit(gappy, y, weights=weights))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ a * g + poly(b, 2)", "y + np.exp(b) ~ a + g - 1"])
@pytest.mark.parametrize("options", [{"criterion": "aic"}, {"size": "each", "max_features": 1}])
def test_a_formula(formula, options):
    pytest.importorskip("formulaic")
    a, b, noise = np.random.default_rng(0).standard_normal((3, 40))
    g = np.resize(["u", "v", "w"], 40)
    table = {"a": a, "b": b, "g": g, "y": 3 * a + a * (g == "v") + b**2 + 0.1 * noise}
    if "size" in options:
        options = options | {"exclude": ["g"]}
    result = xpreg.stepwise(formula, table, **options)
    check_repeats(result, result.refit(table))


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, "each"])
def test_a_grid_is_matched_by_name(size):
    xr = pytest.importorskip("xarray")
    X, y = regression(3, (3, 3), n=12, p=2)
    X, y = xr.DataArray(X, dims=["u", "v", "t", "x"]), xr.DataArray(y, dims=["u", "v", "t"])
    result = xpreg.stepwise(X, y, dim="t", size=size)
    check_repeats(result, result.refit(X.transpose("x", "v", "t", "u"), y.T))


@pytest.mark.parametrize("size", [None, "each"])
def test_keys_and_windows_are_refitted_one_at_a_time(size):
    (X, y), key = regression(4, n=30, p=3), np.arange(30) % 2
    by_key = xpreg.stepwise(X, y, by=key, size=size)
    windows = xpreg.stepwise(X, y, window=12, size=size)
    for result in by_key, windows:
        with pytest.raises(ValueError, match="keys or windows"):
            result.refit(X, y)
    check_repeats(by_key.loc[1], by_key.loc[1].refit(X[key == 1], y[key == 1]))
    check_repeats(windows[19], windows[19].refit(X[8:20], y[8:20]))


def test_bad_shapes():
    with pytest.raises(ValueError, match="the 5 columns that were searched"):
        choose(X, Y).refit(X[:, :3], Y)
    with pytest.raises(ValueError, match=r"do not broadcast: y \(2,\), result \(3,\)"):
        choose(X, Y).refit(X, Y[:2])


@pytest.mark.slow
def test_a_lazy_result_is_computed_but_lazy_rows_are_refused():
    da = pytest.importorskip("dask.array")
    result = choose(X, da.from_array(Y, chunks=(1, -1)), kernel="portable")
    check_chosen(result.refit(X, Y), X, Y[0], CHOSEN[0], at=0)
    with pytest.raises(TypeError, match=r"X.compute\(\)"):
        result.refit(da.from_array(X), Y)


def test_on_an_emulated_gpu():
    result = choose(X, Y)
    with emulator.installed():
        with emulator.standin.Device(1):
            design = emulator.standin.asarray(X)
        model = result.refit(design, Y).drop_variable(1)
        assert model.coef.device.id == 1
        check_chosen(model, X[:, [0, 2, 3, 4]], Y[0], CHOSEN[0, [0, 2, 3, 4]], at=0)


@pytest.mark.slow
def test_under_jit_and_grad(jax):
    def total(X, result):
        model = result.refit(X, Y)
        return model.coef.sum() + model.rss.sum(), model

    result = choose(X, Y)
    grad, model = jax.jit(jax.grad(total, has_aux=True))(X, result)
    for i in range(3):
        check_chosen(jax.device_get(model), X, Y[i], CHOSEN[i], at=i)
    step = 1e-6 * regression(5, n=14, p=5)[0]
    change = (total(X + step, result)[0] - total(X - step, result)[0]) / 2
    assert_allclose(np.vdot(grad, step), change, rtol=1e-6)
