"""Sums that problems share give what each problem's own rows give: gaps, weightings, wide X."""

from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from runners import assert_same
from xpreg._kernels.numba import cache
from xpreg._kernels.sums import downdate, gaps, in_place, weightings

pytestmark = pytest.mark.filterwarnings(
    "ignore::xpreg.SelectionWarning", "ignore::xpreg.DataWarning"
)
N, P = 61, 5


def draw(seed, count=12, designs=(), share=0.08):
    """Responses with scattered gaps; but one has none, two the same, one most, and one all."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((*designs, N, P))
    y = X[..., :2].sum(axis=-1) + rng.standard_normal((*designs[:-1], count, N))
    lost = rng.random(y.shape) < share
    lost[..., 0, :], lost[..., 5, :] = False, lost[..., 1, :]
    lost[..., 2, 12:] = lost[..., 3, :] = True
    return X, np.where(lost, np.nan, y), rng


def assert_as_on_kept_rows(X, y, rtol=1e-9, **options):
    result = xpreg.stepwise(X, y, missing="drop", kernel="portable", **options)
    if find_spec("numba"):
        for part in ("survey", "deviations", "downdate"):
            cache.load(part, "float64")
        compiled = xpreg.stepwise(X, y, missing="drop", kernel="compiled", **options)
        assert_same(compiled, result, rtol)
        assert_array_equal(compiled.n_dropped, result.n_dropped)
    batch = result.status.shape
    for i in np.ndindex(batch):
        x, own = np.broadcast_to(X, (*batch, N, P))[i], np.broadcast_to(y, (*batch, N))[i]
        kept = ~np.isnan(own) & ~np.isnan(np.delete(x, options.get("exclude", []), 1)).any(axis=1)
        if not kept.any():
            assert (result.status[i], result.n[i]) == (xpreg.Status.TOO_FEW_ROWS, 0)
            continue
        rows = {
            name: np.broadcast_to(options[name], (*batch, N))[i]
            for name in options.keys() & {"weights", "frequencies"}
        }
        given = options | {name: w[kept] for name, w in rows.items()}
        expected = xpreg.stepwise(x[None, kept], own[None, kept], kernel="portable", **given)
        assert_same(result[i], expected[0], rtol)
        counts = rows.get("frequencies", 1) * (rows.get("weights", np.ones(N)) > 0)
        assert result.n_dropped[i] == counts[~kept].sum()
    return result


@pytest.fixture(params=["gram", "wide"])
def route(request, monkeypatch):
    monkeypatch.setattr("xpreg._backends.blocks.layout.is_wide", lambda *_: request.param == "wide")


@pytest.mark.parametrize("intercept", [True, False])
def test_gaps_with_weights_and_gaps_in_x(route, intercept):
    X, y, rng = draw(1)
    assert_as_on_kept_rows(X, y, intercept=intercept)
    weights, frequencies = rng.uniform(0.2, 3, N), rng.integers(0, 4, N)
    weights[7], X[7], y[4, 7], X[9, 1], X[11:20, 4] = 0, np.inf, np.inf, np.nan, np.nan
    options = {"weights": weights, "frequencies": frequencies, "exclude": [4]}
    assert_as_on_kept_rows(X, y, intercept=intercept, **options)


def test_gaps_on_several_designs_and_in_several_parts(monkeypatch):
    X, y, rng = draw(2, count=7, designs=(3, 1))
    assert_as_on_kept_rows(X, y)
    monkeypatch.setattr("xpreg._backends.blocks.engines.memory_for_each", lambda threads: 2**14)
    for module in (gaps, downdate):
        monkeypatch.setattr(module, "GAPS_TILE_CELLS", 200)
    monkeypatch.setattr(gaps, "GAPS_GROUP_CELLS", 1)
    monkeypatch.setattr(downdate, "least_rows", lambda p: 25)
    assert_as_on_kept_rows(X[0, 0], y[0], weights=rng.uniform(1, 2, (2, 1, N)))


@pytest.mark.parametrize("hazard", ["huge", "infinite", "constant", "offset", "flat", "weight"])
def test_gaps_that_would_cancel_digits(route, hazard):
    X, y, _ = draw(3)
    y[1::2, 20], options = np.nan, {}
    if hazard in ("huge", "infinite"):
        X[20, 0] = 1e9 if hazard == "huge" else np.inf
    elif hazard == "constant":
        X[:, 3] = np.where(np.arange(N) == 20, 0.7, 0.1)
    elif hazard == "offset":
        X, y = X + 1e10, y - 1e10
    elif hazard == "flat":
        y[7] = y[7] * 0 + 0.1
    else:
        options["weights"] = np.where(np.arange(N) == 20, 1e12, 1.0)
    assert_as_on_kept_rows(X, y, **options)


@pytest.mark.parametrize("unusual", [0, 3, 6])
def test_one_unusual_design_among_tiles_of_plain_ones(monkeypatch, unusual):
    monkeypatch.setattr("xpreg._tuning.TILE_CELLS", 3 * N * (P + 1))
    rng = np.random.default_rng(12)
    X = rng.standard_normal((7, N, P))
    y, weights = rng.standard_normal((7, N)), np.ones((7, N))
    y[unusual, 4], weights[unusual, 5] = np.nan, -1
    assert_as_on_kept_rows(X, y)
    assert_as_on_kept_rows(X[0], y, weights=np.ones((7, N)))
    result = xpreg.stepwise(X, X[..., 0] + X[0, :, 1] ** 2, weights=weights, kernel="portable")
    assert_array_equal(result.ok, np.arange(7) != unusual)


def test_light_gaps_are_never_summed_afresh(route, monkeypatch):
    X, y, _ = draw(4)
    X[:, 2], X[:, 3] = 0.1, X[:, 3] + 1e9
    monkeypatch.setattr("xpreg._backends.blocks.blockwise.prepare", None)
    result = xpreg.stepwise(X, np.delete(y, [2, 3], 0), missing="drop", kernel="portable")
    assert np.count_nonzero(result.ok) == 10


def test_the_second_search_gets_each_problems_own_rows(route):
    X, y, _ = draw(5)
    X[:, 3] = 2000 + np.arange(N) / 10
    X[:, 4] = X[:, 3] ** 2
    result = assert_as_on_kept_rows(X, y + (X[:, 3] - 2003) ** 2, 1e-6, force=[3, 4])
    assert result.selected[result.ok, 3:].all()


@pytest.mark.slow
def test_the_compiled_downdate_gives_what_numpys_does(monkeypatch):
    pytest.importorskip("numba")
    for part in ("survey", "deviations", "downdate"):
        cache.load(part, "float64")
    X, y, rng = draw(11, designs=(2, 1))
    X = np.concatenate([X + 1e9, rng.standard_normal((2, 1, N, 6))], axis=-1)[..., ::-1]
    X[0, 0, 3, 0], X[1, 0, 20, 1], y[:, 6:, 20] = np.nan, 1e9, np.nan
    for options in (
        {"frequencies": rng.integers(0, 3, N)},
        {"intercept": False, "exclude": [6, 7, 8, 9]},
    ):
        expected = xpreg.stepwise(X, y, missing="drop", kernel="portable", **options)
        with monkeypatch.context() as patch:
            patch.setattr(downdate, "_take_out", None)
            patch.setattr(downdate, "_deviations", None)
            patch.setattr(gaps.Gaps, "_survey", None)
            result = xpreg.stepwise(X, y, missing="drop", kernel="compiled", **options)
        assert_same(result, expected, 1e-6)
        assert_array_equal(result.n_dropped, expected.n_dropped)


def test_moments_of_responses_with_gaps():
    X, y, rng = draw(6, designs=(2, 1))
    weights = rng.uniform(1, 2, N)
    found = xpreg.moments(X, y, weights=weights, missing="drop")
    assert_array_equal(found.n, np.count_nonzero(~np.isnan(y), axis=-1))
    for d, m in np.argwhere(found.n > 0):
        kept = ~np.isnan(y[d, m])
        expected = xpreg.moments(X[d, 0, kept], y[d, m, kept], weights=weights[kept])
        assert_allclose(found.cov[d, m], expected.cov, atol=1e-13)
        assert_allclose(found.mean[d, m], expected.mean, atol=1e-13)


@pytest.mark.parametrize("own_responses", [False, True])
def test_many_weightings_of_one_x(put, own_responses):
    X, _, rng = draw(7)
    y = X[:, 0] + rng.standard_normal((40, N) if own_responses else N)
    frequencies = rng.integers(0, 3, (40, N)).astype(float)
    X[:, 1] += 1e4
    X[:, 2] = np.arange(N) == 3
    X[5, 3], X[6], frequencies[:, 6] = 1e7, np.nan, 0
    for hazard in (True, False):
        X[5, 3] = 1e7 if hazard else 0
        found = xpreg.moments(put(X), put(y), frequencies=put(frequencies))
        for b, cov in enumerate(xpreg._arrays.to_numpy(found.cov)):
            rows = np.repeat(np.c_[X, y[b] if own_responses else y], frequencies[b].astype(int), 0)
            spread = rows.std(axis=0)
            assert np.all(abs(cov - np.cov(rows.T)) <= 1e-11 * np.outer(spread, spread))


@pytest.mark.parametrize("intercept", [True, False])
def test_weightings_are_searched_as_they_are_singly(monkeypatch, intercept):
    X, y, rng = draw(8, count=40, share=0.5)
    X[:, 4], weights = np.nan, rng.uniform(0, 1, (40, N))
    calls, pair_sums = [], weightings._pair_sums
    monkeypatch.setattr(weightings, "_pair_sums", lambda *x: calls.append(1) or pair_sums(*x))
    assert_as_on_kept_rows(X, y, weights=weights, exclude=[4], intercept=intercept)
    assert len(calls) == (2 if find_spec("numba") else 1)  # One for each kernel.


def by_each_route(monkeypatch, X, y, **options):
    for wide in (True, False):
        monkeypatch.setattr("xpreg._backends.blocks.layout.is_wide", lambda *_, wide=wide: wide)
        yield xpreg.stepwise(X, y, kernel="portable", **options)


@pytest.mark.parametrize(
    "kind", ["plain", "int8", "standardised", "year", "offset", "strided", "dead", "gaps"]
)
def test_a_design_read_in_place_gives_what_its_gram_matrix_does(monkeypatch, kind):
    rng = np.random.default_rng(9)
    X, options = rng.binomial(2, rng.uniform(0.1, 0.99, 90), (70, 90)).astype(float), {}
    X[:, :3], X[:, 5] = rng.integers(0, 3, (70, 3)), 2
    y = X[:, :3].sum(axis=1) + rng.standard_normal((3, 70)) / 2
    if kind == "int8":
        X, options = X.astype(np.int8), {"intercept": False}
    elif kind == "standardised":
        X = (X - X.mean(axis=0) + 0.5) * (X.std(axis=0) > 0)
    elif kind in ("year", "offset"):
        X[:, 1 if kind == "year" else slice(None)] += 1e12
    elif kind == "strided":
        X = np.asfortranarray(X)[::-1][:, ::-1][::-1]
    elif kind == "dead":
        X[4, 1], options = np.nan, {"weights": rng.uniform(1, 9, 70) * (np.arange(70) != 4)}
    elif kind == "gaps":
        X[4, 1], y[1, 8], options = np.nan, np.nan, {"missing": "drop"}
    monkeypatch.setattr(in_place, "IN_PLACE_TILE_CELLS", 1500)
    for patience in (np.inf, 1e-9):  # The second switches to the whole matrix after one step.
        monkeypatch.setattr(in_place, "gram_seconds", lambda n, p, patience=patience: patience)
        assert_same(*by_each_route(monkeypatch, X, y, enter=6, **options))


@pytest.mark.slow
def test_float32_keeps_its_digits(monkeypatch):
    rng = np.random.default_rng(10)
    X = (rng.standard_normal((20_000, 33)) + (np.arange(33) == 1) * 1000).astype(np.float32)
    y = (X[:, :3].sum(axis=1) + rng.standard_normal((5, 20_000))).astype(np.float32)
    y[1:][rng.random((4, 20_000)) < 0.01] = np.nan
    options = {"enter": 30, "missing": "drop"}
    expected = xpreg.stepwise(X.astype(float), y.astype(float), kernel="portable", **options)
    for result in by_each_route(monkeypatch, X, y, **options):
        assert result.rss.dtype == np.float32
        assert_allclose(result.rss, expected.rss, rtol=1e-5)
        assert_allclose(result.coef, expected.coef, rtol=1e-5)
