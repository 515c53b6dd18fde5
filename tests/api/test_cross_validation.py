"""`cross_validate` against a loop of plain calls over the folds."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from backends import Library, to_numpy
from xpreg import SelectionWarning, Status, cross_validate
from xpreg._api.resampling import cross_search

slow = pytest.mark.slow
SHORT, LONG = 22, 203  # With 6 columns and 4 folds: searched as rows, and by the folds' sums.


def problem(n, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 2
    return (
        X,
        1 + X[:, 0] - 0.5 * X[:, 1] + 0.15 * X[:, 2] + rng.standard_normal(n),
        np.arange(n) % 4,
    )


def by_loop(X, y, folds, weights=None, frequencies=None, **options):
    """Each fold's sum of squared errors, and its number of observations."""
    errors, counts = [], []
    w, f = (np.ones(len(folds)) if x is None else x for x in (weights, frequencies))
    for fold in np.unique(folds):
        out = folds == fold
        rows = (lambda m: X[m]) if hasattr(X, "iloc") else (lambda m: X[..., m, :])
        with warnings.catch_warnings(action="ignore"):
            model = xpreg.stepwise(
                rows(~out), y[..., ~out], weights=w[..., ~out], frequencies=f[..., ~out], **options
            )
        new, (seen, wk, fk) = rows(out), (x[..., out] for x in (y, w, f))
        kept = (wk > 0) & (fk > 0)
        if options.get("missing") == "drop":
            gaps = np.isnan(np.delete(new, options.get("exclude", []), axis=-1)).any(axis=-1)
            kept = kept & ~gaps & ~np.isnan(seen)
        if options.get("size") == "each":
            new = new if new.ndim == 2 else new[..., None, :, :]
            seen, wk, fk, kept = (x[..., None, :] for x in (seen, wk, fk, kept))
        fitted = model.predict(new if hasattr(X, "iloc") else new.astype(float))
        errors.append(np.where(kept, wk * fk * (seen - fitted) ** 2, 0).sum(axis=-1))
        counts.append(np.broadcast_to(np.where(kept, fk, 0).sum(axis=-1), errors[-1].shape))
    return np.stack(errors, axis=-1), np.stack(counts, axis=-1)


def check(X, y, folds, rtol=1e-7, **options):
    result = cross_validate(X, y, folds=folds, **options)
    errors, counts = by_loop(X, y, folds, **options)
    assert np.isfinite(errors).all()
    assert_allclose(result.fold_mse, errors / counts, rtol=rtol)
    assert_allclose(result.mse, errors.sum(axis=-1) / counts.sum(axis=-1), rtol=rtol)
    assert_allclose(result.n, counts.sum(axis=-1))
    return result


@pytest.mark.parametrize("n", [SHORT, LONG])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"enter": [0.5, 4, 30]},
        {"size": "each"},
        {"size": 2, "direction": "backward"},
        {"direction": "exhaustive"},
        {"direction": "exhaustive", "size": "each", "max_features": 3},
        {"intercept": False, "criterion": "aic"},
        {"groups": list("aabbcd"), "criterion": "p", "force": [5]},
    ],
    ids=str,
)
def test_equals_a_loop(n, options):
    check(*problem(n), **options)


@pytest.mark.parametrize("n", [SHORT, LONG])
def test_batches_broadcast(n):
    (X, y, folds), rng = problem(n), np.random.default_rng(1)
    Xs, ys = X + 0.3 * rng.standard_normal((2, 1, n, 6)), y + rng.standard_normal((3, n))
    assert check(Xs, ys, folds, enter=[[[1]], [[6]]]).mse.shape == (2, 2, 3)
    assert check(Xs, ys, folds, size="each").mse.shape == (2, 3, 7)
    check(np.asfortranarray(X), y, folds, exclude=np.eye(6, dtype=bool))
    assert cross_validate(X, ys[:0], folds=folds).fold_mse.shape == (0, 4)


@pytest.mark.parametrize("n", [SHORT + 1, LONG])
def test_weights_frequencies_and_gaps(n):
    (X, y, folds), rng = problem(n), np.random.default_rng(2)
    w, f = rng.uniform(0.5, 2, (2, 1, n)), rng.integers(1, 4, n)
    ys = y + rng.standard_normal((3, n))
    w[..., 0], f[5], X[0], ys[:, 5] = 0, 0, np.inf, np.nan
    check(X, ys, folds, weights=w, frequencies=f)
    X[3, 1] = X[::2, 4] = ys[1, 6] = w[0, 0, 9] = np.nan
    check(X, ys, folds, weights=w, frequencies=f, missing="drop", exclude=[4])


def test_folds_may_be_searched_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(cross_search, "FOLD_SEARCH_CELLS", 700)
    monkeypatch.setattr(cross_search, "FOLD_COPY_CELLS", 1)
    X, y, folds = problem(LONG)
    y = np.stack([y, y])
    y[1, 2] = np.nan  # Only in this fold do the responses differ in their rows.
    check(X, y, folds, missing="drop")


def test_leaving_one_out_of_a_fixed_model_gives_press():
    X, y, _ = problem(30)
    w = np.linspace(1, 3, 30)
    result = cross_validate(X, y, folds=30, weights=w, force=range(6))
    assert_allclose(result.mse, xpreg.fit(X, y, weights=w).press / 30)
    assert_allclose(result.stderr, result.fold_mse.std(ddof=1) / 30**0.5)


def test_a_fold_counts_by_its_size_and_an_empty_one_not_at_all():
    X, y, _ = problem(LONG)
    folds = np.repeat([0, 1, 2, 3], [100, 60, 40, 3])
    result = cross_validate(X, y, folds=folds, weights=folds < 3)
    each = check(X[:200], y[:200], folds[:200]).fold_mse
    assert_allclose(result.fold_mse, [*each, np.nan])
    assert_allclose(result.stderr**2, np.cov(each, aweights=[100, 60, 40], ddof=0) / 2)


def test_a_seed_fixes_even_folds():
    X, y, _ = problem(LONG)
    result = cross_validate(X, y, rng=3)
    assert set(np.bincount(result.folds)) == {20, 21}
    assert_array_equal(cross_validate(X, y, rng=np.random.default_rng(3)).folds, result.folds)
    assert (cross_validate(X, y, rng=4).folds != result.folds).any()
    assert check(X, y, result.folds).mse == result.mse


# Hard problems


def test_a_year_and_its_square():
    rng = np.random.default_rng(0)
    year = rng.uniform(2018, 2022, LONG)
    X = np.column_stack([year, year**2, rng.standard_normal(LONG)])
    y = (year - 2020) ** 2 + 0.1 * rng.standard_normal(LONG)
    assert check(X, y, np.arange(LONG) % 4, rtol=1e-6, direction="backward").mse < 0.02


@pytest.mark.parametrize(("dtype", "noise", "rtol"), [("f8", 1e-9, 1e-4), ("f4", 1e-3, 1e-2)])
def test_a_tiny_error_keeps_its_digits(dtype, noise, rtol):
    X, _, folds = problem(LONG)
    y = X[:, 0] - X[:, 1] + noise * np.random.default_rng(1).standard_normal(LONG)
    result = check(X.astype(dtype), y.astype(dtype), folds, rtol=rtol)
    assert result.mse.dtype == dtype
    assert 0.5 < result.mse / noise**2 < 2


def test_an_outlier_does_not_spoil_the_search_without_it():
    X, y, folds = problem(LONG)
    X[1, 0] = y[1] = 1e12
    X[2, 5] = 1e100
    result = cross_validate(X, y, folds=folds, force=[0], max_features=2)
    errors, counts = by_loop(X, y, folds, force=[0], max_features=2)
    assert_allclose(result.fold_mse[1], errors[1] / counts[1], rtol=1e-9)


def test_a_wide_design_forms_no_square_matrix():
    X, y, folds = problem(24, p=3000)
    check(X, y, folds, max_features=3)
    tracemalloc.start()
    cross_validate(X, y, folds=folds, max_features=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 8 / 4


# Failures


@pytest.mark.parametrize("n", [SHORT, LONG])
def test_a_failing_fold_fails_its_problem_alone(n):
    X, y, folds = problem(n)
    spike, gap = 1.0 * (folds == 2), np.where(np.arange(n) == 4, np.nan, y)
    with pytest.raises(ValueError, match="without fold 'c' failed with CONSTANT_RESPONSE"):
        cross_validate(X, spike, folds=np.array(list("abcd"))[folds])
    with pytest.raises(ValueError, match=r'NONFINITE.*missing="drop"'):
        cross_validate(X, gap, folds=folds)
    with pytest.raises(ValueError, match=r"TOO_FEW_ROWS.*freedom[^;]*$"):
        cross_validate(X[:2], y[:2], folds=2)
    with pytest.warns(SelectionWarning, match="2 of 3 problems failed.*without fold 2"):
        result = cross_validate(X, [y, spike, gap], folds=folds)
    assert result.status.tolist() == [0, Status.CONSTANT_RESPONSE, Status.NONFINITE]
    assert_allclose(result.mse, [check(X, y, folds).mse, np.nan, np.nan])
    assert "2 of 3 problems failed" in result.summary()


def test_a_size_out_of_reach():
    X, y, folds = problem(8)
    with pytest.warns(SelectionWarning, match="no model of that size"):
        result = cross_validate(X, y, folds=folds, size="each")
    assert result.ok.tolist() == [True] * 5 + [False] * 2


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"folds": 1}, ValueError, "from 2 to the number of rows, 22"),
        ({"folds": 23}, ValueError, "from 2 to"),
        ({"folds": 2.5}, TypeError, "a count"),
        ({"folds": True}, TypeError, "a count"),
        ({"folds": "site"}, TypeError, "a label for each row"),
        ({"folds": None}, TypeError, "a count"),
        ({"folds": [0, 1]}, ValueError, "each of the 22 rows"),
        ({"folds": np.eye(22)}, ValueError, r"shape is \(22, 22\)"),
        ({"folds": [7] * 22}, ValueError, "2 different labels"),
        ({"folds": ["a", None] * 11}, ValueError, "no label for row 1"),
        ({"folds": np.array([0, np.nan] * 11)}, ValueError, "no label for row 1"),
        ({"folds": ["a", 1] * 11}, TypeError, "of one kind"),
        ({"folds": [0, 1] * 11, "rng": 0}, ValueError, "rng cannot be used"),
        ({"rng": -1}, ValueError, "rng must be"),
        ({"trace": True}, ValueError, "trace cannot"),
        ({"window": 5}, TypeError, "window cannot"),
        ({"by": [0, 1] * 11}, TypeError, "by cannot"),
        ({"entre": 3}, TypeError, "did you mean"),
        ({"weights": [-1] + [1] * 21}, ValueError, "BAD_WEIGHTS"),
    ],
)
def test_bad_input(options, error, match):
    with pytest.raises(error, match=match):
        cross_validate(*problem(SHORT)[:2], **options)


# Tables


def table(n):
    pd = pytest.importorskip("pandas")
    X, y, folds = problem(n, p=3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(g=np.resize(list("uvw"), n))
    return frame, y + 4 * (frame.g == "v").to_numpy(), folds


@pytest.mark.parametrize("n", [SHORT - 4, LONG])
@pytest.mark.parametrize("intercept", [True, False])
def test_factors(n, intercept):
    check(*table(n), intercept=intercept, criterion="bic")


@pytest.mark.parametrize("rare", ["a baseline", "z"])
def test_a_level_that_one_fold_has_is_not_predicted(rare):
    frame, y, folds = table(LONG)
    frame.loc[[1, 5], "g"] = rare
    with pytest.raises(ValueError, match=f"only fold 1 has the level '?{rare}'? of column 'g'"):
        cross_validate(frame, y, folds=folds)
    with pytest.warns(SelectionWarning, match="only fold 1"):
        result = cross_validate(frame, y, folds=folds, enter=[4, 1e6])
    assert result.status[0] == Status.TOO_FEW_ROWS
    assert_allclose(result.mse, [np.nan, check(frame, y, folds, enter=1e6).mse])


@pytest.mark.parametrize("size", [None, "each"])
def test_gaps_take_the_means_of_the_other_folds(size):
    X, y, folds = problem(LONG)
    ys, w = np.stack([y, y]), np.linspace(1, 5, LONG)
    X[::3, 0] = ys[1, :50] = np.nan
    result = cross_validate(X, ys, folds=folds, weights=w, missing="mean", size=size)
    for i, fold in np.ndindex(2, 4):
        known = (folds != fold) & ~np.isnan(X[:, 0] + ys[i])
        filled = np.nan_to_num(X, nan=np.average(X[known, 0], weights=w[known]))
        errors, counts = by_loop(filled, ys[i], folds, w, missing="drop", size=size)
        assert_allclose(result.fold_mse[i, ..., fold], (errors / counts)[..., fold])


@slow
@pytest.mark.parametrize(
    "terms",
    [
        "(a + b + g)**2",
        "a + g - 1",
        "bs(a, df=5, lower_bound=-3, upper_bound=7) + center(b):center(c)",
    ],
)
def test_a_formula_learns_without_the_fold(terms):
    pytest.importorskip("formulaic")
    frame, y, folds = table(LONG)
    frame, options = frame.assign(y=y + frame.b * frame.c), {"missing": "drop", "criterion": "aic"}
    frame.loc[3, "a"] = np.nan
    result = cross_validate(f"y ~ {terms}", frame, folds=folds, **options)
    for fold in range(4):
        model, new = xpreg.stepwise(f"y ~ {terms}", frame[folds != fold], **options), frame.dropna()
        new = new[folds[new.index] == fold]
        assert_allclose(result.fold_mse[fold], np.mean((new.y - model.predict(new)) ** 2))


@slow
@pytest.mark.parametrize("term", ["a:g", "C(g, contr.sum)", "bs(a, df=4)"])
def test_what_a_formula_cannot_code_without_a_fold_is_not_predicted(term):
    pytest.importorskip("formulaic")
    frame, y, folds = table(LONG)
    frame.loc[[1, 5], "g"] = "z"
    with pytest.raises(ValueError, match=r"without fold \d, cannot predict"):
        cross_validate(f"y ~ {term}", frame.assign(y=y), folds=folds, missing="drop", force=[0])


def test_labels_in_a_series_must_be_of_the_same_rows():
    frame, y, folds = table(LONG)
    labels = frame.assign(site=np.array(list("pqrs"))[folds]).site
    assert_array_equal(cross_validate(frame, y, folds=labels).folds, folds)
    days = frame.assign(day=folds.astype("M8[D]")).day
    assert_array_equal(cross_validate(frame, y, folds=days).folds, folds)
    with pytest.raises(ValueError, match="index"):
        cross_validate(frame, y, folds=labels[::-1])


def test_doubts_come_once_and_stand_in_the_summary():
    frame, y, folds = table(LONG)
    with pytest.warns(xpreg.DataWarning, match="'NA'") as caught:
        result = cross_validate(frame.replace({"g": {"u": "NA"}}), y, folds=folds)
    assert len(caught) == 1
    assert "'NA'" in result.summary()


# The result


@slow
def test_the_summary_and_the_plot_name_the_best_setting():
    X, y, folds = problem(LONG)
    batch = cross_validate(X, [y, -y], folds=folds, size="each")
    assert "least" not in batch.summary()
    result = pickle.loads(pickle.dumps(batch))[1]
    best = result.mse.argmin()
    first = np.flatnonzero(result.mse <= result.mse[best] + result.stderr[best])[0]
    assert f"least at size={best}." in result.summary()
    assert result.summary().endswith(f"size={first}.")
    by_f = cross_validate(X, y, folds=folds, enter=[9, 1e4, 10])
    assert by_f.summary().endswith("enter=10.")
    by_p = cross_validate(X, y, folds=folds, criterion="p", enter=[2e-3, 1e-90, 1e-3])
    assert by_p.summary().endswith("enter=0.001.")
    assert "least" not in cross_validate(X, [y, 2 * y], folds=folds, enter=[2, 4]).summary()
    assert f"{result.fold_mse[2, 3]:.6g}" in result[2].summary()

    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    xpreg.plot.errors(result, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), np.c_[np.arange(7), result.mse])
    assert [x.get_xdata()[0] for x in ax.lines[-2:]] == [best, first]
    with pytest.raises(ValueError, match=r"result\[i\]"):
        xpreg.plot.errors(batch, ax=ax)


# Backends


def hard(n):
    X, y, folds = problem(n)
    y = np.stack([y, X[:, 0] + 1e-7 * y])
    X[3, 1] = np.nan
    return X, y, {"folds": folds, "missing": "drop", "frequencies": 1.0 + np.arange(n) % 3}


@pytest.mark.parametrize("n", [SHORT, LONG])
@pytest.mark.parametrize("name", [pytest.param(x, marks=slow) for x in ("strict", "cupy", "torch")])
def test_other_libraries(name, n):
    (X, y, options), into = hard(n), Library(name)
    result = cross_validate(into(X), into(y), **options)
    assert type(result.mse) is type(into(y))
    assert_allclose(to_numpy(result.mse), check(X, y, **options).mse, rtol=1e-6)


@slow
@pytest.mark.parametrize("n", [SHORT, LONG])
def test_under_jit(n):
    jax, (X, y, options) = pytest.importorskip("jax"), hard(n)
    result = jax.jit(lambda X, y, enter: cross_validate(X, y, enter=enter, **options))(X, y, 4.0)
    assert_allclose(result.mse, check(X, y, **options).mse, rtol=1e-6)
    with pytest.raises(TypeError, match="outside the trace"):
        jax.jit(lambda folds: cross_validate(X, y, folds=folds))(options["folds"])


@slow
@pytest.mark.parametrize(("n", "rows", "size"), [(LONG, 20, None), (LONG, 70, "each"), (40, 9, 2)])
def test_on_dask(n, rows, size):
    da, (X, y, options) = pytest.importorskip("dask.array"), hard(n)
    options["folds"] = np.minimum(np.arange(n) * 3 // (n - 4), 3)  # Most chunks lack most folds.
    y[0, 7] = np.nan
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    lazy = da.from_array(X, (rows, 6)).map_blocks(read, meta=X[:0, :0])
    result = cross_validate(lazy, da.from_array(y, (1, rows)), size=size, **options)
    assert not reads
    expected = check(X, y, size=size, rtol=1e-6, **options)
    assert_allclose(result.mse.compute(), expected.mse, rtol=1e-6)
    assert len(reads) == lazy.npartitions
