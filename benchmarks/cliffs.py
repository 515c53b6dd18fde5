"""Sweep one size at a time, and show where the time jumps by more than the work does.

Usage: python benchmarks/cliffs.py [--numpy] [sweep ...]
A jump is a fall in time from one size to the next, or a rise beyond that of the work.
"""

import sys
import warnings
from functools import partial

import numpy as np

import xpreg
from measure import is_quick, load_kernels, seconds

rng = np.random.default_rng(0)


def call(n, p, designs=(), responses=(), gaps=0.0, **options):
    X = rng.standard_normal((*designs, n, p))
    y = X[..., :3].sum(axis=-1) + rng.standard_normal((*responses, *designs, n))
    if gaps:
        y[rng.random(y.shape) < gaps], options["missing"] = np.nan, "drop"
    return partial(xpreg.stepwise, X, y, **{"enter": 12} | options)


def steps(first, last):
    return sorted({round(first * 1.5**k) for k in range(99) if first * 1.5**k <= last})


SHARES = [0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.39, 0.45, 0.6, 0.7, 0.8, 0.9]

# name: (the sizes, the call at each, the highest power of the size that the work may have)
SWEEPS = {
    "designs": (steps(1, 30_000), lambda m: call(100, 15, designs=[m]), 1),
    "responses": (steps(1, 100_000), lambda m: call(300, 30, responses=[m]), 1),
    "rows": (steps(20, 20_000), lambda n: call(n, 15, designs=[200]), 1),
    "columns": (steps(3, 400), lambda p: call(500, p, designs=[100]), 2),
    "shared columns": (steps(3, 12_000), lambda p: call(500, p, responses=[200]), 2),
    "wide": (steps(30, 30_000), lambda p: call(1_000, p, enter=30), 2),
    "wide responses": (steps(1, 2_000), lambda m: call(500, 3_000, responses=[m], enter=20), 1),
    "gaps": (SHARES, lambda share: call(480, 30, responses=[5_000], gaps=share), 1),
    "responses with gaps": (steps(1, 5_000), lambda m: call(480, 30, [], [m], gaps=0.05), 1),
    "columns with gaps": (steps(3, 6_000), lambda p: call(480, p, [], [100], gaps=0.05), 2),
    "window": (steps(30, 10_000), lambda rows: call(12_000, 15, window=rows), 0),
}


def sweep(name, **options):
    """The sizes, the least of six times at each, and the jumps between them."""
    sizes, make, power = SWEEPS[name]
    sizes = sizes[:2] if is_quick() else sizes
    times = np.full(len(sizes), np.inf)
    for i in [*range(len(sizes))] * 2:  # Two passes, since a spell of noise looks like a cliff.
        each = partial(make(sizes[i]), **options)
        with warnings.catch_warnings(action="ignore"):
            times[i] = min(times[i], *(seconds(each) for _ in range(3)))
    rise, growth = times[1:] / times[:-1], np.divide(sizes[1:], sizes[:-1]) ** power
    return sizes, times, np.maximum(rise / growth, 1 / rise)


def worst():
    load_kernels()
    default, plain = (
        max(sweep(name, kernel=kernel)[2].max() for name in SWEEPS)
        for kernel in ("auto", "portable")
    )
    return f"{default:.1f}x, or {plain:.1f}x on plain NumPy"


def main(*names):
    load_kernels()
    for name in [x for x in names if x != "--numpy"] or SWEEPS:
        sizes, times, jumps = sweep(name, kernel="portable" if "--numpy" in names else "auto")
        at = int(jumps.argmax())
        print(f"{name}: the worst jump is {jumps[at]:.1f}, from {sizes[at]} to {sizes[at + 1]}")
        print("  ms:", *(f"{size}: {1e3 * t:.3g}," for size, t in zip(sizes, times, strict=True)))


if __name__ == "__main__":
    main(*sys.argv[1:])
