"""What right answers cost: float32 rows summed in float64, and the second search by QR."""

from functools import partial

import numpy as np

import xpreg
from measure import KERNELS, ratio, sized, table, times
from workloads import data


def float32(X, y):
    return (X.astype(np.float32), y.astype(np.float32), {}), (X, y, {})


def float32_batch():
    return float32(*data(sized(1_000), 50, 5, 500))


def float32_responses():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 30))
    return float32(X, X[:, :3].sum(axis=1) + rng.standard_normal((sized(10_000), 500)))


def unresolved(every):
    """In some problems one term is so large that the sweep loses the RSS."""
    X, y = data(sized(3_000), 10, 3, 100)
    hard = y.copy()
    hard[::every] += 1e7 * X[::every, :, 0]
    return (X, hard, {}), (X, y, {})


def exact_fit():
    """With p far above n, F = 4 admits noise until nothing is left to explain."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, max(sized(5_000), 500)))
    y = X[:, :3].sum(axis=1) + rng.standard_normal(100)
    return (X, y, {}), (X, y, {"max_features": 20})


CASES = {
    "float32 over float64: a batch, p = 50": float32_batch,
    "the same: many responses, p = 30": float32_responses,
    "1% of a batch by QR, over none; p = 10": partial(unresolved, 100),
    "all of it by QR": partial(unresolved, 1),
    "n = 100, p = 5,000: an exact fit over 20 columns": exact_fit,
}


def compare():
    rows = []
    for label, case in CASES.items():
        calls = [partial(xpreg.stepwise, X, y, **options) for X, y, options in case()]
        ratios = (ratio(*(partial(x, kernel=kernel) for x in calls), 2) for kernel in KERNELS)
        rows.append([label, *map(times, ratios)])
    return table(["", "compiled", "plain NumPy"], rows)


if __name__ == "__main__":
    print(compare())
