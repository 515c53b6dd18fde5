"""`xpreg.fit` on tall, wide, collinear and gappy data and weights of any size; its gradients."""

import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emulator
import xpreg
from backends import Library, to_numpy
from datasets import HALD_X, HALD_Y, regression
from linear_checks import EAGER, by_svd, check, check_diagnostics
from xpreg import SelectionWarning, Status
from xpreg._kernels.qr import linalg, tall


@pytest.fixture(params=EAGER)
def put(request):
    return Library(request.param)


def check_tall_float32(put, n):
    """A real column with a VIF of 1e6 stays, and a dummy for a level of one row is found out."""
    rng = np.random.default_rng(0)
    a, b, noise = rng.standard_normal((3, n))
    levels = np.eye(3)[np.r_[np.sort(rng.integers(2, size=n - 1)), 2]]
    X = np.column_stack([a, levels, a + 1e-3 * b]).astype(np.float32)
    y = (a + b + 0.1 * noise).astype(np.float32)
    expected = by_svd(X.astype(float), y.astype(float), left_out=[3])
    by_adds = xpreg.fit(put(X[:, :3]), put(y)).add_variable(put(X[:, 3])).add_variable(put(X[:, 4]))
    for model in xpreg.fit(put(X), put(y)), by_adds:
        assert to_numpy(model.coef).dtype == np.float32
        assert_array_equal(to_numpy(model.coef) != 0, [1, 1, 1, 0, 1])
        assert_allclose(to_numpy(model.coef)[[0, 4]], expected["coef"][[0, 4]], rtol=1e-3)
        assert_allclose(to_numpy(model.rss), expected["rss"], rtol=1e-3)


class TestTall:
    def test_float32(self, put):
        check_tall_float32(put, 100_000)

    @pytest.mark.slow
    def test_jax_without_x64(self, jax):
        with jax.enable_x64(False):
            check_tall_float32(jax.numpy.asarray, 400_000)

    def test_float64_keeps_a_column_at_any_length(self):
        a, b = np.random.default_rng(1).standard_normal((2, 100_000))
        for n in 100, 100_000:
            assert xpreg.fit(np.column_stack([a, a + 1e-12 * b])[:n], b[:n]).rank == 3

    @pytest.mark.parametrize("n", [257, 513, 65_537])
    def test_q_is_orthonormal_though_blocks_are_padded_and_singular(self, n):
        a = np.eye(4)[np.arange(n) * 3 // n]
        q, r = tall.qr_in_blocks(np.linalg.qr, a)
        assert_allclose(q.T @ q, np.eye(4), atol=1e-13)
        assert_allclose(q @ r, a, atol=1e-13)

    @pytest.mark.parametrize("n", [1025, 2048, 1024**2 + 1500])
    def test_sums_in_runs(self, n):
        a = np.arange(2.0 * n).reshape(1, 2, n) % 7
        assert_array_equal(linalg.matvec(a, a[0]), a[0] @ a[0].T)
        assert_array_equal(linalg.dot(a[0], a[0, 0]), a[0] @ a[0, 0])

    def test_a_model_of_format_1_keeps_the_tolerance_for_its_long_sums(self):
        a, b = np.random.default_rng(1).standard_normal((2, 100_000))
        state = xpreg.fit(np.column_stack([a, a + 1e-12 * b]), b).__getstate__()
        del state["_in_blocks"]
        old = object.__new__(xpreg.LinearModel)
        old.__setstate__(state | {"format": 1})
        assert old.rank == 2


def greedy(X, tol):
    """The columns, after a constant, whose remainder on those kept before is over `tol`."""
    kept = np.ones((len(X), 1))
    for x in X.T:
        remainder = x - kept @ np.linalg.lstsq(kept, x)[0]
        yield (keep := np.linalg.norm(remainder) > tol * np.linalg.norm(x))
        kept = np.column_stack([kept, x]) if keep else kept


class TestRank:
    @pytest.mark.parametrize("tol", [None, 1e-9, 0.3, 0.6])
    def test_against_one_column_at_a_time(self, put, tol):
        """Sparse columns in few rows, so that rounding error and real directions coincide."""
        rng = np.random.default_rng(2)
        X = (rng.random((12, 9, 6)) < 0.3) @ (rng.random((12, 6, 14)) < 0.2).astype(float)
        X, y = X * rng.uniform(0.5, 2, (12, 9, 1)), rng.standard_normal(9)
        model = xpreg.fit(put(X), put(y), tol=tol)
        for i in range(12):
            left_out = [j for j, keep in enumerate(greedy(X[i], tol or 1e-9)) if not keep]
            check(model, X[i], y, left_out=left_out, at=i, tol=1e-8)

    def test_a_small_difference_of_large_columns(self):
        """The end was rounded when it was summed, so the length is not exactly in their span."""
        rng = np.random.default_rng(3)
        start, length, y = 1e9 + 1e6 * rng.random(50), rng.random(50), rng.random(50)
        model = xpreg.fit(np.column_stack([start, start + length, length]), y)
        assert (model.rank, model.coef[2]) == (3, 0)

    def test_many_collinear_columns_take_a_few_factorisations(self, monkeypatch):
        X, y = regression(4, n=30, p=20)
        calls, qr = [], np.linalg.qr
        monkeypatch.setattr(np.linalg, "qr", lambda a: calls.append(a.shape) or qr(a))
        model = xpreg.fit(np.repeat(X, 10, axis=1), y)
        assert_allclose(model.coef[::10], by_svd(X, y)["coef"])
        assert np.count_nonzero(model.coef) == 20
        assert len(calls) <= 4


class TestRefusals:
    @pytest.mark.parametrize("batch", [(), (2,)])
    @pytest.mark.parametrize("blank", [0, 500])
    def test_a_transposed_design(self, batch, blank):
        """Its triangle alone would take 80 GB."""
        rng = np.random.default_rng(5)
        X = rng.standard_normal((8, 100_000)) * (np.arange(100_000) >= blank)
        with pytest.raises(ValueError, match="TOO_FEW_ROWS: X has 8 rows and 100,000 columns"):
            xpreg.fit(X, rng.standard_normal((*batch, 8)))

    def test_a_wide_design_of_low_rank_is_fitted(self):
        X = np.tile(HALD_X, 65)
        check(xpreg.fit(X, HALD_Y), X, HALD_Y, left_out=range(4, 260))

    @pytest.mark.parametrize(
        "call",
        [
            lambda _, many: xpreg.fit(many(HALD_X.astype(int)), HALD_Y),
            lambda _, many: xpreg.fit(HALD_X, many(HALD_Y)),
            lambda _, many: xpreg.fit(HALD_X, HALD_Y, weights=many(HALD_Y)),
            lambda model, many: model.add_variable(many(HALD_Y)),
            lambda model, many: model.predict(many(HALD_X)),
            lambda model, many: model.interval(many(HALD_X)),
        ],
    )
    def test_work_too_large_for_the_memory(self, call):
        with pytest.raises(MemoryError, match=r"would take [\d,.]+ GB"):
            call(xpreg.fit(HALD_X, HALD_Y), lambda x: np.broadcast_to(x, (10**11, *x.shape)))


class TestGaps:
    def test_each_problem_loses_its_own_rows(self, put):
        (X, _), (_, y) = regression(6, n=15, p=3), regression(7, (2,), n=15)
        w = np.linspace(1, 2, 15)
        kept = w * ~np.array([np.isin(range(15), [0, 1, 2]), np.isin(range(15), [0, 1])])
        X[0, 1] = w[1] = y[0, 2] = np.nan
        model = xpreg.fit(put(X), put(y), weights=put(w), missing="drop")
        for i in range(2):
            check(model, X, y[i], kept[i], at=i)
            check(model.drop_variable(1), X[:, [0, 2]], y[i], kept[i], at=i)

    def test_responses_without_gaps_share_their_design(self):
        (X, _), (_, y) = regression(6, n=50, p=20), regression(7, (100,), n=50)
        X[0, 0] = np.nan
        assert len(pickle.dumps(xpreg.fit(X, y, missing="drop"))) < 2 * (X.nbytes + y.nbytes)

    def test_an_added_column_may_have_gaps_only_in_deleted_rows(self):
        X, y = regression(8, n=15, p=3)
        X[0] = np.nan
        model = xpreg.fit(X[:, :2], y, missing="drop")
        check(model.add_variable(X[:, 2]), X[1:], y[1:])
        X[1, 2] = np.nan
        with pytest.raises(ValueError, match=r"NONFINITE.*an add keeps the model's rows"):
            model.add_variable(X[:, 2])

    def test_means_fill_gaps_in_fits_and_adds(self, put):
        (X, _), (_, y) = regression(8, n=15, p=4), regression(9, (2,), n=15)
        X[:, 1], w = 0.1, np.arange(15.0)
        X[[2, 3, 4, 5], [0, 1, 3, 3]] = X[:, 2] = y[0, 6] = np.nan
        model = xpreg.fit(put(X[:, :3]), put(y), weights=w, missing="mean")
        model = model.add_variable(put(X[:, 3]))
        for i, kept in enumerate(w * ~np.isnan(y)):
            means = np.ma.average(np.ma.masked_invalid(X), axis=0, weights=kept).filled(0)
            check(model, np.where(np.isnan(X), means, X), y[i], kept, left_out=[1, 2], at=i)

    def test_faults(self):
        y = np.where(HALD_Y > 115, np.nan, HALD_Y)
        with pytest.raises(ValueError, match='missing="drop"'):
            xpreg.fit(HALD_X, y)
        with pytest.raises(ValueError, match="infinite in y"):
            xpreg.fit(HALD_X, np.r_[np.inf, y[1:]], missing="drop")
        with pytest.raises(ValueError, match="BAD_WEIGHTS"):
            xpreg.fit(HALD_X, y, weights=np.arange(13) - 1, missing="drop")
        with pytest.raises(ValueError, match="missing must be"):
            xpreg.fit(HALD_X, y, missing="omit")


class TestVanishingWeights:
    X, y = (a.astype(np.float32) for a in regression(9, n=3000, p=2))
    w = 0.94 ** np.arange(3000)[::-1]

    def test_they_count_in_n_and_their_rows_have_residuals(self, put):
        X, y = self.X.astype(float), self.y.astype(float)
        model = xpreg.fit(put(self.X), put(self.y), weights=put(self.w))
        check(model, X, y, self.w, tol=1e-4)
        fit = by_svd(X, y, self.w)
        assert_allclose(
            to_numpy(model.residuals), y - fit["intercept"] - X @ fit["coef"], atol=1e-4
        )

    def test_a_column_that_is_zero_in_all_other_rows_is_collinear(self):
        model = xpreg.fit(self.X, self.y, weights=self.w).add_variable(np.arange(3000) < 5)
        assert (model.status, model.rank) == (Status.COLLINEAR, 3)

    @pytest.mark.parametrize("weight", [1e-50, 1e50])
    def test_weights_that_are_all_out_of_range(self, weight):
        """NumPy's call for float64. Those of another library are not read on the host, and fail."""
        w, put = np.full(3000, weight), Library("strict")
        assert_allclose(xpreg.fit(self.X, self.y, weights=w).coef, by_svd(self.X, self.y)["coef"])
        with pytest.raises(ValueError, match=r"BAD_WEIGHTS.*rescale"):
            xpreg.fit(put(self.X), put(self.y), weights=put(w))


@pytest.mark.slow
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_gradients_beside_failed_and_collinear_problems(library):
    """The rows are in two blocks, and an indicator is constant in each."""
    X, y = regression(10, (5,), n=300, p=3)
    w = np.tile(np.linspace(1, 2, 300), (5, 1))
    X[0, :, 0], X[1, :, 1] = np.arange(300) < 150, X[1, :, 0]
    X[2, 0, 0], y[3], w[4, 0] = np.nan, 1, -1

    def total(X, y, w, xp):
        model = xpreg.fit(X, y, weights=w)
        parts = model.coef + model.stderr + model.cov[..., 0] + model.studentized[:, :3]
        return xp.where(model.ok[:, None], parts, 0).sum()

    def expected(X, y, w):
        both = [xpreg.fit(X[0], y[0], weights=w[0]), xpreg.fit(X[1, :, ::2], y[1], weights=w[1])]
        return sum(x.sum() for m in both for x in (m.coef, m.stderr, m.cov[0], m.studentized[:3]))

    lib = pytest.importorskip(library)
    if library == "jax":
        grads = lib.jit(lib.grad(lambda *a: total(*a, lib.numpy), argnums=(0, 1, 2)))(X, y, w)
    else:
        leaves = [lib.tensor(a, requires_grad=True) for a in (X, y, w)]
        with pytest.warns(SelectionWarning):
            grads = lib.autograd.grad(total(*leaves, lib), leaves)
    for grad in grads:
        assert_array_equal(to_numpy(grad)[2:], 0)
    steps = [1e-6 * np.random.default_rng(11).standard_normal(a.shape) for a in grads]
    up, down = ([a + s * d for a, d in zip((X, y, w), steps, strict=True)] for s in (1, -1))
    change = sum(np.vdot(to_numpy(g), d) for g, d in zip(grads, steps, strict=True))
    assert_allclose(change, (expected(*up) - expected(*down)) / 2, rtol=1e-5)


class TestEmulatedCuPy:
    @pytest.fixture
    def put(self):
        def put(x):
            with emulator.standin.Device(1):
                return emulator.standin.asarray(x)

        with emulator.installed():
            yield put

    def test_fit_updates_and_diagnostics_stay_on_their_device(self, put):
        (X, y), w = regression(12, (6,), n=20, p=4), np.arange(20.0)
        X[0, :, 2] = X[0, :, 1]
        model = xpreg.fit(put(X[..., :3]), put(y), weights=w, missing="drop")
        model = model.add_variable(X[..., 3]).drop_variable(0)
        check(model, X[0, :, 1:], y[0], w, left_out=[1], at=0)
        check_diagnostics(model, X[1, :, 1:], y[1], w, at=1)
        assert model.interval(X[0, :, 1:]).device.id == 1
        assert "ldexp" in {call[0] for call in emulator.standin.machine.calls}

    def test_no_product_is_taken_in_tf32(self, put, monkeypatch):
        types, seen = {"float32": "tf32"}, []
        settings = SimpleNamespace(
            get_compute_type=types.get,
            set_compute_type=types.__setitem__,
            COMPUTE_TYPE_DEFAULT="default",
        )
        monkeypatch.setitem(sys.modules, "cupy._core._routines_linalg", settings)

        class Calls(set):
            def add(self, call):
                if "matmul" in call[0]:
                    seen.append(types["float32"])

        emulator.standin.machine.calls = Calls()
        X, y = (put(a.astype(np.float32)) for a in (HALD_X, HALD_Y))
        model = xpreg.fit(X, y).drop_variable(0).add_variable(put(HALD_X[:, 0]))
        assert model.cov.dtype == model.press.dtype == np.float32
        assert set(seen) == {"default"}
        assert types == {"float32": "tf32"}
