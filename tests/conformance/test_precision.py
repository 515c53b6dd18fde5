"""Problems that a sweep cannot resolve, against a refit in 60 digits."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import covariance, regression
from precise import Precise
from runners import Runner
from xpreg import Status
from xpreg._kernels.stepwise import by_qr

PROMISE = {np.float64: 1e-6, np.float32: 1e-3}
N, P = 44, 4
YEAR = np.repeat(np.arange(2010, 2021.0), 4)


def hard(seed, dtype, count=24):
    """Condition numbers, offsets and noise that span the type, and a few ordinary problems."""
    rng, digits = np.random.default_rng(seed), -np.log10(np.finfo(dtype).eps)
    X, noise = rng.standard_normal((count, N, P)), rng.standard_normal((count, N))
    gap = 10 ** -rng.uniform(0, 0.4 * digits, (count, 1))
    sigma = 10 ** -rng.uniform(0.5, digits - 2.2, (count, 1))
    gap[::3], sigma[::4] = 1, 0.3
    y = X[..., 0] + 30 * sigma * X[..., 2] + sigma * noise
    y[1::2] += X[1::2, :, 1] * np.minimum(1, sigma * 30 / gap)[1::2]  # What the twins differ by.
    X[..., 1] = X[..., 0] + gap * X[..., 1]
    X[..., 2] = 1e3 * (X[..., 2] + 3)
    X[0, :, 0], X[0, :, 1], y[0] = YEAR, YEAR**2, YEAR - 2015 + (YEAR - 2015) ** 2 + noise[0]
    return X.astype(dtype), y.astype(dtype)


def check(result, X, y, start=(), groups=None, **how):
    promise = PROMISE[X.dtype.type]
    assert result.coef.dtype == X.dtype
    assert_array_equal(result.status, 0)
    for b, got in enumerate(result):
        problem = Precise(X[b] if X.ndim == 3 else X, y[b], **how)
        model, right = np.flatnonzero(got.selected).tolist(), problem.step(np.log(N), start, groups)
        rss, coef = problem.fit(model)
        assert_allclose(got.rss, rss, promise, err_msg=f"problem {b}")
        if model != right:  # Twins whose gains tie go to the lower index.
            assert {*model} ^ {*right} == {0, 1}, f"problem {b}"
            assert_allclose(rss, problem.rss(right), 30 * promise)
        error = abs(got.coef[model] - coef[len(problem.first) :])
        assert (error <= 0.05 * got.stderr[model]).all(), f"problem {b}"


@pytest.mark.parametrize("dtype", PROMISE)
def test_every_kernel_keeps_the_promise(run, dtype):
    X, y = hard(0, dtype)
    check(run.stepwise(X, y, criterion="bic"), X, y)


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("seed", [1, *(pytest.param(x, marks=pytest.mark.slow) for x in (2, 3))])
@pytest.mark.parametrize(
    "case", ["plain", "from the full model", "groups", "weights", "no intercept"]
)
def test_every_kind_of_search_keeps_the_promise(case, seed, dtype):
    X, y = hard(seed, dtype)
    how = {
        "from the full model": {"start": range(P)},
        "groups": {"groups": [0, 0, 1, 2]},
        "weights": {"weights": np.linspace(0.1, 3, N, dtype=dtype)},
        "no intercept": {"intercept": False},
    }.get(case, {})
    if case == "no intercept":
        X, y = X[1:], y[1:]
    check(xpreg.stepwise(X, y, criterion="bic", **how), X, y, **how)


@pytest.mark.slow
def test_float32_where_there_is_no_float64(jax):
    X, y = hard(4, np.float32)
    with jax.enable_x64(False):
        check(Runner("jax", "portable", jit=True).stepwise(X, y, criterion="bic"), X, y)


@pytest.fixture
def only_float32():
    """Put arrays on a device that has no float64."""
    strict = pytest.importorskip("array_api_strict")

    def put(x):
        try:
            device = strict.Device("no_float64")
        except ValueError:
            pytest.skip("this release of array-api-strict has no such device")
        return strict.asarray(x, device=device)

    return put


@pytest.mark.parametrize("noise", [3000, 300, 30, 0.3])
@pytest.mark.parametrize("wide_sums", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_good_fit_to_many_rows_of_float32(noise, wide_sums, only_float32):
    rng, put = np.random.default_rng(0), np.asarray if wide_sums else only_float32
    X = rng.integers(500, 9000, (100_000, 3)).astype(np.float32)
    y = (X @ [2, -1, 4] + 5 + noise * rng.standard_normal(len(X))).astype(np.float32)
    right = np.linalg.lstsq(np.c_[np.ones(len(X)), X], y.astype(float))[1][0]
    result = xpreg.stepwise(put(X), put(y))
    assert (int(result.status), float(result.rss)) == (0, pytest.approx(right, rel=1e-3))


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("n", [30, 100_000])
def test_a_perfect_fit_is_one_to_the_rounding_of_the_data(dtype, n):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((n, 6)) + 20).astype(dtype)
    y = X[:, :3] @ np.array([1, -2, 0.3], dtype) + 7
    ripple = 64 * np.finfo(dtype).eps * np.abs(y).max() * rng.standard_normal(n)
    exact, nearly = xpreg.stepwise(X, np.stack([y, y + ripple.astype(dtype)]), enter=20)
    assert (exact.status, exact.rss, exact.terms) == (Status.PERFECT_FIT, 0, ("x0", "x1", "x2"))
    assert (nearly.status, nearly.terms) == (0, exact.terms)
    assert nearly.rss == pytest.approx(ripple @ ripple, rel=0.4)


def test_a_small_term_beside_a_trend():
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(720) * 3600.0, rng.normal(size=720)]
    y = X @ [1 + 2e-6, 0.02] + 0.002 * rng.normal(size=720)
    rss, coef = Precise(X, y).fit([0, 1])
    result = xpreg.stepwise(X, y, trace=True)
    assert_allclose([result.rss, result.path.rss[-1], result.coef[1]], [rss, rss, coef[2]], 1e-6)


def test_the_numbers_are_those_of_a_fit_by_qr():
    t = YEAR - 2015
    X, y = np.c_[YEAR, YEAR**2, YEAR**3], t + t**2 + t**3 + np.cos(np.arange(N))
    result, right = xpreg.stepwise(X, y, direction="backward"), xpreg.fit(X, y)
    for name in ("coef", "stderr", "intercept", "intercept_stderr", "rss", "r2", "df", "status"):
        assert_allclose(getattr(result, name), getattr(right, name), 1e-6, err_msg=name)
    assert_allclose(result.f_ratio, (right.coef / right.stderr) ** 2, 1e-6)


def test_uncentred_columns_without_an_intercept():
    X, y = regression(1, (6,), N, P)
    X = X + 1e5
    check(xpreg.stepwise(X, y, criterion="bic", intercept=False), X, y, intercept=False)


def test_responses_with_gaps_on_one_design_and_a_column_that_is_never_read():
    X, y = hard(5, np.float64)
    X, y = np.c_[X[0], np.full(N, np.nan)], y[0] + np.random.default_rng(0).normal(size=(5, N))
    y[1, 3] = y[4, 10:13] = np.nan
    result = xpreg.stepwise(X, y, criterion="aic", exclude=[P], missing="drop")
    for got, response in zip(result, y, strict=True):
        kept = ~np.isnan(response)
        problem = Precise(X[kept, :P], response[kept])
        assert np.flatnonzero(got.selected).tolist() == problem.step(2)
        assert_allclose([got.rss, got.n], [problem.rss(problem.step(2)), kept.sum()], 1e-9)


def test_a_tolerance_from_the_caller_keeps_its_meaning():
    X, y = hard(0, np.float64)
    result = xpreg.stepwise(X[0, :, :2], y[0], criterion="aic", tol=1e-6)
    assert (result.selected.sum(), result.status) == (1, 0)


def test_a_column_beyond_the_reach_of_qr_is_remarked_on():
    X = YEAR[:, None] ** np.arange(1, 5)
    y = (YEAR - 2015) ** 4 + (YEAR - 2015) ** 2 + np.cos(np.arange(N))
    assert xpreg.stepwise(X, y, force=[0, 1, 2]).status == Status.COLLINEAR


@pytest.mark.parametrize("groups", [None, [0, 0, 1, 2]])
def test_without_the_rows_a_refusal_that_matters_is_remarked_on(run, groups):
    if groups and run.fused:
        pytest.skip("the fused kernel takes no groups")
    X, y = hard(0, np.float64, 2)
    X[1], y[1] = X[0], YEAR + np.cos(np.arange(N))  # This response has no use for the square.
    X[1, :, 1] = 3 * YEAR
    result = run.via_cov(X, y, criterion="bic", groups=groups, force=[] if groups else [0])
    assert result.status.tolist() == [Status.COLLINEAR, 0]


def test_moments_remark_on_it_too():
    X, y = hard(0, np.float64)
    assert xpreg.moments(X[0], y[0]).stepwise(force=[0]).status == Status.COLLINEAR


@pytest.mark.parametrize("dtype", PROMISE)
def test_duplicates_and_ordinary_problems_need_no_second_search(run, dtype, monkeypatch):
    if run.library != "numpy":
        pytest.skip("the flags are the same on every library")
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.3, (300, 5))[:, [0, 1, 2, 0, 3, 1, 4]].astype(dtype)
    X[:, 5] = 2 - X[:, 5]
    y = (X[:, 0] - X[:, 1] + rng.standard_normal((200, 300))).astype(dtype)
    monkeypatch.setattr(by_qr, "solve", None)
    assert run.stepwise(X, y).selected[:, :2].all()
    assert not run.stepwise(X, y, direction="backward").selected[:, [3, 5]].any()


def test_a_slightly_indefinite_matrix_is_no_fault(run):
    X, y = regression(0, (), 200, 3)
    cov, _ = covariance(np.c_[X, X[:, 1]], y)
    cov = np.stack([cov, cov])  # The twin's pivots will be -0.008 and -0.012.
    cov[:, 1, 3] = cov[:, 3, 1] = cov[0, 1, 1] * np.array([1.004, 1.006])
    with pytest.warns(xpreg.SelectionWarning) if not run.jit else nullcontext():
        result = run.stepwise_cov(cov, 200, tol=0.01, force=[1])
    assert result.status.tolist() == [0, Status.NOT_COVARIANCE]
    assert_allclose(result.coef[0, :3], xpreg.stepwise(X, y, force=[1]).coef)


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("case", ["designs", "one design", "weights"])
def test_chunks_of_rows_on_dask(case, dtype):
    da = pytest.importorskip("dask.array")
    X, y = (x[:9] for x in hard(6, dtype))
    # Condensed rows are rounded once more, so the last few digits of float64 are out of reach.
    y = y + 1e-8 * np.random.default_rng(0).standard_normal(y.shape, dtype)
    how = {"weights": np.linspace(0, 3, N, dtype=dtype) + 0.1} if case == "weights" else {}
    if case == "one design":
        X, y = X[0], y[0] + y[1:]
    lazy = da.from_array(X, (*[2] * (X.ndim - 2), 5, -1)), da.from_array(y, (2, 5))
    result = xpreg.stepwise(*lazy, criterion="bic", **how)
    check(pytest.importorskip("dask").compute(result, scheduler="sync")[0], X, y, **how)
