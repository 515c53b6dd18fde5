"""`stepwise_z`, against the rows that the scores came from and a search that solves afresh."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xpreg
from runners import assert_same
from xpreg import Status

P, N = 12, 20_000
LD = 0.8 ** abs(np.arange(P)[:, None] - np.arange(P))
NAMES = [f"rs{j}" for j in range(P)]


def scores(count, seed=0):
    rng = np.random.default_rng(seed)
    effects = 9 * rng.normal(size=(count, P)) * (rng.random((count, P)) < 0.25)
    return effects @ LD + rng.normal(size=(count, P)) @ np.linalg.cholesky(LD).T


def cojo(z, corr, n):
    """The chosen columns, their joint effects, and whether a column contradicted some model."""
    r, model, passed_over = z / np.sqrt(z**2 + n - 2), [], False

    def rss(columns):
        return 1 - r[columns] @ np.linalg.solve(corr[np.ix_(columns, columns)], r[columns])

    def log_p(small, large):
        df = n - 1 - len(large)
        return stats.f.logsf((rss(small) - rss(large)) / rss(large) * df, 1, df)

    while True:
        able = []
        for j in sorted(set(range(len(z))) - set(model)):
            inflation = np.diag(np.linalg.inv(corr[np.ix_([*model, j], [*model, j])]))
            if 1 / inflation[-1] < -0.1 or (1 / inflation[-1] > 0.1 and rss([*model, j]) < 0):
                passed_over = True
            elif 0 < inflation.min() <= inflation.max() < 10:
                able.append(j)
        best = min(able, key=lambda j: rss([*model, j]), default=None)
        moved = best is not None and log_p(model, [*model, best]) < np.log(5e-8)
        model += [best] * bool(moved)
        rest = min(([k for k in model if k != j] for j in model), key=rss, default=None)
        if rest is not None and log_p(rest, model) > np.log(5e-8):
            model, moved = rest, True
        if not moved:
            model.sort()
            return model, np.linalg.solve(corr[np.ix_(model, model)], r[model]), passed_over


@pytest.fixture(scope="module")
def mismatched():
    """Scores, a matrix in which one pair has the wrong sign, each trait's n, and the answers."""
    z, corr, n = scores(12), LD.copy(), N + 1000.0 * np.arange(12)
    corr[3, 5] = corr[5, 3] = -corr[3, 5]
    return z, corr, n, [cojo(z[i], corr, n[i]) for i in range(len(z))]


def test_an_inconsistent_column_is_passed_over(run, mismatched):
    z, corr, n, expected = mismatched
    result = run.call(xpreg.stepwise_z, z, corr, n)
    for got, (model, coef, passed_over) in zip(result, expected, strict=True):
        assert_array_equal(np.flatnonzero(got.selected), model)
        assert_allclose(got.coef[model], coef, 1e-9)
        assert got.status == (Status.INCONSISTENT if passed_over else 0)
    assert 0 < np.count_nonzero(result.status) < len(z)
    assert "INCONSISTENT" in result.summary()


def test_groups_pass_over_an_inconsistent_column():
    corr = [[1, 0.9, 0, 0], [0.9, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    result = xpreg.stepwise_z([30, -25, 9, 1], corr, 1000, groups=[0, 1, 2, 2])
    assert result.terms == ("x0", "x2", "x3")
    assert result.status == Status.INCONSISTENT


@pytest.mark.parametrize(
    "options",
    [{"criterion": "bic"}, {"direction": "exhaustive"}, {"size": 2}, {"groups": np.arange(P) // 2}],
)
def test_scores_of_a_sample_give_its_own_search(options):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(400, P)) @ np.linalg.cholesky(LD).T
    X, y = stats.zscore(X, ddof=1), stats.zscore(X[:, 2] - X[:, 8] + rng.normal(size=400), ddof=1)
    fits = [stats.linregress(x, y) for x in X.T]
    result = xpreg.stepwise_z([x.slope / x.stderr for x in fits], np.corrcoef(X.T), 400, **options)
    rule = {"criterion": "p", "enter": 5e-8, "remove": 5e-8} if "groups" in options else {}
    expected = xpreg.stepwise(X, y, tol=0.1, **rule, **options)
    assert expected.selected.any()
    for name in ("selected", "coef", "stderr", "r2", "f_ratio"):
        assert_allclose(getattr(result, name), getattr(expected, name), 1e-7)


def test_labels_are_matched():
    pd = pytest.importorskip("pandas")
    z, n, traits = scores(3), [N, 2 * N, 3 * N], ["height", "bmi", "ldl"]
    corr, frame = pd.DataFrame(LD, NAMES, NAMES), pd.DataFrame(z.T, NAMES, traits)[::-1]
    expected = xpreg.stepwise_z(z, LD, n)
    for given in frame, frame.T:
        result = xpreg.stepwise_z(given, corr, pd.Series(n, traits)[::-1])
        assert_same(result, expected)
        assert result.names == tuple(NAMES)
        assert "bmi" in result[1].summary()
    assert_same(xpreg.stepwise_z(frame.bmi, corr, 2 * N), expected[1])
    assert_same(xpreg.stepwise_z(pd.Series(z[0]).sort_values(), pd.DataFrame(LD), N), expected[0])
    with pytest.raises(ValueError, match="z lacks 'rs11'"):
        xpreg.stepwise_z(frame[1:], corr, N)
    with pytest.raises(ValueError, match="rows of corr"):
        xpreg.stepwise_z(frame, corr[::-1], N)


@pytest.mark.parametrize("order", "CF")
def test_the_matrix_is_not_copied(order):
    corr, z = np.eye(1500, dtype=np.float32, order=order), np.zeros((4, 1500))
    z[:, 7] = 10
    tracemalloc.start()
    result = xpreg.stepwise_z(z, corr, N, kernel="portable")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result[3].terms == ("x7",)
    assert peak < corr.nbytes / 2


def test_dask():
    da = pytest.importorskip("dask.array")
    result = xpreg.stepwise_z(da.from_array(scores(4), chunks=(2, 5)), LD, N)
    assert isinstance(result.coef, da.Array)
    assert_allclose(result.coef, xpreg.stepwise_z(scores(4), LD, N).coef)


@pytest.mark.parametrize(
    ("z", "corr", "n", "cause"),
    [
        (np.ones((P, 3)), LD, N, "transpose it"),
        (np.ones(P), LD[1:], N, "corr must have shape"),
        (np.ones(P), LD, np.full(P, N), "one for each variable"),
        (np.ones((3, P)), LD, [N, N], "do not broadcast"),
        ([9.0, np.nan], np.eye(2), N, "z is not finite for 'x1'"),
        ([9.0, np.inf], np.eye(2), N, "z is not finite for 'x1'"),
        ([9.0, 1.0], np.eye(2), np.nan, "n is not finite"),
        ([9.0, 1.0], np.eye(2), 1, "TOO_FEW_ROWS"),
        (9 * np.ones(P), np.tril(LD), N, "asymmetric"),
    ],
)
def test_errors_name_the_cause(z, corr, n, cause):
    with pytest.raises(ValueError, match=cause):
        xpreg.stepwise_z(z, corr, n)
