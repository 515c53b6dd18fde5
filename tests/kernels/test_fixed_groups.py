"""Groups that never move, searched as single columns, against a refit of every candidate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import covariance, regression
from grouped import CRITERIA, NUMPY, assert_matches_refit, check, dummies, table
from runners import Emulated, Runner, assert_same
from xpreg import SelectionWarning, Status
from xpreg._kernels.stepwise import groups

FIXED = Runner("numpy", "portable")
FACTORS = [0, 3, 9, 13]  # The first columns of region, town, soil and cross.


@pytest.fixture
def no_group_search(monkeypatch):
    monkeypatch.delattr(groups.GroupSearch, "run")


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_criteria(criterion, direction, no_group_search):
    X, y, labels, _ = table(1, (3,))
    options = {"criterion": criterion, "direction": direction}
    result = check(FIXED, X, y, labels, force=[9, 13], exclude=[0, 3], **options)
    assert_array_equal(result.path.df, abs(result.path.direction))


@pytest.mark.parametrize(
    "run",
    [FIXED, Runner("strict", "portable"), Emulated("emulated", "portable")],
    ids=str,
)
def test_nested_factors_that_each_problem_forces_or_excludes(run, no_group_search):
    run.check_available()
    X, y, labels, _ = table(2, (4,))
    forced = [["region", "town", "cross", "x"], ["town", "rain"], ["region", "soil"], []]
    force = np.array([np.isin(labels, own) for own in forced])
    exclude = np.isin(labels, ["region", "town", "soil", "cross"]) & ~force
    options = {"force": force, "exclude": exclude, "criterion": "p"}
    options["enter"] = np.linspace(0.05, 0.3, 4)
    check(run, X, y, labels, "via_cov", **options)


def test_a_forced_column_that_a_forced_factor_spans_has_no_test(no_group_search):
    _, y, _, terms = table(3, (3,))
    numbers = np.stack([terms["rain"], terms["x"], terms["z"]], axis=-1)
    X = np.concatenate([numbers, terms["town"][..., None] == np.arange(7)], axis=-1)
    result = check(FIXED, X, y, [0, 1, 2] + [3] * 7, force=[0, 1, 3])
    assert (np.isnan(result.f_ratio) == (np.arange(10) == 0)).all()


def test_a_forced_group_that_would_take_the_last_df_stays_out_whole(no_group_search):
    X, y = regression(4, (4,), 12, 13)
    labels = np.repeat(np.arange(6), [3, 5, 2, 1, 1, 1]).tolist()
    weights = 1.0 * (np.arange(12) < np.array([[5], [7], [10], [12]]))
    result = check(FIXED, X, y, labels, force=[0, 3, 8], weights=weights)
    assert_array_equal(result.selected[:, [0, 3, 8]], [[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]])
    assert result.status.tolist() == [Status.COLLINEAR] * 3 + [Status.OK]


def test_a_design_too_wide_for_its_matrix(no_group_search):
    rng = np.random.default_rng(5)
    X = np.column_stack([dummies(np.arange(40) % 4, 4), rng.standard_normal((40, 50_000))])
    y = X[:, [0, 7]] @ [2, 9] + rng.standard_normal((1, 40))
    result = xpreg.stepwise(X, y, groups=[0, 0, *range(50_001)], force=0, enter=60)
    expected = xpreg.stepwise(X[:, [7, 0, 1, 2]], y, force=[0], exclude=[1, 2, 3])
    assert_array_equal(np.flatnonzero(result.selected), [0, 1, 2, 7])
    assert_allclose(result.f_ratio[:, 0], (expected.rss / result.rss - 1) * 35 / 3)


def test_faults_stay_with_their_problems():
    X, y, labels, _ = table(6, (4,))
    cov, _ = covariance(X, y)
    cov[1, 12, 15], cov[2, 16, 16], cov[:, 3] = np.nan, 0, np.nan
    options = {"groups": labels, "force": [0, 9], "exclude": [3, 13]}
    with pytest.warns(SelectionWarning, match="2 of 4"):
        results = [run.stepwise_cov(cov, 60, **options) for run in (FIXED, NUMPY)]
    assert_same(*results)


def test_a_weak_factor_keeps_its_digits_in_float32(no_group_search):
    rng = np.random.default_rng(7)
    X = np.column_stack([dummies(np.arange(50_000) % 3, 3), rng.standard_normal(50_000)])
    X, y = X.astype(np.float32), (X[:, 2] + rng.standard_normal(50_000)).astype(np.float32)
    single, double = (
        FIXED.stepwise(X.astype(real), y.astype(real), groups=[0, 0, 1], force=0)
        for real in (np.float32, np.float64)
    )
    assert_allclose(single.f_ratio, double.f_ratio, rtol=1e-4)


@pytest.mark.slow
def test_under_jit(jax, no_group_search):
    X, y, labels, _ = table(8, (3,))
    options = {"criterion": "p", "force": FACTORS}

    def search(cov, mean):
        how = {"groups": labels, "trace": True, "kernel": "portable"}
        return xpreg.stepwise_cov(cov, 60, mean=mean, **how, **options)

    result = jax.tree.map(np.asarray, jax.jit(search)(*covariance(X, y)))
    assert_matches_refit(result, X, y, labels, **options)


@pytest.mark.slow
def test_on_dask(no_group_search):
    da = pytest.importorskip("dask.array")
    X, y, labels, _ = table(9, (4,))
    lazy = (da.from_array(x, chunks={0: 2}) for x in (X, y))
    result = xpreg.stepwise(*lazy, groups=labels, force=FACTORS, trace=True, kernel="portable")
    assert_matches_refit(
        pytest.importorskip("dask").compute(result)[0], X, y, labels, force=FACTORS
    )
