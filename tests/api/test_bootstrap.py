"""The bootstrap, against searches of rows that really were drawn and copied out."""

import dataclasses
import importlib
import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import brute_force
import xpreg
from datasets import regression
from runners import assert_matches_refit, assert_same
from xpreg._backends import probe

implementation = importlib.import_module("xpreg._api.resampling.bootstrap")


def drawn_rows(seed, resamples, n):
    rng = np.random.default_rng(seed)
    return np.array([rng.integers(n, size=n) for _ in range(resamples)])


@pytest.mark.parametrize(
    "options",
    [{}, {"criterion": "bic", "force": [5], "exclude": [1]}, {"intercept": False}],
    ids=str,
)
def test_each_resample_matches_a_refit_of_its_rows(options):
    X, y = regression(0)
    rows = drawn_rows(1, 15, 40)
    stability = xpreg.bootstrap(X, y, resamples=15, rng=1, trace=True, **options)
    assert_matches_refit(stability.resampled, X[rows], y[rows], **options)
    assert_matches_refit(stability.original[None], X[None], y[None], **options)


def test_shares_models_and_intervals():
    X, y = regression(2, p=5, noise=3)
    fits = [brute_force.stepwise(X[rows], y[rows]) for rows in drawn_rows(3, 41, 40)]
    stability = xpreg.bootstrap(X, y, resamples=41, rng=3)

    assert_allclose(stability.inclusion, sum(1 * fit.selected for fit in fits) / 41)
    tally = Counter(tuple(f"x{j}" for j in range(5) if fit.selected[j]) for fit in fits)
    assert len(tally) > 3
    assert stability.models(None) == {terms: count / 41 for terms, count in tally.items()}
    assert list(stability.models(3).values()) == [c / 41 for c in sorted(tally.values())[:-4:-1]]
    # Of 41 values, the 2.5% and 25% points are the second and the eleventh.
    coef = np.sort([fit.coef for fit in fits], axis=0)
    assert_allclose(stability.interval(), coef[[1, -2]], atol=1e-12)
    assert_allclose(stability.interval(0.5), coef[[10, -11]], atol=1e-12)
    assert_allclose(stability.intercept_interval(), np.sort([x.intercept for x in fits])[[1, -2]])
    assert (stability.names, stability.n_failed) == (None, 0)


def test_the_spread_of_a_coefficient_is_its_standard_error():
    X, y = regression(4, n=1000, p=3)
    stability = xpreg.bootstrap(X, y, rng=5, force=[0, 1, 2])
    low, high = stability.interval()
    assert_allclose((high - low) / (2 * 1.96), stability.original.stderr, rtol=0.15)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_resamples_are_those_of_one_call_on_the_generator_each(monkeypatch, bits):
    monkeypatch.setattr(implementation, "DRAW_CELLS", 130)
    for counts in np.ones(41), np.arange(1.0, 42):
        ours, single = (np.random.Generator(bits(3)) for _ in range(2))
        for resample in implementation._draw(ours, counts, 10, "float64"):
            if counts.sum() == 41:
                expected = np.bincount(single.integers(41, size=41), minlength=41)
            else:
                expected = single.multinomial(861, counts / 861)
            assert np.array_equal(resample, expected)
        assert ours.random() == single.random()


def test_a_seed_fixes_the_answer(monkeypatch):
    X, y = regression(6, n=41)
    expected = xpreg.bootstrap(X, y, resamples=50, rng=7, kernel="portable", threads=1).resampled
    for kernel in xpreg.backends()["numpy"].kernels:
        for cells, threads in (1, 1), (350, 3):
            monkeypatch.setattr(implementation, "RESAMPLE_CELLS", cells)
            got = xpreg.bootstrap(X, y, resamples=50, rng=7, kernel=kernel, threads=threads)
            assert_same(got.resampled, expected)
            assert got.resampled.kernel == kernel

    rng = np.random.default_rng(7)
    for part in np.s_[:21], np.s_[21:]:
        more = xpreg.bootstrap(X, y, resamples=len(expected[part]), rng=rng)
        assert_same(more.resampled, expected[part])
    assert not np.allclose(xpreg.bootstrap(X, y, resamples=50, rng=8).resampled.rss, expected.rss)


def test_other_libraries_give_the_same_answer_in_numpy(put):
    X, y = regression(9)
    stability = xpreg.bootstrap(put(X), put(y), resamples=10, rng=0)
    assert isinstance(stability.original.coef, np.ndarray)
    assert_same(stability.resampled, xpreg.bootstrap(X, y, resamples=10, rng=0).resampled)


def test_float32_stays_float32():
    X, y = (x.astype(np.float32) for x in regression(10))
    stability = xpreg.bootstrap(X, y, resamples=10, rng=0)
    rows = drawn_rows(0, 10, 40)
    assert_same(stability.resampled, xpreg.stepwise(X[rows], y[rows]), rtol=1e-3)
    assert stability.interval().dtype == np.float32


def test_rows_keep_their_weights_and_deleted_rows_are_never_drawn():
    X, y = regression(11, n=50)
    weights, frequencies = np.random.default_rng(11).uniform(0.5, 2, 50), np.ones(50)
    weights[:3], X[:3], frequencies[3:5] = 0, np.inf, 0
    X[5:8, 2] = y[8:10] = X[20:30, 7] = np.nan
    given = {"weights": weights, "frequencies": frequencies, "missing": "drop", "exclude": 7}
    stability = xpreg.bootstrap(X, y, resamples=20, rng=12, **given)
    rows = 10 + drawn_rows(12, 20, 40)
    expected = xpreg.stepwise(X[rows], y[rows], weights=weights[rows], exclude=7)
    assert_same(stability.resampled, expected)
    assert stability.original.n_dropped == 5


def test_frequencies_are_resampled_as_the_observations_they_stand_for():
    X, y = regression(13, n=30, p=3)
    frequencies = np.random.default_rng(13).integers(1, 30, 30)
    grouped = xpreg.bootstrap(X, y, resamples=2000, rng=14, frequencies=frequencies, force=[1, 2])
    rows = np.repeat(np.arange(30), frequencies)
    assert_array_equal(grouped.resampled.n, len(rows))
    drawn = np.random.default_rng(14).multinomial(len(rows), frequencies / len(rows))
    first = np.repeat(np.arange(30), drawn)
    assert_same(grouped.resampled[0], xpreg.stepwise(X[first], y[first], force=[1, 2]))

    spelt_out = xpreg.bootstrap(X[rows], y[rows], resamples=2000, rng=15, force=[1, 2])
    low, high = ends = spelt_out.interval(0.8)[:, 1:]
    assert (abs(grouped.interval(0.8)[:, 1:] - ends) < 0.1 * (high - low)).all()


def test_failed_resamples_are_counted_and_left_out():
    X, _ = regression(16, n=20, p=3)
    y = 1.0 * (np.arange(20) < 2)
    rows = drawn_rows(17, 100, 20)
    varies = (rows < 2).any(axis=1)
    message = rf"{100 - varies.sum()} of 100 resamples failed \(\d+ CONSTANT_RESPONSE\)"
    with pytest.warns(xpreg.SelectionWarning, match=message) as caught:
        stability = xpreg.bootstrap(X, y, resamples=100, rng=17)
    assert [x.filename for x in caught] == [__file__]
    assert stability.n_failed == 100 - varies.sum() > 0
    assert f"{stability.n_failed} of 100 resamples failed" in stability.summary()
    expected = xpreg.stepwise(X[rows[varies]], y[rows[varies]])
    assert_allclose(stability.inclusion, expected.selected.mean(axis=0))
    assert_allclose(stability.interval(), np.percentile(expected.coef, [2.5, 97.5], axis=0))
    assert sum(stability.models(None).values()) == pytest.approx(1)

    seed = next(seed for seed in range(100) if (drawn_rows(seed, 1, 20) >= 2).all())
    with pytest.raises(ValueError, match="1 of 1 resamples failed"):
        xpreg.bootstrap(X, y, resamples=1, rng=seed)


@pytest.fixture
def table():
    """A factor between two numbers. Its level "d" is so rare that many resamples lack it."""
    rng = np.random.default_rng(18)
    site = np.array([*"abc" * 20, "d"])
    dose, age = rng.standard_normal((2, 61))
    y = dose + 0.6 * (site == "b") + rng.standard_normal(61)
    return {"dose": dose, "site": site.tolist(), "age": age}, y


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_factor_counts_as_one_term(table, library):
    columns, y = table
    frame = pytest.importorskip(library).DataFrame(columns)
    stability = xpreg.bootstrap(frame, y, resamples=60, rng=19, criterion="aic", force="dose")

    dummies = np.array(columns["site"])[:, None] == np.array([*"bcd"])
    X, rows = np.c_[columns["dose"], dummies, columns["age"]], drawn_rows(19, 60, 61)
    expected = xpreg.stepwise(X[rows], y[rows], criterion="aic", force=0, groups=[0, 1, 1, 1, 2])
    assert_same(stability.resampled, expected)
    assert stability.names == ("dose", "site", "age")
    shares = expected.selected.mean(axis=0)
    assert 0 < shares[3] < shares[1] < 1
    assert_allclose(stability.inclusion, shares[[0, 1, 4]])
    assert stability.models(None).keys() == {x.terms for x in stability.resampled}
    assert stability.interval().shape == (2, 5)


def test_summary_and_plot(table):
    stability = xpreg.bootstrap(*table, resamples=60, rng=19, criterion="aic")
    lines = [line.split() for line in stability.summary(0.9).splitlines()]
    assert ["dose", "1", "yes"] in lines
    assert ["term", "original", "5%", "95%"] in lines
    printed = next(line[1:] for line in lines if line[:1] == ["site[b]"])
    expected = [stability.original.coef[1], *stability.interval(0.9)[:, 1]]
    assert_allclose(list(map(float, printed)), expected, rtol=1e-5)
    ((terms, share),) = stability.models(1).items()
    assert [f"{share:.3g}", *", ".join(map(repr, terms)).split()] in lines
    assert "<table>" in stability.summary()._repr_html_()

    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    xpreg.plot.inclusion(stability, ax=ax)
    bars = zip(ax.get_yticklabels(), ax.patches, strict=True)
    drawn = {label.get_text(): bar.get_width() for label, bar in bars}
    assert drawn == dict(zip(stability.names, stability.inclusion, strict=True))


def test_it_is_immutable_and_picklable(table):
    stability = xpreg.bootstrap(*table, resamples=20, rng=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        stability.original = None
    with pytest.raises(ValueError, match="read-only"):
        stability.resampled.coef[0] = 0
    stored = pickle.dumps(stability)
    assert b"_api" not in stored
    assert pickle.loads(stored).summary() == stability.summary()
    assert repr(stability) == "Stability(resamples=20, p=3, n_failed=0)"


def test_one_progress_bar_counts_every_resample(monkeypatch):
    tqdm = pytest.importorskip("tqdm.auto")
    bars = []

    class Bar(tqdm.tqdm):
        def __enter__(self):
            bars.append(self)
            return self

    monkeypatch.setattr(tqdm, "tqdm", Bar)
    monkeypatch.setattr(implementation, "RESAMPLE_CELLS", 500)
    xpreg.bootstrap(*regression(20), resamples=35, rng=0, progress=True, threads=1)
    assert [(bar.n, bar.total) for bar in bars] == [(35, 35)]


def test_a_fallback_warns_once(monkeypatch):
    if probe.cupy_failure() is None:
        pytest.skip("there is a GPU")
    monkeypatch.setattr(implementation, "RESAMPLE_CELLS", 500)
    with pytest.warns(xpreg.FallbackWarning) as caught:
        stability = xpreg.bootstrap(*regression(21), resamples=35, rng=0, backend="cupy")
    assert len(caught) == 1
    assert stability.resampled.backend == "numpy"


def test_frequencies_are_never_all_in_memory(monkeypatch):
    monkeypatch.setattr(implementation, "RESAMPLE_CELLS", 2**16)
    X, y = regression(22, n=5000, p=2)
    tracemalloc.start()
    try:
        xpreg.bootstrap(X, y, rng=0, kernel="portable", threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1000 * y.nbytes / 4


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"resamples": 0}, ValueError, "resamples must be at least 1"),
        ({"resamples": 1e3}, TypeError, "resamples must be an integer"),
        ({"resamples": 10**15}, MemoryError, "fewer resamples"),
        ({"rng": "seed"}, TypeError, "rng must be a seed"),
        ({"rng": -1}, ValueError, "rng must be a seed"),
        ({"y": np.ones((2, 40))}, ValueError, r"one problem, but y has the batch shape \(2,\)"),
        ({"enter": [4, 5]}, ValueError, "one problem, but enter has"),
        ({"y": np.r_[np.nan, :39]}, ValueError, 'NONFINITE.*missing="drop"'),
        ({"weights": np.r_[-1, :39]}, ValueError, "BAD_WEIGHTS"),
        ({"frequencies": np.full(40, 1.5)}, ValueError, "whole numbers.*1.5"),
        ({"missing": "omit"}, ValueError, "missing must be one of"),
        ({"resample": 5}, TypeError, "unknown option 'resample'"),
    ],
)
def test_bad_arguments(change, error, message):
    X, y = regression(23)
    with pytest.raises(error, match=message):
        xpreg.bootstrap(**{"X": X, "y": y, "resamples": 5} | change)


def test_lazy_arrays_are_refused():
    X, y = regression(24)
    with pytest.raises(TypeError, match=r"pass X\.compute\(\)"):
        xpreg.bootstrap(pytest.importorskip("dask.array").from_array(X), y)
    with pytest.raises(TypeError, match=r"values of y now; call it outside the trace"):
        pytest.importorskip("jax").jit(lambda y: xpreg.bootstrap(X, y))(y)


@pytest.mark.parametrize("level", [0, 95, np.nan, "0.9"])
def test_bad_levels(level):
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        xpreg.bootstrap(*regression(25), resamples=5, rng=0).interval(level)
