"""The problems of `agreement.py`, each kind with a reference that shares no code with xpreg."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import brute_force
import brute_force_groups
import brute_force_subsets
import grouped
import xpreg
from datasets import KINDS, covariance, spoil, varied
from precise import Precise

ULPS = 8
TRACED = {"trace": True, "max_steps": 60}
ROWS_TOL = 1e-14  # From rows, the limit on collinearity is that of the search by QR.
SUBSETS_TOL, TIE = 1e-10, 1e-9


class Batch(NamedTuple):
    """Problems, and the ways to solve them."""

    solve: Callable  # From a runner to its result.
    unit: np.ndarray  # What standardises each coefficient.
    refit: Callable  # From a problem's index to the independent answer, or None.
    shaken: Callable  # From an index to the results of that problem, first without rounding errors.
    promise: float = np.inf  # The largest relative error in the RSS.


def matrices(rng, count, n, p, dtype="float64", **options):
    X, y = varied(rng, count, n, p)
    cov, mean = (x.astype(dtype) for x in covariance(X, y))
    spoil(rng, cov)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1).astype(float))
        unit = spread[:, :-1] / spread[:, -1:]

    def solve(runner):
        return runner.stepwise_cov(cov, n, mean=mean, **options, **TRACED)

    def refit(b):
        is_spoilt = KINDS[b % len(KINDS)] == "faulty"
        return None if is_spoilt else brute_force.stepwise(X[b], y[b], **options)

    def shaken(b):
        shake = np.triu(_errors(rng, 2000, cov[b]))
        shake = np.nan_to_num((shake + np.triu(shake, 1).mT) * spread[b] * spread[b, :, None])
        moved = (cov[b] + shake).astype(dtype)
        return xpreg.stepwise_cov(moved, n, kernel="portable", **options, **TRACED)

    return Batch(solve, unit, refit, shaken)


def _errors(rng, count, x):
    """Relative errors of a few units in the last place. The first set is zero."""
    errors = rng.uniform(-ULPS, ULPS, (count, *x.shape)) * np.finfo(x.dtype).eps
    errors[0] = 0
    return errors


def _from_rows(rng, X, y, options, reference, own=None, layout=None):
    """`own` has each problem's rows, which the options in `layout` take out of X and y."""
    own = list(zip(X, y, strict=True)) if own is None else own
    traced = options if options.get("direction") == "exhaustive" else options | TRACED
    with np.errstate(all="ignore"):
        unit = np.array([rows.std(axis=0) / response.std() for rows, response in own])

    def shaken(b):
        moved = (x * (1 + _errors(rng, 300, x)) for x in own[b])
        return xpreg.stepwise(*moved, kernel="portable", **traced)

    return Batch(
        lambda runner: runner.stepwise(X, y, **traced, **layout or {}),
        unit,
        lambda b: reference(*own[b], **options),
        shaken,
        promise=1e-6,
    )


_single = partial(brute_force.stepwise, tol=ROWS_TOL)
_grouped = partial(brute_force_groups.stepwise, tol=ROWS_TOL)


def factors(rng, count, **options):
    """Nested and overlapping factors."""
    X, y, labels, _ = grouped.table(rng, (count,))
    return _from_rows(rng, X, y, options | {"groups": labels}, _grouped)


def awkward_groups(rng, count, **options):
    return _from_rows(rng, *varied(rng, count, 32, len(options["groups"])), options, _grouped)


def interactions(rng, count, **options):
    """Two numbers and a factor, with all their products."""
    a, b, noise = rng.standard_normal((3, count, 48, 1))
    g = grouped.dummies(rng.integers(3, size=(count, 48)), 3)
    X = np.concatenate([a, b, g, a * b, a * g, b * g, a * b * g], axis=-1)
    beta = rng.standard_normal((count, 11, 1)) * (rng.random((count, 11, 1)) < 0.3)
    options |= {
        "groups": [0, 1, 2, 2, 4, 5, 5, 7, 7, 9, 9],
        "hierarchy": {4: [0, 1], 5: [0, 2], 7: [1, 2], 9: [4, 5, 7]},
    }
    return _from_rows(rng, X, (X @ beta + noise)[..., 0], options, _grouped)


def _complete(X, y):
    kept = ~np.isnan(X).any(axis=1) & ~np.isnan(y)
    return X[kept], y[kept]


def gaps_in_responses(rng, count, **options):
    """One design with an outlier and a rare dummy. Each response lacks up to half its rows."""
    X = rng.standard_normal((60, 8)) + rng.standard_normal((60, 1)) + 100
    X[0, 2], X[:, 5] = 1e7, np.arange(60) % 20 == 1
    beta = rng.standard_normal((count, 8)) * (rng.random((count, 8)) < 0.4)
    y = beta @ X.clip(max=110).T + rng.standard_normal((count, 60))
    y[rng.random(y.shape) < rng.choice([0, 0.02, 0.1, 0.5], (count, 1))] = np.nan
    own = [_complete(X, response) for response in y]
    return _from_rows(rng, X, y, options, _single, own, {"missing": "drop"})


def gaps_in_designs(rng, count, missing, **options):
    X, y = varied(rng, count, 48, 7)
    X[rng.random(X.shape) < 0.02] = np.nan
    filled = np.where(np.isnan(X), np.nanmean(X, axis=1, keepdims=True), X)
    own = list(map(_complete, filled if missing == "mean" else X, y))
    return _from_rows(rng, X, y, options, _single, own, {"missing": missing})


def windows(rng, count, window, **options):
    """A series far from zero whose model changes, with huge values that enter and leave."""
    X = rng.standard_normal((count, 6)) + rng.standard_normal((count, 1)) + 1000
    beta = (rng.standard_normal((count, 6)) * (rng.random((count, 6)) < 0.4))[
        np.arange(count) // 90
    ]
    y = ((X - 1000) * beta).sum(axis=1) + rng.standard_normal(count)
    X[25::170, 3] = 1e9
    first = [max(t + 1 - window, 0) for t in range(count)]
    own = [(X[start : t + 1], y[start : t + 1]) for t, start in enumerate(first)]
    return _from_rows(rng, X, y, options, _single, own, {"window": window, "min_rows": 12})


def keys(rng, count, **options):
    """Keys of 12 to 48 rows, shuffled."""
    X, y = varied(rng, count, 48, 7)
    kept = np.arange(48) < 12 + np.arange(count)[:, None] % 37
    own = [(X[b, rows], y[b, rows]) for b, rows in enumerate(kept)]
    key, row = rng.permutation(np.argwhere(kept)).T
    return _from_rows(rng, X[key, row], y[key, row], options, _single, own, {"by": key.tolist()})


def beyond_the_sweep(rng, count):
    """In turn: a year and its powers, nearly equal columns, and a small term beside a large one."""
    X, noise = rng.standard_normal((count, 44, 5)), rng.standard_normal((count, 44))
    years, twins, trends = (slice(i, None, 3) for i in range(3))
    t = rng.uniform(-10, 10, noise[years].shape)
    y = X[..., 4] + noise
    X[years, :, :3] = (2000 + t[..., None]) ** [1, 2, 3]
    y[years] += t**2 + t**3 * rng.choice([0, 0.1], (len(t), 1))
    y[twins] += 3 * X[twins, :, 1] + 10 * X[twins, :, 0]
    gap = 10 ** rng.uniform(-6, -3, (len(y[twins]), 1))
    X[twins, :, 1] = X[twins, :, 0] + gap * X[twins, :, 1]
    y[trends] += 10 ** rng.uniform(5, 9, (len(y[trends]), 1)) * X[trends, :, 2]
    return _from_rows(rng, X, y, {"criterion": "bic"}, _in_60_digits)


def _in_60_digits(X, y, criterion):
    """The search by BIC. Of columns whose gains tie, the first enters."""
    problem, (n, p), model = Precise(X, y), X.shape, set()
    while True:
        now = problem.rss(sorted(model))
        rss = {j: problem.rss(sorted(model ^ {j})) for j in range(p)}
        gains = {j: now - rss[j] for j in range(p) if j not in model}
        best = [j for j in gains if gains[j] >= max(gains.values()) * (1 - TIE)][:1]
        change = {
            j: n * np.log(rss[j] / now) + np.log(n) * (j in gains or -1) for j in [*model, *best]
        }
        if min(change.values()) >= 0:
            break
        model ^= {min(change, key=change.get)}
    selected, coef = np.isin(np.arange(p), list(model)), np.zeros(p)
    coef[selected] = problem.fit(sorted(model))[1][1:]
    return SimpleNamespace(
        selected=selected, coef=coef, rss=now, r2=1 - now / problem.rss([]), moves=None
    )


def subsets(rng, count, n, p, **options):
    options |= {"direction": "exhaustive"}
    return _from_rows(rng, *varied(rng, count, n, p), options, _every_subset)


def _all_groups(fits, groups, hierarchy):
    """Like `all_models`, but a column is aliased already at a pivot of `SUBSETS_TOL`."""
    terms, X, models = sorted(set(groups)), fits.unit, []
    for chosen in (set(x) for k in range(len(terms) + 1) for x in combinations(terms, k)):
        if all(chosen >= set(parts) for term, parts in hierarchy.items() if term in chosen):
            columns = []
            for j in np.flatnonzero(np.isin(groups, list(chosen))):
                if brute_force_subsets.residual(X[:, columns], X[:, j]) > SUBSETS_TOL:
                    columns.append(j)
            rss, barred = fits.rss(columns), columns and fits.inflation(columns) > 1 / SUBSETS_TOL
            models.append((rss if rss > 1e-20 else 0, columns, barred))
    return sorted(models, key=lambda model: len(model[1]))


def _every_subset(X, y, direction, criterion="bic", **options):
    fits = brute_force.Fits(X, y)
    if "groups" in options:
        models = _all_groups(fits, **options)
    else:
        models = brute_force_subsets.all_models(fits.unit[:, :-1], y, **options)
    _, columns, _ = brute_force_subsets.best(models, len(y), criterion)
    selected, rss = np.isin(np.arange(X.shape[1]), columns), fits.rss(columns) * fits.tss
    coef, r2 = fits.table(columns)[0], 1 - fits.rss(columns)
    return SimpleNamespace(selected=selected, coef=coef, rss=rss, r2=r2, moves=None)


class Kind(NamedTuple):
    """A row of the report."""

    share: float  # Of `--problems`. Its settings have equal parts.
    kernels: tuple[str, ...]  # NumPy's, by name. The first is compared with all the others.
    settings: list[Callable]  # Each takes a generator and a count, and makes a `Batch`.
    refitted: float = 0.1  # The share of its problems that the reference solves too.
    close: float = 1e-9  # How far standardised coefficients may differ.


SINGLE = "lockstep", "lone", "serial", "across"
GROUPS = "groups", "serial groups"
LABELS = [0, 0, 2, 3, 3, 3, 6, 7, 7]

MATRICES = [
    partial(matrices, n=32, p=6),
    partial(matrices, n=32, p=10, direction="backward", criterion="p"),
    partial(matrices, n=32, p=9, criterion="aic", force=[3]),
    partial(matrices, n=16, p=7, criterion="bic", start="full"),
    partial(matrices, n=8, p=12, enter=2, remove=1),
    partial(matrices, n=64, p=24, enter=1, exclude=[5]),
]

CASES = {
    "covariances": Kind(1, SINGLE, MATRICES, refitted=0.01),
    "covariances, float32": Kind(
        0.2, SINGLE, [partial(x, dtype="float32") for x in MATRICES[:3]], refitted=0, close=1e-3
    ),
    "groups": Kind(0.06, GROUPS, [
        partial(factors, criterion="bic"),
        partial(factors, criterion="p", direction="backward"),
        partial(awkward_groups, groups=LABELS, criterion="aic"),
    ]),
    "forced groups": Kind(0.02, ("groups", "fixed groups", "serial groups"), [
        partial(awkward_groups, groups=[0, 0, 0, 3, 4, 5, 6, 7], force=[0]),
    ]),
    "hierarchy": Kind(0.04, GROUPS, [
        partial(interactions, criterion="aic"),
        partial(interactions, criterion="p", start="full"),
    ]),
    "gaps": Kind(0.06, SINGLE, [
        gaps_in_responses,
        partial(gaps_in_designs, missing="drop", criterion="bic"),
        partial(gaps_in_designs, missing="mean", criterion="p"),
    ]),
    "windows": Kind(0.04, SINGLE, [
        partial(windows, window=20),
        partial(windows, window=75, criterion="bic"),
    ]),
    "keys": Kind(0.03, SINGLE, [partial(keys, criterion="aicc")]),
    "search by QR": Kind(0.03, SINGLE, [beyond_the_sweep]),
    "exhaustive": Kind(0.04, ("doubling", "tree"), [
        partial(subsets, n=32, p=7),
        partial(subsets, n=6, p=7, criterion="aicc", force=[2]),
    ]),
    "exhaustive, groups": Kind(0.02, ("doubling", "tree groups"), [
        partial(subsets, n=32, p=9, criterion="aic", groups=LABELS, hierarchy={7: [0, 2]}),
    ]),
}  # fmt: skip
