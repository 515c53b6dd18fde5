"""The certified regressions of NIST's Statistical Reference Datasets."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import solve_triangular

import nist
import xpreg


def at_once(X, y, intercept):
    return xpreg.fit(X, y, intercept=intercept)


def by_adds(X, y, intercept):
    model = xpreg.fit(X[:, :0], y, intercept=intercept)
    for x in X.T:
        model = model.add_variable(x)
    return model


def by_adds_and_drops(X, y, intercept):
    """Each column enters behind one of noise, which then leaves."""
    rng = np.random.default_rng(0)
    model = xpreg.fit(X[:, :0], y, intercept=intercept)
    for j, x in enumerate(X.T):
        model = model.add_variable(rng.standard_normal(len(y))).add_variable(x).drop_variable(j)
    return model


ROUTES = [at_once, by_adds, by_adds_and_drops]


def digits(values, certified):
    """The number of correct digits in the worst of the values, up to 15."""
    certified = np.array(certified, dtype=float)
    error = np.abs(values - certified) / np.where(certified, np.abs(certified), 1)
    return -np.log10(max(error.max(), 1e-15))


def by_numpy(X, y, intercept):
    q, r = np.linalg.qr(np.column_stack([np.ones(len(y)), X]) if intercept else X)
    return solve_triangular(r, q.T @ y)


def check(route, X, y, intercept, coefficients):
    """The route keeps full rank, and as many digits as NumPy's QR.

    The order of the rows and the BLAS move either by a digit, so medians over orders are compared.
    """
    rng = np.random.default_rng(0)
    orders = [np.arange(len(y)), *(rng.permutation(len(y)) for _ in range(30))]
    models = [route(X[rows], y[rows], intercept) for rows in orders]
    assert all(model.rank == len(coefficients) for model in models)
    ours = [digits(np.append(m.intercept, m.coef)[not intercept :], coefficients) for m in models]
    usual = np.median([digits(by_numpy(X[r], y[r], intercept), coefficients) for r in orders])
    assert np.median(ours) >= usual - 0.5
    assert ours[0] >= usual - 1
    return models[0], usual - 1


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", nist.SETS)
def test_certified_values(name, route):
    X, y, estimates, r2, intercept = nist.SETS[name]
    model, wanted = check(route, X, y, intercept, estimates[:, 0])
    stderr = np.append(model.intercept_stderr, model.stderr)[not intercept :]
    assert digits(stderr, estimates[:, 1]) >= min(wanted, 8) - 0.5
    assert digits(model.r2, r2) >= min(wanted, 8)
    assert model.status == (xpreg.Status.PERFECT_FIT if r2 == 1 else xpreg.Status.OK)


def exact_fit(A, y):
    """Solve the normal equations in rational arithmetic."""
    rows = np.vectorize(Fraction)(np.column_stack([A, y]))
    system = rows[:, :-1].T @ rows
    for j in range(len(system)):
        pivot_row = system[j] / system[j, j]
        system -= np.outer(system[:, j], pivot_row)
        system[j] = pivot_row
    return system[:, -1].astype(float)


def test_adds_beat_a_fresh_qr_on_designs_like_filips():
    """Nearly all of each power cancels, so this rests on the remainders in extra precision."""
    gains = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A, y = rng.uniform(-9, -3, (40, 1)) ** np.arange(11), rng.standard_normal(40)
        exact, (q, r), model = exact_fit(A, y), np.linalg.qr(A), by_adds(A[:, 1:], y, True)
        ours = digits(np.append(model.intercept, model.coef), exact)
        gains.append(ours - digits(solve_triangular(r, q.T @ y), exact))
    assert np.median(gains) > 1
