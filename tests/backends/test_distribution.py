"""The F distribution's tails and quantiles, against SciPy and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from backends import to_numpy
from xpreg._backends.special import f_tail, log_f_tail

DF = np.array([1, 1.5, 2, 3, 5, 10, 20, 39, 41, 60, 100, 300, 1999, 2001, 1e4, 1e5, 1e6, 1e8])
ALPHA = np.array([1e-15, 1e-8, 1e-5, 1e-3, 0.01, 0.05, 0.15, 0.3, 0.5, 0.8, 0.95, 0.999, 0.99999])
F = np.r_[np.geomspace(1e-10, 1e12, 67), np.linspace(0.5, 3, 26)]

both_precisions = pytest.mark.parametrize(
    ("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 3e-5)]
)


@pytest.fixture
def f_quantile(jax):
    from xpreg._backends.jax.distribution import f_quantile

    return jax.jit(f_quantile)


def exact_quantile(alpha, df):
    return special.stdtrit(df.astype(float), alpha.astype(float) / 2) ** 2


@both_precisions
def test_quantiles(f_quantile, dtype, rtol):
    alpha, df = np.r_[0, 1, ALPHA].astype(dtype)[:, None], DF.astype(dtype)
    f = np.asarray(f_quantile(alpha, df))
    assert f.dtype == dtype
    assert (f[0] == np.inf).all()
    assert (f[1] == 0).all()
    assert_allclose(f[2:], exact_quantile(alpha[2:], df), rtol)


@both_precisions
def test_quantiles_of_one_alpha_at_many_df(f_quantile, dtype, rtol):
    df = np.geomspace(1, 1e8, 400).astype(dtype)
    for alpha in ALPHA.astype(dtype)[:, None]:
        assert_allclose(f_quantile(alpha, df), exact_quantile(alpha, df), rtol)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_tails_on_jax(jax, dtype, rtol):
    """SciPy's own error reaches 1e-9 at the largest df."""
    numerator = np.array([1, 2, 3, 4, 7, 20, 51, 300])[:, None, None]
    grid = [x.astype(dtype) for x in np.broadcast_arrays(F[:, None], numerator, DF)]
    log_tail = log_f_tail(*map(jax.numpy.asarray, grid))
    assert log_tail.dtype == dtype
    assert_allclose(log_tail, log_f_tail(*(x.astype(float) for x in grid)), rtol, rtol)
    f, k, df = np.array(grid, float)
    tail = f_tail(*map(jax.numpy.asarray, grid))
    x = k * f / (df + k * f)  # An older SciPy's `sf` loses the digits of a small one.
    expected = np.where(x < 0.5, special.betaincc(k / 2, df / 2, x), stats.f.sf(f, k, df))
    assert_allclose(np.asarray(tail)[expected > 1e-6], expected[expected > 1e-6], 5 * rtol)


def test_tails_at_the_ends_of_the_range(put):
    f, numerator, df = np.array([[0, np.inf, np.nan, np.nan], [3, 3, 3, 0], [9, 9, 9, 9]])
    tail = to_numpy(f_tail(put(f), put(numerator), put(df)))
    assert_array_equal(tail, [1, 0, np.nan, np.nan])


def test_log_tails_on_two_df_have_a_closed_form():
    f = F[:, None]
    assert_allclose(log_f_tail(f, 2, DF), -DF / 2 * np.log1p(2 * f / DF), 1e-8, 1e-14)


@pytest.mark.parametrize(
    ("f", "numerator", "df"),
    [(3e3, 1, 1e6), (1e200, 3, 10), (2e3, 7, 500), (40, 50, 1e5), (4, 2001, 1e6), (1e9, 300, 90)],
)
def test_log_tails_beyond_underflow_match_the_integral_of_the_density(f, numerator, df):
    def log_density(t):  # Of log(F / f).
        return stats.f.logpdf(f * np.exp(t), numerator, df) + np.log(f) + t

    width = 60 / (log_density(0) - log_density(1e-4)) * 1e-4
    area, _ = integrate.quad(lambda t: np.exp(log_density(t) - log_density(0)), 0, width)
    assert stats.f.sf(f, numerator, df) < 1e-300
    assert_allclose(
        log_f_tail(np.array(f, float), numerator, df), log_density(0) + np.log(area), 1e-9
    )


def test_derivatives_of_the_tail(jax):
    f, numerator, df = np.array([[0.3, 4, 2.5, 30], [1, 1, 4, 7], [5, 3000, 40, 12]])
    by_f, by_df = jax.grad(lambda f, df: f_tail(f, numerator, df).sum(), (0, 1))(f, df)
    assert_allclose(by_f, -stats.f.pdf(f, numerator, df), 1e-10)
    above, below = (stats.f.sf(f, numerator, df * (1 + h)) for h in (1e-4, -1e-4))
    assert_allclose(by_df, (above - below) / (2e-4 * df), 1e-5)
