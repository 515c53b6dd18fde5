"""The NAG routines that work on a QR factorisation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from datasets import HALD_X, HALD_Y, regression
from nag_checks import assert_printed, nag_error, nag_warning
from xpreg import nag

# The data of the examples in the NAG Library Manual for g02de and g02df ...
T = np.arange(1, 7, 0.5)
LATE = T >= 4
X12 = np.column_stack(
    [T, [1.4, 2.2, 4.5, 6.1, 7.1, 7.7, 8.3, 8.6, 8.8, 9.0, 9.3, 9.2], LATE, LATE * T]
)
Y12 = np.array([4.32, 5.21, 6.49, 7.10, 7.94, 8.53, 8.84, 9.02, 9.27, 9.43, 9.68, 9.83])
# ... and for g02da and g02dd.
TREATMENTS = np.eye(4)[[0, 3, 1, 2, 3, 1, 3, 0, 2, 0, 2, 1]]
YIELDS = np.array([3363, 3962, 3818, 4146, 3802, 3583, 3599, 3658, 4292, 3780, 4043, 3789]) / 100


def add(q, p, x, **options):
    """Make room for one more variable, and add it."""
    ip = q.shape[1] - 1
    spare = np.full(len(q), np.nan)
    return nag.linregm_var_add(np.column_stack([q, spare]), [*p[:ip], np.nan], x, **options)


def build(A, y, **options):
    q, p = y[:, None], []
    for x in A.T:
        q, p, rss = add(q, p, x, **options)
    return q, p, rss


def update(q, rss=0.0, **options):
    ip = q.shape[1] - 1
    return nag.linregm_update(q, rss, np.zeros(ip * ip + 2 * ip), **options)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def check(fit, A, y, w=None):
    """`fit` is the minimum-norm solution that the pseudo-inverse gives."""
    root = np.ones(len(y)) if w is None else np.sqrt(w)
    A, y = np.nan_to_num(A) * root[:, None], np.nan_to_num(y) * root
    inverse, rank = np.linalg.pinv(A, rtol=1e-10), np.linalg.matrix_rank(A, rtol=1e-10)
    residual, df = y - A @ inverse @ y, np.count_nonzero(root) - rank
    cov = inverse @ inverse.T * (residual @ residual) / df
    assert (fit.idf, fit.irank, fit.svd) == (df, rank, rank < A.shape[1])
    expected = {
        "rss": residual @ residual,
        "b": inverse @ y,
        "se": np.sqrt(np.diag(cov)),
        "cov": [cov[i, j] for j in range(len(cov)) for i in range(j + 1)],
        "res": residual,
        "h": np.diag(A @ inverse),
    }
    for name in expected.keys() & fit._fields:
        assert_allclose(getattr(fit, name), expected[name], rtol=1e-9, atol=1e-10, err_msg=name)


def assert_estimates(fit, rss, idf, b, se):
    assert fit.idf == idf
    assert_printed([fit.rss, *fit.b, *fit.se], f"{rss} {b} {se}")


class TestManualExamples:
    """Every figure that the NAG Library Manual prints for the routines' example programs."""

    def test_g02da_of_deficient_rank(self):
        rss, idf, b, se, _, res, h, q, svd, irank, p, wk = nag.linregm_fit(
            TREATMENTS, [1, 1, 1, 1], YIELDS
        )
        assert (idf, svd, irank, q.shape, p.shape, wk.shape) == (8, True, 4, (12, 6), (35,), (45,))
        assert_printed(rss, "22.227")
        assert_printed(b, "30.557 5.4467 6.7433 11.047 7.3200")
        assert_printed(se, "0.38494 0.83896 0.83896 0.83896 0.83896")
        assert_printed(res[:6], "-2.3733 1.7433 0.88000 -0.14333 0.14333 -1.4700")
        assert_printed(res[6:], "-1.8867 0.57667 1.3167 1.7967 -1.1733 0.59000")
        assert_allclose(h, 1 / 3)

    def test_g02da_cubic(self):
        t = [31.8, 50.2, 120.0, 188.84, 250.2, 270.66, 360.2, 392.97, 444.54, 530.5, 550.02]
        y = [-1.23, -1.08, -0.83, -0.53, -0.28, -0.15, 0.26, 0.53, 0.93, 1.08, 1.35]
        fit = nag.linregm_fit(np.vander(t, 4), [1] * 4, y, mean="Z")
        assert_printed(fit.b, "-8.8628e-09 9.0059e-06 2.3641e-03 -1.2614")
        assert_printed(fit.se, "7.9470e-09 7.0244e-06 1.7199e-03 0.10568")

    def test_g02dd(self):
        q, _, rss = build(TREATMENTS, YIELDS)
        assert_estimates(update(q, rss), "22.227", 8, "36.003 37.300 41.603 37.877", "0.96235 " * 4)

    def test_g02de(self):
        steps = [
            ("36.27", 11, "7.972", "0.5242"),
            ("4.0164", 10, "4.4100 0.94979", "0.43756 0.10599"),
            ("3.8872", 9, "4.2236 1.0554 -0.41962", "0.56734 0.22217 0.76695"),
            ("0.18702", 8, "2.7605 1.7057 4.4575 -1.3006", "0.17592 0.073100 0.42676 0.10338"),
            (
                "0.084066",
                7,
                "3.1440 0.90748 2.0790 -0.61589 0.29224",
                "0.18181 0.27761 0.86804 0.24530 0.099810",
            ),
        ]
        q, p = Y12[:, None], []
        for x, printed in zip(with_ones(X12[:, [0, 2, 3, 1]]).T, steps, strict=True):
            q, p, rss = add(q, p, x)
            assert_estimates(update(q, rss), *printed)
        rss, idf, _, _, _, svd, irank, _ = update(q, rss)
        assert (idf, svd, irank) == (7, False, 5)

    def test_g02df(self):
        fit = nag.linregm_fit(X12, [1, 1, 1, 1], Y12)
        assert_printed([fit.rss, fit.idf], "0.084066 7")
        q, rss = nag.linregm_var_del(fit.q, 2, fit.rss)
        b, se = "3.6372 0.61264 -0.60154 0.16709", "0.15083 0.028007 0.42335 0.078656"
        assert_estimates(update(q[:, :-1], rss), "0.21239", 8, b, se)
        q, rss = nag.linregm_var_del(q[:, :-1], 4, rss)
        b, se = "3.5974 0.62088 0.24247", "0.17647 0.032706 0.17235"
        assert_estimates(update(q[:, :-1], rss), "0.33220", 9, b, se)


class TestAgainstThePseudoInverse:
    X, y = regression(0, n=14, p=5)
    w = np.r_[0, 2, 0, np.linspace(0.5, 3, 11)]

    @pytest.mark.parametrize("mean", ["M", "z"])
    @pytest.mark.parametrize("deficient", [False, True])
    def test_fit(self, mean, deficient):
        X, y = self.X.copy(), self.y.copy()
        if deficient:
            X[:, 2], X[:, 4] = 100 * X[:, 0] - X[:, 3], 0
        X[0] = X[:, 1] = y[2] = np.nan  # None of these is used.
        A = X[:, [0, 2, 3, 4]]
        A = with_ones(A) if mean == "M" else A
        fit = nag.linregm_fit(X, [1, 0, 2, 1, 1], y, mean, self.w)
        check(fit, A, y, self.w)
        check(update(fit.q[:12], fit.rss), A, y, self.w)
        check(update(fit.q[:12], -1), A, y, self.w)

    def test_q_and_p_are_lapacks(self):
        A = with_ones(self.X)
        packed, tau = np.linalg.qr(A, mode="raw")
        qty = np.linalg.qr(A, mode="complete").Q.T @ self.y
        fit = nag.linregm_fit(self.X, [1] * 5, self.y)
        for q, p in (fit.q, fit.p[:6]), build(A, self.y)[:2]:
            assert_allclose(q, np.column_stack([qty, packed.T]), atol=1e-12)
            assert_allclose(p, tau)

    def test_the_details_of_the_svd(self):
        fit = nag.linregm_fit(TREATMENTS * [1, 2, 3, 4], [1] * 4, YIELDS)
        r, values = np.triu(fit.q[:5, 1:]), fit.p[5:10]
        p_star, q_star = fit.p[10:].reshape(5, 5).T, fit.wk[:25].reshape(5, 5).T
        assert_allclose(values, np.linalg.svdvals(with_ones(TREATMENTS * [1, 2, 3, 4])), atol=1e-13)
        assert_allclose(q_star.T @ r @ p_star.T, np.diag([1, 1, 1, 1, 0]), atol=1e-13)
        assert_allclose(p_star @ p_star.T, np.diag([*values[:4] ** -2, 1]), atol=1e-13)
        again = nag.linregm_update(fit.q, fit.rss, np.r_[fit.p[:5], np.zeros(30)])
        assert_allclose(again.p, fit.p)

    def test_the_rank_ignores_units_and_obeys_tol(self):
        units = np.array([1e-9, 1, 1e9, 1])
        fit = nag.linregm_fit(HALD_X * units, [1] * 4, HALD_Y)
        assert_allclose(fit.b[1:] * units, np.linalg.lstsq(with_ones(HALD_X), HALD_Y)[0][1:])
        near = np.column_stack([self.X, self.X[:, 0] + 1e-8 * np.arange(14)])
        ranks = [nag.linregm_fit(near, [1] * 6, self.y, tol=t).irank for t in (1e-6, 1e-12, 0)]
        assert ranks == [6, 7, 7]
        assert nag.linregm_fit(self.X * [1, 1, 0, 1, 1], [1] * 5, self.y, tol=0).irank == 5

    def test_rank_zero(self):
        check(nag.linregm_fit(0 * self.X, [1] * 5, self.y, mean="Z"), 0 * self.X, self.y)

    def test_weighted_adds(self):
        A, y = with_ones(self.X), self.y.copy()
        A[0] = y[2] = np.nan
        q, _, rss = build(A, y, wt=self.w)
        check(update(q[:12], rss), A, y, self.w)
        fit = nag.linregm_fit(A[:, 1:], [1, 1, 1, 1, 0], y, wt=self.w)
        added = add(fit.q, fit.p, A[:, 5], wt=self.w)
        assert_array_equal(added.q[:, 1:-1], fit.q[:, 1:])
        assert_allclose(added.q, q, atol=1e-12)

    def test_an_add_to_a_model_of_deficient_rank(self):
        fit = nag.linregm_fit(TREATMENTS, [1] * 4, YIELDS)
        q, _, rss = add(fit.q, fit.p, T)
        check(update(q, rss), with_ones(np.column_stack([TREATMENTS, T])), YIELDS)

    @pytest.mark.parametrize("indx", range(1, 7))
    def test_delete(self, indx):
        fit = nag.linregm_fit(self.X, [1] * 5, self.y)
        before = fit.q.copy()
        q, rss = nag.linregm_var_del(fit.q, indx, fit.rss)
        assert_array_equal(fit.q, before)
        assert q.shape == before.shape
        for given in rss, 0:
            check(update(q[:, :-1], given), np.delete(with_ones(self.X), indx - 1, 1), self.y)
        short = nag.linregm_var_del(fit.q[:6], indx, fit.rss)
        assert_array_equal(short.q, q[:6])
        assert short.rss == rss

    def test_delete_the_only_term(self):
        q, _, rss = build(self.X[:, :1], self.y)
        assert_allclose(nag.linregm_var_del(q, 1, rss).rss, self.y @ self.y)


class TestErrorsAndWarnings:
    fit = nag.linregm_fit(X12, [1, 1, 1, 0], Y12)
    negative = np.r_[1, -1, np.ones(10)]

    @pytest.mark.parametrize(
        ("errno", "message", "change"),
        [
            (1, "2 rows", {"x": X12[:1], "y": Y12[:1]}),
            (1, "a column", {"x": X12[:, :0], "isx": []}),
            (1, "tol must", {"tol": -1}),
            (1, "has 0", {"isx": [0] * 4, "mean": "Z"}),
            (1, "has 5", {"x": X12[:4], "y": Y12[:4]}),
            (1, r"y must have shape \(12,\)", {"y": Y12[1:]}),
            (1, "x holds a NaN", {"x": X12 * np.nan}),
            (1, "y holds .* too large", {"y": Y12 * 1e200}),
            (2, "mean must", {"mean": "U"}),
            (3, r"wt\[1\] is -1", {"wt": negative}),
            (4, "isx must", {"isx": [1, -1, 1, 1]}),
            (4, "only 4 weights", {"wt": np.arange(12) < 4}),
        ],
    )
    def test_fit(self, errno, message, change):
        with nag_error(errno, message):
            nag.linregm_fit(**{"x": X12, "isx": [1] * 4, "y": Y12} | change)

    @pytest.mark.parametrize(
        ("errno", "message", "change"),
        [
            (1, "ip < n", {"q": np.ones((4, 6)), "x": T[:4]}),
            (1, "0 <= ip", {"q": Y12[:, None]}),
            (1, "tol must", {"tol": 0}),
            (1, "p must have shape", {"p": fit.p}),
            (1, "only 4 weights", {"wt": np.arange(12) < 4}),
            (1, "x holds a NaN", {"x": T * np.inf}),
            (1, "do not hold a QR", {"wt": np.arange(12) < 9}),
            (1, "do not hold a QR", {"p": np.zeros(5)}),
            (2, r"wt\[1\] is -1", {"wt": negative}),
        ],
    )
    def test_add(self, errno, message, change):
        valid = {"q": np.column_stack([self.fit.q, T]), "p": self.fit.p[:5], "x": X12[:, 3]}
        with nag_error(errno, message):
            nag.linregm_var_add(**valid | change)

    @pytest.mark.parametrize("indx", [1, 4])
    def test_an_add_cannot_follow_a_delete(self, indx):
        q, rss = nag.linregm_var_del(self.fit.q, indx, self.fit.rss)
        for p in self.fit.p, update(q[:, :-1], rss).p:  # The second starts with zeros.
            with nag_error(1, "after linregm_var_del"):
                nag.linregm_var_add(q, p[:4], X12[:, 3])
            with nag_error(1, "after linregm_var_del"):
                add(q[:, :-1], p, X12[:, 3])

    @pytest.mark.parametrize("wt", [None, np.arange(12.0)])
    def test_nor_can_it_follow_a_delete_of_the_last_term_until_y_is_back(self, wt):
        q, p, rss = build(X12[:, :1], Y12, wt=wt)
        q, _ = nag.linregm_var_del(q, 1, rss)
        with nag_error(1, "put y back"):
            nag.linregm_var_add(q, p, X12[:, 1], wt=wt)
        with nag_error(1, "put y back"):
            add(q[:, :-1], [], X12[:, 1], wt=wt)
        q[:, 0] = Y12
        again = nag.linregm_var_add(q, p, X12[:, 1], wt=wt)
        assert_allclose(again.rss, nag.linregm_fit(X12, [0, 1, 0, 0], Y12, "Z", wt).rss)

    @pytest.mark.parametrize(
        ("errno", "message", "change"),
        [
            (1, "1 <= ip", {"q": Y12[:, None]}),
            (1, "ip <= n", {"q": fit.q[:3]}),
            (1, "indx must", {"indx": 0}),
            (1, "indx must", {"indx": 5}),
            (1, "rss must", {"rss": -1}),
            (1, "rss must be finite", {"rss": np.nan}),
            (2, "zero at term 3", {"q": fit.q * (1 - np.outer(T == 2, np.arange(5) == 3))}),
            (2, "zero at term 5", {"q": nag.linregm_fit(TREATMENTS, [1] * 4, YIELDS).q}),
        ],
    )
    def test_delete(self, errno, message, change):
        with nag_error(errno, message):
            nag.linregm_var_del(**{"q": self.fit.q, "indx": 2, "rss": 1.0} | change)

    @pytest.mark.parametrize(
        ("message", "change"),
        [
            ("1 <= ip", {"q": Y12[:, None]}),
            ("ip <= n", {"q": fit.q[:3]}),
            ("q holds a NaN", {"q": fit.q * np.nan}),
            ("24 entries", {"p": fit.p[:4]}),
            ("tol must", {"tol": -1}),
        ],
    )
    def test_update(self, message, change):
        with nag_error(1, message):
            nag.linregm_update(**{"q": self.fit.q, "rss": 1.0, "p": self.fit.p} | change)

    @pytest.mark.parametrize("sign", [1.0, -1.0])
    @pytest.mark.parametrize("zero", [0.0, -0.0])
    def test_a_design_that_is_triangular_already_takes_an_add(self, sign, zero):
        """Like those after a delete, its q and p have zeros for the reflections."""
        A = np.column_stack([np.where(T == 1, sign, zero), T])
        fit = nag.linregm_fit(A, [1, 0], Y12, mean="Z")
        for q, p in build(A[:, :1], Y12)[:2], (fit.q, fit.p):
            assert not np.any([*q[1:, 1], *p])
            check(update(add(q, p, T).q), A, Y12)

    def test_an_update_warns_of_the_rows_that_zero_weights_leave(self):
        fit = nag.linregm_fit(X12, [1, 1, 1, 0], Y12, wt=np.arange(12) % 4)
        for q in fit.q, nag.linregm_var_del(fit.q, 2, fit.rss).q[:, :-1]:
            with nag_warning(4, r"pass q\[:9\]"):
                update(q)
        assert update(fit.q[:9]).idf == fit.idf == 5

    def test_it_warns_of_them_after_an_exact_fit_too(self):
        A, wt = np.eye(12)[:, :2], np.arange(12) < 9
        for q in nag.linregm_fit(A, [1, 1], A[:, 0], "Z", wt).q, build(A, A[:, 0], wt=wt)[0]:
            with nag_warning(4, r"pass q\[:9\]"):
                update(nag.linregm_var_del(q, 2, 0).q[:, :-1])
        assert update(nag.linregm_fit(A, [1, 1], -A[:, 0], "Z").q).idf == 10

    def test_results_pickle_under_public_names(self):
        sums = nag.ssqmat(np.column_stack([HALD_X, HALD_Y]))
        for result in [
            sums,
            nag.linregm_fit_stepwise(13, sums.wmean, sums.c, sums.sw, [1] * 4),
            self.fit,
            add(self.fit.q, self.fit.p, X12[:, 3]),
            nag.linregm_var_del(self.fit.q, 2, self.fit.rss),
            update(self.fit.q),
        ]:
            stored = pickle.dumps(result)
            assert b"xpreg.nag._" not in stored
            assert type(pickle.loads(stored)) is type(result)

    def test_wrong_types(self):
        with pytest.raises(TypeError, match="indx must be an integer"):
            nag.linregm_var_del(self.fit.q, 1.5, 1.0)
        with pytest.raises(TypeError, match="y must hold real numbers"):
            nag.linregm_fit(X12, [1] * 4, Y12 * 1j)

    def test_a_dependent_variable(self):
        x = 3 - T + 1e-9 * T**2
        with nag_warning(3, "depends linearly"):
            q, p, rss = add(self.fit.q, self.fit.p, x)
        assert_array_equal(q, np.column_stack([self.fit.q, np.zeros(12)]))
        assert_array_equal(p, [*self.fit.p[:4], 0])
        assert_allclose(rss, self.fit.rss)
        assert add(self.fit.q, self.fit.p, x, tol=1e-12).rss < 0.9 * rss

        # A caller may use the spare column again, or carry on past it.
        again = nag.linregm_var_add(q, p, X12[:, 3])
        check(update(again.q, again.rss), with_ones(X12), Y12)
        past = add(q, p, X12[:, 3])
        check(update(past.q, past.rss), np.insert(with_ones(X12), 4, 0, axis=1), Y12)

    def test_a_null_first_variable_does_not_weight_y_twice(self):
        with nag_warning(3, "depends linearly"):
            q, p, _ = add(Y12[:, None], [], 0 * T, wt=T)
        q, _, rss = nag.linregm_var_add(q, p, T, wt=T)
        check(update(q, rss), T[:, None], Y12, T)

    def test_no_degrees_of_freedom(self):
        with nag_warning(5, "degree of freedom"):
            fit = nag.linregm_fit(HALD_X[:5], [1] * 4, HALD_Y[:5])
        with nag_warning(2, "degree of freedom"):
            again = update(fit.q)
        for result in fit, again:
            assert_allclose(result.b, np.linalg.solve(with_ones(HALD_X[:5]), HALD_Y[:5]))
            assert np.isnan([*result.se, *result.cov]).all()

    def test_an_error_survives_pickling(self):
        error = pickle.loads(pickle.dumps(nag.NagValueError(2, "no")))
        assert isinstance(error, ValueError)
        assert (error.errno, str(error)) == (2, "(errno 2) no")
