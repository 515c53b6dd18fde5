"""`xpreg.fit` and its updates, against least squares by the SVD."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from backends import Library, to_numpy
from datasets import HALD_X, HALD_Y, regression
from linear_checks import EAGER, by_svd, check
from xpreg import SelectionWarning, Status
from xpreg._arrays import device, library
from xpreg._backends import linalg

FLOATS = ["coef", "stderr", "intercept", "intercept_stderr", "cov", "rss", "mse", "r2"]
FIELDS = [*FLOATS, "n", "rank", "df", "status", "ok"]


@pytest.fixture(params=EAGER)
def put(request):
    """Each library but JAX, which compiles for every new shape and so has `TestJax` to itself."""
    return Library(request.param)


class TestFit:
    def test_hald(self, put):
        model = xpreg.fit(put(HALD_X), put(HALD_Y))
        assert_allclose(to_numpy(model.coef), [1.5511, 0.5102, 0.1019, -0.1441], atol=5e-5)
        assert_allclose(to_numpy(model.intercept), 62.4054, atol=5e-5)
        assert_allclose(to_numpy(model.rss), 47.8636, atol=5e-5)
        for name in FIELDS:
            value = getattr(model, name)
            assert (library(value), device(value)) == (library(put(0.0)), device(put(0.0)))

    @pytest.mark.parametrize("intercept", [True, False])
    def test_weights_and_batch_axes_broadcast(self, put, intercept):
        X, _ = regression(0, (2, 1), n=20, p=3)
        rng = np.random.default_rng(1)
        y, w = rng.standard_normal((3, 20)), rng.uniform(0.1, 5, (2, 1, 20))
        model = xpreg.fit(put(X), put(y), weights=w, intercept=intercept)
        new = rng.standard_normal((5, 3))
        predicted = to_numpy(model.predict(put(new)))
        for i, j in np.ndindex(2, 3):
            check(model, X[i, 0], y[j], w[i, 0], intercept, at=(i, j))
            expected = by_svd(X[i, 0], y[j], w[i, 0], intercept)
            assert_allclose(predicted[i, j], expected["intercept"] + new @ expected["coef"])

    def test_a_zero_weight_deletes_whatever_the_row_holds(self, put):
        X, y = regression(2, n=15, p=4)
        w = np.r_[0, 0, 0, np.linspace(1, 2, 12)]
        X[0], X[1], y[1], y[2] = np.nan, np.inf, -np.inf, 1e300
        model = xpreg.fit(put(X[:, :3]), put(y), weights=put(w))
        check(model.add_variable(put(X[:, 3])).drop_variable(1), X[:, [0, 2, 3]], y, w)

    def test_float32(self, put):
        X, y = (a.astype(np.float32) for a in regression(3, n=30, p=4))
        model = (
            xpreg.fit(put(X[:, :3]), put(y)).add_variable(X[:, 3].astype(float)).drop_variable(0)
        )
        assert {to_numpy(getattr(model, name)).dtype.name for name in FLOATS} == {"float32"}
        check(model, X[:, 1:].astype(float), y.astype(float), tol=1e-4)

    def test_lists_integers_and_a_column_for_y(self):
        model = xpreg.fit(HALD_X[:, :3].astype(int).tolist(), HALD_Y[:, None])
        check(model.add_variable(HALD_X[:, 3:].astype(int)), HALD_X, HALD_Y)

    def test_an_empty_batch(self, put):
        model = xpreg.fit(put(np.zeros((0, 9, 2))), put(np.zeros((0, 9))))
        model = model.add_variable(np.arange(9.0)).drop_variable(0)
        assert (model.coef.shape, model.cov.shape, model.rss.shape) == ((0, 2), (0, 2, 2), (0,))

    def test_units_and_origins_do_not_matter(self):
        units = np.array([1e-120, 1e120, 1, 1])
        X = (HALD_X + np.array([0, 0, 1e12, 0])) * units
        expected = by_svd(HALD_X, HALD_Y)
        for model in (
            xpreg.fit(X, HALD_Y),
            xpreg.fit(X[:, :2], HALD_Y).add_variable(X[:, 2]).add_variable(X[:, 3]),
        ):
            assert_allclose(model.coef * units, expected["coef"], rtol=1e-10)
            assert_allclose(model.stderr * units, expected["stderr"], rtol=1e-10)

    @pytest.mark.parametrize("shape", [(7, 12, 4), (7, 3, 5), (7, 4, 4)])
    def test_the_qr_that_spans_a_batch(self, put, shape):
        a = np.random.default_rng(4).standard_normal(shape)
        a[0, :, 1], a[1, :, 2] = 0, a[1, :, 0]
        q, r = map(to_numpy, linalg.qr_across_batch(put(a)))
        assert_allclose(q @ r, a, atol=1e-14)
        assert_allclose(q.mT @ q - np.eye(min(shape[1:])), 0, atol=1e-14)
        assert_allclose(r[2:], np.linalg.qr(a[2:]).R, atol=1e-13)


class TestUpdates:
    @pytest.mark.parametrize("intercept", [True, False])
    def test_from_no_columns_and_back(self, put, intercept):
        X, y = regression(5, n=12, p=2)
        model = xpreg.fit(put(X[:, :0]), put(y), intercept=intercept)
        check(model, X[:, :0], y, None, intercept)
        model = model.add_variable(put(X[:, 0])).add_variable(put(X[:, 1]))
        check(model, X, y, None, intercept)
        model = model.drop_variable(0).drop_variable(-1)
        check(model, X[:, :0], y, None, intercept)
        check(model.add_variable(put(X[:, 1])), X[:, 1:], y, None, intercept)

    @pytest.mark.parametrize(("n", "intercept"), [(12, True), (12, False), (80, True)])
    def test_200_random_moves(self, n, intercept):
        """Columns are drawn with replacement, so duplicates come and go as well."""
        rng = np.random.default_rng(6)
        X, y = regression(6, n=n, p=30)
        w = rng.uniform(0.5, 2, n)
        model, held = xpreg.fit(X[:, :3], y, weights=w, intercept=intercept), [0, 1, 2]
        for _ in range(200):
            if rng.integers(10) >= len(held):
                held.append(rng.integers(30))
                model = model.add_variable(X[:, held[-1]])
            else:
                model = model.drop_variable(j := rng.integers(len(held)))
                del held[j]
            repeats = [i for i, column in enumerate(held) if column in held[:i]]
            check(model, X[:, held], y, w, intercept, left_out=repeats)

    def test_a_sliding_window_of_columns(self, put):
        """Enough drops for the factorisation to be rebuilt, in a batch."""
        X, y = regression(22, (2,), n=9, p=13)
        model = xpreg.fit(put(X[..., :2]), put(y))
        for j in range(2, 13):
            model = model.drop_variable(0).add_variable(put(X[..., j]))
        for i in range(2):
            check(model, X[i, :, -2:], y[i], at=i)

    def test_a_column_for_each_problem(self, put):
        X, y = regression(7, (4,), n=20, p=5)
        j = np.array([0, 3, -3, 1])
        model = xpreg.fit(put(X[..., :4]), put(y)).drop_variable(put(j))
        model = model.add_variable(put(X[..., 4]))
        for i in range(4):
            check(model, np.delete(X[i], j[i] % 4, axis=1), y[i], at=i)

    def test_one_model_branches_into_a_batch(self, put):
        model = xpreg.fit(put(HALD_X[:, :2]), put(HALD_Y))
        candidates = model.add_variable(put(HALD_X[:, 2:].T))
        pairs = candidates.drop_variable([[0], [1], [2]])
        for j, i in np.ndindex(3, 2):
            check(pairs, np.delete(HALD_X[:, [0, 1, 2 + i]], j, axis=1), HALD_Y, at=(j, i))

    def test_a_batch_of_candidates_may_hold_a_column_that_is_in(self, put):
        candidates = xpreg.fit(put(HALD_X[:, :1]), put(HALD_Y)).add_variable(put(HALD_X.T))
        for j in range(4):
            check(candidates, HALD_X[:, [0, j]], HALD_Y, left_out=[1] * (j == 0), at=j)

    def test_a_numpy_model_follows_another_library(self, put):
        model = xpreg.fit(HALD_X[:, :3], HALD_Y).add_variable(put(HALD_X[:, 3]))
        assert library(model.coef) == library(put(0.0))
        check(model, HALD_X, HALD_Y)

    @pytest.mark.slow
    def test_gradients_through_drops_a_rebuild_and_adds(self):
        torch = pytest.importorskip("torch", reason="PyTorch is not installed")
        X, y = regression(24, n=16, p=12)
        X[:, 11] = X[:, 10] + 1e-3 * X[:, 11]

        def coef(X):
            model = xpreg.fit(X[:, :11], y)
            for _ in range(9):
                model = model.drop_variable(0)
            return model.add_variable(X[:, 11]).coef

        assert torch.autograd.gradcheck(coef, torch.tensor(X, requires_grad=True), fast_mode=True)

    def test_the_earlier_model_and_the_inputs_are_never_changed(self):
        X, y = regression(8, n=20, p=4)
        w = np.linspace(0, 2, 20)
        inputs = [X, y, w]
        copies = [a.copy() for a in inputs]
        model = xpreg.fit(X[:, :3], y, weights=w)
        before = pickle.dumps(model)
        model.add_variable(X[:, 3]).drop_variable(0)
        model.drop_variable(1).add_variable(X[:, 3])
        assert pickle.dumps(model) == before
        for a, copy in zip(inputs, copies, strict=True):
            assert_array_equal(a, copy)
            a[...] = np.nan  # Nor does the model keep a view of them.
        X, y, w = copies
        check(model.add_variable(X[:, 3]), X, y, w)

    def test_memory_is_proportional_to_the_data(self):
        rng = np.random.default_rng(9)
        X, y = rng.standard_normal((5000, 10)), rng.standard_normal(5000)
        tracemalloc.start()
        try:
            model = xpreg.fit(X, y)
            for _ in range(150):
                model = model.drop_variable(0).add_variable(rng.standard_normal(5000))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.reset_peak()
            held = tracemalloc.get_traced_memory()[0]
            assert model.drop_variable(3).stderr.shape == (9,)
            for_a_drop = tracemalloc.get_traced_memory()[1] - held
        finally:
            tracemalloc.stop()
        assert peak < 12 * X.nbytes
        assert for_a_drop < y.nbytes

    def test_responses_share_their_design(self):
        rng = np.random.default_rng(10)
        X, y = rng.standard_normal((200, 21)), rng.standard_normal((300, 200))
        model = xpreg.fit(X[:, :20], y).drop_variable(2).add_variable(X[:, 20])
        assert len(pickle.dumps(model)) < 1.5 * (X.nbytes + y.nbytes)
        check(model, np.delete(X, 2, axis=1), y[17], at=17)


class TestCollinearity:
    X, y = regression(11, n=25, p=3)

    def test_a_dependent_column_leaves_the_fit_alone_until_it_is_needed(self, put):
        a, b, c = self.X.T
        X = np.column_stack([a, b, 2 * a - b + 3, c])
        built = xpreg.fit(put(X[:, :2]), put(self.y)).add_variable(put(X[:, 2]))
        check(built, X[:, :3], self.y, left_out=[2])
        for model in built.add_variable(put(c)), xpreg.fit(put(X), put(self.y)):
            check(model, X, self.y, left_out=[2])
            check(model.drop_variable(0), X[:, 1:], self.y)
            check(model.drop_variable(2), X[:, [0, 1, 3]], self.y)
            check(model.drop_variable(3), X[:, :3], self.y, left_out=[2])

    def test_each_problem_has_its_own_rank(self, put):
        X, y = regression(12, (4,), n=20, p=4)
        X[1, :, 0], X[1, :, 2] = 0, 0.1
        X[2, :, 1] = X[2, :, 3] = X[2, :, 0]
        X[3, :, 3] = X[3, :, 1] - X[3, :, 2]
        model = xpreg.fit(put(X), put(y))
        dropped = model.drop_variable(0)
        for i, (before, after) in enumerate([([], []), ([0, 2], [1]), ([1, 3], [2]), ([3], [2])]):
            check(model, X[i], y[i], left_out=before, at=i)
            check(dropped, X[i, :, 1:], y[i], left_out=after, at=i)

    def test_tol_is_relative_to_the_norm_and_loses_nothing(self):
        a, b, c = self.X.T
        A = np.column_stack([np.ones(25), a, b])
        outside = c - A @ np.linalg.lstsq(A, c)[0]
        x = a + 1e-4 * np.linalg.norm(a) / np.linalg.norm(outside) * outside
        X = np.column_stack([a, b, x])
        assert xpreg.fit(X, self.y, tol=0.99e-4).rank == 4
        model = xpreg.fit(X[:, :2], self.y, tol=1.01e-4).add_variable(x)
        check(model, X, self.y, left_out=[2])
        check(model.drop_variable(0), X[:, 1:], self.y)

    @pytest.mark.parametrize("dtype", [np.float64, np.float32])
    @pytest.mark.parametrize("n", [4000, 50_000])
    def test_indicators_that_sum_to_the_intercept_in_many_rows(self, put, n, dtype):
        rng = np.random.default_rng(13)
        X = np.eye(5, dtype=dtype)[np.sort(rng.integers(5, size=(4, n)))]
        model = xpreg.fit(put(X), put(rng.standard_normal(n).astype(dtype)))
        assert_array_equal(to_numpy(model.rank), 5)

    def test_more_columns_than_rows_but_few_independent(self):
        X = np.tile(self.X[:6], 3)
        check(xpreg.fit(X, self.y[:6]), X, self.y[:6], left_out=range(3, 9))

    def test_a_perfect_fit_is_a_remark(self):
        model = xpreg.fit(self.X, self.X @ [1, -2, 0.3] + 7)
        assert model.status == Status.PERFECT_FIT
        assert_allclose(model.coef, [1, -2, 0.3])
        assert model.drop_variable(2).status == Status.OK


def spoil(X, y, w, fault):
    """Put a fault into one problem, and return the status that it should have."""
    match fault:
        case "nan in X" | "inf in X" | "huge X":
            X[3, 1] = {"nan": np.nan, "inf": np.inf, "hug": 1e200}[fault[:3]]
        case "tiny X":
            X[:, 1] *= 1e-200
        case "nan in y":
            y[0] = np.nan
        case "constant y":
            y[:] = 0.1
            return Status.CONSTANT_RESPONSE
        case "negative weight" | "nan weight":
            w[2] = -1 if fault == "negative weight" else np.nan
            return Status.BAD_WEIGHTS
        case "no df" | "no rows":
            w[4 if fault == "no df" else 0 :] = 0
            return Status.TOO_FEW_ROWS
    return Status.NONFINITE


class TestFaults:
    FAULTS = (
        *("nan in X", "inf in X", "huge X", "tiny X", "nan in y", "constant y"),
        *("negative weight", "nan weight", "no df", "no rows"),
    )

    @pytest.mark.parametrize("fault", FAULTS)
    def test_a_lone_problem_raises(self, fault):
        (X, y), w = regression(14, n=12, p=3), np.ones(12)
        with pytest.raises(ValueError, match=spoil(X, y, w, fault).name):
            xpreg.fit(X, y, weights=w)

    def test_in_a_batch_the_others_stand(self, put):
        (X, y), w = regression(15, (11,), n=12, p=3), np.ones((11, 12))
        expected = [spoil(X[i], y[i], w[i], fault) for i, fault in enumerate(self.FAULTS)]
        with pytest.warns(SelectionWarning, match="10 of 11 problems failed") as caught:
            model = xpreg.fit(put(X), put(y), weights=put(w))
        assert [warning.filename for warning in caught] == [__file__]
        assert_array_equal(to_numpy(model.status), [*expected, 0])
        for name in FLOATS:
            assert np.isnan(to_numpy(getattr(model, name))[:10]).all(), name
        check(model, X[10], y[10], at=10)

        # Without the column at fault, or with one column fewer, some problems stand again.
        model = model.drop_variable(1)
        assert_array_equal(np.flatnonzero(to_numpy(model.ok)), [0, 1, 2, 3, 8, 10])
        for i in 0, 1, 2, 3, 8, 10:
            check(model, X[i][:, [0, 2]], y[i], w[i], at=i)

    def test_an_add_reports_only_new_failures(self):
        X, y = regression(16, (3,), n=12, p=4)
        X[0, 0, 1] = X[1, 0, 3] = np.nan
        with pytest.warns(SelectionWarning, match="1 of 3.*index 0"):
            model = xpreg.fit(X[..., :1], y).add_variable(X[..., 1])
        model = model.add_variable(X[..., 2])
        with pytest.warns(SelectionWarning, match="1 of 3.*index 1"):
            model = model.add_variable(X[..., 3])
        assert_array_equal(model.status, [Status.NONFINITE, Status.NONFINITE, 0])
        check(model, X[2], y[2], at=2)

    def test_a_lone_add_raises(self):
        model = xpreg.fit(HALD_X[:5, :3], HALD_Y[:5])
        with pytest.raises(ValueError, match="TOO_FEW_ROWS"):
            model.add_variable(HALD_X[:5, 3])
        with pytest.raises(ValueError, match="NONFINITE"):
            model.add_variable(np.ma.masked_equal([1, 2, 3, 4, 5], 2))
        assert model.add_variable(HALD_X[:5, 0]).df == 1

    @pytest.mark.parametrize("n", [0, 1, 3])
    def test_too_few_rows(self, n):
        with pytest.raises(ValueError, match="TOO_FEW_ROWS"):
            xpreg.fit(HALD_X[:n], HALD_Y[:n])

    @pytest.mark.parametrize(
        ("call", "error", "message"),
        [
            (lambda m: m.drop_variable(4), ValueError, "from -4 to 3.* is 4"),
            (lambda m: m.drop_variable([0, -5]), ValueError, "holds -5"),
            (lambda m: m.drop_variable(2**32), ValueError, "from -4 to 3"),
            (lambda m: m.drop_variable(1.0), TypeError, "j must be an integer"),
            (lambda m: m.drop_variable(True), TypeError, "j must be an integer"),
            (lambda m: m.drop_variable("x0"), TypeError, "j must be an integer"),
            (lambda m: m.drop_variable([0, 1]).drop_variable([0, 1, 2]), ValueError, "broadcast"),
            (lambda m: m.add_variable(np.ones(12)), ValueError, r"x must have shape \(..., 13\)"),
            (lambda m: m.add_variable(HALD_X), ValueError, "transpose"),
            (lambda m: m.add_variable(HALD_Y * 1j), TypeError, "real numbers"),
            (lambda m: m.predict(HALD_X[:, :3]), ValueError, r"X must have shape .* 4\)"),
            (lambda _: xpreg.fit(HALD_X[:, :0], HALD_Y).drop_variable(0), ValueError, "no column"),
            (lambda _: xpreg.fit(HALD_X, HALD_Y, tol=1), ValueError, "tol must"),
            (lambda _: xpreg.fit(HALD_X, HALD_Y, tol=np.nan), ValueError, "tol must"),
            (lambda _: xpreg.fit(HALD_X, HALD_Y, tol="0"), TypeError, "tol must"),
            (lambda _: xpreg.fit(HALD_X, HALD_Y, intercept="no"), TypeError, "intercept must"),
        ],
    )
    def test_bad_arguments(self, call, error, message):
        with pytest.raises(error, match=message):
            call(xpreg.fit(HALD_X, HALD_Y))

    def test_dask_arrays_are_refused(self):
        da = pytest.importorskip("dask.array")
        with pytest.raises(TypeError, match=r"X.compute\(\)"):
            xpreg.fit(da.from_array(HALD_X), HALD_Y)


class TestResult:
    def test_it_is_immutable(self):
        model = xpreg.fit(HALD_X, HALD_Y)
        with pytest.raises(dataclasses.FrozenInstanceError):
            model.coef = None
        with pytest.raises(ValueError, match="read-only"):
            model.coef[0] = 0

    def test_a_pickle_can_still_be_updated(self):
        stored = pickle.dumps(xpreg.fit(HALD_X[:, :3], HALD_Y).drop_variable(0))
        assert b"xpreg._" not in stored
        check(pickle.loads(stored).add_variable(HALD_X[:, 3]), HALD_X[:, 1:], HALD_Y)

    def test_summary(self, put):
        from scipy.stats import linregress

        x = HALD_X[:, 2]
        model = xpreg.fit(put(np.column_stack([x, x])), put(HALD_Y))
        summary, line = model.summary(), linregress(x, HALD_Y)
        rows = {row.split()[0]: row.split()[1:] for row in summary.splitlines() if row}
        expected = [line.slope, line.stderr, line.slope / line.stderr, line.pvalue]
        assert_allclose(np.array(rows["x0"], dtype=float), expected, rtol=1e-5)
        assert_allclose(float(rows["(intercept)"][1]), line.intercept_stderr, rtol=1e-5)
        assert rows["x1"] == ["(collinear)", "0"]
        assert repr(summary) == summary == pickle.loads(pickle.dumps(summary))
        assert b"xpreg" not in pickle.dumps(summary)
        assert f">{line.slope:.6g}</td>" in summary._repr_html_()
        assert repr(model) == "LinearModel(2 columns, rss=1939.4, df=11, COLLINEAR)"

    def test_summary_of_a_batch(self):
        X, y = regression(17, (23,), n=12, p=2)
        y[1, 0] = np.nan
        with pytest.warns(SelectionWarning):
            model = xpreg.fit(X, y)
        lines = model.summary().splitlines()
        assert lines[0] == "Linear models: 23 problems, 1 failed"
        assert lines[4].split()[4] == f"{by_svd(X[0], y[0])['rss']:.6g}"
        assert lines[5].endswith("NONFINITE")
        assert lines[-1] == "... and 3 more"
        assert repr(model) == "LinearModel(batch (23,), 2 columns)"

    def test_html_is_escaped(self):
        from xpreg._api.results.text import Table, report

        markup = report("<a>", Table(["<b>"], [["<i>&"]]), "<u>")._repr_html_()
        assert all(f"&lt;{tag}&gt;" in markup and f"<{tag}>" not in markup for tag in "abiu")


@pytest.mark.slow
class TestJax:
    """Few tests that each cover much, since every program takes a second or so to compile."""

    def test_eager_with_weights_faults_and_collinearity(self, jax):
        (X, y), w = regression(18, (4,), n=15, p=4), np.tile(np.arange(15.0), (4, 1))
        X[:, 0], X[1, :, 2], X[2, 5, 0], w[3, 1] = np.nan, X[1, :, 1], np.inf, -1
        with pytest.warns(SelectionWarning, match="1 NONFINITE, 1 BAD_WEIGHTS"):
            model = xpreg.fit(jax.numpy.asarray(X), y, weights=w)
        model = model.drop_variable([1, 0, 0, 0])
        assert all(isinstance(getattr(model, name), jax.Array) for name in FIELDS)
        check(model, X[0][:, [0, 2, 3]], y[0], w[0], at=0)
        check(model, X[1, :, 1:], y[1], w[1], left_out=[1], at=1)
        check(model, X[2, :, 1:], y[2], w[2], at=2)
        assert model.status[3] == Status.BAD_WEIGHTS

    def test_jit_and_vmap_over_responses_that_share_a_design(self, jax):
        X, y = regression(19, (3, 2), n=15, p=4)
        X = X[:, 0]
        X[1, :, 3], y[0, 1, 0] = X[1, :, 0], np.nan

        @jax.jit
        @jax.vmap
        def edit(X, y, j):
            model = xpreg.fit(X[:, :3], y).drop_variable(j).add_variable(X[:, 3])
            return model, model.predict(X[:, 1:])

        model, predicted = edit(X, y, np.array([0, 1, 3]))  # There is no column 3 to drop.
        model = jax.device_get(model)
        assert_array_equal(model.status, [[0, 1], [32, 32], [1, 1]])
        check(model, X[0, :, 1:], y[0, 0], at=(0, 0))
        expected = by_svd(X[1][:, [0, 2, 3]], y[1, 1], left_out=[2])
        assert_allclose(predicted[1, 1], expected["intercept"] + X[1, :, 1:] @ expected["coef"])

    def test_models_from_outside_the_trace(self, jax):
        on_host = xpreg.fit(HALD_X, HALD_Y)
        on_device = jax.device_put(on_host)
        with jax.checking_leaks():
            rss, smaller = jax.jit(lambda j: (on_device.rss, on_host.drop_variable(j)))(0)
        assert_allclose(rss, on_host.rss)
        check(jax.device_get(smaller), HALD_X[:, 1:], HALD_Y)

    def test_gradients(self, jax):
        X, y = regression(20, n=10, p=4)

        def total(X, y):
            model = xpreg.fit(X[:, :3], y, intercept=False).drop_variable(0)
            return model.coef.sum() + model.rss

        def expected(X, y):
            fit = by_svd(X[:, 1:3], y, intercept=False)
            return fit["coef"].sum() + fit["rss"]

        grad_X, grad_y = jax.jit(jax.grad(total, argnums=(0, 1)))(X, y)
        dX, dy = (1e-7 * a for a in regression(21, n=10, p=4))
        change = (expected(X + dX, y + dy) - expected(X - dX, y - dy)) / 2
        assert_allclose(np.vdot(grad_X, dX) + np.vdot(grad_y, dy), change, rtol=1e-6)

    def test_vmap_over_a_batch_of_models(self, jax):
        X, y = regression(23, (3,), n=9, p=2)
        models = xpreg.fit(X, y, weights=np.arange(9.0))
        dropped = jax.vmap(xpreg.LinearModel.drop_variable)(models, np.array([0, 1, 0]))
        check(jax.device_get(dropped), X[1, :, :1], y[1], np.arange(9.0), at=1)

    def test_the_program_does_not_grow_with_the_columns(self, jax):
        def length(p):
            X, y = np.ones((99, p)), np.ones(99)
            program = jax.jit(lambda X: xpreg.fit(X, y).drop_variable(0).stderr).lower(X)
            return len(program.as_text().splitlines())

        assert length(60) < 1.1 * length(6)
