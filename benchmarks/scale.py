"""The large layouts. Each runs in a process of its own, whose peak memory counts everything."""

import os
import signal
import threading
import time
from contextlib import suppress
from functools import partial

import numpy as np

import xpreg
from measure import (
    KERNELS,
    duration,
    figure,
    in_new_process,
    peak_megabytes,
    ratio,
    rounds,
    sized,
    table,
    times,
    working_megabytes,
)
from workloads import WORKLOADS, coefficients, covariances, data, mixing


def _time_and_memory(call):
    return f"{duration(np.median(rounds([call], 2)))}, {peak_megabytes():,.0f} MB"


def many_responses(kernel):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((300, 100)), rng.standard_normal((sized(100_000), 300))
    for part in np.split(y, 100):
        part += coefficients(rng, len(part), 100, 5) @ X.T
    cell = _time_and_memory(partial(xpreg.stepwise, X, y, kernel=kernel))
    return {"100,000 responses, n = 300, p = 100 (240 MB)": cell}


def wide_design(kernel):
    rng, p = np.random.default_rng(0), sized(50_000)
    X = rng.standard_normal((500, p))
    y = X @ coefficients(rng, 1, p, 10)[0] + rng.standard_normal(500)
    cell = _time_and_memory(partial(xpreg.stepwise, X, y, max_features=20, kernel=kernel))
    return {"20 columns of p = 50,000, n = 500 (200 MB)": cell}


def separate_data_sets(kernel):
    count = sized(4000)
    X, y = np.empty((count, 500, 50)), np.empty((count, 500))
    for i in range(0, count, 40):
        X[i : i + 40], y[i : i + 40] = data(40, 50, 5, 500, seed=i)
    cell = _time_and_memory(partial(xpreg.stepwise, X, y, kernel=kernel))
    return {"4,000 data sets, n = 500, p = 50 (816 MB)": cell}


def traits(kernel):
    rng, root = np.random.default_rng(0), mixing(1000)
    z = rng.standard_normal((100, 1000)) @ root.T + 8 * (corr := root @ root.T)[:100]
    call = partial(xpreg.stepwise_z, z, corr, 50_000, kernel=kernel)
    call()
    return {"`stepwise_z`, 100 traits, p = 1,000: working MB": figure(working_megabytes(call))}


def growing_batch(kernel):
    batch, p, k, n = WORKLOADS["small"]
    cov = covariances(sized(batch), p, k, n)
    calls = [
        partial(xpreg.stepwise_cov, x, n, kernel=kernel) for x in (np.tile(cov, (10, 1, 1)), cov)
    ]
    longer, (large, small) = ratio(*calls, repeats=2), map(working_megabytes, calls)
    return {
        "1,000,000 problems over 100,000: time": times(longer),
        "the same, working MB": f"{figure(large)} over {figure(small)}",
    }


def interruption(kernel):
    endless = np.broadcast_to(covariances(1, 800, 20, 5000), (10_000, 801, 801))
    xpreg.stepwise_cov(endless[0], 5000, kernel=kernel)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    with suppress(KeyboardInterrupt):
        xpreg.stepwise_cov(endless, 5000, direction="backward", kernel=kernel)
    return {"from Ctrl-C to the prompt": duration(time.perf_counter() - start - 1)}


LAYOUTS = many_responses, wide_design, separate_data_sets, traits, growing_batch, interruption


def layouts():
    rows = []
    for function in LAYOUTS:
        compiled, portable = (in_new_process(function, kernel) for kernel in KERNELS)
        rows += [[name, compiled[name], portable[name]] for name in compiled]
    return table(["", "compiled", "plain NumPy"], rows)


if __name__ == "__main__":
    print(layouts())
