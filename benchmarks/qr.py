"""Time QR updates against refits and against SciPy, and count correct digits on NIST's data.

Each timing is the least CPU time of several, which other load disturbs less than it does the clock;
BLAS has one thread. It starts from a finished factorisation. The column dropped is the
first, which takes the most rotations.
"""

import math
import runpy
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import qr, qr_delete, qr_insert, solve_triangular
from threadpoolctl import threadpool_limits

import xpreg
from measure import figure, sized, table


def best_times(calls, repeats):
    """The least time of each call, in ms. The calls take turns, so that load affects all alike."""
    times = dict.fromkeys(calls, math.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.process_time()
            call()
            times[name] = min(times[name], 1e3 * (time.process_time() - start))
    return times


def print_table(title, header, rows):
    print(f"\n{title}\n\n{table(header, rows)}")


def print_times(title, add, drop):
    """Each ratio is to the xpreg time that does the same work."""

    def cells(times, name):
        solves = "refit" in name or "coefficients" in name
        ratio = times[name] / times["xpreg, to the coefficients" if solves else "xpreg"]
        return f"{times[name]:.1f}", "" if name.startswith("xpreg") else f"{ratio:.1f}x"

    rows = [[name, *cells(add, name), *cells(drop, name)] for name in add]
    print_table(title, ["", "add (ms)", "ratio", "drop (ms)", "ratio"], rows)


def with_ones(X):
    return np.concatenate([np.ones((*X.shape[:-1], 1)), X], axis=-1)


def solved(q, r, y):
    return solve_triangular(r, q.T @ y)


def scipy_add(q, r, x, check_finite=True):
    return qr_insert(q, r, x, r.shape[1], which="col", check_finite=check_finite)


def scipy_drop(q, r, check_finite=True):
    return qr_delete(q, r, 1, which="col", check_finite=check_finite)


def one_large(rng, n=20_000, p=30):
    X, x, y = rng.standard_normal((n, p)), rng.standard_normal(n), rng.standard_normal(n)
    model, (q, r) = xpreg.fit(X, y), qr(with_ones(X), mode="economic")

    def measure(ours, scipys, columns):
        np.testing.assert_allclose(ours().coef, solved(*scipys(), y)[1:], atol=1e-12)
        design = with_ones(columns)
        calls = {
            "xpreg": ours,
            "xpreg, to the coefficients": lambda: ours().coef,
            "SciPy": scipys,
            "SciPy, `check_finite=False`": lambda: scipys(check_finite=False),
            "refit by `xpreg.fit`": lambda: xpreg.fit(columns, y).coef,
            "refit by `numpy.linalg.lstsq`": lambda: np.linalg.lstsq(design, y),
        }
        return best_times(calls, repeats=15)

    add = measure(partial(model.add_variable, x), partial(scipy_add, q, r, x), np.c_[X, x])
    drop = measure(partial(model.drop_variable, 0), partial(scipy_drop, q, r), X[:, 1:].copy())
    return add, drop


def by_collinearity(rng, n=20_000, p=30):
    X, x, y = rng.standard_normal((n, p)), rng.standard_normal(n), rng.standard_normal(n)
    model = xpreg.fit(X, y)

    def explained(r2):
        column = math.sqrt(r2) * X[:, 0] + math.sqrt(1 - r2) * x
        return lambda: model.add_variable(column).coef

    times = best_times({str(r2): explained(r2) for r2 in (0, 0.9, 0.99999)}, repeats=15)
    rows = [["add, to the coefficients (ms)", *(f"{t:.1f}" for t in times.values())]]
    print_table("By how much of the new column the model explains", ["R² of x", *times], rows)


def many_small(rng, count=10_000, n=50, p=8):
    X, (x, y) = rng.standard_normal((count, n, p)), rng.standard_normal((2, count, n))
    model, factors = xpreg.fit(X, y), [qr(A, mode="economic") for A in with_ones(X)]

    def measure(ours, scipys, cases):
        expected = solved(*scipys(*cases[-1]), y[-1])[1:]
        np.testing.assert_allclose(ours().coef[-1], expected, atol=1e-12)
        calls = {
            "xpreg": ours,
            "xpreg, to the coefficients": lambda: ours().coef,
            "SciPy loop": lambda: [scipys(*case) for case in cases],
            "SciPy loop, `check_finite=False`": lambda: [scipys(*case, False) for case in cases],
            "SciPy loop, to the coefficients": lambda: [
                solved(*scipys(*case), response) for case, response in zip(cases, y, strict=True)
            ],
        }
        return best_times(calls, repeats=5)

    with_x = [(*factor, column) for factor, column in zip(factors, x, strict=True)]
    add = measure(partial(model.add_variable, x), scipy_add, with_x)
    drop = measure(partial(model.drop_variable, 0), scipy_drop, factors)
    return add, drop


def compare():
    """The others' times over xpreg's, in brief."""
    rng, rows = np.random.default_rng(0), []
    with threadpool_limits(1):
        add, drop = one_large(rng)
        cases = [("n = 20,000, p = 30", "SciPy", (add, drop))]
        cases += [("10,000 of n = 50, p = 8", "SciPy loop", many_small(rng, sized(10_000)))]
    for label, scipys, both in cases:
        for name, row in (
            (scipys, label),
            (f"{scipys}, `check_finite=False`", "`check_finite=False`"),
        ):
            rows.append([row, *(f"{figure(x[name] / x['xpreg'])}x" for x in both)])
    fit = add["refit by `xpreg.fit`"] / add["refit by `numpy.linalg.lstsq`"]
    return {"qr": table(["", "add", "drop"], rows), "fit_over_lstsq": figure(fit)}


def nist():
    rows = []
    sets = runpy.run_path(str(Path(__file__).parents[1] / "tests/support/nist.py"))["SETS"]
    for name, (X, y, published, _, intercept) in sorted(sets.items()):
        A = with_ones(X) if intercept else X

        rng = np.random.default_rng(0)
        added = edited = xpreg.fit(X[:, :0], y, intercept=intercept)
        for j, x in enumerate(X.T):
            added = added.add_variable(x)
            edited = edited.add_variable(rng.standard_normal(len(y)))
            edited = edited.add_variable(x).drop_variable(j)
        models = xpreg.fit(X, y, intercept=intercept), added, edited
        estimates = [np.append(m.intercept, m.coef)[not intercept :] for m in models]
        estimates += [solved(*np.linalg.qr(A), y), np.linalg.lstsq(A, y)[0]]

        certified = published[:, 0]
        errors = np.abs((estimates - certified) / certified).max(axis=1).clip(1e-15, 1)
        rows.append([name, *(f"{abs(d):.1f}" for d in np.log10(errors))])
    header = ["", "`fit`", "adds", "adds and drops", "`numpy.linalg.qr`", "`numpy.linalg.lstsq`"]
    print_table("Correct digits in the worst coefficient", header, rows)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        print_times("One problem, n = 20,000 and p = 30", *one_large(rng))
        by_collinearity(rng)
        print_times("10,000 problems, n = 50 and p = 8", *many_small(rng))
    nist()
