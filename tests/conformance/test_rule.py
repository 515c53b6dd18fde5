"""The selection rule on every backend and kernel, against a refit of every candidate."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from datasets import HALD_X, HALD_Y, regression
from runners import assert_matches_refit, assert_same, moves
from xpreg import Status

B, N, P = 12, 40, 9


def test_hald(run):
    """The figures are those of the example in NAG's manual for g02ef, but for OLS's 2.286."""
    result = run.via_cov(HALD_X, HALD_Y, enter=4, remove=2, trace=True)
    assert moves(result) == [(3, 1), (0, 1), (1, 1), (3, -1)]
    assert_allclose(result.path.f_ratio[:4], [22.80, 108.2, 5.026, 1.863], rtol=3e-4)
    assert_allclose(result.f_ratio[2:], [1.832, 1.863], rtol=3e-4)
    assert_allclose(result.coef, [1.468, 0.6623, 0, 0], rtol=3e-4)
    assert_allclose(result.stderr, [0.1213, 0.04585, 0, 0], rtol=3e-4)
    scalars = result.intercept, result.intercept_stderr, result.mse, result.df
    assert_allclose(scalars, [52.58, 2.286, 5.790, 10], rtol=3e-4)
    assert result.status == Status.OK


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("criterion", ["f", "p", "aic", "aicc", "bic"])
def test_criteria_and_directions_where_n_differs(run, criterion, direction):
    X, y = regression(1, (B,), N, P)
    weights = np.random.default_rng(1).uniform(0.5, 2, (B, N)) * (
        np.arange(N) < 18 + 2 * np.arange(B)[:, None]
    )
    options = {"criterion": criterion, "direction": direction, "weights": weights}
    result = run.stepwise(X, y, trace=True, **options)
    assert_matches_refit(result, X, y, **options)
    steps = {"both": {-1, 1}, "forward": {1}, "backward": {-1}}[direction]
    assert set(result.path.direction.flat) - {0} == steps


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "bic", "start": "full"},
        {"criterion": "p", "enter": 0.3, "start": [0, 4, 5], "force": [7], "exclude": [1]},
        {"enter": 0, "max_features": 3},
        {"direction": "backward", "remove": 0, "max_features": 2, "force": [8]},
        {"enter": 6, "remove": 1, "tol": 0.3},
    ],
    ids=str,
)
def test_options_on_a_covariance(run, options):
    X, y = regression(2, (B,), N, P)
    result = run.via_cov(X, y, trace=True, **options)
    if "tol" in options:  # Only the candidates that the search tried are known to inflate others.
        result = replace(result, f_ratio=_blank_inflating(result, X, options["tol"]))
    assert_matches_refit(result, X, y, **options)


def _blank_inflating(result, X, tol):
    f_ratio = result.f_ratio.copy()
    for b, j in zip(*np.nonzero(~result.selected), strict=True):
        columns = [*np.flatnonzero(result.selected[b]), j]
        if np.linalg.inv(np.corrcoef(X[b][:, columns].T)).diagonal().max() * tol > 1:
            f_ratio[b, j] = np.nan
    return f_ratio


@pytest.mark.parametrize("criterion", ["f", "p"])
def test_thresholds_and_masks_for_each_problem(run, criterion):
    X, y = regression(3, (B,), N, P)
    rng = np.random.default_rng(3)
    role = rng.integers(0, 8, (B, P))
    enter = rng.uniform(1, 9, B) if criterion == "f" else rng.uniform(0.001, 0.3, B)
    options = {
        "criterion": criterion,
        "enter": enter,
        "remove": enter * (0.8 if criterion == "f" else 1.5),
        "force": role == 0,
        "exclude": role == 1,
        "start": role == 2,
    }
    assert_matches_refit(run.stepwise(X, y, trace=True, **options), X, y, **options)


@pytest.mark.parametrize("intercept", [True, False])
def test_weights_with_frequencies(run, intercept):
    X, y = regression(4, (B,), N, P)
    rng = np.random.default_rng(4)
    options = {
        "weights": rng.exponential(size=(B, N)) * (rng.random((B, N)) < 0.9),
        "frequencies": rng.integers(0, 4, (B, N)),
        "intercept": intercept,
    }
    assert_matches_refit(run.stepwise(X, y, trace=True, **options), X, y, **options)


def test_frequencies_are_repeated_rows(run):
    X, y = regression(5, (), N, P)
    counts = np.random.default_rng(5).integers(0, 4, N)
    repeated = run.stepwise(X.repeat(counts, axis=0), y.repeat(counts))
    assert_same(run.stepwise(X, y, frequencies=counts), repeated)


@pytest.mark.parametrize("p", [1, 2, 8, 17, 33])
def test_widths_around_a_simd_vector(run, p):
    X, y = regression(p, (4,), 60, p)
    assert_matches_refit(run.via_cov(X, y, trace=True), X, y)


def test_float32_stays_float32_and_is_close(run):
    X, y = (a.astype(np.float32) for a in regression(6, (B,), 200, 20))
    result = run.stepwise(X, y, trace=True)
    assert {x.dtype for x in (result.coef, result.rss, result.df, result.path.rss)} == {
        np.dtype("float32")
    }
    assert_matches_refit(result, X, y, rtol=1e-3)


def test_step_limit(run):
    X, y = regression(7, (B,), N, P)
    result, free = run.stepwise(X, y, max_steps=4, trace=True), run.stepwise(X, y)
    assert_matches_refit(result, X, y, max_steps=4)
    assert {0, Status.STEP_LIMIT} == set(result.status.tolist())
    assert_array_equal(result.status == Status.STEP_LIMIT, free.n_steps > 4)


def test_backward_selection_down_to_nothing(run):
    X, y = regression(8, (B,), N, P)
    result = run.stepwise(X, y, direction="backward", remove=1e9, trace=True)
    assert_matches_refit(result, X, y, direction="backward", remove=1e9)
    assert not result.selected.any()
    assert_allclose(result.intercept, y.mean(axis=-1))


def test_a_history_that_fills_up_is_started_afresh(run, monkeypatch):
    X, y = regression(9, (B,), 31, 12)
    monkeypatch.setattr("xpreg._kernels.problem.rule.Rule.capacity", 14)
    options = {"start": "full", "enter": 3, "force": [11]}
    result = run.via_cov(X, y, trace=True, **options)
    assert result.n_steps.max() > 5
    assert_matches_refit(result, X, y, **options)


def test_an_f_ratio_equal_to_its_threshold_moves_nothing(run):
    cov = np.array([[1, 0.5], [0.5, 1]]) * np.array([1, 3, 0.7, 1e-3, 11])[:, None, None]
    assert not run.stepwise_cov(cov, 14).selected.any()  # F = 0.25 / 0.75 * 12
    assert run.stepwise_cov(cov, 14, direction="backward").selected.all()


def test_ddof_and_correlations(run):
    X, y = regression(10, (), N, P)
    data, expected = np.column_stack([X, y]), run.stepwise(X, y)
    assert_same(run.stepwise_cov(np.cov(data.T, ddof=0), N, mean=data.mean(0), ddof=0), expected)
    standard = run.stepwise_cov(np.corrcoef(data.T), N)
    assert_allclose(standard.coef, expected.coef * X.std(axis=0) / y.std(), rtol=1e-9)
    assert standard.intercept == 0
    assert_allclose(standard.intercept_stderr, np.sqrt(standard.mse / N))


def test_aicc_where_many_problems_share_a_few_values_of_n(run):
    X, y = regression(11, (B,), N, P)
    options = {"criterion": "aicc", "weights": 1.0 * (np.arange(N) < 9 + np.arange(B)[:, None] % 4)}
    assert_matches_refit(run.stepwise(X, y, trace=True, **options), X, y, rtol=1e-7, **options)


@pytest.mark.parametrize("capacity", [150, 500])
def test_the_compiled_kernel_folds_a_long_history(capacity, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr("xpreg._kernels.problem.rule.Rule.capacity", capacity)
    X, y = regression(12, (2,), 300, 131)
    X[..., 7], options = np.nan, {"direction": "backward", "exclude": [7], "trace": True}
    result = xpreg.stepwise(X, y, kernel="compiled", **options)
    expected = xpreg.stepwise(X, y, kernel="portable", **options)
    assert result.n_steps.min() > 60
    assert [moves(got) for got in result] == [moves(got) for got in expected]
    assert_same(result, expected)
    for b in range(2):
        design = np.c_[X[b][:, result.selected[b]], np.ones(300)]
        assert_allclose(result.coef[b][result.selected[b]], np.linalg.lstsq(design, y[b])[0][:-1])
