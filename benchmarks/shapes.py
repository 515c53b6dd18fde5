"""Time xpreg on the shapes that real data have, each against a floor measured in the same run.

Usage: python shapes.py [--numpy] [name ...]
A figure is xpreg's time over the floor's, the median of paired runs: lower is better.
With --numpy every search takes the portable kernel, as it does without Numba.
"""

import argparse
import ctypes
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import xpreg
from measure import figure, load_kernels, ratio, sized, table, times
from workloads import covariances

rng = np.random.default_rng(0)
COMMON = {"kernel": "auto"}  # Options for every search.


def search(*args, **options):
    return partial(xpreg.stepwise, *args, **options, **COMMON)


def data(*shape, responses=()):
    X = rng.standard_normal(shape)
    return X, X[..., :3].sum(-1) + rng.standard_normal((*responses, *shape[:-1]))


def factor():
    """One group of three columns, against no groups."""
    X, y = data(sized(5_000), 200, 20)
    return search(X, y, criterion="bic", groups=[0, 0, *range(18)]), search(X, y, criterion="bic")


def forced_factor():
    """A forced factor of 12 levels, against its dummies forced one by one."""
    X, y = data(500, 10, responses=[sized(20_000)])
    X = np.c_[np.arange(500)[:, None] % 12 == np.arange(1, 12), X]
    return search(X, y, force=0, groups=[0] * 11 + [*range(1, 11)]), search(X, y, force=range(11))


def with_gaps(gaps):
    X, y = data(480, 30, responses=[sized(20_000)])
    return search(X, np.where(gaps(y.shape), np.nan, y), missing="drop"), search(X, y)


def masked():
    """Many responses on one X, of which every fourth is all gaps, against no gaps."""
    return with_gaps(lambda shape: np.arange(shape[0])[:, None] % 4 == 0)


def scattered():
    """The same with 2% of the values missing, against no gaps."""
    return with_gaps(lambda shape: rng.random(shape) < 0.02)


def short_search():
    """One response and 4,000 columns, against one pass over X for each step and two more."""
    X, y = data(2_000, sized(4_000))
    return search(X, y, enter=30), lambda: [y @ X for _ in range(5)]


def wide_many():
    """500 responses on 8,000 columns, against one product for each step and one more."""
    X, y = data(500, 8_000, responses=[sized(500)])
    return search(X, y, enter=30), lambda: [y @ X for _ in range(4)]


def bootstrap():
    """10,000 resamples, against drawing them and forming their sums in one product."""
    X, y = data(2_000, 30)

    def floor():
        Z, (i, j) = np.c_[np.ones(2_000), X, y], np.triu_indices(32)
        pairs = Z[:, i] * Z[:, j]
        for _ in range(sized(20)):
            rows = rng.integers(2_000, size=(500, 2_000)) + 2_000 * np.arange(500)[:, None]
            np.bincount(rows.ravel(), minlength=10**6).reshape(500, -1).astype(float) @ pairs

    return lambda: xpreg.bootstrap(X, y, resamples=500 * sized(20), rng=0, **COMMON), floor


def window():
    """19,001 rolling windows of 1,000 rows, against searching their ready-made covariances."""
    X, y = data(999 + sized(19_001), 20)
    cov = np.ascontiguousarray(xpreg.moments(X, y, window=1_000).cov[999:])
    return search(X, y, window=1_000), lambda: xpreg.stepwise_cov(cov, 1_000, **COMMON)


def by():
    """A long table of 10,000 keys in shuffled rows, against the same rows as an even batch."""
    X, y = data(sized(10_000), 100, 10)
    order = rng.permutation(y.size)
    return search(X.reshape(-1, 10)[order], y.ravel()[order], by=order // 100), search(X, y)


def exhaustive(batch, p):
    """The best subset by BIC, against bare branch and bound in C on one thread."""
    if COMMON["kernel"] == "portable":  # It tries all 2**p subsets.
        batch = 2 ** max(21 - p, 0)
    batch = sized(batch)
    cov, selected = covariances(batch, p, p // 4, 200), np.empty((batch, p), bool)
    with tempfile.TemporaryDirectory() as folder:
        flags, source = (
            ["-O3", "-march=native", "-shared", "-fPIC"],
            Path(__file__).with_name("subsets.c"),
        )
        subprocess.run(["cc", *flags, source, "-o", f"{folder}/subsets.so", "-lm"], check=True)
        library = ctypes.CDLL(f"{folder}/subsets.so")
    matrices, out = (ctypes.c_void_p(a.ctypes.data) for a in (cov, selected))

    def floor():
        library.subsets(ctypes.c_long(batch), p, matrices, ctypes.c_double(200), out)
        return selected  # This keeps alive the memory that `out` points to.

    def ours():
        return xpreg.stepwise_cov(cov, 200, criterion="bic", direction="exhaustive", **COMMON)

    assert np.array_equal(ours().selected, floor()), "the subsets differ from the baseline's"
    return ours, floor


# name: (the two calls, the most that their ratio should be, the work, its floor)
SHAPES = {
    "factor": (factor, 2.5, "one group of 3 columns", "no group"),
    "forced_factor": (forced_factor, 1.5, "a forced 12-level factor", "forced dummies"),
    "masked": (masked, 1.3, "a quarter of responses all gaps", "no gaps"),
    "scattered": (scattered, 2.5, "2% gaps in responses", "no gaps"),
    "short_search": (short_search, 3, "3 steps, p = 4,000", "5 passes over X"),
    "wide_many": (wide_many, 3, "500 responses, p = 8,000", "4 matrix products"),
    "bootstrap": (bootstrap, 1.3, "10,000 resamples", "drawing and summing them"),
    "window": (window, 4, "windows of 1,000 rows", "ready-made covariances"),
    "by": (by, 4, "10,000 shuffled keys", "an even batch"),
    "subsets_10": (partial(exhaustive, 50_000, 10), 0.67, "best subset, p = 10", "`subsets.c`"),
    "subsets_20": (partial(exhaustive, 5_000, 20), 0.67, "best subset, p = 20", "`subsets.c`"),
    "subsets_40": (partial(exhaustive, 40, 40), 0.67, "best subset, p = 40", "`subsets.c`"),
}


def over_floor(name, kernel):
    """xpreg's time over the floor's; None if there are too many subsets for the portable kernel."""
    if (name, kernel) == ("subsets_40", "portable"):
        return None
    COMMON["kernel"] = kernel
    return ratio(*SHAPES[name][0](), repeats=3 if kernel == "portable" else 5)


def compare():
    load_kernels()
    rows = []
    for name, (_, _, work, floor) in SHAPES.items():
        ratios = (over_floor(name, kernel) for kernel in ("auto", "portable"))
        rows.append([work, floor, *(times(x) if x else "refused" for x in ratios)])
    return table(["work", "floor", "with Numba", "plain NumPy"], rows, text=2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(SHAPES))
    parser.add_argument("--numpy", action="store_true", help="use no compiled kernel")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(SHAPES):
        parser.error(f"there is no shape {min(unknown)!r}")
    warnings.simplefilter("ignore", xpreg.SelectionWarning)
    if not arguments.numpy:
        load_kernels()
    kernel = "portable" if arguments.numpy else "auto"
    ratios = {name: over_floor(name, kernel) for name in arguments.names or SHAPES}
    rows = [(name, figure(x) if x else "refused", SHAPES[name][1]) for name, x in ratios.items()]
    print(table(("shape", "time over the floor's", "target with Numba"), rows))
    return int(not arguments.numpy and any(x > SHAPES[name][1] for name, x in ratios.items()))


if __name__ == "__main__":
    sys.exit(main())
