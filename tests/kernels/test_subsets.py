"""Both kernels of the exhaustive search, against a refit of every subset."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpreg
from brute_force_subsets import all_models, best
from datasets import varied
from runners import assert_same
from xpreg import Status
from xpreg._kernels.subsets import doubling
from xpreg._kernels.subsets import numba as tree

KERNELS = ["portable", pytest.param("compiled", marks=pytest.mark.slow)]
KINDS = ["plain", "noise", "duplicates", "ties", "wide", "exact", "groups", "hierarchy", "tol"]


@pytest.fixture(params=KERNELS)
def kernel(request):
    if request.param == "compiled":
        pytest.importorskip("numba")
    return request.param


def exhaustive(X, y, **options):
    with warnings.catch_warnings(action="ignore", category=xpreg.SelectionWarning):
        return xpreg.stepwise(X, y, direction="exhaustive", **options)


def columns(result):
    return np.flatnonzero(result.selected).tolist()


@cache
def case(kind, seed):
    """Data of a kind, options, and all their models."""
    rng, options = np.random.default_rng([seed, KINDS.index(kind)]), {}
    n, p = (6 if kind == "wide" else 32), 7
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1)) * rng.uniform(-2, 2, p)
    beta, noise = rng.standard_normal(p) * (rng.random(p) < 0.5), rng.standard_normal(n)
    a, b, c, d, e = rng.permutation(p)[:5].tolist()
    if kind in ("duplicates", "groups") or (kind in ("exact", "hierarchy") and seed % 2):
        X[:, a], X[:, c] = 3 * X[:, b] + 1, X[:, d] - X[:, e]
    if kind == "ties":  # Orthogonal columns of equal effect.
        basis = np.linalg.qr(np.c_[np.ones(n), X, noise])[0]
        X, noise, beta = basis[:, 1:-1], basis[:, -1], rng.integers(0, 3, p)
    y = X @ beta * (kind != "noise") + (X[:, b] if kind == "exact" else noise)
    if kind == "groups" or (kind == "hierarchy" and seed % 3 == 0):
        labels = rng.integers(0, 5, p).tolist()
        options["groups"] = [labels.index(x) for x in labels]
    terms = rng.permutation(np.unique(options.get("groups", range(p)))).tolist()
    if kind == "hierarchy":
        options.setdefault("groups", list(range(p)))
        pairs = [(x, z) for i, x in enumerate(terms) for z in terms[:i] if rng.random() < 0.3]
        options["hierarchy"] = tuple(pairs)
    if kind == "tol":
        options["tol"] = rng.uniform(0.2, 0.5)
    if seed % 4 == 1:
        options["force"] = terms[:1]
    if seed % 4 == 2:
        options["exclude"] = terms[-1:]
    if seed % 5 == 3:
        options["max_features"] = 4 if "groups" in options and "force" in options else 2
    if seed % 7 == 4:
        options["intercept"] = False
    if "force" in options and "groups" in options:
        options.pop("max_features", None)
    return X, y, options, all_models(X, y, **options)


def check(kind, seed, kernel):
    X, y, options, models = case(kind, seed)
    options, intercept = options | {"kernel": kernel}, options.get("intercept", True)
    if "hierarchy" in options:
        pairs = options["hierarchy"]
        options["hierarchy"] = {x: [z for w, z in pairs if w == x] for x, _ in pairs}

    def compare(result, **how):
        expected, where = best(models, len(y), intercept=intercept, **how), f"{seed} {how}"
        if expected is None:
            assert result.status == Status.TOO_FEW_ROWS, where
            return
        assert columns(result) == expected[1], where
        assert_allclose(result.rss, expected[0], 1e-7, err_msg=where)
        assert bool(result.status & Status.PERFECT_FIT) == (expected[0] == 0), where
        if kind in ("tol", "plain", "duplicates", "noise", "ties"):
            assert bool(result.status & Status.COLLINEAR) == expected[2], where

    criterion = ("bic", "aic", "aicc")[seed % 3]
    compare(exhaustive(X, y, criterion=criterion, **options), criterion=criterion)
    compare(exhaustive(X[None], y, size=2, **options)[0], size=2)
    each = exhaustive(X, y, size="each", **options)
    assert len(each) == options.get("max_features", X.shape[1]) + 1
    for size, result in enumerate(each):
        compare(result, size=size)


@pytest.mark.parametrize("kind", KINDS)
def test_subsets_are_those_of_brute_force(kind, kernel):
    for seed in range(5 if kernel == "portable" else 15):
        check(kind, seed, kernel)


@pytest.mark.parametrize("kind", ["duplicates", "groups", "hierarchy", "ties", "tol"])
def test_blocks_give_what_one_doubling_gives(kind, monkeypatch):
    monkeypatch.setattr(doubling, "DOUBLING_CELLS", 100)
    monkeypatch.setattr(doubling, "DOUBLING_BYTES_PER_CELL", 2**40)
    for seed in range(2):
        check(kind, seed, "portable")


@pytest.fixture
def compiled():
    pytest.importorskip("numba")
    return {"kernel": "compiled"}


def hard(seed, batch=(), n=120, p=26):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((*batch, n, p)) + rng.standard_normal((*batch, n, 1))
    return X, X @ rng.normal(0, 0.2, p) + rng.standard_normal((*batch, n))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"criterion": "aic"}, {"size": 6}, {"size": "each"}], ids=str
)
def test_the_kernels_agree_on_deeper_trees(options, compiled):
    X, y = hard(0, (6,), p=13)
    X[:3, :, 9] = X[:3, :, 2] - X[:3, :, 11]
    portable = exhaustive(X, y, kernel="portable", **options)
    assert_same(exhaustive(X, y, **compiled, **options), portable)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_search_in_parts_is_that_of_brute_force(kind, compiled, monkeypatch):
    monkeypatch.setattr(tree, "FIRST_NODES", 1)
    for seed in range(4):
        check(kind, seed, "compiled")


@pytest.mark.slow
def test_parts_share_the_tree_and_no_result_depends_on_threads(compiled, monkeypatch):
    X, y = hard(1, p=34)
    whole = exhaustive(X, y, size="each", **compiled)
    monkeypatch.setattr(tree, "FIRST_NODES", 10)
    assert_same(exhaustive(X, y, size="each", threads=3, **compiled), whole)
    cut = [exhaustive(X, y, size=9, max_steps=200, threads=k, **compiled) for k in (1, 3)]
    assert cut[0].status == Status.STEP_LIMIT
    assert_same(*cut)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0, 5])
def test_a_search_that_runs_out_is_no_worse_than_stepwise(budget, compiled):
    X, y = hard(2, (20,))
    result = exhaustive(X, y, criterion="aic", max_steps=budget, **compiled)
    assert_array_equal(result.status, Status.STEP_LIMIT)
    assert np.all(result.aic <= xpreg.stepwise(X, y, criterion="aic").aic + 1e-9)


@pytest.mark.slow
def test_ties_do_not_multiply_the_work(compiled):
    """Either case has millions of tied subsets."""
    X, _ = hard(3, p=22)
    y = X.sum(axis=1) + np.cos(np.arange(120))
    doubled = exhaustive(np.c_[X, -X], y, max_steps=500, **compiled)
    assert (columns(doubled), doubled.status) == (list(range(22)), 0)
    X, _ = hard(3, p=30)
    exact = exhaustive(X, X[:, 20] - X[:, 7], size=12, max_steps=500, **compiled)
    assert (columns(exact), exact.status) == ([*range(11), 20], Status.PERFECT_FIT)


def test_an_exact_fit_is_filled_up_with_the_first_columns_that_tol_allows(kernel):
    X = np.random.default_rng(6).standard_normal((50, 9))
    X[:, 1] = X[:, 0] + X[:, 1] / 100
    result = exhaustive(X, X[:, 8], size=6, tol=0.01, kernel=kernel)
    assert columns(result) == [0, 2, 3, 4, 5, 8]


@pytest.mark.slow
def test_a_few_of_very_many_columns(compiled):
    X, _ = hard(4, n=30, p=1100)
    result = exhaustive(X, X[:, 5] - X[:, 900] + np.cos(np.arange(30)) / 99, size=2, **compiled)
    assert (columns(result), result.status) == ([5, 900], 0)


@pytest.mark.slow
def test_a_long_search_shows_progress_and_can_be_interrupted(compiled, monkeypatch):
    tqdm, seen = pytest.importorskip("tqdm.auto").tqdm, []

    def interrupt(bar, count):
        seen.append((bar.unit, bar.total))
        raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", interrupt)
    monkeypatch.setattr(tree, "FIRST_NODES", 10)
    with pytest.raises(KeyboardInterrupt):
        exhaustive(
            *hard(5, p=80), criterion="aic", max_steps=10**4, progress=True, threads=1, **compiled
        )
    assert seen == [(" parts", tree.PARTS)]


def test_a_column_of_a_group_that_is_aliased_in_one_order_alone(kernel):
    X, y = (a[81] for a in varied(np.random.default_rng([0, 7]), 400, 32, 9))
    terms = {"groups": [0, 0, 2, 3, 3, 3, 6, 7, 7], "hierarchy": {7: [0, 2]}}
    result = exhaustive(X, y, criterion="aic", kernel=kernel, **terms)
    assert (columns(result), result.status) == ([0, 1, 2, 3, 4, 7, 8], Status.COLLINEAR)
    design = np.column_stack([np.ones(32), X[:, columns(result)]])
    assert_allclose(result.rss, np.linalg.lstsq(design, y)[1][0], rtol=1e-5)
