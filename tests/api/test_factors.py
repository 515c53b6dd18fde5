"""Factors without an intercept, and levels that a problem never saw. The reference is `lstsq`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg

N = 60
G, H = np.arange(N) % 3, np.arange(N) // 2 % 4
X, NOISE = np.random.default_rng(0).standard_normal((2, N))
TABLE = {"g": np.array(list("abc"))[G], "x": X, "h": np.array(list("pqrs"))[H]}
Y = np.array([10, 12, 15])[G] + np.array([0, 3, -2, 1])[H] + X + 0.3 * NOISE
DESIGN = np.column_stack([np.eye(3)[G], X, np.eye(4)[H]])
LACKING = np.array([G >= 0, G != 0, G != 1])  # All rows; no baseline; no level b.


def fitted(design, y, kept=slice(None)):
    return design @ np.linalg.lstsq(design[kept], y[kept])[0]


def in_parts(table, y, **options):
    order = np.argsort(G)  # The parts show different levels.
    parts = [
        xpreg.moments({name: x[at] for name, x in table.items()}, y[..., at], missing="drop")
        for at in (order[:15], order[15:])
    ]
    return sum(parts).stepwise(**options)


def resampled(table, y, **options):
    return xpreg.bootstrap(table, y, resamples=2, rng=0, **options).original


@pytest.mark.parametrize("front", [xpreg.stepwise, in_parts, resampled])
@pytest.mark.parametrize("options", [{}, {"direction": "backward"}, {"force": "h"}], ids=str)
def test_without_an_intercept_each_level_has_a_mean(front, options):
    result = front(TABLE, Y, intercept=False, criterion="bic", **options)
    expected = fitted(DESIGN, Y)
    assert (result.terms, result.df) == (("g", "x", "h"), N - 7)
    assert_allclose(result.rss, np.sum((Y - expected) ** 2))
    assert_allclose(result.predict(TABLE), expected)
    if "force" in options:  # As in R's y ~ 0 + h + g + x.
        assert result.names == ("g[b]", "g[c]", "x", "h[p]", "h[q]", "h[r]", "h[s]")
        assert result.status == xpreg.Status.OK
    assert ("Baselines: 'g[a]'." in result.summary()) == ("force" in options)


@pytest.mark.parametrize("front", [xpreg.stepwise, in_parts])
def test_whichever_factor_is_chosen_stands_in_for_the_intercept(front):
    y = np.array([9, 5, 7, 6])[H] + 0.1 * NOISE
    result = pickle.loads(pickle.dumps(front(TABLE, y, intercept=False, enter=12)))
    assert result.terms == ("h",)
    assert_allclose(result.coef[-4:], [y[level == H].mean() for level in range(4)])
    one_level = front({"site": np.full(N, "kiln")}, y, intercept=False)
    assert one_level.names == ("site[kiln]",)
    assert_allclose(one_level.coef, y.mean())


def expected_for_lacking():
    return np.where(LACKING, [fitted(DESIGN, Y, kept) for kept in LACKING], np.nan)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("how", ["y", "weights", "frequencies", "exclude", "moments"])
def test_a_batch_predicts_nan_for_a_level_that_its_problem_never_saw(how, intercept):
    table, y = dict(TABLE), np.where(LACKING, Y, np.nan)
    options = {"intercept": intercept, "force": ["g", "x", "h"], "enter": 1e9}
    if how == "moments":
        result = in_parts(table, y, **options)
    elif how == "y":
        result = xpreg.stepwise(table, y, missing="drop", **options)
    elif how == "exclude":
        table |= {f"u{i}": np.where(LACKING[i], X**2, np.nan) for i in (1, 2)}
        exclude = np.c_[np.zeros((3, 3), bool), ~np.eye(3, dtype=bool)[:, 1:]]
        result = xpreg.stepwise(table, Y, missing="drop", exclude=exclude, **options)
    else:
        result = xpreg.stepwise(table, Y, **{how: LACKING}, **options)
    expected = expected_for_lacking()
    assert_allclose(result.predict(table), expected)
    assert_allclose(result[1].predict(table, unseen="nan"), expected[1])
    with pytest.raises(ValueError, match=r"'g' of X has the level 'a'.*are 'b', 'c'.*unseen="):
        result[1].predict(table)
    assert "no row of this problem has: 'g[a]'" in result[1].summary()
    assert "Baselines: 'g[a]'" not in result[1].summary()


@pytest.mark.filterwarnings("ignore::xpreg.SelectionWarning")  # Some sizes cannot be reached.
def test_each_size_lacks_the_levels_of_its_problem():
    result = xpreg.stepwise(TABLE, np.where(LACKING, Y, np.nan), missing="drop", size="each")
    assert_allclose(result.predict(TABLE)[[0, 1, 2], [6, 5, 5]], expected_for_lacking())


def test_an_array_of_dummies_shows_its_levels_too():
    result = xpreg.stepwise(TABLE, Y, weights=LACKING)
    dummies = DESIGN[:, [1, 2, 3, 5, 6, 7]]
    assert_allclose(result.predict(dummies), expected_for_lacking())
    assert_allclose(result.predict(dummies[0]), expected_for_lacking()[:, 0])


def test_a_new_level_spoils_only_the_models_that_hold_its_factor():
    result, new = xpreg.stepwise(TABLE, [Y, X + 0.1 * NOISE], enter=12), dict(TABLE, g=["z"] * N)
    assert_array_equal(np.isnan(result.predict(new)).mean(axis=1), [1, 0])
    assert np.isnan(result[0].predict(new, unseen="nan")).all()
    with pytest.raises(ValueError, match="'z', which was unseen"):
        result[0].predict(new)
    with pytest.raises(ValueError, match="unseen must be one of 'raise', 'nan'"):
        result.predict(new, unseen="zero")


@pytest.mark.slow
def test_levels_that_only_lazy_values_take_away(jax):
    da = pytest.importorskip("dask.array")
    y = np.where(LACKING, Y, np.nan)

    def predictions(y):
        return xpreg.stepwise(TABLE, y, missing="drop", criterion="bic").predict(TABLE)

    assert_allclose(predictions(da.from_array(y, (2, N))).compute(), expected_for_lacking())
    assert_allclose(jax.jit(jax.vmap(predictions))(y), expected_for_lacking())


@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_resample_that_lacks_a_level_has_no_say_in_its_interval(rare):
    g = np.array([rare] * 2 + ["m", "n"] * 19)
    means = {rare: 10, "m": 20, "n": 30}
    y = np.array([means[level] for level in g]) + 0.01 * NOISE[:40]
    stability = xpreg.bootstrap({"g": g}, y, resamples=60, rng=0, force="g")
    rng = np.random.default_rng(0)
    lacking = [rng.integers(40, size=40).min() >= 2 for _ in range(60)]
    assert sum(lacking) > 3
    assert_array_equal(np.isnan(stability.resampled.predict({"g": [rare]})[:, 0]), lacking)
    assert_allclose(stability.interval(), [stability.original.coef] * 2, atol=0.1)
    assert_allclose(stability.intercept_interval(), stability.original.intercept, atol=0.1)


@pytest.mark.parametrize("kind", ["categorical", "forced", "text"])
def test_a_paired_design_with_a_gap_is_no_identifier(kind):
    pd = pytest.importorskip("pandas")
    subject, after = np.char.add("s", (np.arange(40) // 2).astype(str)), np.arange(40) % 2
    y = np.repeat(3 * NOISE[:20], 2) + after + 0.3 * NOISE[20:]
    y[3] = np.nan
    # Without the row of the gap, the table has more than half as many subjects as rows.
    rows = slice(None) if kind == "text" else ~np.isnan(y)
    table = {"subject": subject[rows], "after": after[rows]}
    if kind == "categorical":
        table["subject"] = pd.Categorical(table["subject"])
    options = {"force": "subject"} if kind == "forced" else {"start": "subject"}
    result = xpreg.stepwise(table, y[rows], missing="drop", **options)
    assert_allclose(result.coef[-1], np.nanmean(y[1::2] - y[::2]))


def test_dummies_that_would_not_fit_are_refused_by_name(monkeypatch):
    pd = pytest.importorskip("pandas")
    monkeypatch.setattr("xpreg._backends.blocks.memory.host_memory", lambda: 2**27)
    with pytest.raises(MemoryError, match=r"4,999 of them the dummies of 'id'.*0\.2 GB"):
        xpreg.stepwise({"id": pd.Categorical(np.arange(5000))}, np.arange(5000))
