"""Time ten folds of `cross_validate` against one search, and against a loop over the folds.

    OPENBLAS_NUM_THREADS=1 python benchmarks/cross_validation.py

Each timing is the least CPU time of several, on one thread. The loop's errors are checked first.
"""

import numpy as np

import xpreg
from qr import best_times, print_table

CASES = [  # Rows, columns, responses, the order of X, its type, and options.
    (20_000, 20, 1, "C", "float64", {}),
    (200_000, 20, 1, "C", "float64", {}),
    (200_000, 20, 1, "F", "float64", {}),
    (200_000, 20, 1, "C", "float32", {}),
    (1_000_000, 5, 1, "C", "float64", {}),
    (50_000, 100, 1, "C", "float64", {}),
    (50_000, 20, 50, "C", "float64", {}),
    (200_000, 20, 1, "C", "float64", {"size": "each"}),
]


def by_loop(X, y, folds, **options):
    total = 0
    for out in folds == np.unique(folds)[:, None]:
        model = xpreg.stepwise(X[~out], y[..., ~out], **options)
        total += ((y[..., out] - model.predict(X[out])) ** 2).sum(axis=-1)
    return total / len(folds)


def measure(n, p, responses, order, dtype, options):
    rng, how = np.random.default_rng(0), options | {"threads": 1}
    X = np.asarray(rng.standard_normal((n, p)), dtype, order)
    y = (X[:, :3].sum(axis=1) + rng.standard_normal((responses, n))).astype(dtype).squeeze()
    result = xpreg.cross_validate(X, y, rng=0, **how)
    np.testing.assert_allclose(result.mse, by_loop(X, y, result.folds, **how), rtol=1e-4)
    calls = {
        "one": lambda: xpreg.stepwise(X, y, **how),
        "ten": lambda: xpreg.cross_validate(X, y, rng=0, **how),
    }
    one, ten = best_times(calls, repeats=7).values()
    (loop,) = best_times({"loop": lambda: by_loop(X, y, result.folds, **how)}, repeats=1).values()
    remarks = [f"{responses} responses"] * (responses > 1) + ["by columns"] * (order == "F")
    remarks += [dtype] * (dtype != "float64") + [f'`{k}="{x}"`' for k, x in options.items()]
    name = ", ".join([f"{n:,} x {p}", *remarks])
    return [name, f"{one:.1f}", f"{ten:.1f}", f"{ten / one:.1f}x", f"{loop / one:.0f}x"]


if __name__ == "__main__":
    header = ["X", "one search (ms)", "ten folds (ms)", "ratio", "a loop's ratio"]
    print_table("Ten folds", header, [measure(*case) for case in CASES])
