"""``direction="exhaustive"`` as users meet it: published results, fronts, backends and faults."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import HALD, covariance, regression
from runners import Emulated, Runner, assert_same
from xpreg import Status

BEST = {"direction": "exhaustive"}
slow = pytest.mark.slow

# The example of NAG's g02ea, on the oxygen uptake of dairy waste: DAY, BOD, TKN, TS, TVS, COD, y.
# https://support.nag.com/numeric/nl/nagdoc_latest/examples/data/g02eace.d.html
WASTE = np.loadtxt(
    """
        0 1125 232 7160 85.9 8905 1.5563
        7 920 268 8804 86.5 7388 0.8976
        15 835 271 8108 85.2 5348 0.7482
        22 1000 237 6370 83.8 8056 0.716
        29 1150 192 6441 82.1 6960 0.301
        37 990 202 5154 79.2 5690 0.3617
        44 840 184 5896 81.2 6932 0.1139
        58 650 200 5336 80.6 5400 0.1139
        65 640 180 5041 78.4 3177 -0.2218
        72 583 165 5012 79.3 4461 -0.1549
        80 570 151 4825 78.7 3901 0
        86 570 171 4391 78 5002 0
        93 510 243 4320 72.3 4665 -0.0969
        100 555 147 3709 74.9 4642 -0.2218
        107 460 286 3969 74.4 4840 -0.3979
        122 275 198 3558 72.5 4479 -0.1549
        129 510 196 4361 57.7 4200 -0.2218
        151 165 210 3301 71.8 3410 -0.3979
        171 244 327 2964 72.5 3360 -0.5229
        220 79 334 2777 71.9 2599 -0.0458
    """.strip().splitlines()
)
# https://support.nag.com/numeric/fl/nagdoc_latest/examples/baseresults/g02eafe.r.html
WASTE_BEST = {
    "": 5.0634,
    "TS": 1.5370,
    "TS COD": 1.0850,
    "TKN TS COD": 0.9871,
    "TKN TS TVS COD": 0.9653,
    "BOD TKN TS TVS COD": 0.9652,
}


@pytest.fixture(params=["portable", pytest.param("compiled", marks=slow)])
def best(request):
    """The options of an exhaustive search, by each kernel in turn."""
    if request.param == "compiled":
        pytest.importorskip("numba")
    return BEST | {"kernel": request.param}


def test_the_best_of_each_size_is_nags(best):
    table = dict(zip(["DAY", "BOD", "TKN", "TS", "TVS", "COD"], WASTE.T, strict=False))
    result = xpreg.stepwise(table, WASTE[:, 6], size="each", exclude="DAY", max_features=5, **best)
    assert [" ".join(x.terms) for x in result] == list(WASTE_BEST)
    assert_allclose(result.rss, list(WASTE_BEST.values()), atol=5e-5, rtol=0)


def test_the_numbers_are_those_of_the_chosen_model(best):
    X, y = regression(0, (4,), p=6)
    weights = np.random.default_rng(0).uniform(0.5, 2, 40)
    result = xpreg.stepwise(X, y, weights=weights, **best)
    forced = xpreg.stepwise(X, y, weights=weights, force=result.selected, max_steps=0, enter=1e9)
    assert_same(result, forced)
    assert np.all(result.bic <= xpreg.stepwise(X, y, weights=weights, criterion="bic").bic + 1e-9)


def test_it_finds_a_pair_that_stepwise_search_misses(best):
    X, _ = regression(1, n=60, p=6)
    noise = np.random.default_rng(1).standard_normal((2, 60))
    X[:, 4] = X[:, 2] + 0.01 * noise[0]
    y = X[:, 4] - X[:, 2] + 0.001 * noise[1]
    assert xpreg.stepwise(X, y, criterion="bic").r2 < 0.5
    assert {"x2", "x4"} <= set(xpreg.stepwise(X, y, **best).terms)


def test_every_front_agrees(best):
    X, y = regression(2, (3,), p=6)
    cov, mean = covariance(X, y)
    for options in (best, best | {"size": 2}, best | {"size": "each"}):
        expected = xpreg.stepwise(X, y, **options)
        assert_same(xpreg.stepwise_cov(cov, 40, mean=mean, **options), expected)
        assert_same(xpreg.moments(X, y).stepwise(**options), expected)


def test_the_bootstrap_searches_each_resample():
    X, y = regression(3, p=5)
    stability = xpreg.bootstrap(X, y, resamples=30, rng=0, size=2, **BEST)
    path = xpreg.bootstrap(X, y, resamples=30, rng=0, size=2, direction="backward")
    assert_array_equal(stability.resampled.selected.sum(axis=1), 2)
    assert np.all(stability.resampled.rss <= path.resampled.rss * (1 + 1e-9))
    with pytest.raises(ValueError, match='size="each" is a batch'):
        xpreg.bootstrap(X, y, size="each")


@slow
def test_scikit_learn_takes_both_options():
    regressor = pytest.importorskip("xpreg.sklearn").StepwiseRegressor
    X, y = HALD[:, :4], HALD[:, 4]
    assert regressor(**BEST).fit(X, y).get_support(indices=True).tolist() == [0, 1]
    assert regressor(size=2).fit(X, y).get_support(indices=True).tolist() == [0, 3]
    with pytest.raises(ValueError, match="size cannot be reached"):
        regressor(size=5, **BEST).fit(X, y)


@pytest.mark.parametrize(
    "runner",
    [
        Runner("strict", "portable"),
        pytest.param(Runner("torch", "portable"), marks=slow),
        pytest.param(Runner("jax", "portable", jit=True), marks=slow),
        pytest.param(Runner("jax", "compiled", jit=True), marks=slow),
        pytest.param(Emulated("emulated", "portable"), marks=slow),
        pytest.param(Runner("cupy", "portable"), marks=slow),
    ],
    ids=str,
)
def test_every_backend_agrees(runner, monkeypatch):
    runner.check_available()
    X, y = regression(4, (3,), p=4)
    cov, mean = covariance(X, y)
    options = BEST | {"mean": mean, "size": "each", "force": np.eye(3, 4, dtype=bool)}
    with pytest.warns(xpreg.SelectionWarning):  # Size 0 has no room for the forced column.
        expected = xpreg.stepwise_cov(cov, 40, **options)
    monkeypatch.setattr("xpreg._kernels.subsets.doubling.DOUBLING_CELLS", 20)  # It loops too.
    monkeypatch.setattr("xpreg._kernels.subsets.doubling.DOUBLING_BYTES_PER_CELL", 2**40)
    with warnings.catch_warnings(action="ignore", category=xpreg.SelectionWarning):
        assert_same(runner.stepwise_cov(cov, 40, **options), expected)


@slow
def test_vmap_and_grad(jax):
    cov = covariance(*regression(5, (2,), p=3))[0]
    expected = xpreg.stepwise_cov(cov, 40, **BEST)

    def rss(cov):
        return xpreg.stepwise_cov(cov, 40, kernel="portable", **BEST).rss

    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(rss)))(cov)
    residual = np.c_[-expected.coef, [1, 1]]
    assert_allclose(value, expected.rss)
    assert_allclose(gradient, 39 * residual[:, :, None] * residual[:, None, :], atol=1e-9)


@slow
@pytest.mark.parametrize("rows", [40, 15])
def test_dask_stays_lazy_and_agrees(rows):
    da = pytest.importorskip("dask.array")
    X, y = regression(6, (4,), p=5)
    lazy = da.from_array(X, (2, rows, 5)), da.from_array(y, (2, rows))
    for options in (BEST, BEST | {"size": "each"}, {"size": "each"}, {"size": 2}):
        result = xpreg.stepwise(*lazy, **options)
        assert isinstance(result.coef, da.Array)
        assert_same(result._with_values("test"), xpreg.stepwise(X, y, **options))


def test_a_bad_problem_fails_alone(best):
    X, y = regression(7, (7,), p=4)
    cov = covariance(X, y)[0]
    good = xpreg.stepwise_cov(cov[0], 40, **best)
    cov[1, 0, 3] = np.nan
    cov[2, 1, 2] += 1
    cov[3, :3, :3] = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    cov[4, -1], cov[4, :, -1] = 0, 0
    cov[5, -1, -1] *= 0.01
    with pytest.warns(xpreg.SelectionWarning, match="6 of 7"):
        result = xpreg.stepwise_cov(cov, [40] * 6 + [1], **best)
    bad = ["NONFINITE", *["NOT_COVARIANCE"] * 2, "CONSTANT_RESPONSE", "NOT_COVARIANCE"]
    assert [Status(x).name for x in result.status[1:].tolist()] == [*bad, "TOO_FEW_ROWS"]
    assert np.isnan(result.coef[1:]).all()
    assert_same(result[0], good)


def test_an_excluded_column_is_never_read_and_a_constant_one_is_remarked_on(best):
    X, y = regression(8, p=5)
    expected = xpreg.stepwise(X[:, :3], y, **best)
    X[:, 3], X[:, 4] = np.nan, 7
    result = xpreg.stepwise(X, y, exclude=3, **best)
    assert (result.terms, result.status) == (expected.terms, Status.COLLINEAR)


@pytest.mark.parametrize(("gap", "status"), [(1e-4, 0), (1e-6, Status.COLLINEAR)])
def test_a_better_subset_that_tol_bars_is_remarked_on(best, gap, status):
    a, b, c, noise = np.random.default_rng(9).standard_normal((4, 50))
    result = xpreg.stepwise(np.c_[a, a + gap * b, c], b + 0.1 * noise, **best)
    assert result.status == status
    assert (result.r2 > 0.9) == (status == 0)


@pytest.mark.parametrize(
    ("dtype", "noise", "status"),
    [("float64", 1e-5, 0), ("float64", 1e-10, Status.COLLINEAR), ("float32", 3e-2, 0)],
)
def test_a_tiny_rss_is_right_and_no_perfect_fit(best, dtype, noise, status):
    if dtype == "float32" and best["kernel"] == "compiled":
        pytest.skip("it would compile two more parts")
    rng = np.random.default_rng(10)
    X = rng.standard_normal((200, 5))
    y = X[:, 0] + noise * (X[:, 3] + rng.standard_normal(200))
    X, y = X.astype(dtype), y.astype(dtype)
    model = np.c_[np.ones(200), X[:, [0, 3]]]
    rss = np.linalg.lstsq(model, y.astype(float) - X[:, 0])[1][0]
    result = xpreg.stepwise(X, y, **best)
    assert (result.terms, result.status) == (("x0", "x3"), status)
    assert_allclose(result.rss, rss, 1e-5)
    each = xpreg.stepwise(X, y, size="each", **best)
    assert not np.any(each.status & Status.PERFECT_FIT)
    assert each[2].status == status


def test_too_many_free_terms_are_refused_with_the_way_out():
    X, y = regression(11, n=60, p=40)
    with pytest.raises(ValueError, match=r"at most 24 terms .* there are 40\. The compiled kernel"):
        xpreg.stepwise(X, y, kernel="portable", **BEST)
    result = xpreg.stepwise(X, y, force=range(15), exclude=range(20, 40), kernel="portable", **BEST)
    assert_array_equal(
        result.coef[:20] != 0, xpreg.stepwise(X[:, :20], y, force=range(15), **BEST).selected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [0]}, 'start cannot be used with direction="exhaustive"'),
        ({"enter": 4, "remove": 3}, "enter and remove cannot be used"),
        ({"trace": True}, "trace cannot be used"),
        ({"criterion": "f"}, "criterion='f' cannot be used"),
        ({"criterion": "p"}, "criterion='p' cannot be used"),
    ],
)
def test_options_of_a_stepwise_search_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xpreg.stepwise(*regression(0), **BEST, **options)


def test_reports_say_how_the_model_was_chosen():
    X, y = HALD[:, :4], HALD[:, 4]
    result = pickle.loads(pickle.dumps(xpreg.stepwise(X, y, **BEST)))
    assert result.summary().startswith("Best subset by BIC: 2 of 4 variables chosen")
    each = xpreg.stepwise(X, y, size="each", **BEST)
    assert each[3].summary().startswith("Best subset of size 3: 3 of 4")
    assert "AIC is least at size 3, and BIC at size 2." in each.summary()
