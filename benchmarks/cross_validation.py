"""Ten folds of `cross_validate` against one search, and against a loop over the folds."""

from functools import partial

import numpy as np

import xpreg
from measure import duration, load_kernels, rounds, sized, speedups, table, times

# label: rows, columns, responses, options
CASES = {
    "n = 20,000, p = 20": (20_000, 20, 1, {}),
    "n = 200,000, p = 20": (200_000, 20, 1, {}),
    'the same, `size="each"`': (200_000, 20, 1, {"size": "each"}),
    "n = 50,000, p = 20, 50 responses": (50_000, 20, 50, {}),
}


def by_loop(X, y, folds, **options):
    total = 0
    for out in folds == np.unique(folds)[:, None]:
        model = xpreg.stepwise(X[~out], y[..., ~out], **options)
        total += ((y[..., out] - model.predict(X[out])) ** 2).sum(axis=-1)
    return total / len(folds)


def measure(n, p, responses, options):
    rng, n = np.random.default_rng(0), sized(n)
    X = rng.standard_normal((n, p))
    y = (X[:, :3].sum(axis=1) + rng.standard_normal((responses, n))).squeeze()
    one = partial(xpreg.stepwise, X, y, **options)
    ten = partial(xpreg.cross_validate, X, y, rng=0, **options)
    loop = partial(by_loop, X, y, ten().folds, **options)
    np.testing.assert_allclose(ten().mse, loop(), rtol=1e-8)
    spent = rounds([one, ten, loop], 3)
    return [duration(np.median(spent[0])), *map(times, 1 / speedups(spent))]


def compare():
    load_kernels()
    header = ["", "one search", "`cross_validate`", "a loop over folds"]
    return table(header, [[label, *measure(*case)] for label, case in CASES.items()])


if __name__ == "__main__":
    print(compare())
